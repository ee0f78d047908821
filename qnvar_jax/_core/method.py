"""What a method must provide to plug into the state machine."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model


class Point(NamedTuple):
    """A flat point and its value."""

    x: Array
    value: Array


class FitPoint(NamedTuple):
    """Takes the place of a `Point` in a run with a loss, and also holds the flat residuals."""

    x: Array
    value: Array
    residuals: Array


class ConstrainedPoint(NamedTuple):
    """Takes the place of a `Point` under constraints. It holds all flat outputs, and its violation or 0 if feasible."""

    x: Array
    value: Array
    outputs: Array
    violation: Array


def unknown_point(x: Array, value: float, settings: Settings) -> Any:
    """Return the kind of point that suits the run, with a value that stands for none."""
    if settings.constraints is not None:
        outputs = xp.repeat(scalar_like(x, xp.nan)[None], settings.constraints.limits.lower.size)
        return ConstrainedPoint(x, scalar_like(x, value), outputs, scalar_like(x, xp.inf))
    if settings.loss is None:
        return Point(x, scalar_like(x, value))
    return FitPoint(x, scalar_like(x, value), xp.repeat(scalar_like(x, xp.nan)[None], settings.loss.layout.size))


class Mean(NamedTuple):
    """An estimate of the mean of f at a point, and its standard error."""

    value: Array
    stderr: Array


class Secants(NamedTuple):
    """Moves near the answer of a fit, a row each; the changes in the residuals over them; and the error in those."""

    moves: Array
    changes: Array
    error: Array


class Request(NamedTuple):
    """Points to evaluate, one a row. Rows that are not ``wanted`` are padding, and their values are ignored."""

    points: Array
    wanted: Array


class Told(NamedTuple):
    """The points of half a round, with their values. A program that serves either half passes both readings of them.

    Attributes:
        trial: The trial point, or None if the method is known to have asked for probes.
        probes: The probes as its rows, or None if it is known to have asked for a trial.
        is_new: Whether any point was evaluated. If not, the state must stay as it is.
    """

    trial: Any = None
    probes: Any = None
    is_new: Array | bool = True


class Precision(NamedTuple):
    """The scales that a run measured.

    Attributes:
        error: That in f at its answer.
        extent: How far a rise of 1/2 there can move each variable.
        size: The distance over which each mattered at the start.
    """

    error: Array
    extent: Array
    size: Array


class WarmStart(NamedTuple):
    """What a search on the host hands to a descent.

    Attributes:
        height: The value at which it began.
        span: The change in f over the sizes.
        is_trusted: Whether the model was measured at ``x``, so that no calibration is needed.
    """

    x: Array
    value: Array
    height: Array
    model: Model
    size: Array
    span: Array
    num_steps: Array
    is_trusted: Array


class Method(abc.ABC):
    """A hashable recipe that asks either for one trial point or for a set of probes.

    Its state is a pytree of arrays with the attributes ``is_probing`` (which of the two it wants), ``status``,
    ``num_steps``, ``estimate`` (its own best `Point`), ``estimated_model`` (the model there, and where its gradient
    holds), ``precision``, ``error``, ``verification``, ``secants``, ``is_random`` (whether values at one point vary),
    ``mean`` (a `Mean` if they do) and ``row`` (its last event). An outer search also reads ``is_confirming``,
    ``is_in_doubt`` and ``is_noisy``.
    Under constraints it also has ``multipliers``, and ``allowance``: how far each output may miss its limits.
    The state machine keeps the box, the budget and the best point, and turns NaN into +inf.
    """

    can_fit: ClassVar[bool] = False  # Whether it takes a loss of residuals.
    is_plain: ClassVar[bool] = False  # Whether it needs no library call, so that a small run fits one kernel.

    @abc.abstractmethod
    def check_size(self, size: int) -> None:
        """Raise an error if the problem has too many variables."""

    def num_probes(self, size: int) -> int:
        """Return how many rows a set of probes has."""
        return size

    def extra_elements(self, size: int) -> int:
        """Return how many numbers its work holds beyond a few matrices."""
        return 0

    @abc.abstractmethod
    def init(self, x: Array, settings: Settings) -> Any:
        """Return a state whose first trial is ``x``."""

    @abc.abstractmethod
    def restart(self, search: Any, x: Array, settings: Settings) -> Any:
        """Like `init`, but keep the curvature and the count of steps."""

    def without_residuals(self, search: Any) -> Any:
        """Go on from the end of a step, though every array with an entry for each residual has been lost."""
        return search

    @abc.abstractmethod
    def trial(self, search: Any, settings: Settings) -> Array:
        """Return the next single point."""

    @abc.abstractmethod
    def probes(self, search: Any, settings: Settings) -> Request:
        """Return the next set of points, of which at least one is wanted."""

    @abc.abstractmethod
    def tell(self, search: Any, told: Told, best: Point, settings: Settings) -> Any:
        """Learn from the points that it asked for. ``best`` is the lowest point evaluated, these included."""

    def spare_trials(self, search: Any, settings: Settings) -> Request | None:
        """Return points that would speed up a run of trials, in as many rows as the probes; None if it has none."""
        return None

    def tell_spare(self, search: Any, tried: Point, best: Point, settings: Settings) -> Any:
        """Learn from the rows of `spare_trials`. Those that were not evaluated have the value NaN."""
        return search

    @abc.abstractmethod
    def derivatives(self, model: Model, move: Array) -> tuple[Array, Array | None]:
        """Return the model's gradient and inverse Hessian in x, after a move from where its gradient holds."""
