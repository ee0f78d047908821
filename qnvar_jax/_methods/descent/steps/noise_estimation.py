"""The steps that measure the error in f, each by one point at or beside the base."""

from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import Box, active_bounds
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot
from qnvar_jax._methods.descent.parts.noise import NoiseEstimate, NoiseProbe
from qnvar_jax._methods.descent.recipe import Context, Recipe
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.descent.steps.descending import is_spent, with_radius
from qnvar_jax._methods.table import Facts


def nudge(search: Search, method: Recipe, box: Box | None) -> Array:
    """Return the move for a close-up or a noise estimate. It may be lower by luck, so it keeps to active bounds."""
    x, direction = search.base.x, xp.where(search.is_free, random_direction(search.base.x, search.seed), 0)
    move = method.policy.noise_estimator.nudge(search.noise_estimate, x, search.scales.size, search.model, direction)
    if box is None:
        return move
    is_inside = active_bounds(x, box) == 0
    return xp.where(is_inside | ~xp.any(is_inside), move, 0)


def repeat(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a second value at the base. Where values vary it replaces the first, which may have been lucky."""
    point, has_value = context.told, context.told.value < xp.inf
    change = xp.where(has_value, xp.abs(point.value - search.base.value), 0)
    errors = context.policy.noise_estimator.with_repeat(search.errors, change, point.value, context.settings.noise)
    base = select(errors.is_random & has_value, point._replace(x=search.base.x), search.base)
    repeated = search._replace(errors=errors, base=base)
    return repeated, {"is_calibrated": search.is_calibrated}


def close_up(search: Search, context: Context) -> tuple[Search, Facts]:
    """Compare the slope close up with the one that the calibration saw, along a diagonal factor."""
    noise_estimator, scales, x, value = context.policy.noise_estimator, search.scales, search.base.x, search.base.value
    move, extent = context.told.x - x, row_extent(search.model.factor)
    predicted = dot(search.model.gradient, move / xp.where(extent > 0, extent, 1))
    change, missed = xp.abs(context.told.value - value), xp.abs(context.told.value - value - predicted)
    share = xp.max(xp.where(search.is_free, xp.abs(move) / scales.size, 0))
    is_plain = (change > 0) & ~noise_estimator.is_rough(change, _variation(search))
    last_digit = xp.finfo(x.dtype).eps * xp.max(xp.where(move != 0, xp.abs(x / move), 0))
    rounding = xp.where(is_plain, change * last_digit, 0)
    # At a kink the slope still lies between those of the two probes.
    at_kink = 1.2 * xp.sum(
        search.probes.second_difference * xp.abs(move) / xp.where(search.axis_lengths > 0, search.axis_lengths, 1)
    )
    is_unexplained = missed > xp.maximum(10 * xp.maximum(search.error, rounding), at_kink)
    missed_slope = xp.where(is_plain & is_unexplained, missed / share, 0)
    errors = noise_estimator.with_close_slope(
        search.errors, missed_slope, scales.span, context.policy.calibrator.radius
    )
    return search._replace(errors=errors._replace(rounding=rounding)), {"is_plain": is_plain}


def estimate_noise(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a point of a noise estimate."""
    noise_estimator = context.policy.noise_estimator
    x = search.base.x
    value = search.base.value
    eps = xp.finfo(search.base.x.dtype).eps
    change, variation = xp.abs(context.told.value - value), _variation(search)
    probe = NoiseProbe(
        change=change,
        is_rough=search.errors.is_noisy | noise_estimator.is_rough(change, variation),
        has_room=(search.scales.share(x, context.told.x) < 0.1) & (search.noise_estimate.rung < xp.inf),
        finest=eps * xp.where(value == 0, eps * xp.minimum(search.scales.span, 1), xp.abs(value)),
    )
    climbed, is_done = noise_estimator.climb(search.noise_estimate, probe, search.error)
    return search._replace(noise_estimate=climbed), {"is_done": is_done}


def learn_error(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the sample of a finished noise estimate."""
    noise_estimator, value, sample = context.policy.noise_estimator, search.base.value, search.noise_estimate.sample
    errors = noise_estimator.with_sample(
        search.errors, sample, noise_estimator.is_rough(sample, _variation(search)), context.settings.noise
    )
    # What passed for a wall may have been one step of a terrace.
    is_false_wall = search.wall - value < context.policy.sizer.wall_height * errors.at(value)
    learned = search._replace(
        noise_estimate=NoiseEstimate.ready(search.base.x),
        errors=errors,
        wall=xp.where(is_false_wall, xp.inf, search.wall),
    )
    return learned, {"is_new_noise": errors.is_noisy & ~search.errors.is_noisy}


def resume(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go on to whatever the noise estimate interrupted, unless the descent has settled."""
    search = context.with_tolerance(search)
    is_settled = search.progress.is_stuck | (search.is_aimed & is_spent(search, context))
    return select(search.errors.is_noisy & ~search.is_aimed, with_radius(search, context), search), {
        "is_back_from_kick": is_settled & search.verification.is_open,
        "is_behind": is_settled & ~search.progress.has_caught_up & context.is_beaten(search, search.error),
        "is_settled": is_settled,
        "is_aimed": search.is_aimed,
    }


def catch_up(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go to the lowest point evaluated, which the settled descent had passed by."""
    errors = context.policy.noise_estimator.after_move(search.errors, context.best.value / search.base.value)
    progress = search.progress._replace(is_stuck=xp.bool_(True), has_caught_up=xp.bool_(True))
    return search._replace(base=context.best, errors=errors, progress=progress), {}


def _variation(search: Search) -> Array:
    """Return by about how much f varies over the present sizes of the variables."""
    return search.scales.span * xp.maximum(search.scales.growth(search.base.x), 1) ** 2 + xp.abs(search.base.value)
