"""The steps that measure the error in each output, by single points at or beside the base."""

from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import matmul
from qnvar_jax._math.scatter import scatter
from qnvar_jax._methods.constrained.given import Given
from qnvar_jax._methods.constrained.state import Search
from qnvar_jax._methods.shared import evidence
from qnvar_jax._methods.table import Facts


def begin_gauge(search: Search, *, is_due: Array) -> Search:
    """Prepare to repeat the base if values may vary, and else to move by its last digits."""
    rung = xp.where(search.errors.is_random | (search.num_steps + search.age < 0), -1, xp.ones_like(search.age))
    begun = search._replace(errors=search.errors._replace(sample=xp.nan * search.errors.noise, rung=rung))
    return select(is_due, begun._replace(trial=_gauge_point(begun)), search)


def _gauge_point(search: Search) -> Array:
    x, sweeps = search.base.x, search.sweeps
    moves = xp.where(sweeps.is_wanted[:, None], sweeps.ahead - x[None, :], 0)
    direction = matmul(xp.abs(scatter(x, search.num_steps)), moves)
    share = xp.finfo(x.dtype).eps * 10 ** search.errors.rung.astype(x.dtype)
    unit = xp.max(xp.abs(direction) / xp.maximum(search.size, xp.abs(x)))
    return xp.where(search.errors.rung < 0, x, x + share * direction / unit)


def gauge(search: Search, given: Given) -> tuple[Search, Facts]:
    """Go ten times further each time. The first change in an output, less what its slopes explain, is its error."""
    (noise, sample, rung, is_random), base, point = search.errors, search.base, given.told
    change, is_repeat = point.outputs - base.outputs, rung < 0
    # The slopes may be from a point where they were far steeper.
    missed = xp.minimum(xp.abs(change - matmul(search.here.slopes, point.x - base.x)), xp.abs(change))
    sample = xp.where(xp.isnan(sample) & (change != 0) & (missed < xp.inf), missed, sample)
    is_seen = ~xp.isnan(sample)
    matters = ~search.is_own & ((search.here.weights != 0) | (given.excess(base.outputs) > 0))
    is_done = xp.all(is_seen | ~matters) & (xp.any(is_seen & search.is_own) | search.is_restoring)
    is_done |= is_repeat | (search.share(point.x - base.x) > 1e-4) | (rung > 12) | xp.any(xp.isnan(change) & matters)
    sample = xp.where(is_seen, sample, 0)
    sample_of_two = xp.where(evidence.is_random(sample, given.rounding(search)), sample, 0)
    averaged = xp.where(noise > 0, noise * xp.sqrt(0.8 + 0.1 * (sample / noise) ** 2), sample_of_two)
    is_random |= is_repeat & xp.any(sample_of_two > 0)
    kept = xp.where(is_seen & ~is_random, xp.minimum(0.3 * noise, 1e3 * sample), 0.3 * noise)
    noise = xp.where(is_done, xp.where(is_repeat, averaged, xp.maximum(sample / 2, kept)), noise)
    gauged = search._replace(errors=search.errors._replace(noise=noise, sample=xp.where(is_seen, sample, xp.nan)))
    gauged = gauged._replace(errors=gauged.errors._replace(rung=rung + 1, is_random=is_random))
    has_value = xp.all(xp.abs(point.outputs) < xp.inf)
    gauged = given.at(gauged, select(is_random & is_repeat & has_value, point, base))

    # Slopes that were measured blind to this much noise are forgotten, and so is the curvature that they taught.
    known = xp.maximum(search.errors.noise, given.rounding(search))
    is_misled = is_done & xp.any((matters | search.is_own) & (noise > 1e4 * known) & (noise > 1e-12 * search.spans))
    forgotten = given.fresh_progress(gauged.with_here(slopes=0 * search.here.slopes)._replace(age=-xp.ones_like(rung)))
    gauged = select(is_misled, forgotten, gauged)._replace(trial=_gauge_point(gauged))
    is_rougher = is_misled | (gauged.error > 30 * search.error)
    return gauged.with_progress(until_gauge=xp.where(is_repeat, gauged.progress.until_gauge, 4)), {
        "goes_on": ~is_done,
        "is_rougher": is_rougher & (search.age >= 0),
        "is_settled": search.progress.is_settled,
    }
