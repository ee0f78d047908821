"""The default method."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from qnvar_jax._math.model import update_factor, update_gradient, update_hessian
from qnvar_jax._math.products import dot
from qnvar_jax._methods.dense import Dense
from qnvar_jax._methods.descent.probing import shows_curvature
from qnvar_jax._methods.descent.state import FORWARD, Search


@dataclasses.dataclass(frozen=True)
class Sweep(Dense):
    """Probe along n conjugate directions at once, update the model by rank one along each, and take the Newton step.

    An iteration costs about ``n + 2`` evaluations (twice that under noise) and O(n^2) arithmetic.

    Attributes:
        max_size: The most variables accepted. The model is a dense n x n matrix.
    """

    is_plain: ClassVar[bool] = True

    max_size: int = 2000

    def correct(self, search: Search, slope: Array, curvature: Array) -> Search:
        """Make the rank-one updates of g and G along the columns, then the factor update along the last step."""
        step, gradient_change = search.last_step, slope - search.model.gradient
        along_step = dot(step, gradient_change) / dot(step, step)
        # BFGS is slow to unlearn curvature that is too high, so what one step shows is partly assumed of all.
        is_too_stiff = (along_step > 0) & (along_step < 1) & (search.phase == FORWARD)
        curvature = jnp.where(is_too_stiff, jnp.sqrt(jnp.maximum(along_step, 0.25)), curvature)
        model = update_hessian(update_gradient(search.model, slope), curvature)

        stretch = 1 / jnp.sqrt(curvature)
        gradient_change = jnp.where(shows_curvature(search, gradient_change), gradient_change * stretch, 0)
        return search._replace(model=update_factor(model, step / stretch, gradient_change))
