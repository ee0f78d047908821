"""Whether a minimum is regular enough for the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from qnvar_jax._core.method import Point
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.box import Box, project
from qnvar_jax._math.products import dot, matmul

MISMATCH = 0.1  # Two measures of one curvature may differ by this share.
REACH = 5  # The gradient is sampled this many times further out than the tolerances leave x uncertain.


class Regularity(NamedTuple):
    """What the derivatives of the objective say about a minimum.

    Attributes:
        is_held: For each variable, whether a bound holds it.
        is_smooth: Whether the gradient is continuous, and vanishes in every other variable.
        is_isolated: Whether the curvature there is also positive and well defined, and no bound is about to change.
    """

    is_held: Array
    is_smooth: Array
    is_isolated: Array


def free_block(hessian: Array, is_held: Array) -> Array:
    """Return the Hessian with the rows and columns of the held variables taken from the identity."""
    return jnp.where(is_held[:, None] | is_held[None, :], jnp.diag(jnp.ones_like(hessian[0])), hessian)


def examine(gradient_at: Callable[[Array], Array], minimum: Point, x0: Array, settings: Settings) -> Regularity:
    """Compare the gradient and Hessian at a minimum with the gradient on either side of it, along each axis."""
    x, eps = minimum.x, jnp.finfo(minimum.x.dtype).eps
    box = settings.box or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    gradient, hessian = gradient_at(x), jax.jacfwd(gradient_at)(x)
    reach = _reach(minimum, hessian, x0, settings)

    moves = jnp.stack([side * jnp.diag(reach) for side in (1, -1, 4, -4)])
    points = project(x[None, None, :] + moves, box)
    slopes = jnp.diagonal(jax.vmap(jax.vmap(gradient_at))(points), axis1=1, axis2=2)
    near_change, far_change = slopes[0] - slopes[1], slopes[2] - slopes[3]
    near_width, far_width = jnp.diag(points[0] - points[1]), jnp.diag(points[2] - points[3])

    is_stationary = jnp.abs(gradient) <= jnp.abs(near_change)
    is_blocked = jnp.where(gradient > 0, x - box.lower, box.upper - x) <= reach
    is_held = (is_blocked & ~is_stationary) | (box.lower == box.upper)
    # A smooth gradient changes in proportion to the width; across a kink it jumps by as much at any width.
    is_continuous = jnp.abs(near_change) * far_width <= (
        2 * jnp.abs(far_change) * near_width + jnp.sqrt(eps) * jnp.abs(gradient) * far_width
    )
    is_smooth = jnp.all(is_continuous & (is_held | is_stationary))

    is_curved_as_told = jnp.abs(near_change - jnp.diag(hessian) * near_width) <= MISMATCH * near_change
    is_clear_of_bounds = jnp.minimum(x - box.lower, box.upper - x) > reach / REACH
    is_definite = _is_definite(gradient_at, x, gradient, hessian, is_held, box)
    is_isolated = is_smooth & is_definite & jnp.all(is_held | (is_curved_as_told & is_clear_of_bounds))
    return Regularity(is_held, is_smooth, is_isolated)


def _reach(minimum: Point, hessian: Array, x0: Array, settings: Settings) -> Array:
    """Return a distance in each variable that is small, yet covers the error that the solve may have left."""
    x, curvature = jnp.abs(minimum.x), jnp.diag(hessian)
    least_size = 0.1 * jnp.where(x0 == 0, 1, jnp.minimum(jnp.abs(x0), 1))
    size = jnp.maximum(x, least_size) if settings.scale is None else settings.scale
    xtol = jnp.maximum(settings.xtol, jnp.finfo(x.dtype).eps ** 0.7)
    resolution = xtol**2 * dot(x, matmul(jnp.nan_to_num(jnp.abs(hessian), posinf=0), x))
    gap = settings.ftol * jnp.abs(minimum.value) + settings.fatol + resolution
    error = jnp.where(curvature > 0, jnp.sqrt(2 * gap / curvature), 0)
    return jnp.maximum(REACH * jnp.maximum(error, xtol * x), jnp.sqrt(jnp.finfo(x.dtype).eps) * size)


def _is_definite(
    gradient_at: Callable[[Array], Array], x: Array, gradient: Array, hessian: Array, is_held: Array, box: Box
) -> Array:
    """Return whether the free Hessian is positive beyond rounding, and is much the same one Newton step on.

    Near a singular minimum the least curvature comes from the error in ``x`` alone, so that step changes it.
    """
    hessian = free_block(hessian, is_held)
    unit = jnp.sqrt(jnp.diag(hessian))
    least_curvature = jnp.linalg.eigvalsh(hessian / unit[:, None] / unit[None, :])[0]
    identity = jnp.diag(jnp.ones_like(x))
    whiten = solve_triangular(jnp.linalg.cholesky(hessian), identity, lower=True)
    refined = project(x - matmul(whiten.T, matmul(whiten, jnp.where(is_held, 0, gradient))), box)
    refined_hessian = free_block(jax.jacfwd(gradient_at)(jnp.where(jnp.isfinite(refined), refined, x)), is_held)
    drift = matmul(whiten, matmul(refined_hessian - hessian, whiten.T))
    return (least_curvature > 100 * jnp.finfo(x.dtype).eps) & (jnp.max(jnp.abs(drift)) <= MISMATCH)
