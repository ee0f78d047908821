"""Secant updates of an inverse Hessian ``B``, for the step ``-B g``.

Each makes ``B q = p`` for a step ``p`` and the change ``q`` in the gradient. A pair that is degenerate or not finite
leaves ``B`` as it is. Starting from a multiple of the identity makes the first step one of steepest descent.
"""

from jax import Array

from qnvar_jax._math.library import Jitted, xp
from qnvar_jax._math.products import dot, matmul, outer


@Jitted
def broyden_update(inverse: Array, step: Array, gradient_change: Array) -> Array:
    """Return ``B + (p - B q) p' B / (p' B q)``: Broyden's rank-one update, by the Sherman-Morrison formula.

    The result need not be symmetric, and ``-B g`` need not lead downhill.
    """
    predicted = matmul(inverse, gradient_change)
    candidate = inverse + outer((step - predicted) / dot(step, predicted), matmul(step, inverse))
    is_well_scaled = xp.abs(dot(step, predicted)) > _rounding_threshold(step, predicted)
    return xp.where(is_well_scaled & xp.all(xp.isfinite(candidate)), candidate, inverse)


@Jitted
def bfgs_update(inverse: Array, step: Array, gradient_change: Array) -> Array:
    """Return ``(I - p q' / p.q) B (I - q p' / p.q) + p p' / p.q`` for a symmetric ``B``, in O(n^2).

    A pair without positive curvature changes nothing, so a positive definite ``B`` stays so.
    """
    curvature = dot(step, gradient_change)
    predicted = matmul(inverse, gradient_change)
    partner = (1 + dot(gradient_change, predicted) / curvature) / 2 * step - predicted
    half = outer(step / curvature, partner)
    candidate = inverse + (half + half.T)
    is_convex = curvature > _rounding_threshold(step, gradient_change)
    return xp.where(is_convex & xp.all(xp.isfinite(candidate)), candidate, inverse)


def _rounding_threshold(left: Array, right: Array) -> Array:
    """Return the size below which cancellation has taken half the digits of an inner product."""
    return float(xp.finfo(left.dtype).eps) ** 0.5 * dot(xp.abs(left), xp.abs(right))
