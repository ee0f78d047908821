"""What a benchmark problem is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bench.report import ROOT

DATA = ROOT.parent / "shared" / "data"

Objective = Callable[[np.ndarray], float]
Box = tuple[np.ndarray, np.ndarray]


class Limits(NamedTuple):
    """Constraints ``lower <= rows(x) <= upper``, where ``rows`` is a function or a matrix."""

    rows: Any
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise from one start.

    Attributes:
        name: Unique within its set.
        x0: The start, inside the bounds.
        function: The noise-free function.
        bounds: ``(lower, upper)``, each shaped like ``x0``, with infinity for no bound.
        minimum: The global minimum, where it is known.
        certified: The certified parameters of a NIST fit.
        held_out: Whether the problem is kept aside while the method is tuned.
        relative_noise: The standard deviation of the noise that is proportional to the value.
        absolute_noise: The standard deviation of the noise that is added to the value.
        digits: The significant digits to which a solver is told the value, if it is rounded.
        residuals: Those of which the function is a loss, if it is one.
        linear: Its linear constraints, if it has any constraints...
        nonlinear: ...and the others.
        origin: How far the problem was moved along every axis from where it was defined.
    """

    name: str
    x0: np.ndarray
    function: Objective
    bounds: Box | None = None
    minimum: float | None = None
    certified: np.ndarray | None = None
    held_out: bool = False
    relative_noise: float = 0.0
    absolute_noise: float = 0.0
    digits: int | None = None
    residuals: Callable[[np.ndarray], np.ndarray] | None = None
    linear: Limits | None = None
    nonlinear: Limits | None = None
    origin: float = 0.0

    @property
    def is_noisy(self) -> bool:
        """Whether two evaluations at one point differ."""
        return self.relative_noise > 0 or self.absolute_noise > 0

    def value(self, x: np.ndarray) -> float:
        """The true value, by which solvers are scored. Overflow gives infinity or NaN, without a warning."""
        with np.errstate(all="ignore"):
            return float(self.function(np.asarray(x, dtype=float)))

    def observe(self, value: float, rng: np.random.Generator) -> float:
        """What a solver is told when the true value is ``value``."""
        if self.digits is not None:
            return float(f"{value:.{self.digits}g}")
        if not self.is_noisy:
            return value
        return value + (self.relative_noise * value + self.absolute_noise) * rng.standard_normal()

    def objective(self, seed: int) -> Objective:
        """The function that a solver sees, with fresh noise at each call."""
        rng = np.random.default_rng(seed)
        return lambda x: self.observe(self.value(x), rng)


def is_held_out(index: int) -> bool:
    """Pick the fixed quarter of a list that is kept aside."""
    return index % 4 == 1
