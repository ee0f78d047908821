"""What the lookout knows, and what it shows of the run."""

from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import Point, unknown_point
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import first_size, scalar_like
from qnvar_jax._math.branching import running_count, when
from qnvar_jax._math.library import xp

LEAST_STREAK = 4  # Doublings with shrinking gains that make a valley.
MOST_TRIES = 3  # Restarts away from the best point, in one run.
MOST_SUSPECTS = 30  # Variables that are tested singly at the end.
ALL_AT_ONCE = 0  # The number of the first test.
PULL_BACK = MOST_SUSPECTS + 1  # The number of the last test.


class Patience(NamedTuple):
    """Evaluations, in units of n + 1: those in a valley before it is given up, and those away from home."""

    in_valley: int
    away: int


def patience(settings: Settings) -> Patience:
    """A fit with its residuals in view covers the same ground far quicker."""
    return Patience(130, 30) if settings.loss is None else Patience(50, 12)


class Lookout(NamedTuple):
    """What is known of how the best point has grown.

    Attributes:
        start: The first point, with its value.
        reach: The largest magnitude of each variable at a milestone, or its first size.
        milestone: The best point at the last one...
        earlier: ...and where it was at the one before.
        rates: The gain in f for a doubling at the last two.
        streak: How many in a row have gained less than those before.
        since: The count of evaluations when the streak began.
        home: While the method is away, the best point that it left. Otherwise it has no value.
        deadline: The count of evaluations at which its progress is next judged, at home or away.
        level: The value when it was last judged at home.
        tries: How often it has been sent away.
        has_crossed: Whether it has been sent to the far side of this valley.
        test: Which test of an ended method is next: `ALL_AT_ONCE`, then each suspect alone, then `PULL_BACK`.
        runaway: The sign in which each variable runs off, or 0.
        verdict: The status that takes the place of the method's, or ``RUNNING`` for none.
    """

    start: Point
    reach: Array
    milestone: Point
    earlier: Array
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
        origin = (
            start if settings.origin is None else Point(0 * x + settings.origin.x, 0 * x[0] + settings.origin.value)
        )
        return cls(
            start=origin,
            reach=first_size(x) if settings.origin is None else xp.maximum(first_size(origin.x), xp.abs(x)),
            milestone=origin,
            earlier=x,
            rates=(scalar_like(x, 0), scalar_like(x, 0)),
            streak=count if settings.origin is None else count + settings.origin.streak,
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

        def tested(status: Array) -> Array:  # A measured parabola needs no test.
            has_settled = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
            is_doubtful = settings.confirms and (
                has_settled & (search.event != int(Event.PARABOLA)) & xp.any(self.suspects(search, settings))
            )
            return xp.where(is_doubtful | self.is_away, int(Status.RUNNING), status)

        status = when(search.status != int(Status.RUNNING), tested, search.status)
        return xp.where(self.verdict == int(Status.RUNNING), status, self.verdict)

    def is_due(self, search: Any, best: Any, num_evals: Array) -> Array:
        """Return whether `advance` has anything to do after a trial point."""
        has_grown = xp.any(xp.abs(best.x) > self.stride * self.reach)
        return (
            has_grown
            | ((num_evals >= self.deadline) & ~search.verification.is_open)
            | self.is_away
            | (search.status != int(Status.RUNNING))
        )

    def trial(self, search: Any, settings: Settings) -> Array:
        """Return the next point of the test of an ended method."""
        x, start = search.estimate.x, self.start.x
        if not settings.confirms:
            return x
        is_moved = xp.where(self.test == PULL_BACK, self.runaway != 0, self.tested(self.suspects(search, settings)))
        share = xp.where(self.is_pushed(settings), 3, scalar_like(x, 1 / 8))
        point = xp.where(is_moved, xp.where(self.test == PULL_BACK, start, start + share * (x - start)), x)
        region = None if settings.constraints is None else settings.constraints.linear
        return point if region is None else xp.where(region.holds(point, xp.abs(point)), point, x)

    def is_pushed(self, settings: Settings) -> Array:
        """Return whether suspects are tested further out. If a scalar f merely jumped to a flat, as at the edge of a
        hinge, that is a minimum unless the flat also reaches most of the way back."""
        return (self.streak >= 2) | (settings.loss is not None)

    def suspects(self, search: Any, settings: Settings) -> Array:
        """Return the variables that have moved far, with no bound ahead.

        A smooth fit that no parabola confirms may have thrown a peak out of the data, so there any move counts.
        """
        end, travel = search.estimate, search.estimate.x - self.start.x
        least = xp.where(self.is_pushed(settings), 2, scalar_like(travel, 30))
        is_exact = xp.abs(end.value) <= xp.finfo(travel.dtype).eps * (self.start.value - end.value)
        least = xp.where(~is_exact & settings.is_smooth_fit, 1e-4, least)
        is_met = (end.value == 0) & (self.streak < LEAST_STREAK - 1)  # Every hinge or residual is exactly 0.
        is_met |= search.error > 1e-3 * (self.start.value - end.value)  # Or the errors make all look level.
        return (
            (xp.abs(travel) > least * first_size(self.start.x))
            & is_unbounded(end.x, travel, settings)
            & ~is_met
            & ~search.is_random
        )

    def tested(self, suspects: Array) -> Array:
        """Return which suspects the present test moves."""
        return suspects & ((self.test == ALL_AT_ONCE) | (running_count(suspects) == self.test))


class Order(NamedTuple):
    """Whether the method is to begin anew, where, and the best point that it is then to know of."""

    is_given: Array
    x: Array
    best: Any


def is_unbounded(x: Array, heading: Array, settings: Settings) -> Array:
    """Return which variables meet no bound on their way out, or only one that stands for infinity."""
    if settings.box is None:
        return xp.ones_like(x, bool)
    return xp.abs(xp.where(heading > 0, settings.box.upper, settings.box.lower)) > xp.abs(x) / xp.finfo(x.dtype).eps


def is_feasible(point: Any) -> Array | bool:
    return getattr(point, "violation", 0) == 0
