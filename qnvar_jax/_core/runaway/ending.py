"""Testing whether a method has ended at a minimum, or far out where f is level."""

from typing import Any

from jax import Array

from qnvar_jax._core.runaway.excursions import far_side, sent_away
from qnvar_jax._core.runaway.lookout import (
    ALL_AT_ONCE,
    LEAST_STREAK,
    MOST_SUSPECTS,
    MOST_TRIES,
    PULL_BACK,
    Lookout,
    Order,
    is_feasible,
)
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import first_size, select
from qnvar_jax._math.library import xp


def after_test(
    lookout: Lookout, search: Any, told: Any, best: Any, num_evals: Array, settings: Settings
) -> tuple[Lookout, Order]:
    """Take a test of an ended method. Suspects along which f is level run off, unless f ignores them altogether."""
    end, eps = search.estimate, xp.finfo(told.x.dtype).eps
    suspects, signs = lookout.suspects(search, settings), xp.sign(end.x - lookout.start.x).astype(xp.int32)
    rise = xp.where(is_feasible(told) & xp.any(told.x != end.x), told.value - end.value, xp.inf)
    margin, is_last = 10 * xp.maximum(search.error, eps**0.8 * xp.abs(end.value)), lookout.test == PULL_BACK
    is_lower = rise < -(eps**0.3) * xp.maximum(xp.abs(end.value), eps**0.5 * (lookout.start.value - end.value))
    is_level, count = rise <= margin, xp.sum(suspects, dtype=xp.int32)
    found = xp.where(is_level & ~is_last & lookout.tested(suspects), signs, 0)
    runaway = xp.where(lookout.test == ALL_AT_ONCE, found, lookout.runaway + found)
    is_through = (lookout.test == ALL_AT_ONCE) & (is_level | (count == 1))
    is_through |= lookout.test >= xp.minimum(count, MOST_SUSPECTS)

    is_off = is_last & ~(xp.abs(rise) <= margin)
    is_cleared = xp.where(is_last, ~is_off, is_through & xp.all(runaway == 0))
    is_far = xp.abs(end.x) > xp.maximum(3 * first_size(lookout.start.x), lookout.reach / 2)
    # A curved valley passes every straight test, but no descent that has followed one this long has stalled by chance.
    is_stuck = is_cleared & (lookout.streak >= LEAST_STREAK) & xp.any(is_far)
    is_stuck &= (search.status == int(Status.STALLED)) | settings.is_smooth_fit
    may_try = lookout.tries < MOST_TRIES
    crosses = may_try & is_cleared & ~is_lower & ~lookout.has_crossed & (lookout.streak >= 2) & settings.is_smooth_fit
    tries_again = may_try & (is_lower | (is_off & (lookout.streak < LEAST_STREAK - 1) & (told.value < xp.inf)))
    verdict = xp.where(is_cleared, search.status, int(Status.RUNNING))
    verdict = xp.where(is_off | is_stuck, int(Status.DIVERGED), xp.where(is_lower, int(Status.STALLED), verdict))
    tested = lookout._replace(
        test=xp.where(is_through, PULL_BACK, lookout.test + 1),
        runaway=xp.where(is_stuck, xp.where(is_far, signs, 0), runaway),
        verdict=verdict,
    )
    retry = lookout._replace(has_crossed=crosses)
    away = xp.where(crosses, far_side(end.x, lookout.earlier), told.x)
    onward = retry._replace(tries=lookout.tries + 1, test=0 * lookout.test), Order(tries_again, best.x, best)
    again = select(is_lower, onward, sent_away(retry, away, best, num_evals, settings))
    return select(tries_again | crosses, again, (tested, Order(tries_again, best.x, best)))
