"""Telling rounding, noise and ripples from slopes, by single points at or beside the base."""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import displace
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.products import dot
from qnvar_jax._methods.descent.calibration import CALIBRATION_RADIUS
from qnvar_jax._methods.descent.line_search import predicted_fall
from qnvar_jax._methods.descent.state import GAUGE, REPEAT, Errors, Search
from qnvar_jax._methods.descent.stopping import resolution, scatter

RIPPLE_SLOPE = 0.015  # A slope that the calibration missed, as a share of its span, shows a ripple.
RIPPLE_FAILURES = 6  # After this many failed searches, the ripple is followed into its hollow.
MOST_CANCELLATION = 10  # In units of the last digit of the span.
LEAST_SHRINK = 0.0  # Between gauges, errors are assumed to fall with |f|, down to this share in one step.


def trial(search: Search, settings: Settings) -> Array:
    """Return a point within the tolerance of the base to gauge f, or the base itself where values vary."""
    nudge = settings.xtol * search.local_size * scatter(search)
    return jnp.where(
        (search.phase == GAUGE) & ~search.is_random, displace(search.base.x, nudge, settings.box), search.base.x
    )


def read(search: Search, point: Point, settings: Settings) -> Search:
    """Take the value of a gauge or a repeat. Where values vary it replaces the base's, which may have been lucky."""
    errors, eps, is_finite = search.errors, jnp.finfo(point.value.dtype).eps, point.value < jnp.inf
    change, is_gauge = jnp.where(is_finite, jnp.abs(point.value - search.base.value), 0), search.phase == GAUGE
    is_random = errors.is_random | ((search.phase == REPEAT) & (change > 1e3 * eps * jnp.abs(point.value)))

    # A surprisingly large sample shows that the noise did not fall with |f| after all.
    expected = jnp.where(change > 4 * errors.noise, jnp.maximum(errors.gauged_noise, errors.noise), errors.noise)
    averaged = jnp.where(search.is_noisy, 0.6 * expected + 0.4 * change, change)
    is_sample = is_random | (
        is_gauge & (change > 0) & ~errors.is_ripple & (search.is_noisy | _is_rough(search, change, settings))
    )
    noise = jnp.maximum(jnp.where(is_sample, averaged, errors.noise), settings.noise)

    # Look for a ripple after the first calibration. After later ones, only for terraces, which a gauge finds level.
    is_new_model = is_gauge & (search.line.tries == 0) & (search.failures == 0) & jnp.all(search.last_step == 0)
    is_suspect = is_new_model & ~search.audit.is_near & ((search.num_steps == 0) | (change == 0))
    ripple = jnp.where(is_suspect & is_finite & (noise == 0), _ripple_height(search, point, settings), 0)
    noise = noise + ripple

    # Near a minimum the slope vanishes but cancellation in f does not, so an earlier estimate stands until refuted.
    rounding = jnp.maximum(change * (eps / settings.xtol), jnp.minimum(errors.rounding, 8 * change))
    rounding = jnp.where(noise > 0, 0, jnp.where(is_gauge, rounding, errors.rounding))
    return search._replace(
        base=select(is_random & is_finite, point, search.base),
        errors=Errors(rounding, errors.cancellation, noise, noise, is_random, errors.is_ripple | (ripple > 0)),
        audit=search.audit._replace(
            resolution=jnp.where(is_gauge, resolution(search, change, settings), search.audit.resolution)
        ),
    )


def read_trial(search: Search, point: Point) -> Errors:
    """Take a trial of a line search, and look for a bump above the chord to the last trial that was too long.

    A bump is an error if it is as small as the rounding of the span, yet a fair share of the fall that was expected.
    Where x and f both tend to 0 while the terms of f do not, nothing else shows that error.
    """
    errors, line = search.errors, search.line
    bump = point.value - search.base.value - line.steepness * line.length
    least = jnp.maximum(0.1 * jnp.abs(line.length * predicted_fall(search)), errors.cancellation)
    most = MOST_CANCELLATION * jnp.finfo(bump.dtype).eps * search.audit.span
    return errors._replace(cancellation=jnp.where((bump > least) & (bump < most), bump, errors.cancellation))


def carry_over(search: Search, value: Array, failures: Array) -> Errors:
    """Return the errors to expect after a move to this value, given the count of failed searches."""
    errors = search.errors
    shrink = jnp.maximum(jnp.fmin(jnp.abs(value / search.base.value), 1), LEAST_SHRINK)
    root = jnp.sqrt(shrink)  # Rounding errors fall as in a sum of squares.
    fading = jnp.where(errors.is_ripple & (failures > search.failures), 0.3 * shrink, shrink)
    is_faded = errors.is_ripple & (failures >= RIPPLE_FAILURES)
    return errors._replace(
        rounding=errors.rounding * root,
        cancellation=errors.cancellation * jnp.where(value > search.audit.anchor.value, 1, root),
        noise=jnp.where(is_faded, 0, errors.noise * fading),
        is_ripple=errors.is_ripple & ~is_faded,
    )


def _is_rough(search: Search, change: Array, settings: Settings) -> Array:
    """Return whether f changed more over the tolerance in x than any slope or rounding explains."""
    span = search.audit.span * jnp.maximum(search.growth, 1) ** 2
    explained = 100 * settings.xtol * (span + jnp.abs(search.base.value))
    return change > explained


def _ripple_height(search: Search, gauge: Point, settings: Settings) -> Array:
    """Compare the slope close up with the one that the wide probes of the calibration saw, along a diagonal factor."""
    extent, span = row_extent(search.model.factor), search.audit.span
    predicted = dot(search.model.gradient, (gauge.x - search.base.x) / jnp.where(extent > 0, extent, 1))
    missed_slope = jnp.abs(gauge.value - search.base.value - predicted) / settings.xtol
    height = CALIBRATION_RADIUS * jnp.minimum(missed_slope, CALIBRATION_RADIUS * span)
    is_beyond_rounding = missed_slope * settings.xtol > 10 * search.error
    return jnp.where(is_beyond_rounding & (missed_slope > RIPPLE_SLOPE * span), height, 0)
