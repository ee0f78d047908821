"""A run on the host, in flat arrays: who chooses the points, which of them must be paid for, and the budget."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.method import Point, Primer, Request
from qnvar_jax._core.points import objective_of, violation_of
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._host import compiled
from qnvar_jax._host.opening import Opening
from qnvar_jax._host.speculation import likely_points, wanted_points
from qnvar_jax._host.stage import Stage
from qnvar_jax._host.stencils import Stencils, stencil_size
from qnvar_jax._inputs.settings import UNLIMITED
from qnvar_jax._math.model import Model
from qnvar_jax._methods.descent.method import Descent
from qnvar_jax._methods.descent.parts.scales import Scales
from qnvar_jax._methods.sweep import Sweep

MOST_OPENED = 50  # Variables. A step of the opening costs O(n^3).

Known = Sequence[tuple[np.ndarray, Any]]  # Points, each with its flat outputs.


class Run:
    """Asks for `points` and takes their outputs. Its choices depend on those alone, and not on their order or the budget.

    Attributes:
        points: Those of this round, a row each. None are left once the run has ended.
        told: The outputs so far, by row.
        paid: The evaluations of earlier rounds.
    """

    def __init__(self, solver: Solver, start: np.ndarray, most_points: int | None, known: Known, paid: int) -> None:
        assert solver.shapes is not None
        self._shape, self._most_points, self._budget = solver.shapes.flat, most_points, int(solver.settings.max_evals)
        method, self._looks_ahead = solver.method, self._shape == () and (most_points or 0) > 1
        method = method.foreseeable() if self._looks_ahead and isinstance(method, Descent) else method
        settings = solver.settings._replace(max_evals=np.int32(UNLIMITED))  # type: ignore[arg-type]
        self.solver, self.paid = dataclasses.replace(solver, method=method, settings=settings), paid
        self._known = {point.tobytes(): outputs for point, outputs in known}
        self._rivals = [pair for pair in known if self._is_allowed(pair[0])]
        self._lowest: Any = Point(start, np.full((), np.nan, start.dtype))
        self._spare: dict[bytes, Any] = {}
        self._begin(start)
        self._advance()

    def tell(self, index: int, outputs: Any) -> None:
        """Take the outputs of one point. The last to arrive ends the round."""
        self.told[index] = outputs
        if len(self.told) < len(self.points):
            return
        self._state, points, told = self.state, self.points, self.told
        self.told, self.paid = {}, self.paid + len(told)
        self._lowest = self._lowest_with(points, told)
        for index, point in enumerate(points):
            if index < len(self._asked):
                self._got[self._asked[index]] = told[index]
            else:
                self._spare[point.tobytes()] = told[index]
        self._advance()

    def end(self, status: Status) -> None:
        """End the run, unless it has ended."""
        if len(self.points):
            self._close(status)

    @property
    def num_steps(self) -> int:
        return int(self._state.num_steps)

    @property
    def state(self) -> State:
        """The state, with every evaluation counted and the best kept, though the method may have yet to see them."""
        state = self._state
        if self._shape == ():
            state = state._replace(best=self._lowest_with(self.points, self.told))
        elif got := self._got | {self._asked[index]: outputs for index, outputs in self.told.items()}:
            if len(got) < len(self._needed) or len(self.told) < len(self.points):
                state = compiled.with_some(self.solver, state, *self._answered(got))
        return state._replace(num_evals=np.int32(self.paid + len(self.told)))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        """JAX's arrays would come back in float32 unless 64-bit mode were on."""
        return vars(self) | jax.device_get({name: vars(self)[name] for name in ("solver", "_state", "_request")})

    def _close(self, status: Status) -> None:
        state = self.state
        state = compiled.spent(state) if status == Status.MAX_EVALS else state._replace(status=np.int32(status))  # type: ignore[arg-type]
        self._state, self._lowest, self.paid = state, state.best, int(state.num_evals)
        self.points, self.told, self._got = self._needed[:0], {}, {}

    def _begin(self, start: np.ndarray) -> None:
        self._state, self._request = compiled.begin(self.solver, start)
        self._stage, self._lowest = None, self._lowest._replace(x=np.asarray(self._state.best.x))
        self._need(wanted_points(self._request))
        if len(self._needed) and not self._rivals and (stage := self._first_stage(self._needed[0])) is not None:
            self._stage = stage
            self._need(self._widened(stage.points))

    def _first_stage(self, x: np.ndarray) -> Stage | None:
        """Return what leads before the descent: Newton's method if the points suffice, and else for a few an opening."""
        settings, count = self.solver.settings, self._most_points
        if self._shape != () or type(self.solver.method) is not Sweep:
            return None
        size = np.asarray(_first_size(x, settings), float)
        self._start, self._is_free = x, (free := size > 0)
        box = np.array(settings.box or np.full((2, x.size), [[-np.inf], [np.inf]]), float)[:, free]
        gaps, eps = (float(settings.ftol), float(settings.fatol)), float(np.finfo(x.dtype).eps)
        arguments = x[free].astype(float), size[free], box, gaps, eps
        if count is not None and count > 2:
            return Stencils(count, *arguments) if 0 < free.sum() and stencil_size(free.sum()) < count else None
        return Opening(*arguments) if 0 < free.sum() <= MOST_OPENED else None

    def _widened(self, points: np.ndarray) -> np.ndarray:
        """Add the variables that the box fixes, and round."""
        full = np.tile(self._start, (len(points), 1))
        with np.errstate(over="ignore"):
            full[:, self._is_free] = points
        return full

    def _need(self, points: np.ndarray) -> None:
        self._needed, self._got, self._asked = points, {}, []  # type: np.ndarray, dict[int, Any], list[int]
        self.points, self.told = points, {}  # type: np.ndarray, dict[int, Any]

    def _advance(self) -> None:
        """Answer from what is known for as long as that goes, and then make up the next round."""
        while len(self._needed):
            for index, point in enumerate(self._needed):
                key = point.tobytes()
                if index not in self._got and (key in self._spare or key in self._known):
                    self._got[index] = self._spare.pop(key) if key in self._spare else self._known[key]
            self._lowest = self._lowest_with(self._needed, self._got)
            if len(self._got) < len(self._needed):
                break
            (self._choose_start if self._rivals else self._tell_method if self._stage is None else self._tell_stage)()
        self._asked = [index for index in range(len(self._needed)) if index not in self._got][: self._most_points]
        points = self._needed[self._asked]
        if len(points) and self.paid >= self._budget:
            return self._close(Status.MAX_EVALS)
        if self._looks_ahead and self._stage is None and not self._rivals and len(points):
            count = (self._most_points or 0) - len(points)
            known = self._spare.keys() | self._known.keys() if self._known else self._spare
            points = np.vstack([points, *likely_points(self.solver, self._state, self._request, known, count)])
        self.points = points[: self._budget - self.paid]

    def _choose_start(self) -> None:
        """Begin again from the best of the start and the points that were known."""
        pairs, settings = [(self._needed[0], self._got[0]), *self._rivals], self.solver.settings
        outputs = np.array([np.broadcast_to(outputs, self._shape) for _, outputs in pairs], self._needed.dtype)
        values, violations = np.nan_to_num(objective_of(outputs, settings), nan=np.inf), np.zeros(len(pairs))
        if settings.constraints is not None:
            allowance = max(settings.constraints.ctol, np.finfo(outputs.dtype).eps ** 0.5)
            violations = np.asarray(violation_of(outputs, allowance, settings))
        start, outputs = pairs[np.lexsort((values, violations))[0]]
        self._spare[start.tobytes()], self._rivals = outputs, []
        self._lowest = self._lowest._replace(value=np.full((), np.nan, start.dtype))
        self._begin(start)

    def _tell_method(self) -> None:
        state = self._state._replace(num_evals=np.int32(self.paid - len(self._needed)))  # type: ignore[arg-type]
        state = state._replace(best=self._lowest) if self._shape == () else state
        self._state, self._request = compiled.exchange(self.solver, state, self._request, self._answered(self._got)[1])
        self._need(wanted_points(self._request))

    def _tell_stage(self) -> None:
        """Pass on the values. The state is always that in which the descent would take over."""
        stage, free, best = self._stage, self._is_free, self._lowest
        assert stage is not None
        values = np.array([self._got[index] for index in range(len(self._needed))], float)
        stage.tell(self._needed[:, free].astype(float), np.where(np.isnan(values), np.inf, values))
        gradient, factor, size = np.zeros(free.size), np.zeros((free.size,) * 2), np.zeros(free.size)
        gradient[free], factor[np.ix_(free, free)] = stage.conjugate()
        size[free], values = stage.size, np.nan_to_num([best.value, stage.first], posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            numbers = jax.tree.map(
                lambda each: np.asarray(each, best.x.dtype), (*values, Model(gradient, factor), size, stage.span)
            )
        is_trusted = np.bool_(stage.is_trusted and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers)))
        primer = Primer(best.x, *numbers, np.int32(stage.steps), is_trusted)  # type: ignore[arg-type, call-arg]
        self._state, self._request = compiled.primed(self.solver, self._state, best, np.int32(self.paid), primer)
        points = self._widened(stage.points)
        if len(points) and np.isfinite(points).all() and int(self._state.status) == Status.RUNNING:
            return self._need(points)
        self._stage, self._spare[best.x.tobytes()] = None, best.value
        self._need(wanted_points(self._request))

    def _answered(self, got: dict[int, Any]) -> tuple[Request, np.ndarray]:
        """Return the part of the method's request that has outputs, and those, with NaN in the other rows."""
        rows, is_told = np.flatnonzero(self._request.wanted), np.zeros(self._request.wanted.shape, bool)
        outputs = np.full((is_told.size, *self._shape), np.nan, self._needed.dtype)
        for index, each in got.items():
            outputs[rows[index]], is_told[rows[index]] = each, True
        return Request(self._request.points, is_told), outputs  # type: ignore[arg-type]

    def _lowest_with(self, points: np.ndarray, values: dict[int, Any]) -> Any:
        """Return the lowest point so far, in a run on a single value."""
        lowest = self._lowest
        for index in sorted(values) if self._shape == () else ():
            if values[index] < lowest.value or (np.isnan(lowest.value) and not np.isnan(values[index])):
                lowest = Point(points[index], np.asarray(values[index], points.dtype))  # type: ignore[arg-type]
        return lowest

    def _is_allowed(self, x: np.ndarray) -> bool:
        """Return whether a point keeps to the bounds and the linear constraints."""
        box, constraints = self.solver.settings.box, self.solver.settings.constraints
        if constraints is not None and (region := constraints.linear) is not None:
            values, rounding = region.matrix @ x, 16 * np.finfo(x.dtype).eps * np.abs(region.matrix) @ np.abs(x)
            if np.any((values < region.lower - rounding) | (values > region.upper + rounding)):
                return False
        return bool(np.isfinite(x).all() and (box is None or np.all((box.lower <= x) & (x <= box.upper))))


@jax.jit
def _first_size(x: jax.Array, settings: Any) -> jax.Array:
    return Scales.guess(x, settings).size
