"""The default method."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import when
from qnvar_jax._math.model import mix, turn, update_factor, update_gradient, update_hessian
from qnvar_jax._math.products import dot
from qnvar_jax._methods.dense import Dense, pin_to_bounds
from qnvar_jax._methods.descent.probing import is_swamped, shows_curvature
from qnvar_jax._methods.descent.state import FORWARD, Search

SOFTEST = 0.25  # The least curvature along a step that is believed of every direction.
TURNS_UNDER_NOISE = True


@dataclasses.dataclass(frozen=True)
class Sweep(Dense):
    """Probe along n conjugate directions at once, update the model by rank one along each, and take the Newton step.

    An iteration costs about ``n + 2`` evaluations (twice that in heavy noise) and O(n^2) arithmetic.

    Attributes:
        max_size: The most variables accepted. The model is a dense n x n matrix.
    """

    is_plain: ClassVar[bool] = True

    max_size: int = 2000

    def arrange(self, search: Search, settings: Settings) -> Search:
        """Under noise a step teaches little, so measure curvatures in new directions, one of them along the step."""
        search, is_mixable = pin_to_bounds(search, settings)

        def turned(search: Search) -> Search:
            model, step = mix(search.model, search.last_step, is_mixable, search.num_steps)
            model, step = turn(model, step, step, jnp.argmax(jnp.abs(step)))
            return search._replace(model=model, last_step=step)

        is_due = search.is_probing & is_swamped(search) & (search.calibrations == 0)
        return when(is_due, turned, search) if TURNS_UNDER_NOISE else search

    def correct(self, search: Search, slope: Array, curvature: Array) -> Search:
        """Make the rank-one updates of g and G along the columns, then the factor update along the last step."""
        step, gradient_change = search.last_step, slope - search.model.gradient
        along_step = dot(step, gradient_change) / dot(step, step)
        # BFGS is slow to unlearn curvature that is too high, so what one step shows is partly assumed of all.
        is_too_stiff = (along_step > 0) & (along_step < 1) & (search.phase == FORWARD)
        softer = jnp.sqrt(jnp.maximum(along_step, SOFTEST))
        curvature = jnp.where(is_too_stiff, softer * jnp.sqrt(softer), curvature)
        model = update_hessian(update_gradient(search.model, slope), curvature)

        stretch = jax.lax.rsqrt(curvature)
        gradient_change = jnp.where(shows_curvature(search, gradient_change), gradient_change * stretch, 0)
        return search._replace(model=update_factor(model, step * (curvature * stretch), gradient_change))
