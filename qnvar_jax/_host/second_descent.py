"""After a run with an opening has ended: a second descent from the start, in case the opening left a lower basin.

Its long steps can cross a ridge. Where f is convex along the straight way from the start to the answer, they are taken
to have crossed none, and the run ends after those few points.
"""

from typing import Any

import numpy as np

from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._methods.shared.evidence import rough_gap

SHARES = np.array([0.1, 0.4, 0.7])  # Of the way, at which its convexity is tested.
NEAR = 0.05  # A descent that has this share of the way left is bound for the same answer.
LENGTH = 60  # It is given up after this many (n + 1) evaluations.


class SecondDescent:
    """Holds the ended run while the second one is under way.

    Attributes:
        first: The state in which the first run ended.
        start: Its start, with the value there.
        is_descending: Whether the straight way has been tested, and the descent has begun.
    """

    def __init__(self, first: State, start: Any, paid: int) -> None:
        self.first, self.is_descending = first, False
        self.start, self._answer, self._deadline = start, first.answer, paid + LENGTH * (start.x.size + 1)

    @classmethod
    def after(cls, first: State, start: Any, paid: int) -> "SecondDescent | None":
        """Return one, unless the run failed, values vary, or f has fallen to 0, which is likely its least."""
        answer, eps = first.answer, np.finfo(start.x.dtype).eps
        has_settled = first.status in (Status.CONVERGED, Status.STALLED, Status.SETTLED) and not first.search.is_random
        is_zero = abs(answer.value) <= eps**0.75 * (start.value - answer.value)
        return cls(first, start, paid) if has_settled and answer.value < start.value and not is_zero else None

    @property
    def way(self) -> np.ndarray:
        """The points that test the straight way. They lie between its ends, and so inside any box."""
        ends = np.array([self.start.x, self._answer.x])
        points = ends[0] + SHARES[:, None].astype(ends.dtype) * (ends[1] - ends[0])
        return np.clip(points, ends.min(axis=0), ends.max(axis=0))

    def is_convex(self, values: np.ndarray) -> bool:
        """Return whether the slope rises all along the way, given the values on it, and ends no higher than 0."""
        slopes = np.diff([self.start.value, *values, self._answer.value]) / np.diff([0, *SHARES, 1])
        spare = 30 * self.first.search.error + 1e-3 * (self.start.value - self._answer.value)
        return bool(np.all(np.diff(slopes) > -spare) and not self.is_lower(values.min()))

    def is_lower(self, value: Any) -> bool:
        """Return whether a value is clearly below the first answer."""
        return bool(value < self._answer.value - max(rough_gap(self._answer.value), 30 * self.first.search.error))

    def is_over(self, state: State, paid: int) -> bool:
        """Return whether the second descent, which has found nothing lower, has settled or is not worth more."""
        way = np.maximum(np.abs(self.start.x - self._answer.x), NEAR * np.abs(self._answer.x))
        is_near = np.all(np.abs(state.best.x - self._answer.x) <= NEAR * way)
        return bool(is_near or not state.is_running or state.search.verification.is_open or paid > self._deadline)
