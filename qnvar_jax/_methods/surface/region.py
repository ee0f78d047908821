"""What a regression implies: the step to its minimiser, the gap that may be left there, and the next region."""

from typing import NamedTuple

from jax import Array

from qnvar_jax._math.box import Box
from qnvar_jax._math.factor import column_extent
from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul, norm, outer
from qnvar_jax._math.quadratic_program import Terms, solve_program
from qnvar_jax._math.region import onto_bounds
from qnvar_jax._methods.surface.regression import Regression, curvature_errors, hessian_of, skew_terms, slope_terms

LEAST_RISE = 1.25  # In noises. The region is not narrowed below this rise for the sake of a mild misfit.
GOOD_REACH = 1.8  # The region is sized so that the regression's reach is about this. A wider one hides a bias.
MOST_SWELL = 2  # Nor is it widened once the noise at its edge has grown by this many times.
PATH_GAIN = 0.4  # It is stretched along the recent steps by this share of their length.
DOUBT = 1.5  # Standard errors by which a curvature may be less than it seems.
BIAS = 2  # A slope is biased by the skew times this share of the skew over the curvature.
BALANCE = 0.05  # The region narrows while the squared bias is above this share of the variance...
NARROWING = 0.85  # ...by this factor at each step.


class Step(NamedTuple):
    """The move to the minimiser of the regression.

    Attributes:
        z: In the coordinates of the region, cut to the stride.
        end: Its end in x.
        is_cut: Whether the minimiser lies further on.
        free: The projector onto the moves in z that keep to the bounds which clearly hold there.
        columns: Directions in z along which the curvature, made positive, is 1.
    """

    z: Array
    end: Array
    is_cut: Array
    free: Array
    columns: Array


class Gap(NamedTuple):
    """How far the mean of f at the end of a step lies above the minimum: as expected, and with confidence at most.

    Attributes:
        is_biased: Whether f is so skewed or so pointed that a smaller region would do better.
    """

    expected: Array
    most: Array
    is_biased: Array


def step_of(fit: Regression, x: Array, shape: Array, stride: Array, box: Box | None) -> Step:
    """Minimise the quadratic in the box. No curvature is taken as less than its own error, or twice its slope's."""
    size, identity = x.size, xp.eye(x.size, dtype=x.dtype)
    slope, (curvatures, axes) = fit.coefficients[slope_terms(size)], xp.eigh(hessian_of(fit.coefficients, size))
    doubt = xp.maximum(curvature_errors(fit, axes.T), 2 * xp.sqrt(_slope_variances(fit, axes)))
    columns = axes * xp.rsqrt(xp.maximum(xp.abs(curvatures), doubt))[None, :]
    move, free = -matmul(slope, columns), identity
    end = x + matmul(shape, matmul(columns, move))
    if box is not None:
        move, multipliers, _ = solve_program(Terms(matmul(shape, columns), box.lower - x, box.upper - x), -move)
        end = onto_bounds(x + matmul(shape, matmul(columns, move)), multipliers, box)
        lengths = xp.sqrt(xp.sum(shape * shape, axis=1))
        normals = shape / lengths[:, None]
        is_held = xp.abs(multipliers) * lengths > 2 * xp.sqrt(_slope_variances(fit, normals.T))
        is_held |= box.lower == box.upper
        basis, _ = modified_gram_schmidt(xp.where(is_held[:, None], normals, 0), size, size)
        free = identity - matmul(basis.T, basis)
    z = matmul(columns, move)
    is_cut, share = norm(z) > stride, xp.minimum(stride / norm(z), 1)
    return Step(
        z=share * z, end=xp.where(is_cut, x + share * (end - x), end), is_cut=is_cut, free=free, columns=columns
    )


def gap_after(fit: Regression, step: Step) -> Gap:
    """Return the gap that is left at the end of a step, as a sum over the free axes.

    An axis has a slope s with the variance v and the bias b, and a curvature c with the standard error e. Let
    ``k = max(c - DOUBT e, sqrt(s^2 + v + b^2))``, so that along a flat axis f may fall within half the region. Then

        expected = sum((s^2 + v + b^2) / (2 k) + max(-c - 2 e, 0) / 2)
        most = expected + 2 sqrt(sum((v^2 + 2 s^2 v) / (2 k^2))), and more at the tip of a cone.
    """
    size, hessian = step.z.size, hessian_of(fit.coefficients, step.z.size)
    curvatures, axes = _free_axes(hessian, step.free)
    errors, free_axes = curvature_errors(fit, axes.T), matmul(step.free, axes)
    slopes = matmul(fit.coefficients[slope_terms(size)] + matmul(hessian, step.z), free_axes)
    # Terms that the regression lacks bias a slope by more of the skew the larger that is: at a kink, by all of it.
    skews = matmul(fit.coefficients[skew_terms(size)], free_axes)
    bias = skews * xp.minimum(BIAS * norm(skews) / _typical_curvature(fit, step.free), 1)
    variances = _slope_variances(fit, free_axes) + errors**2 * dot(step.z, step.z) * xp.sum(free_axes**2, axis=0)
    least = (
        xp.maximum(curvatures - DOUBT * errors, xp.sqrt(variances + slopes**2 + bias**2)) + xp.finfo(slopes.dtype).tiny
    )
    known, doubtful, biased = (squares / (2 * least) for squares in (slopes**2, variances, bias**2))
    concave = xp.maximum(-curvatures - 2 * errors, 0) / 2
    expected = xp.sum(known + doubtful + biased + concave)
    spread = xp.sqrt(xp.sum(2 * doubtful**2 + 4 * known * doubtful))  # That of a sum of scaled chi-squares.
    most, typical, flare = expected + 2 * spread, _typical_curvature(fit, step.free), 2 * size + 1
    # A flare that is clearly negative shows a cone. There the gap grows as the distance, and not as its square.
    sharpness = xp.clip(-4 * (fit.coefficients[flare] + xp.sqrt(fit.covariance[flare, flare])) / typical, 0, 1)
    at_tip = sharpness * xp.sqrt(most * typical) / 2
    is_coarse = at_tip > 2 * most
    return Gap(expected, most + at_tip, (dot(bias, bias) > BALANCE * xp.sum(variances)) | is_coarse)


def reshaped(
    fit: Regression, step: Step, gap: Gap, shape: Array, path: Array, walls: Array, widest: Array
) -> tuple[Array, Array]:
    """Return the next region, and the most that it has grown by along any axis that seems flat.

    It tends to a contour of the regression, as wide as that fits: each axis grows by
    ``scale (wanted / curvature)^0.3``, where ``scale`` is about ``(reach / GOOD_REACH)^0.6``. ``walls`` is the mean of
    ``z z'`` over the points without a value, and ``widest`` the most that an axis may move each variable.
    """
    size, noise, reach = step.z.size, fit.widths.noise, fit.widths.reach
    hessian, identity = hessian_of(fit.coefficients, size), xp.eye(size, dtype=shape.dtype)
    typical = _typical_curvature(fit, step.free)
    even = matmul(step.free, matmul(hessian, step.free)) + typical * (identity - step.free + 10 * size * walls)
    curvatures, axes = xp.eigh(even)
    errors = curvature_errors(fit, axes.T)
    curvatures = xp.maximum(xp.abs(curvatures), errors)
    by_swell = xp.maximum(MOST_SWELL / (fit.widths.swell * typical / (2 * noise)), 0.5) ** 0.3
    scale = xp.clip(xp.minimum((reach / GOOD_REACH) ** 0.6, by_swell), 0.5, 1.3)
    scale = xp.where(gap.is_biased, xp.minimum(scale, NARROWING), scale)
    least = xp.where(gap.is_biased, 0, 2 * LEAST_RISE * noise)
    wanted = xp.maximum(xp.maximum(typical, xp.where(xp.trace(walls) > 0, 0, xp.mean(curvatures))), least / scale**2)
    growth = xp.clip(scale * (wanted / curvatures) ** 0.3, 0.5, xp.where(scale < 0.8, 1.2 * scale, 1.4 * scale))
    skew = matmul(step.free, fit.coefficients[skew_terms(size)])
    change = _stretch(skew, xp.where(gap.is_biased & (norm(skew) > 0), 0.8, xp.ones_like(noise)))
    change = matmul(change, _stretch(path, xp.where(reach > 0.9, 1 + PATH_GAIN * xp.clip(norm(path) - 0.3, 0, 1), 1)))
    turned = matmul(shape, matmul(change, axes))
    growth = xp.minimum(growth, 1 / column_extent(turned, widest))
    return turned * growth[None, :], xp.max(xp.where(curvatures < 2 * errors, growth, 0))


def _typical_curvature(fit: Regression, free: Array) -> Array:
    """Return the mean curvature over the free moves, and at least one noise."""
    mean = xp.trace(matmul(free, hessian_of(fit.coefficients, len(free)))) / xp.maximum(xp.trace(free), 1)
    return xp.maximum(mean, fit.widths.noise)


def _slope_variances(fit: Regression, directions: Array) -> Array:
    """Return the variance of the slope along each column."""
    terms = slope_terms(len(directions))
    return xp.maximum(xp.sum(directions * matmul(fit.covariance[terms, terms], directions), axis=0), 0)


def _free_axes(hessian: Array, free: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of the Hessian among the free moves. The held ones come out stiffest."""
    held = xp.eye(len(free), dtype=free.dtype) - free
    return xp.eigh(matmul(free, matmul(hessian, free)) + 2 * xp.sum(xp.abs(hessian)) * held)


def _stretch(direction: Array, factor: Array) -> Array:
    """Return the matrix that stretches by a factor along a direction."""
    along = xp.where(factor != 1, (factor - 1) * outer(direction, direction) / dot(direction, direction), 0)
    return xp.eye(direction.size, dtype=direction.dtype) + along
