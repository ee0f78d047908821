"""Following the best point from milestone to milestone."""

from typing import Any

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._core.runaway.ending import after_test
from qnvar_jax._core.runaway.excursions import far_side, sent_away, while_away
from qnvar_jax._core.runaway.lookout import (
    LEAST_STREAK,
    MOST_TRIES,
    Lookout,
    Order,
    is_feasible,
    is_unbounded,
    patience,
)
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import decided, first_size, select
from qnvar_jax._math.branching import when
from qnvar_jax._math.library import xp

LEVEL = 0.3  # f is levelling off once a doubling gains less than this share of it.
CREEP = 1e-6  # A smooth fit that gains less than this share of f over a long spell has stalled.


def advance(
    lookout: Lookout,
    is_due: Array,
    was_running: Array,
    search: Any,
    told: Any,
    best: Any,
    num_evals: Array,
    settings: Settings,
) -> tuple[Lookout, Order]:
    """Take a trial point: the method's own if that was running, and otherwise a test of its end."""

    # The method's state stays out of these branches, which would otherwise copy it in every round.
    def watched(old: tuple[Lookout, Order]) -> tuple[Lookout, Order]:
        (lookout, order), start = old, old[0].start
        is_first = xp.isnan(start.value) & (xp.abs(order.best.value) < xp.inf)
        start = Point(start.x, xp.where(is_first, order.best.value, start.value))
        lookout = lookout._replace(start=start, milestone=select(is_first, start, lookout.milestone))
        lookout = at_deadline(lookout, search, order.best, num_evals, settings)
        return at_milestone(lookout, search, order.best, num_evals, settings)

    def tested(old: tuple[Lookout, Order]) -> tuple[Lookout, Order]:
        return after_test(old[0], search, told, old[1].best, num_evals, settings)

    def away(old: tuple[Lookout, Order]) -> tuple[Lookout, Order]:
        return while_away(old[0], search, old[1].best, num_evals, settings)

    is_home = is_due & ~lookout.is_away
    looked = when(is_home & was_running, watched, (lookout, Order(is_due & False, best.x, best)))
    looked = when(is_home & ~was_running, tested, looked) if settings.confirms else looked
    return when(is_due & lookout.is_away, away, looked)


def at_deadline(lookout: Lookout, search: Any, best: Any, num_evals: Array, settings: Settings) -> Lookout:
    """End a smooth fit that only creeps. Some term is then dying away, along a valley too narrow to follow far."""
    is_late = (num_evals >= lookout.deadline) & ~xp.isnan(lookout.start.value) & ~search.verification.is_open
    is_creeping = (lookout.level - best.value < CREEP * best.value) & ~search.is_random & settings.is_smooth_fit
    looked = lookout._replace(
        deadline=num_evals + patience(settings).in_valley * (best.x.size + 1),
        level=best.value,
        verdict=xp.where(is_creeping & (search.status == int(Status.RUNNING)), int(Status.STALLED), lookout.verdict),
    )
    return select(is_late, looked, lookout)


def at_milestone(
    lookout: Lookout, search: Any, best: Any, num_evals: Array, settings: Settings
) -> tuple[Lookout, Order]:
    """Judge the gain since the last milestone, if the best point has reached the next."""
    (x, value), last, eps = best[:2], lookout.milestone, xp.finfo(best.x.dtype).eps
    growth = xp.abs(x) / lookout.reach
    is_reached = (xp.max(growth) > lookout.stride) & is_feasible(best)
    rate = (last.value - value) / xp.log2(xp.max(growth))
    is_clear = last.value - value > 100 * search.error
    is_clear &= xp.any((growth == xp.max(growth)) & is_unbounded(x, x, settings))
    is_shrinking = rate < 0.97 * xp.maximum(*lookout.rates)
    is_known = lookout.has_crossed & (lookout.streak >= LEAST_STREAK)  # Then one uneven gain does not undo it.
    doubted = xp.maximum(lookout.streak // 2, LEAST_STREAK * is_known.astype(xp.int32))
    is_clear, is_shrinking = decided(is_clear), decided(is_shrinking)
    streak = xp.where(is_clear, xp.where(is_shrinking, lookout.streak + 1, doubted), lookout.streak)
    is_growing = (xp.abs(x) > xp.abs(last.x) * xp.max(growth) ** 0.25) & (xp.abs(x) > 3 * first_size(lookout.start.x))
    # Variables that f ignores may drift while others make it fall. That is no time spent in a valley.
    is_falling = lookout.has_crossed & (last.value - value > LEVEL * xp.abs(value))
    since = xp.where((streak == 0) | is_falling, num_evals, lookout.since)
    marked = lookout._replace(
        reach=xp.maximum(lookout.reach, xp.abs(x)),
        milestone=Point(x, value),
        earlier=last.x,
        rates=(lookout.rates[1], rate),
        streak=streak,
        since=since,
        runaway=xp.where(is_growing, xp.sign(x), 0).astype(xp.int32),
    )

    is_valley = is_reached & is_clear & is_shrinking & (streak >= LEAST_STREAK) & xp.any(is_growing)
    is_valley &= (search.status == int(Status.RUNNING)) & ~search.is_random
    is_level = rate < LEVEL * xp.abs(value)
    is_long = num_evals - since > patience(settings).in_valley * (x.size + 1)
    crosses = is_valley & is_level & ~lookout.has_crossed & (lookout.tries < MOST_TRIES)
    is_spent = rate < eps**0.6 * xp.abs(value)
    is_spent |= (rate < eps**1.75 * (lookout.start.value - value)) & (xp.abs(value) < eps**1.75)
    has_diverged = is_valley & ~crosses & ((is_level & is_long) | is_spent)
    marked = marked._replace(verdict=xp.where(has_diverged, int(Status.DIVERGED), lookout.verdict))
    sent = sent_away(marked._replace(has_crossed=xp.bool_(True)), far_side(x, last.x), best, num_evals, settings)
    return select(crosses, sent, (select(is_reached, marked, lookout), Order(crosses, x, best)))
