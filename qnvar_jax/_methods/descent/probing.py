"""One sweep: a probe along each column of the factor, or two, and the slopes and curvatures that they measure."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.active_set import column_room
from qnvar_jax._math.arrays import is_finite, when
from qnvar_jax._math.factor import column_extent
from qnvar_jax._math.products import dot, norm
from qnvar_jax._methods.descent.state import BACKWARD, FORWARD, Search

CLEAR_OF_NOISE = 200  # One-sided probes will do while a step gains this many times the noise for each variable.


class Measurement(NamedTuple):
    """What a sweep shows along each column.

    Attributes:
        slope: The slope at the base, or 0 where none was measured or it leads into a wall.
        curvature: That of the parabola through three values.
        trusted_curvature: The same, held positive and near the model's. It is 1 where the probes cannot tell.
        reach: The largest change in f.
        has_slope: Whether either probe had a finite value.
    """

    slope: Array
    curvature: Array
    trusted_curvature: Array
    reach: Array
    has_slope: Array


def is_swamped(search: Search) -> Array:
    """Return whether noise calls for wide probes on both sides."""
    count = jnp.sum(search.is_free, dtype=search.size.dtype)
    is_clear = dot(search.last_step, search.last_step) > CLEAR_OF_NOISE * count * search.errors.noise
    return search.is_noisy & ~(is_clear & (search.failures == 0))


def probe_radius(search: Search) -> Array:
    """Return a radius well inside the last step, yet long enough that errors in f do not swamp the slopes."""
    length, balanced = norm(search.last_step), 3 * jnp.sqrt(search.error)
    # At a kink the balanced radius would straddle the ridge, so take only what gives the slope a few digits.
    resolving = jnp.finfo(length.dtype).eps ** -0.25 * search.error / jnp.maximum(length, norm(search.model.gradient))
    exact = jnp.maximum(1e-4 * length, jnp.fmin(balanced, resolving))
    # Steps average random noise away, the more so as failures mount, but not the bias of wide probes.
    wide = jnp.where(search.is_random, 1.5 * balanced, 2 * balanced)
    wide = jnp.maximum(0.1 * length, wide / jnp.sqrt(jnp.sqrt(1 + search.failures.astype(length.dtype))))
    return jnp.where(is_swamped(search), wide, jnp.where(search.is_noisy, balanced, exact))


def offsets(search: Search, settings: Settings) -> Array:
    """Return the signed length along each column of the probes that are due."""
    return jnp.where(search.phase == FORWARD, *_both_offsets(search, settings))


def measure(search: Search, change: Array, settings: Settings) -> Measurement:
    """Read the changes in f at the latest probes, together with the forward ones if these went backward."""
    offset = offsets(search, settings)
    rate = change / offset
    has_slope = is_finite(rate * rate)
    # With two values, the model's own curvature of 1 stands in.
    curvature = jnp.where(has_slope, jnp.ones_like(rate), 16)
    one_sided = Measurement(
        jnp.where(has_slope, rate - offset / 2, 0), curvature, curvature, jnp.abs(change), has_slope
    )
    measured = when(search.phase == BACKWARD, lambda _: _fit_parabolas(search, change, settings), one_sided)
    return measured._replace(
        slope=jnp.where(search.is_free, measured.slope, 0),
        trusted_curvature=jnp.where(search.is_free, measured.trusted_curvature, 1),
    )


def shows_curvature(search: Search, gradient_change: Array) -> Array:
    """Return whether the gradient changed along the last step by more than errors in f explain."""
    step, rise = search.last_step, dot(search.last_step, gradient_change)
    return (rise * search.radius > 3 * search.error * norm(step)) & (rise > 1e-6 * dot(step, step))


def _both_offsets(search: Search, settings: Settings) -> tuple[Array, Array]:
    """Return the signed length of the forward and of the backward probe along each column."""
    x, factor = search.base.x, search.model.factor
    share = column_extent(factor, search.unit)
    radius = jnp.maximum(search.radius, 30 * jnp.finfo(x.dtype).eps / jnp.where(share > 0, share, 1))
    if settings.box is None:
        return radius, -radius
    ahead, behind = (jnp.minimum(radius, column_room(x, sign * factor, settings.box)) for sign in (1, -1))
    longer, shorter = jnp.where(ahead >= behind, ahead, -behind), jnp.where(ahead >= behind, -behind, ahead)
    return longer, jnp.where(2 * jnp.abs(shorter) >= jnp.abs(longer), shorter, longer / 2)


def _fit_parabolas(search: Search, backward: Array, settings: Settings) -> Measurement:
    """Pass a parabola through the three values on each column. Beside a wall, one side must do."""
    ahead, behind = _both_offsets(search, settings)
    first, second = search.forward / ahead, backward / behind
    has_first, has_second = is_finite(first * first), is_finite(second * second)
    has_both, has_slope = has_first & has_second, has_first | has_second

    assumed = jnp.where(search.calibrations > 0, 0, jnp.ones_like(first))
    curvature = jnp.where(has_both, 2 * (first - second) / (ahead - behind), assumed)
    side = jnp.where(has_first, ahead, behind)
    slope = jnp.where(has_first, first, second) - curvature * side / 2
    faces_wall = ~has_both & (slope * side > 0)

    blur = 4 * search.error / jnp.abs(ahead * behind)
    trusted = jnp.where(has_both & (blur <= 1), jnp.clip(jnp.maximum(jnp.abs(curvature), blur), 1 / 16, 16), 1)
    return Measurement(
        slope=jnp.where(has_slope & ~faces_wall, slope, 0),
        curvature=curvature,
        trusted_curvature=jnp.where(has_slope, trusted, 16),
        reach=jnp.maximum(jnp.abs(search.forward), jnp.abs(backward)),
        has_slope=has_slope,
    )
