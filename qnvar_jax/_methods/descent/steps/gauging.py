"""The steps that measure the error in f, each by one point at or beside the base."""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import Box, active_bounds
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.products import dot
from qnvar_jax._math.scatter import scatter
from qnvar_jax._methods.descent.parts.noise import Gauge, Reading
from qnvar_jax._methods.descent.recipe import Given, Recipe
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.descent.steps.descending import is_spent, with_radius
from qnvar_jax._methods.table import Facts


def nudge(search: Search, method: Recipe, box: Box | None) -> Array:
    """Return the move for a close-up or a gauge. It may be lower by luck, so it leaves variables on their bounds."""
    x, direction = search.base.x, jnp.where(search.is_free, scatter(search.base.x, search.seed), 0)
    move = method.policy.gauger.nudge(search.gauge, x, search.scales.size, search.model, direction)
    if box is None:
        return move
    is_inside = active_bounds(x, box) == 0
    return jnp.where(is_inside | ~jnp.any(is_inside), move, 0)


def repeat(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take a second value at the base. Where values vary it replaces the first, which may have been lucky."""
    point, has_value = given.told, given.told.value < jnp.inf
    change = jnp.where(has_value, jnp.abs(point.value - search.base.value), 0)
    errors = given.policy.gauger.with_repeat(search.errors, change, point.value, given.settings.noise)
    base = select(errors.is_random & has_value, point._replace(x=search.base.x), search.base)
    repeated = search._replace(errors=errors, base=base)
    return repeated, {"is_calibrated": search.is_calibrated}


def close_up(search: Search, given: Given) -> tuple[Search, Facts]:
    """Compare the slope close up with the one that the calibration saw, along a diagonal factor."""
    gauger, scales, x, value = given.policy.gauger, search.scales, search.base.x, search.base.value
    move, extent = given.told.x - x, row_extent(search.model.factor)
    predicted = dot(search.model.gradient, move / jnp.where(extent > 0, extent, 1))
    change, missed = jnp.abs(given.told.value - value), jnp.abs(given.told.value - value - predicted)
    share = jnp.max(jnp.where(search.is_free, jnp.abs(move) / scales.size, 0))
    is_plain = (change > 0) & ~gauger.is_rough(change, _variation(search))
    last_digit = jnp.finfo(x.dtype).eps * jnp.max(jnp.where(move != 0, jnp.abs(x / move), 0))
    rounding = jnp.where(is_plain, change * last_digit, 0)
    # At a kink the slope still lies between those of the two probes.
    at_kink = 1.2 * jnp.sum(search.probes.bend * jnp.abs(move) / jnp.where(search.audit.kick > 0, search.audit.kick, 1))
    is_unexplained = missed > jnp.maximum(10 * jnp.maximum(search.error, rounding), at_kink)
    missed_slope = jnp.where(is_plain & is_unexplained, missed / share, 0)
    errors = gauger.with_close_slope(search.errors, missed_slope, scales.span, given.policy.calibrator.radius)
    return search._replace(errors=errors._replace(rounding=rounding)), {"is_plain": is_plain}


def gauge(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take a point of a gauge."""
    gauger, x, value, eps = given.policy.gauger, search.base.x, search.base.value, jnp.finfo(search.base.x.dtype).eps
    change, variation = jnp.abs(given.told.value - value), _variation(search)
    reading = Reading(
        change=change,
        is_rough=search.errors.is_noisy | gauger.is_rough(change, variation),
        has_room=(search.scales.share(x, given.told.x) < 0.1) & (search.gauge.rung < jnp.inf),
        finest=eps * jnp.where(value == 0, eps * jnp.minimum(search.scales.span, 1), jnp.abs(value)),
    )
    climbed, is_done = gauger.climb(search.gauge, reading, search.error)
    return search._replace(gauge=climbed), {"is_done": is_done}


def learn_error(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take the sample of a finished gauge."""
    gauger, value, sample = given.policy.gauger, search.base.value, search.gauge.sample
    errors = gauger.with_sample(
        search.errors, sample, gauger.is_rough(sample, _variation(search)), given.settings.noise
    )
    # What passed for a wall may have been one step of a terrace.
    is_false_wall = search.wall - value < given.policy.sizer.wall_height * errors.at(value)
    learned = search._replace(
        gauge=Gauge.ready(search.base.x), errors=errors, wall=jnp.where(is_false_wall, jnp.inf, search.wall)
    )
    return learned, {"is_new_noise": errors.is_noisy & ~search.errors.is_noisy}


def resume(search: Search, given: Given) -> tuple[Search, Facts]:
    """Go on to whatever the gauge interrupted, unless the descent has settled."""
    is_settled = search.progress.is_stuck | (search.is_aimed & is_spent(search, given))
    return select(search.errors.is_noisy & ~search.is_aimed, with_radius(search, given), search), {
        "is_back_from_kick": is_settled & search.audit.is_open,
        "is_behind": is_settled & ~search.progress.has_caught_up & given.is_beaten(search, search.error),
        "is_settled": is_settled,
        "is_aimed": search.is_aimed,
    }


def catch_up(search: Search, given: Given) -> tuple[Search, Facts]:
    """Go to the lowest point evaluated, which the settled descent had passed by."""
    errors = given.policy.gauger.after_move(search.errors, given.best.value / search.base.value)
    progress = search.progress._replace(is_stuck=jnp.bool_(True), has_caught_up=jnp.bool_(True))
    return search._replace(base=given.best, errors=errors, progress=progress), {}


def _variation(search: Search) -> Array:
    """Return by about how much f varies over the present sizes of the variables."""
    return search.scales.span * jnp.maximum(search.scales.growth(search.base.x), 1) ** 2 + jnp.abs(search.base.value)
