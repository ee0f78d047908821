"""The steps that measure the error in each output, by single points at or beside the base."""

from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import active_bounds
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import matmul
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.state import NO_UNITS, REPEAT_RUNG, Errors, Search
from qnvar_jax._methods.shared import evidence
from qnvar_jax._methods.table import Facts


def begin_noise_estimate(search: Search, context: Context, *, is_due: Array) -> Search:
    """Prepare to repeat the base if values may vary, and else to move by its last digits."""
    may_vary = search.errors.is_random | ((search.num_steps == 0) & ~search.has_units)
    rung = xp.where(may_vary, REPEAT_RUNG, xp.ones_like(search.age))
    begun = search._replace(errors=search.errors._replace(sample=xp.nan * search.errors.noise, rung=rung))
    return select(is_due, begun._replace(trial=_next_point(begun, context)), search)


def _next_point(search: Search, context: Context) -> Array:
    """Return a point a little way along a mix of the last probes. It may be lower by luck, so active bounds hold."""
    x, sweeps = search.base.x, search.sweeps
    moves = xp.where(sweeps.is_wanted[:, None], sweeps.ahead - x[None, :], 0)
    direction = matmul(xp.abs(random_direction(x, search.num_steps)), moves)
    if context.settings.box is not None:
        inside = xp.where(active_bounds(x, context.settings.box) == 0, direction, 0)
        direction = xp.where(xp.any(inside != 0), inside, direction)
    share = xp.finfo(x.dtype).eps * 10 ** search.errors.rung.astype(x.dtype)
    unit = xp.max(xp.abs(direction) / xp.maximum(search.size, xp.abs(x)))
    return xp.where(search.errors.rung == REPEAT_RUNG, x, x + share * direction / unit)


def estimate_noise(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go ten times further each time. The first change in an output, less what the Jacobian explains, is its error."""
    errors, base, point = search.errors, search.base, context.told
    noise, sample, rung, is_random = errors.noise, errors.sample, errors.rung, errors.is_random
    change, is_repeat = point.outputs - base.outputs, rung == REPEAT_RUNG
    # The Jacobian may be from a point where it was far steeper.
    missed = xp.minimum(xp.abs(change - matmul(search.here.jacobian, point.x - base.x)), xp.abs(change))
    sample = xp.where(xp.isnan(sample) & (change != 0) & (missed < xp.inf), missed, sample)
    is_seen = ~xp.isnan(sample)
    matters = ~search.is_own & ((search.here.weights != 0) | (context.excess(base.outputs) > 0))
    is_done = xp.all(is_seen | ~matters) & (xp.any(is_seen & search.is_own) | search.is_restoring)
    is_done |= is_repeat | (search.share(point.x - base.x) > 1e-4) | (rung > 12) | xp.any(xp.isnan(change) & matters)
    sample = xp.where(is_seen, sample, 0)
    sample_of_two = xp.where(evidence.is_random(sample, context.rounding(search)), sample, 0)
    # Two draws differ by sqrt(2) noises, so this is the running mean noise^2 <- 0.8 noise^2 + 0.2 sample^2 / 2.
    averaged = xp.where(noise > 0, noise * xp.sqrt(0.8 + 0.1 * (sample / noise) ** 2), sample_of_two)
    is_random |= is_repeat & xp.any(sample_of_two > 0)
    kept = xp.where(is_seen & ~is_random, xp.minimum(0.3 * noise, 1e3 * sample), 0.3 * noise)
    noise = xp.where(is_done, xp.where(is_repeat, averaged, xp.maximum(sample / 2, kept)), noise)
    sample = xp.where(is_seen, sample, xp.nan)
    estimated = search._replace(errors=Errors(noise=noise, sample=sample, rung=rung + 1, is_random=is_random))
    has_value = xp.all(xp.abs(point.outputs) < xp.inf)
    estimated = context.at(estimated, select(is_random & is_repeat & has_value, point, base))

    # A Jacobian that was measured blind to this much noise is forgotten, and so is the curvature that it taught.
    known = xp.maximum(search.errors.noise, context.rounding(search))
    is_misled = is_done & xp.any((matters | search.is_own) & (noise > 1e4 * known) & (noise > 1e-12 * search.spans))
    forgotten = context.fresh_progress(
        estimated.with_here(jacobian=0 * search.here.jacobian)._replace(age=xp.full_like(rung, NO_UNITS))
    )
    estimated = select(is_misled, forgotten, estimated)._replace(trial=_next_point(estimated, context))
    is_rougher = is_misled | (estimated.error > 30 * search.error)
    wait = xp.where(is_repeat, estimated.progress.until_noise_estimate, 4)
    return estimated.with_progress(until_noise_estimate=wait), {
        "goes_on": ~is_done,
        "is_rougher": is_rougher & search.has_units,
        "is_settled": search.progress.is_settled,
    }
