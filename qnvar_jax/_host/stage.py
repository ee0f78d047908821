"""What the stages that can precede the descent share."""

import abc

import numpy as np

RETREAT = 0.03  # A search that its model did not end may stand on a ridge, from where the descent is less sure.


def stencil_size(size: int) -> int:
    """Return how many points fix a quadratic."""
    return (size + 1) * (size + 2) // 2


class Stage(abc.ABC):
    """A search in NumPy, over the variables that the box leaves free, which ends by handing over to the descent.

    Attributes:
        points: Those to evaluate next, a row each. None are left once it has ended.
        x: The lowest point that has a model...
        value: ...and its value.
        first: The value at the start.
        factor: The model is ``value + gradient.z + z' hessian z / 2`` at ``x + factor z``.
        size: The distance over which each variable matters.
        steps: How many have lowered f.
        is_trusted: Whether the model has earned the descent's trust, so that it need not calibrate.
        retreat: The share of the way back to the start at which the descent should begin.
    """

    def __init__(self, x: np.ndarray, size: np.ndarray, box: np.ndarray, gaps: tuple[float, float], eps: float) -> None:
        self.x, self.value, self.size, self.box, self.gaps, self.eps = x, np.inf, size, box, gaps, eps
        self.factor, self.gradient, self.hessian = np.diag(size), np.zeros_like(x), np.zeros((x.size, x.size))
        self.points, self.steps, self.is_trusted = x[None], 0, False
        self.first, self.retreat = np.inf, RETREAT

    def tell(self, points: np.ndarray, values: np.ndarray) -> None:
        """Take the points as they were rounded, and their values with NaN read as +inf."""
        self.points, self.first = points[:0], values[0] if self.value == np.inf else self.first
        with np.errstate(all="ignore"):
            try:
                asked = self._next(points, values)
            except np.linalg.LinAlgError:
                asked, self.is_trusted = None, False
        if asked is not None and np.isfinite(asked).all():
            self.points = np.clip(asked, *self.box)

    @abc.abstractmethod
    def _next(self, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Learn from the values, and return the next points or None."""

    @property
    def tolerance(self) -> float:
        """The gap that is close enough."""
        return max(self.gaps[0] * abs(float(self.value)), self.gaps[1])

    def fall(self, step: np.ndarray) -> float:
        """Return what the model predicts for a step in z."""
        return float(-step @ (self.gradient + self.hessian @ step / 2))

    def factored(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the model as the descent holds one, with every curvature made positive: its gradient and factor."""
        if not (np.isfinite(self.hessian).all() and np.isfinite(self.gradient).all()):
            return np.zeros_like(self.x), np.diag(self.size)
        values, vectors = np.linalg.eigh(self.hessian)
        largest = np.abs(values).max() or np.linalg.norm(self.gradient) or 1
        columns = vectors / np.sqrt(np.maximum(np.abs(values), self.eps**0.6 * largest))
        return self.gradient @ columns, self.factor @ columns

    @property
    def span(self) -> float:
        """The most that a trusted model, whose factor holds the sizes, changes by over one of them."""
        return float(np.max(np.abs(np.diag(self.hessian)) + np.abs(self.gradient))) if self.is_trusted else 0.0
