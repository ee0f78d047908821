"""What a run carries, and what is kept of it."""

from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import Mean, Point, Precision, Secants
from qnvar_jax._core.points import better
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Trace
from qnvar_jax._inputs.settings import Origin
from qnvar_jax._math.arrays import is_finite, select
from qnvar_jax._math.model import Model

CLEARLY_WORSE = 4  # Errors above the lowest estimate. As the lowest of many, that is itself lucky by two or so.


class State(NamedTuple):
    """Everything that a run carries: a pytree of arrays whose shapes and dtypes never change.

    Attributes:
        lowest_estimate: Where values vary and no regression averages them, the method's lowest estimate so far.
    """

    search: Any
    best: Any
    num_evals: Array
    status: Array
    history: History | None
    trace: Trace | None = None
    lookout: Any = None
    lowest_estimate: Any = None

    @property
    def is_running(self) -> Array:
        """Whether the run wants more values."""
        return self.status == int(Status.RUNNING)

    @property
    def num_steps(self) -> Array:
        """The number of finished iterations."""
        return self.search.num_steps

    @property
    def origin(self) -> Origin:
        """What a run that goes on from this one must know of where it came from."""
        return Origin(x=self.lookout.start.x, value=self.lookout.start.value, streak=self.lookout.streak)

    @property
    def answer(self) -> Point:
        """The flat point and the value that a result reports."""
        estimate = self.search.estimate
        wins_tie = (estimate.value == self.best.value) & is_finite(estimate.value)  # The evidence was gathered there.
        own = select(self.search.is_random | wins_tie, estimate, self.best)
        if self.lowest_estimate is not None:
            is_refuted = self.search.is_random & (
                own.value > self.lowest_estimate.value + CLEARLY_WORSE * self.search.error
            )
            own = select(is_refuted, better(self.lowest_estimate, own), own)
        return select(self.lookout.is_away, better(own, self.lookout.home), own)

    def wants(self, is_probing: Array | bool) -> Array:
        """Return whether the run now wants its probes, or else its trial point."""
        return self.is_running & (self.search.is_probing == is_probing)


class Summary(NamedTuple):
    """What is worth keeping of a finished run.

    Attributes:
        answer: The point that it reports.
        is_smooth: Whether that model can be trusted for the shape of the minimum.
        origin: The point at which the model's gradient holds.
        is_random: Whether values at one point were seen to vary.
        allowance: With constraints, the violation allowed to each output.
    """

    answer: Any
    model: Model
    origin: Array
    came_from: Origin
    is_smooth: Array
    precision: Precision
    secants: Secants | None
    status: Array
    num_evals: Array
    num_steps: Array
    history: History | None
    trace: Trace | None
    multipliers: Array | None
    runaway: Array
    is_random: Array
    noise: Array
    mean: Mean
    allowance: Array | None


class Outcome(NamedTuple):
    """A result, and what its derivatives, or a run that goes on from it, need to know."""

    result: Result
    precision: Precision
    came_from: Origin
