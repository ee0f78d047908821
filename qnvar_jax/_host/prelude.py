"""Which stage comes before the descent, and how its points and its model look to the state machine."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.method import Point, WarmStart
from qnvar_jax._core.solver import Solver
from qnvar_jax._host.opening import Opening
from qnvar_jax._host.stage import Stage, stencil_size
from qnvar_jax._host.stencils import Stencils
from qnvar_jax._math.model import Model
from qnvar_jax._methods.shared.scales import Scales
from qnvar_jax._methods.sweep import Sweep

MOST_OPENED = 50  # Variables. A step of the opening costs O(n^3).


class Spending(NamedTuple):
    """How a run may spend its evaluations.

    Attributes:
        most_points: In a round, if the user has said.
        may_open: Whether it may begin with an opening.
        may_retry: Whether a call that has failed may succeed another time.
        may_repeat: Whether values at one point may be the same each time.
    """

    most_points: int | None
    may_open: bool
    may_retry: bool = True
    may_repeat: bool = True


class Prelude:
    """A stage, which works in float64 and without the variables that the box fixes."""

    def __init__(self, stage: Stage, start: np.ndarray, is_free: np.ndarray) -> None:
        self._stage, self._start, self._is_free = stage, start, is_free

    @classmethod
    def of(cls, solver: Solver, start: Any, spending: Spending) -> "Prelude | None":
        """Choose Newton's method if a round holds a stencil, an opening if it holds few points, and else none."""
        settings, most_points = solver.settings, spending.most_points
        if solver.num_outputs or type(solver.method) is not Sweep:
            return None
        size = np.asarray(Scales.guess(start, settings).size, np.float64)
        is_free, count = size > 0, int(np.sum(size > 0))
        box = np.array(settings.box or np.full((2, start.size), [[-np.inf], [np.inf]]), float)[:, is_free]
        gaps, eps = (float(settings.ftol), float(settings.fatol)), float(np.finfo(start.dtype).eps)
        arguments = start[is_free].astype(float), size[is_free], box, gaps, eps
        if most_points is None or most_points <= 2:
            return cls(Opening(*arguments), start, is_free) if spending.may_open and 0 < count <= MOST_OPENED else None
        has_room = count > 0 and stencil_size(count) < most_points
        return cls(Stencils(most_points, *arguments), start, is_free) if has_room else None

    @property
    def points(self) -> np.ndarray:
        """Those to evaluate next. None are left once the stage has ended, or has left the dtype's range."""
        points = np.tile(self._start, (len(self._stage.points), 1))
        with np.errstate(over="ignore"):
            points[:, self._is_free] = self._stage.points
        return points if np.isfinite(points).all() else points[:0]

    @property
    def opened(self) -> Point | None:
        """The start and its value, if an opening has led away from there."""
        has_led = isinstance(self._stage, Opening) and self._stage.steps > 0 and self._stage.retreat < 1
        start: Any = self._start
        return Point(start, start.dtype.type(self._stage.first)) if has_led else None

    def tell(self, points: np.ndarray, values: np.ndarray, best: Any) -> WarmStart:
        """Pass on the values, and return what the descent would take over with."""
        stage, is_free, count = self._stage, self._is_free, self._is_free.size
        stage.tell(points[:, is_free].astype(float), np.where(np.isnan(values), np.inf, values))
        is_retreating = len(self.points) == 0 and stage.retreat > 0
        x = self._start + (1 - stage.retreat) * (best.x - self._start) if is_retreating else best.x
        gradient: Any = np.zeros(count)
        factor: Any = np.zeros((count, count))
        size = np.zeros(count)
        gradient[is_free], factor[np.ix_(is_free, is_free)] = stage.factored()
        size[is_free], (value, height) = stage.size, np.nan_to_num([best.value, stage.first], posinf=0, neginf=0)
        with np.errstate(over="ignore"):
            numbers: Any = {
                "value": value,
                "height": height,
                "model": Model(gradient, factor),
                "size": size,
                "span": stage.span,
            }
            numbers = jax.tree.map(lambda each: np.asarray(each, points.dtype), numbers)
        is_finite = all(np.isfinite(each).all() for each in jax.tree.leaves(numbers))
        is_trusted: Any = np.bool_(
            stage.is_trusted and is_finite and stage.value <= float(best.value) + stage.tolerance
        )
        num_steps: Any = np.int32(stage.steps)
        return WarmStart(x=x, num_steps=num_steps, is_trusted=is_trusted, **numbers)
