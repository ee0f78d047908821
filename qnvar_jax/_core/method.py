"""What a method must provide to plug into the state machine."""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.model import Model


class Point(NamedTuple):
    """A flat point and its value."""

    x: Array
    value: Array


class Request(NamedTuple):
    """Points to evaluate, one a row. Rows that are not ``wanted`` are padding, and their values are ignored."""

    points: Array
    wanted: Array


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


class Method(abc.ABC):
    """A hashable recipe that asks either for one trial point or for a set of probes.

    Its state is a pytree of arrays with the attributes ``is_probing`` (which of the two it wants), ``status``,
    ``num_steps``, ``estimate`` (its own best `Point`), ``estimated_model`` (the model there, and where its gradient
    holds), ``precision``, ``is_random`` (whether values at one point vary) and ``row`` (its last event).
    The state machine keeps the box, the budget and the best point, and turns NaN into +inf.
    """

    is_plain: ClassVar[bool] = False  # Whether it needs no library call, so that a small run fits one kernel.

    @abc.abstractmethod
    def check_size(self, size: int) -> None:
        """Raise an error if the problem has too many variables."""

    def num_probes(self, size: int) -> int:
        """Return how many rows a set of probes has."""
        return size

    @abc.abstractmethod
    def init(self, x: Array, settings: Settings) -> Any:
        """Return a state whose first trial is ``x``."""

    @abc.abstractmethod
    def restart(self, search: Any, x: Array, settings: Settings) -> Any:
        """Like `init`, but keep the curvature and the count of steps."""

    @abc.abstractmethod
    def trial(self, search: Any, settings: Settings) -> Array:
        """Return the next single point."""

    @abc.abstractmethod
    def tell_trial(self, search: Any, trial: Point, best: Point, settings: Settings) -> Any:
        """Learn from the trial point. ``best`` is the lowest point evaluated, this one included."""

    @abc.abstractmethod
    def probes(self, search: Any, settings: Settings) -> Request:
        """Return the next set of points, of which at least one is wanted."""

    @abc.abstractmethod
    def tell_probes(self, search: Any, values: Array, best: Point, settings: Settings) -> Any:
        """Learn from the probes."""

    @abc.abstractmethod
    def derivatives(self, model: Model, move: Array) -> tuple[Array, Array | None]:
        """Return the model's gradient and inverse Hessian in x, after a move from where its gradient holds."""
