"""The default method: BFGS in factored form, with finite differences along conjugate directions.

This is the family of Gill and Murray (1972) and of Coope (1987). It adds the paper's least-change updates, by which a
measured curvature rescales its own column, and a one-sided form of Oren and Luenberger's self-scaling (1974).
"""

import dataclasses
from typing import ClassVar

from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.branching import when
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import mix, turn, update_factor, update_gradient, update_hessian
from qnvar_jax._math.products import dot
from qnvar_jax._methods.dense import Dense, pin_to_bounds
from qnvar_jax._methods.descent.state import Search


@dataclasses.dataclass(frozen=True)
class Sweep(Dense):
    """Probe along n conjugate directions at once, update the model by rank one along each, and take the Newton step.

    An iteration costs about ``n + 2`` evaluations (twice that in heavy noise) and O(n^2) arithmetic.

    Attributes:
        max_size: The most variables accepted. The model is a dense n x n matrix.
        max_surveyed: With up to this many variables, a smooth minimum is confirmed by measuring the whole Hessian, for
            about ``n (n + 7) / 2`` evaluations, which makes ``hess_inv`` accurate. With more, by a second descent.
    """

    is_plain: ClassVar[bool] = True

    max_size: int = 2000

    def arrange(self, search: Search, settings: Settings) -> Search:
        """Under noise a step teaches little, so measure curvatures in new directions, one of them along the step."""
        search, is_mixable = pin_to_bounds(search, settings)

        def turned(search: Search) -> Search:
            model, step = mix(search.model, search.progress.last_step, is_mixable, search.num_steps)
            return search.turned(*turn(model, step, step, xp.argmax(xp.abs(step))))

        return when(self.is_swamped(search), turned, search) if self.policy.turns_under_noise else search

    def correct(self, search: Search, slope: Array, curvature: Array) -> Search:
        """Make the rank-one updates of g and G along the columns, then the BFGS update along the last step."""
        step, gradient_change = search.progress.last_step, slope - search.model.gradient
        along_step = dot(step, gradient_change) / dot(step, step)
        # Self-scaling: BFGS is slow to unlearn curvature, so where s.y / s.s < 1, all of G shrinks by its 3/4 power.
        is_too_stiff = (along_step > 0) & (along_step < 1) & ~search.probes.is_two_sided
        root = xp.sqrt(xp.maximum(along_step, self.policy.least_curvature))
        curvature = xp.where(is_too_stiff, root * xp.sqrt(root), curvature)
        model = update_hessian(update_gradient(search.model, slope), curvature)

        stretch = xp.rsqrt(curvature)
        gradient_change = xp.where(search.shows_curvature(gradient_change), gradient_change * stretch, 0)
        return search._replace(model=update_factor(model, step * (curvature * stretch), gradient_change))
