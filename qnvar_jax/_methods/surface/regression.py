"""Bayesian local regression of a quadratic, with the leading terms of its bias.

In the coordinates z of the region, with r = |z|, the mean of f is taken as

    level + g.z + z' G z / 2 + r^2 (skew.z) + flare r^4.

On a design that is round, every cubic biases the slope as some ``r^2 (skew.z)`` does, and every quartic biases the
level as ``r^4`` does. What is left counts as noise, so a mean of k values has the variance

    noise^2 ((1 + swell rise)^2 / k + (r / reach)^6 / K),

where K is the largest k, and ``rise`` is that of the fit above its level: a simulation is often noisier where it is
worse. ``G`` is drawn towards a multiple of the identity, and ``skew`` towards 0, by priors whose widths are estimated
too (MacKay's evidence procedure). Outliers are weighed down as in Huber's loss.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul

REACHES = np.geomspace(0.4, 2.5, 9)  # Those among which the likeliest is chosen.
SWELLS = np.array([0, 0.03, 0.07, 0.14, 0.25, 0.45, 0.8])  # Likewise, for a rise of one noise.
WINDOW = 1.8  # Errors of the model do not average out, so beyond this radius weights fall away even where it fits.
NEAR = 2  # Only points within this radius show the noise and the reach.
FAR = 30  # Beyond this, none is used.
OUTLIER = 3  # Standard deviations from which a weight falls as 1 / residual. From five times that, as its square.
PASSES = 3


class Sample(NamedTuple):
    """Points in z, a row each; the mean of the values at each; and how many those were, or 0 for no point."""

    z: Array
    values: Array
    repeats: Array


class Widths(NamedTuple):
    """What the regression learns beside its coefficients. Values are in units of about one noise.

    Attributes:
        noise: The standard deviation of one value at the centre.
        reach: The radius at which the error of the model is as large as that of the best mean.
        swell: By what share the noise grows as f rises by one noise.
        curvature: The prior standard deviation of a coupling in ``G``.
        skew: That of an entry of ``skew``.
    """

    noise: Array
    reach: Array
    swell: Array
    curvature: Array
    skew: Array


class Regression(NamedTuple):
    """The fitted coefficients in the order of `features`, and their covariance.

    Attributes:
        offset: What the mean at the centre has beyond the fitted level, by the outliers and by the model's own error.
        offset_variance: The variance of that.
        freedom: The degrees of freedom behind the estimate of the noise.
    """

    coefficients: Array
    covariance: Array
    widths: Widths
    offset: Array
    offset_variance: Array
    freedom: Array


def features(z: Array) -> Array:
    """Return for each row: 1, z, r^2 z, r^4, r^2 / 2, and the terms of ``z' G z / 2``."""
    square, (first, second) = xp.sum(z * z, axis=1, keepdims=True), np.triu_indices(z.shape[1])
    halves = np.where(first == second, 0.5, 1).astype(z.dtype)[None, :]
    terms = [xp.ones_like(square), z, square * z, square * square, square / 2, halves * z[:, first] * z[:, second]]
    return xp.concatenate(terms, axis=1)


def slope_terms(size: int) -> slice:
    return slice(1, size + 1)


def skew_terms(size: int) -> slice:
    return slice(size + 1, 2 * size + 1)


def hessian_of(coefficients: Array, size: int) -> Array:
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = 2 * size + 3 + np.arange(size * (size + 1) // 2)
    return coefficients[np.maximum(places, places.T)] + coefficients[2 * size + 2] * xp.eye(
        size, dtype=coefficients.dtype
    )


def curvature_errors(fit: Regression, directions: Array) -> Array:
    """Return the standard error of the curvature along each unit vector, which are the rows."""
    start = 2 * directions.shape[1] + 2
    terms = 2 * features(directions)[:, start:]
    return xp.sqrt(xp.maximum(xp.sum(matmul(terms, fit.covariance[start:, start:]) * terms, axis=1), 0))


def regress(sample: Sample, widths: Widths, replicated: Array, most_noise: Array) -> Regression:
    """Fit by iteratively reweighted least squares, from the widths of the last fit.

    ``replicated`` is the noise as repeats at one point have shown it.
    Scatter beyond ``most_noise`` is the model's error.
    """
    size, radii = sample.z.shape[1], xp.sqrt(xp.sum(sample.z * sample.z, axis=1))
    is_used = (sample.repeats > 0) & (radii < FAR) & (xp.abs(sample.values) < xp.inf)
    design, radii = features(xp.where(is_used[:, None], sample.z, 0)), xp.where(is_used, radii, 0)
    is_near, own = is_used & (radii < NEAR), 1 / xp.where(is_used, sample.repeats, 1)
    values, scale = _capped(xp.where(is_used, sample.values, 0), radii, is_near)

    window = 1 / (1 + (radii / WINDOW) ** 10)

    def one_pass(carry: tuple[Widths, Array, Array], _: None) -> tuple[tuple[Widths, Array, Array], Regression]:
        widths, trust, rises = carry
        weights = trust * window / (widths.noise**2 * _variances(own, radii, rises, widths.reach, widths.swell))
        precisions = _prior_precisions(size, widths, scale)
        covariance = _inverse(matmul(design.T * weights[None, :], design) + xp.diag(precisions))
        coefficients = matmul(covariance, matmul(weights * values, design))
        fitted = matmul(design, coefficients)
        residuals, rises = values - fitted, xp.maximum(fitted - coefficients[0], -2 * widths.noise) / widths.noise
        # One less its leverage is what a point adds to the degrees of freedom.
        spare = xp.clip(1 - weights * xp.sum(matmul(design, covariance) * design, axis=1), 0.02, 1)
        scatter = _Scatter(
            squares=trust * residuals**2, freedom=xp.where(is_near, spare, 0), own=own, radii=radii, rises=rises
        )
        noise, reach, swell = _likeliest(scatter, replicated, most_noise)
        determined = 1 - xp.diagonal(covariance) * precisions
        widths = Widths(noise, reach, swell, *_prior_widths(size, coefficients, determined, noise))
        variances = _variances(own, radii, rises, reach, swell)
        deviations = xp.abs(residuals) / (OUTLIER * noise * xp.sqrt(variances * xp.maximum(spare, 0.3)))
        kept = xp.where(is_used, 1 / (xp.maximum(deviations, 1) * xp.maximum(deviations / 5, 1)), 0)
        shares = xp.where(is_used & (radii < 0.8 * reach), 1 / variances, 0)
        lost = shares / xp.maximum(xp.sum(shares), 1) * (1 - trust) * residuals
        # At the tip of a cone the fit is too high. The flare says by about how much, and the central points show it.
        misfit = xp.min(own) * (0.1 * noise / reach**3) ** 2 + (0.25 * coefficients[2 * size + 1]) ** 2
        central = xp.where(is_used & (radii < 0.2), trust / (noise**2 * variances), 0)
        left = 1 / (xp.sum(central) + 1 / misfit)
        offset = xp.sum(lost) + left * dot(central, residuals), dot(lost, lost) + left
        fit = Regression(coefficients, covariance, widths, *offset, xp.sum(xp.where(is_near, spare, 0)))
        return (widths, kept, rises), fit

    fits = xp.scan(one_pass, (widths, is_used.astype(values.dtype), xp.maximum(values, 0)), length=PASSES)[1]
    return jax.tree.map(lambda each: each[-1], fits)


def _capped(values: Array, radii: Array, is_near: Array) -> tuple[Array, Array]:
    """Clip the values to ``30 q (1 + r^2)``, so that a huge penalty cannot swamp the fit.

    Also return q, which is 1 plus the upper quartile of the sizes of the values nearby.
    """
    ordered = xp.sort(xp.where(is_near, xp.abs(values), xp.inf))
    quartile = 1 + ordered[3 * xp.maximum(xp.sum(is_near, dtype=xp.int32) - 1, 0) // 4]
    most = 30 * quartile * (1 + radii * radii)
    return xp.clip(values, -most, most), quartile


def _prior_precisions(size: int, widths: Widths, scale: Array) -> Array:
    """Level, slope and mean curvature are almost free. ``scale`` is that of the values."""
    first, second = np.triu_indices(size)
    of_hessian = np.where(first == second, 2**0.5, 1).astype(scale.dtype) * widths.curvature
    flare = xp.maximum(widths.skew, 0.1 * scale)
    parts = [(size + 1, 10 * scale), (size, widths.skew), (1, flare), (1, 10 * scale)]
    return 1 / xp.concatenate([*(xp.repeat(width[None], count) for count, width in parts), of_hessian]) ** 2


def _prior_widths(size: int, coefficients: Array, determined: Array, noise: Array) -> tuple[Array, Array]:
    """MacKay's update, ``width^2 = sum(coefficients^2) / sum(determined)``, with one made-up coefficient in each sum.

    That one keeps a width from falling to 0 merely because the data are still too few to show anything.
    """
    typical = xp.abs(coefficients[2 * size + 2]) + noise

    def width(terms: slice, share: float) -> Array:
        return xp.sqrt(
            (dot(coefficients[terms], coefficients[terms]) + (share * typical) ** 2) / (xp.sum(determined[terms]) + 1)
        )

    return width(slice(2 * size + 3, None), 0.5 / size**0.5), width(skew_terms(size), 0.15 / size**0.5)


def _variances(own: Array, radii: Array, rises: Array, reach: Array, swell: Array) -> Array:
    """Return that of each mean, in units of the square of the noise."""
    cube = (radii / reach) * (radii / reach) * (radii / reach)
    return own * xp.maximum(1 + swell * rises, 0.7) ** 2 + xp.min(own) * cube * cube


class _Scatter(NamedTuple):
    """For each point: its squared residual, its degrees of freedom, 1 / k, its radius and its rise."""

    squares: Array
    freedom: Array
    own: Array
    radii: Array
    rises: Array


def _likeliest(scatter: _Scatter, replicated: Array, most_noise: Array) -> tuple[Array, Array, Array]:
    """Return the likeliest noise, reach and swell, by the restricted likelihood and mild priors.

    They minimise ``S / noise^2 + N log(noise^2) + sum(freedom log v) + 2 log(reach / 1.5)^2 + 4 swell``. Here v is
    `_variances`, ``S = sum(squares / v)`` and ``N = sum(freedom)``. The repeats count as two more points in both.
    """
    reaches, swells = (xp.asarray(each.ravel(), replicated.dtype) for each in np.meshgrid(REACHES, SWELLS))
    own, radii, rises = scatter.own[None, :], scatter.radii[None, :], scatter.rises[None, :]
    variances = _variances(own, radii, rises, reaches[:, None], swells[:, None])
    squares = matmul(1 / variances, xp.where(scatter.freedom > 0, scatter.squares, 0)) + 2 * replicated**2
    count = xp.sum(scatter.freedom) + 2
    noises = xp.minimum(squares / count, most_noise**2)
    costs = squares / noises + count * xp.log(noises) + matmul(xp.log(variances), scatter.freedom)
    best = xp.argmin(costs + 2 * xp.log(reaches / 1.5) ** 2 + 4 * swells)
    return xp.sqrt(noises[best]), reaches[best], swells[best]


def _inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix, scaled to a unit diagonal and kept clear of the rounding."""
    unit, identity = xp.rsqrt(xp.diagonal(matrix)), xp.eye(len(matrix), dtype=matrix.dtype)
    units = unit[:, None] * unit[None, :]
    return units * xp.cho_solve(
        xp.cho_factor(units * matrix + 30 * xp.finfo(matrix.dtype).eps * identity, True), identity
    )
