"""Whether a minimum is regular enough for the implicit function theorem, on the scales that the run measured."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from qnvar_jax._core.method import Point, Precision
from qnvar_jax._core.platform import ByPlatform
from qnvar_jax._derivatives.expansion import Expansion, Smoothness
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.box import Box, project
from qnvar_jax._math.products import matmul

MISMATCH = 0.1  # Two measures of one curvature may differ by this share.
REACH = 5  # The gradient is sampled this many times further out than the tolerances leave x uncertain.
CLEAR = 30  # A change in slope counts if it is this many times its rounding.
SIZINGS = 4
HALVINGS = 16


def free_block(hessian: Array, is_held: Array) -> Array:
    """Return the Hessian with the rows and columns of the held variables taken from the identity."""
    return jnp.where(is_held[:, None] | is_held[None, :], jnp.diag(jnp.ones_like(hessian[0])), hessian)


def smoothness_at(expansion: Expansion, minimum: Point, precision: Precision, settings: Settings) -> Smoothness:
    """Close in on the zero of the slope along each axis. At a kink the slope's jump stays as the bracket shrinks."""
    (x, value), error, limits = minimum, precision.error, jnp.finfo(minimum.x.dtype)
    box, gradient = _or_unbounded(settings.box, x), expansion.gradient(x)
    # A sum of squares with this error in f has this rounding in a slope, where the curvature is 1.
    rounding = error / jnp.sqrt(jnp.abs(value) + error + limits.tiny)
    gap = settings.ftol * jnp.abs(value) + settings.fatol + 3 * error + (CLEAR * rounding) ** 2
    least = jnp.maximum(jnp.maximum(CLEAR * limits.eps, settings.xtol) * jnp.abs(x), limits.tiny**0.4)
    least = jnp.maximum(least, jnp.where(value == 0, limits.eps**0.5 * precision.size, 0))  # An exact 0 shows no scale.
    room = jnp.where(gradient > 0, x - box.lower, box.upper - x)

    def size(reach: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        """Go halfway, in ratio, to where f rises by the gap; and far enough to pass the zero of an inexact gradient."""
        places, slopes = expansion.secants(x, reach, box)
        curvature = (slopes[1] - slopes[0]) / (places[1] - places[0])
        wanted = jnp.sqrt(reach * REACH * jnp.sqrt(2 * gap / curvature))
        wanted = jnp.maximum(wanted, jnp.where(room > reach, 3 * jnp.abs(gradient) / curvature, 0))
        resized = jnp.where(curvature > 0, wanted, jnp.where(jnp.isnan(curvature), reach / CLEAR, reach))
        return jnp.maximum(resized, least), (reach, curvature, places, slopes)

    first = jnp.maximum(REACH * jnp.sqrt(2 * gap) * precision.extent, least)
    reach, curvature, places, slopes = (rows[-1] for rows in jax.lax.scan(size, first, length=SIZINGS)[1])
    is_fixed, change = box.lower == box.upper, jnp.abs(slopes[1] - slopes[0])
    is_stationary = jnp.abs(gradient) <= change
    is_held = ((room <= reach) & ~is_stationary) | is_fixed

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        places, slopes = bracket
        middle = places[0] + (places[1] - places[0]) / 2
        values, slope = expansion.along_axes(x, middle)
        is_replaced = jnp.stack([slope < 0, ~(slope < 0)])
        places, slopes = jnp.where(is_replaced, middle[None], places), jnp.where(is_replaced, slope[None], slopes)
        return (places, slopes), (jnp.abs(slopes[1] - slopes[0]), values)

    jumps, values = jax.lax.scan(halve, (places, slopes), length=HALVINGS)[1]
    stiffness = jnp.where(curvature > 0, curvature, 0)
    noise = rounding * jnp.sqrt(stiffness) + limits.eps * (jnp.abs(gradient) + stiffness * jnp.abs(x) / 8)
    is_continuous = jumps[-1] <= jnp.maximum(jumps[-5] / 2, CLEAR * noise)
    # If f is higher at that zero than an inexact gradient explains, it lies beyond a step.
    excused = jnp.minimum(2 * jnp.abs(gradient) * reach, 1e-4 * jnp.abs(value))
    is_level = values[-1] <= value + excused + 10 * gap + stiffness * least**2
    is_smooth = jnp.all(is_fixed | (is_continuous & (is_held | (is_stationary & is_level))))
    return Smoothness(is_smooth, is_held, reach, curvature, noise)


def is_isolated(
    expansion: Expansion,
    x: Array,
    gradient: Array,
    hessian: Array,
    smoothness: Smoothness,
    differences: tuple[Array, Array],
    bounds: Box | None,
) -> Array:
    """Return whether the free Hessian is positive beyond its error and well defined, and no bound is about to change.

    Near a singular minimum the least curvature comes from the error in ``x`` alone, so a Newton step changes it.
    """
    (_, is_held, reach, curvature, _), (widths, accuracy), box = smoothness, differences, _or_unbounded(bounds, x)
    is_curved_as_told = jnp.abs(curvature - jnp.diag(hessian)) <= MISMATCH * curvature
    is_clear_of_bounds = jnp.minimum(x - box.lower, box.upper - x) > reach / REACH

    hessian = free_block(hessian, is_held)
    whiten, least_curvature = _whitened(hessian)
    refined = project(x - matmul(whiten.T, matmul(whiten, jnp.where(is_held, 0, gradient))), box)
    refined_hessian = expansion.hessian(jnp.where(jnp.isfinite(refined), refined, x), widths, bounds)
    drift = matmul(whiten, matmul(free_block(refined_hessian, is_held) - hessian, whiten.T))
    is_steady = (least_curvature > accuracy) & (jnp.max(jnp.abs(drift)) <= MISMATCH)
    return is_steady & jnp.all(is_held | (is_curved_as_told & is_clear_of_bounds))


def is_definite(matrix: Array) -> Array:
    """Return whether an exact symmetric matrix is positive beyond rounding."""
    return _whitened(matrix)[1] > 100 * jnp.finfo(matrix.dtype).eps


def _whiten(hessian: Array) -> tuple[Array, Array]:
    """Return the inverse of the Cholesky factor, and the least eigenvalue at a unit diagonal."""
    unit, identity = jnp.sqrt(jnp.diag(hessian)), jnp.diag(jnp.ones_like(hessian[0]))
    least_curvature = jnp.linalg.eigvalsh(hessian / unit[:, None] / unit[None, :])[0]
    return solve_triangular(jnp.linalg.cholesky(hessian), identity, lower=True), least_curvature


_whitened = ByPlatform(_whiten, lambda matrix: (matrix, matrix[0, 0]))


def _or_unbounded(box: Box | None, x: Array) -> Box:
    return box or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
