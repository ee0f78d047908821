"""Recognising a valley that runs to infinity, from outside the method.

Along such a valley some variables grow by orders, while the gain in f for each doubling shrinks. A lookout keeps a
milestone at each doubling of the best point, and acts on three occasions:

- After a few such doublings it restarts the method on the far side. Many valleys come back from infinity with their
  signs turned, as ``a exp(-b t) + c`` does when b passes through 0. If that leads no lower, it comes home.
- If the doublings then go on for long, or gain nothing, the run has diverged.
- If the method ends where variables have grown far, a few more points test whether f is level out there.
"""

from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import Point, unknown_point
from qnvar_jax._core.points import better
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.box import project
from qnvar_jax._math.branching import running_count
from qnvar_jax._math.library import xp

LEAST_STREAK = 4  # Doublings with shrinking gains that make a valley.
LEVEL = 0.3  # f is levelling off once a doubling gains less than this share of it.
CREEP = 1e-6  # A smooth fit that gains less than this share of f over a long spell has stalled.
MOST_TRIES = 3  # Restarts away from the best point, in one run.
MOST_SUSPECTS = 30  # Variables that are tested singly at the end.
_PULL_BACK = MOST_SUSPECTS + 1  # The number of the last test.


class Patience(NamedTuple):
    """Evaluations, in units of n + 1: those in a valley before it is given up, and those away from home."""

    in_valley: int
    away: int


def _patience(settings: Settings) -> Patience:
    """A fit with its residuals in view covers the same ground far quicker."""
    return Patience(130, 30) if settings.loss is None else Patience(50, 12)


class Lookout(NamedTuple):
    """What is known of how the best point has grown.

    Attributes:
        start: The first point, with its value.
        reach: The largest magnitude of each variable at a milestone, or its first size.
        milestone: The best point at the last one.
        rates: The gain in f for a doubling at the last two.
        streak: How many in a row have gained less than those before.
        since: The count of evaluations when the streak began.
        home: While the method is away, the best point that it left. Otherwise it has no value.
        deadline: The count of evaluations by which it must have found a lower one. At home, that of the next look at f.
        level: The value at the last such look.
        tries: How often it has been sent away.
        has_crossed: Whether it has been sent to the far side of this valley.
        test: Which test of an ended method is next: 0 for all suspects at once, then each alone, then the pull back.
        runaway: The sign in which each variable runs off, or 0.
        verdict: The status that takes the place of the method's, or ``RUNNING`` for none.
    """

    start: Point
    reach: Array
    milestone: Point
    rates: tuple[Array, Array]
    streak: Array
    since: Array
    home: Any
    deadline: Array
    level: Array
    tries: Array
    has_crossed: Array
    test: Array
    runaway: Array
    verdict: Array

    @classmethod
    def begin(cls, x: Array, settings: Settings) -> "Lookout":
        count, start = scalar_like(x, 0, xp.int32), Point(x, scalar_like(x, xp.nan))
        return cls(
            start=start,
            reach=_first_size(x),
            milestone=start,
            rates=(scalar_like(x, 0), scalar_like(x, 0)),
            streak=count,
            since=count,
            home=unknown_point(x, xp.nan, settings),
            deadline=count,
            level=start.value,
            tries=count,
            has_crossed=count > 0,
            test=count,
            runaway=xp.zeros_like(x, xp.int32),
            verdict=count + int(Status.RUNNING),
        )

    @property
    def is_away(self) -> Array:
        return ~xp.isnan(self.home.value)

    @property
    def stride(self) -> Array:
        """The growth from one milestone to the next. Back from the far side, less is left to learn."""
        return xp.where(self.has_crossed, 1.3, scalar_like(self.reach, 2))

    def status(self, search: Any, settings: Settings) -> Array:
        """Return the status of the run: the method's, unless there is a verdict or an end is still to be tested."""
        status = xp.where(self.holds(search, settings), int(Status.RUNNING), search.status)
        return xp.where(self.verdict == int(Status.RUNNING), status, self.verdict)

    def holds(self, search: Any, settings: Settings) -> Array:
        """Return whether the method has ended, and the run must not. A measured parabola needs no test."""
        has_settled = (search.status == int(Status.CONVERGED)) | (search.status == int(Status.STALLED))
        is_doubtful = has_settled & (search.event != int(Event.PARABOLA)) & ~search.is_random
        is_doubtful &= xp.any(self._suspects(search, settings))
        return is_doubtful | (self.is_away & (search.status != int(Status.RUNNING)))

    def is_due(self, search: Any, best: Any, num_evals: Array) -> Array:
        """Return whether `advance` has anything to do after a trial point."""
        has_grown = xp.any(xp.abs(best.x) > self.stride * self.reach)
        return (
            has_grown
            | ((num_evals >= self.deadline) & ~search.audit.is_open)
            | self.is_away
            | (search.status != int(Status.RUNNING))
        )

    def trial(self, search: Any, settings: Settings) -> Array:
        """Return the next point of the test of an ended method."""
        x, start = search.estimate.x, self.start.x
        is_moved = xp.where(self.test == _PULL_BACK, self.runaway != 0, self._tested(search, settings))
        share = xp.where(self._is_pushed(settings), 3, scalar_like(x, 1 / 8))
        point = xp.where(is_moved, xp.where(self.test == _PULL_BACK, start, start + share * (x - start)), x)
        region = None if settings.constraints is None else settings.constraints.linear
        return point if region is None else xp.where(region.holds(point, xp.abs(point)), point, x)

    def _is_pushed(self, settings: Settings) -> Array:
        """Return whether suspects are tested further out. If a scalar f merely jumped to a flat, as at the edge of a
        hinge, that is a minimum unless the flat also reaches most of the way back."""
        return (self.streak >= 2) | (settings.loss is not None)

    def _suspects(self, search: Any, settings: Settings) -> Array:
        """Return the variables that have moved far, with no bound ahead.

        A smooth fit that no parabola confirms may have thrown a peak out of the data, so there any move counts.
        """
        end, travel = search.estimate, search.estimate.x - self.start.x
        least = xp.where(self._is_pushed(settings), 2, scalar_like(travel, 30))
        is_exact = xp.abs(end.value) <= xp.finfo(travel.dtype).eps * (self.start.value - end.value)
        least = xp.where(~is_exact & _is_smooth_fit(settings), 1e-4, least)
        is_met = (end.value == 0) & (self.streak < LEAST_STREAK - 1)  # Every hinge or residual is exactly 0.
        is_met |= search.precision.error > 1e-3 * (self.start.value - end.value)  # Or the errors make all look level.
        return (xp.abs(travel) > least * _first_size(self.start.x)) & _is_open(end.x, travel, settings) & ~is_met

    def _tested(self, search: Any, settings: Settings) -> Array:
        """Return which suspects the present test moves."""
        suspects = self._suspects(search, settings)
        return suspects & ((self.test == 0) | (running_count(suspects) == self.test))


class Order(NamedTuple):
    """Whether the method is to begin anew, where, and the best point that it is then to know of."""

    is_given: Array
    x: Array
    best: Any


def advance(
    lookout: Lookout, before: Any, search: Any, told: Any, best: Any, num_evals: Array, settings: Settings
) -> tuple[Lookout, Order]:
    """Take a trial point, which moved the method's state from ``before`` to ``search`` unless it had ended."""
    if_none = xp.isnan(lookout.start.value) & (xp.abs(best.value) < xp.inf)
    lookout = lookout._replace(start=Point(lookout.start.x, xp.where(if_none, best.value, lookout.start.value)))
    lookout = lookout._replace(milestone=select(if_none, lookout.start, lookout.milestone))
    at_home = select(
        before.status == int(Status.RUNNING),
        _at_milestone(_at_deadline(lookout, search, best, num_evals, settings), search, best, num_evals, settings),
        _after_test(lookout, search, told, best, num_evals, settings),
    )
    return select(lookout.is_away, _while_away(lookout, search, best, num_evals, settings), at_home)


def _at_deadline(lookout: Lookout, search: Any, best: Any, num_evals: Array, settings: Settings) -> Lookout:
    """End a smooth fit that only creeps. Some term is then dying away, along a valley too narrow to follow far."""
    is_late = (num_evals >= lookout.deadline) & ~xp.isnan(lookout.start.value) & ~search.audit.is_open
    is_creeping = (lookout.level - best.value < CREEP * best.value) & ~search.is_random & _is_smooth_fit(settings)
    looked = lookout._replace(
        deadline=num_evals + _patience(settings).in_valley * (best.x.size + 1),
        level=best.value,
        verdict=xp.where(is_creeping & (search.status == int(Status.RUNNING)), int(Status.STALLED), lookout.verdict),
    )
    return select(is_late, looked, lookout)


def _at_milestone(
    lookout: Lookout, search: Any, best: Any, num_evals: Array, settings: Settings
) -> tuple[Lookout, Order]:
    """Judge the gain since the last milestone, if the best point has reached the next."""
    (x, value), last, eps = best[:2], lookout.milestone, xp.finfo(best.x.dtype).eps
    growth = xp.abs(x) / lookout.reach
    is_reached, rate = (
        (xp.max(growth) > lookout.stride) & _is_feasible(best),
        (last.value - value) / xp.log2(xp.max(growth)),
    )
    is_clear = (last.value - value > 100 * search.precision.error) & xp.any(
        (growth == xp.max(growth)) & _is_open(x, x, settings)
    )
    is_shrinking = rate < 0.97 * xp.maximum(*lookout.rates)
    streak = xp.where(is_clear, xp.where(is_shrinking, lookout.streak + 1, lookout.streak // 2), lookout.streak)
    is_growing = (xp.abs(x) > xp.abs(last.x) * xp.max(growth) ** 0.25) & (xp.abs(x) > 3 * _first_size(lookout.start.x))
    marked = lookout._replace(
        reach=xp.maximum(lookout.reach, xp.abs(x)),
        milestone=Point(x, value),
        rates=(lookout.rates[1], rate),
        streak=streak,
        since=xp.where(streak == 0, num_evals, lookout.since),
        runaway=xp.where(is_growing, xp.sign(x), 0).astype(xp.int32),
    )

    is_valley = is_reached & is_clear & is_shrinking & (streak >= LEAST_STREAK) & xp.any(is_growing)
    is_valley &= (search.status == int(Status.RUNNING)) & ~search.is_random
    is_level, is_long = (
        rate < LEVEL * xp.abs(value),
        num_evals - lookout.since > _patience(settings).in_valley * (x.size + 1),
    )
    crosses = is_valley & is_level & ~lookout.has_crossed & (lookout.tries < MOST_TRIES)
    is_spent = (rate < eps**0.6 * xp.abs(value)) | (rate < eps**1.75 * (lookout.start.value - value)) & (
        xp.abs(value) < eps**1.75
    )
    has_diverged = is_valley & ~crosses & ((is_level & is_long) | is_spent)
    marked = marked._replace(verdict=xp.where(has_diverged, int(Status.DIVERGED), lookout.verdict))
    sent = _sent_away(marked._replace(has_crossed=xp.bool_(True)), _far_side(x, last.x), best, num_evals, settings)
    return select(crosses, sent, (select(is_reached, marked, lookout), Order(crosses, x, best)))


def _far_side(x: Array, last: Array) -> Array:
    """Return the point at -s on the curve through two milestones, where s is the variable that grew most.

    A variable that grows is taken as ``u s + c``, one that vanishes as ``w / s``, and any other as constant.
    """
    growth = xp.abs(x) / xp.abs(last)
    most = xp.max(xp.where(xp.abs(x) == xp.max(xp.where(growth > 1.2, xp.abs(x), 0)), growth, 0))
    reflected = x - 2 * (x - last) / (1 - 1 / most)
    return xp.where(growth > most**0.5, reflected, xp.where(growth < most**-0.25, -x, x))


def _sent_away(lookout: Lookout, x: Array, best: Any, num_evals: Array, settings: Settings) -> tuple[Lookout, Order]:
    """Keep the best point as the home, and have the method begin at x in ignorance of it."""
    x = project(xp.where(xp.abs(x) < xp.inf, x, best.x), settings.box)
    deadline = num_evals + _patience(settings).away * (x.size + 1)
    sent = lookout._replace(home=best, deadline=deadline, tries=lookout.tries + 1, test=0 * lookout.test)
    return sent, Order(xp.ones_like(lookout.has_crossed), x, unknown_point(x, xp.nan, settings))


def _while_away(
    lookout: Lookout, search: Any, best: Any, num_evals: Array, settings: Settings
) -> tuple[Lookout, Order]:
    """Forget the valley once a lower point is found. Come home if time is up, or if it is worse here than the start."""
    has_won = _is_feasible(best) & (best.value < lookout.home.value - search.precision.error)
    is_hopeless = lookout.has_crossed & _is_feasible(best) & ~(best.value < lookout.start.value)
    has_lost = ~has_won & ((num_evals >= lookout.deadline) | (search.status != int(Status.RUNNING)) | is_hopeless)
    fresh = Lookout.begin(lookout.start.x, settings)
    won = fresh._replace(
        start=lookout.start,
        reach=xp.maximum(fresh.reach, xp.abs(best.x)),
        milestone=Point(*best[:2]),
        tries=lookout.tries,
    )
    home = better(best, lookout.home)
    returned = lookout._replace(
        home=fresh.home, level=fresh.level, tries=xp.where(lookout.has_crossed, lookout.tries, MOST_TRIES)
    )
    return select(has_won, won, select(has_lost, returned, lookout)), Order(
        has_lost, home.x, select(has_lost, home, best)
    )


def _after_test(
    lookout: Lookout, search: Any, told: Any, best: Any, num_evals: Array, settings: Settings
) -> tuple[Lookout, Order]:
    """Take a test of an ended method. Suspects along which f is level run off, unless f ignores them altogether."""
    end, eps = search.estimate, xp.finfo(told.x.dtype).eps
    suspects, signs = lookout._suspects(search, settings), xp.sign(end.x - lookout.start.x).astype(xp.int32)
    rise = xp.where(_is_feasible(told) & xp.any(told.x != end.x), told.value - end.value, xp.inf)
    margin, is_last = 10 * xp.maximum(search.precision.error, eps**0.8 * xp.abs(end.value)), lookout.test == _PULL_BACK
    is_lower = rise < -(eps**0.3) * xp.maximum(xp.abs(end.value), eps**0.5 * (lookout.start.value - end.value))
    is_level, count = rise <= margin, xp.sum(suspects, dtype=xp.int32)
    found = xp.where(is_level & ~is_last & lookout._tested(search, settings), signs, 0)
    runaway = xp.where(lookout.test == 0, found, lookout.runaway + found)
    is_through = ((lookout.test == 0) & (is_level | (count == 1))) | (lookout.test >= xp.minimum(count, MOST_SUSPECTS))

    is_off = is_last & ~(xp.abs(rise) <= margin)
    is_cleared = xp.where(is_last, ~is_off, is_through & xp.all(runaway == 0))
    # A curved valley passes every straight test, but no descent that has followed one this long has stalled by chance.
    is_stuck = (
        is_cleared
        & (lookout.streak >= LEAST_STREAK)
        & ((search.status == int(Status.STALLED)) | _is_smooth_fit(settings))
    )
    may_try = lookout.tries < MOST_TRIES
    tries_again = may_try & (is_lower | (is_off & (lookout.streak < LEAST_STREAK - 1) & (told.value < xp.inf)))
    verdict = xp.where(is_cleared, search.status, int(Status.RUNNING))
    verdict = xp.where(is_off | is_stuck, int(Status.DIVERGED), xp.where(is_lower, int(Status.STALLED), verdict))
    tested = lookout._replace(
        test=xp.where(is_through, _PULL_BACK, lookout.test + 1),
        runaway=xp.where(is_stuck, xp.where(xp.abs(end.x) > 3 * _first_size(lookout.start.x), signs, 0), runaway),
        verdict=verdict,
    )
    retry = lookout._replace(has_crossed=xp.bool_(False))
    onward = retry._replace(tries=lookout.tries + 1, test=0 * lookout.test), Order(tries_again, best.x, best)
    again = select(is_lower, onward, _sent_away(retry, told.x, best, num_evals, settings))
    return select(tries_again, again, (tested, Order(tries_again, best.x, best)))


def _first_size(x: Array) -> Array:
    return xp.where(xp.abs(x) > xp.finfo(x.dtype).tiny ** 0.5, xp.abs(x), 1)


def _is_smooth_fit(settings: Settings) -> bool:
    return settings.loss is not None and settings.loss.is_smooth


def _is_open(x: Array, heading: Array, settings: Settings) -> Array:
    """Return which variables meet no bound on their way out, or only one that stands for infinity."""
    if settings.box is None:
        return xp.ones_like(x, bool)
    return xp.abs(xp.where(heading > 0, settings.box.upper, settings.box.lower)) > xp.abs(x) / xp.finfo(x.dtype).eps


def _is_feasible(point: Any) -> Array | bool:
    return getattr(point, "violation", 0) == 0
