"""One drawn problem, and how an end point is judged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Formula = Callable[[np.ndarray], np.floating]

TOLERANCE = {"float64": 1e-4, "float32": 1e-2}  # The largest excess of a right answer.


@dataclass(frozen=True)
class Case:
    """A problem whose data are rounded to the dtype of ``x0``, so that the solver and the judge see the same one.

    Attributes:
        formula: The objective, computed in the precision of its argument. The judge calls it in long double.
        x0: The start.
        minimiser: A point at the lowest minimum.
        bounds: The lower and the upper bounds, if any.
        observed: What the solver sees, where that is a coarser or shifted version of ``formula``.
        polish: The value at the local minimum below a point, where there is more than one.
        hessian: The exact Hessian at ``minimiser``, for the likelihoods.
        residuals: For a fit, those of which ``formula`` is the ``loss``.
    """

    formula: Formula
    x0: np.ndarray
    minimiser: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    observed: Formula | None = None
    polish: Callable[[np.ndarray], float] | None = None
    hessian: np.ndarray | None = None
    residuals: Callable[[np.ndarray], np.ndarray] | None = None
    loss: str = "squares"

    def fun(self, x: np.ndarray) -> np.floating:
        """The objective for a solver: computed in the dtype of ``x0``, without warnings."""
        with np.errstate(all="ignore"):
            return (self.observed or self.formula)(np.asarray(x, self.x0.dtype))

    def exact(self, x: np.ndarray) -> float:
        """The objective in long double. It is infinite outside the bounds and wherever there is no value."""
        if self.bounds is not None and not np.all((self.bounds[0] <= x) & (x <= self.bounds[1])):
            return np.inf
        with np.errstate(all="ignore"):
            value = float(self.formula(np.asarray(x, np.longdouble)))
        return value if np.isfinite(value) else np.inf

    @property
    def minimum(self) -> float:
        """The value at the lowest minimum."""
        return self.exact(self.minimiser)

    def excess(self, x: np.ndarray) -> float:
        """How far f(x) is above the local minimum below ``x``, as a share of that minimum's magnitude."""
        value = self.exact(x)
        if self.polish is None or value == np.inf:
            return self.global_excess(x)
        with np.errstate(all="ignore"):
            local_minimum = min(self.polish(np.asarray(x, np.float64)), value)
        return (value - local_minimum) / abs(local_minimum)

    def global_excess(self, x: np.ndarray) -> float:
        """How far f(x) is above the lowest minimum, as a share of that minimum's magnitude."""
        return (self.exact(x) - self.minimum) / abs(self.minimum)
