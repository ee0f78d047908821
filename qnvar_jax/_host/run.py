"""A run on the host, in flat arrays: who chooses the points, which of them must be paid for, and the budget."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qnvar_jax._core.halves import first_state
from qnvar_jax._core.method import Point, Request
from qnvar_jax._core.points import objective_of, violation_of
from qnvar_jax._core.report import conclude
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._host import transitions
from qnvar_jax._host.prelude import Prelude, Spending
from qnvar_jax._host.retries import Retries
from qnvar_jax._host.second_descent import SecondDescent
from qnvar_jax._host.speculation import likely_points
from qnvar_jax._inputs.settings import UNLIMITED
from qnvar_jax._math.library import on_numpy
from qnvar_jax._methods.dense import Dense
from qnvar_jax._methods.descent.method import Descent
from qnvar_jax._methods.descent.state import NEVER
from qnvar_jax._methods.shared.evidence import is_random
from qnvar_jax._methods.surface.design import ROWS
from qnvar_jax._methods.surface.method import Averaging, can_average
from qnvar_jax._methods.surface.state import Surface
from qnvar_jax._methods.surface.steps import is_swamped, take_over

DISCRETE = 0.1  # With a smaller share of distinct values, they may be counts that repeat by chance.
RECHECKS = 2  # Of the best point, before a doubtful run ends. Counts get three times as many.
Known = Sequence[tuple[np.ndarray, Any]]  # Points, each with its flat outputs.


class Run:
    """Asks for `points` and takes their outputs. Its choices depend on those, not on their order or the budget.

    Attributes:
        points: Those of this round, a row each. None are left once the run has ended.
        told: The outputs so far, by row.
        paid: The evaluations of earlier rounds.
    """

    points: np.ndarray
    told: dict[int, Any]
    _state: State
    _needed: np.ndarray  # What the method or the prelude has asked for...
    _got: dict[int, Any]  # ...the outputs of those so far...
    _asked: list[int]  # ...and which of them are the first rows of this round.

    @on_numpy
    def __init__(
        self, solver: Solver, start: Any, spending: Spending, known: Known, paid: int, warm: Any = None
    ) -> None:
        """With ``warm``, the method's state in another run, it begins with the curvature that was learnt there."""
        assert solver.shapes is not None
        self._shape, self._spending, self._budget = solver.shapes.flat, spending, int(solver.settings.max_evals)
        method, self._looks_ahead = solver.method, self._shape == () and (spending.most_points or 0) > 1
        method = method.foreseeable() if self._looks_ahead and isinstance(method, Descent) else method
        settings = solver.settings._replace(max_evals=_count(UNLIMITED))
        solver = dataclasses.replace(solver, method=method, settings=settings)
        self.solver, self.paid = dataclasses.replace(solver, keeps_lowest_estimate=not can_average(solver)), paid
        self._retries = Retries() if spending.may_retry else None
        self._recent = collections.deque(known, ROWS * (start.size + 1)) if can_average(solver) else None
        self._known = {point.tobytes(): outputs for point, outputs in known}
        self._rivals = [pair for pair in known if is_allowed(solver, pair[0])]
        self._lowest: Any = Point(start, start.dtype.type(np.nan))
        self._spare: dict[bytes, Any] = {}
        self._is_blind = False  # While it calibrates after a retreat, the descent would leap to the lowest point.
        self._opened: Any = None  # The start of an opening, with its value, until the run that follows it has ended.
        self._second: SecondDescent | None = None
        self._may_recheck, self._is_rechecking = spending.may_retry, False
        self._begin(start)
        if warm is not None and self._state.is_running:
            search = self.solver.method.restart(warm, self._state.best.x, self.solver.settings)
            self._go_to(self._state._replace(search=search._replace(num_steps=self._state.num_steps)))
        self._advance()

    def tell(self, index: int, outputs: Any) -> None:
        """Take the outputs of one point. The last to arrive ends the round."""
        self.told[index] = outputs
        if len(self.told) == len(self.points):
            self._end_round()

    @on_numpy
    def end(self, status: Status) -> None:
        """End the run, unless it has ended."""
        if len(self.points):
            self._close(status)

    @property
    def num_steps(self) -> int:
        return int((self._state if self._second is None else self._second.first).num_steps)

    @property
    @on_numpy
    def state(self) -> State:
        """The state, with every evaluation counted and the best kept, though the method may have yet to see them."""
        state, got = self._state, self._got | {self._asked[row]: self.told[row] for row in self.told if self._shape}
        if self._second is not None:
            state = self._second.first._replace(status=_count(Status.RUNNING))
        if self._shape == ():
            state = state._replace(best=self._lowest_with(self.points, self.told))
        elif got:
            state = transitions.with_some(self.solver, state, *self._answered(got))
        return state._replace(num_evals=_count(self.paid + len(self.told)))

    @property
    @on_numpy
    def result(self) -> Result:
        """The outcome so far, in the searched variables."""
        return conclude(self.solver, self.state).result

    @property
    @on_numpy
    def contenders(self) -> list[Any]:
        """The best point and the method's own estimate, either of which may become the answer."""
        return [self.state.best.x, self._state.search.estimate.x]

    @on_numpy
    def _end_round(self) -> None:
        points, told = self.points, self.told
        self._lowest = self._lowest_with(points, told)
        for index, point in enumerate(points):
            if self._retries and self._retries.wants_again(point.tobytes(), bool(np.isnan(told[index]).all())):
                continue
            if self._recent is not None:
                self._recent.append((point, told[index]))
            if index < len(self._asked):
                self._got[self._asked[index]] = told[index]
            else:
                self._spare[point.tobytes()] = told[index]
        self.told, self.paid = {}, self.paid + len(told)
        self._advance()

    def _close(self, status: Status) -> None:
        state, second = self.state, self._second
        if second is not None and status == Status.MAX_EVALS and not second.is_lower(state.best.value):
            status = Status(int(second.first.status))  # The first answer stands as it was.
        state, self._second = transitions.ended(state, status), None
        self._state, self._lowest, self.paid = state, state.best, int(state.num_evals)
        self.points, self.told, self._got = self._needed[:0], {}, {}

    def _begin(self, start: np.ndarray) -> None:
        self._go_to(first_state(self.solver, start))
        self._lowest, points = self._lowest._replace(x=self._state.best.x), self._needed
        self._prelude = Prelude.of(self.solver, points[0], self._spending) if len(points) and not self._rivals else None
        if self._prelude is not None:
            self._need(self._prelude.points)

    def _go_to(self, state: State, request: Request | None = None) -> None:
        """Take a new state, and need what it asks for. Ctrl-C never finds old outputs beside a new request."""
        request = request or transitions.ask(self.solver, state)
        self._state, self._request, self._got = state, request, {}
        self._need(transitions.wanted_points(request))

    def _need(self, points: np.ndarray) -> None:
        self._needed, self._got, self._asked, self.points, self.told = points, {}, [], points, {}

    def _advance(self) -> None:
        """Answer from what is known for as long as that goes, and then make up the next round."""
        while len(self._needed):
            for index, point in enumerate(self._needed if self._spare or self._known else ()):
                key = point.tobytes()
                if index not in self._got and (key in self._spare or key in self._known):
                    self._got[index] = self._spare.pop(key) if key in self._spare else self._known[key]
            self._lowest = self._lowest_with(self._needed, self._got)
            if len(self._got) < len(self._needed):
                break
            if self._rivals:
                self._choose_start()
            elif self._is_rechecking:
                self._tell_recheck()
            elif self._prelude is not None:
                self._tell_prelude(self._prelude)
            elif self._second is not None and not self._second.is_descending:
                self._tell_way(self._second)
            else:
                self._tell_method()
            self._recheck_if_doubtful()
        self._asked = [index for index in range(len(self._needed)) if index not in self._got][
            : self._spending.most_points
        ]
        points = self._needed[self._asked]
        if len(points) and self.paid >= self._budget:
            return self._close(Status.MAX_EVALS)
        is_descending = self._prelude is None and self._second is None and not self._rivals and not self._is_rechecking
        if self._looks_ahead and is_descending and len(points):
            count = (self._spending.most_points or 0) - len(points)
            known = collections.ChainMap(self._spare, self._known)
            points = np.vstack([points, *likely_points(self.solver, self._state, self._request, known, count)])
        self.points = points[: self._budget - self.paid]

    def _choose_start(self) -> None:
        """Begin again from the best of the start and the points that were known."""
        pairs, settings = [(self._needed[0], self._got[0]), *self._rivals], self.solver.settings
        outputs: Any = np.array([np.broadcast_to(each, self._shape) for _, each in pairs], self._needed.dtype)
        values, violations = np.nan_to_num(objective_of(outputs, settings), nan=np.inf), np.zeros(len(pairs))
        if settings.constraints is not None:
            allowance: Any = max(settings.constraints.ctol, np.finfo(outputs.dtype).eps ** 0.5)
            violations = np.asarray(violation_of(outputs, allowance, settings))
        start, outputs = pairs[np.lexsort((values, violations))[0]]
        self._spare[start.tobytes()], self._rivals = outputs, []
        self._lowest = self._lowest._replace(value=start.dtype.type(np.nan))
        self._begin(start)

    def _tell_method(self) -> None:
        self._is_blind = self._is_blind and not self._state.search.is_calibrated
        keeps_own_best = self._shape or self._is_blind or self._state.lookout.is_away or self._second is not None
        state = self._before() if keeps_own_best else self._before()._replace(best=self._lowest)
        self._go_to(*transitions.exchange(self.solver, state, self._request, self._answered(self._got)[1]))
        state = self._state
        may_average = state.search.is_random and state.is_running and self._second is None and not state.lookout.is_away
        if may_average and self._recent is not None and is_swamped(state.search, self._lowest.value):
            self._average(state, self._recent)
        if self._second is not None:
            self._judge_second(self._second)
        elif self._opened is not None and not self._state.is_running:
            self._second, self._opened = SecondDescent.after(self._state, self._opened, self.paid), None
            if self._second is not None:
                self._need(self._second.way)

    def _recheck_if_doubtful(self) -> None:
        """Evaluate the best point again, if the run has stalled, or has converged on few distinct values."""
        state, recent = self._state, self._recent
        if state.is_running or state.search.is_random or not self._may_recheck or recent is None or self._second:
            return
        is_discrete = len({float(value) for _, value in recent}) < DISCRETE * len(recent)
        if state.status == Status.STALLED or (state.status == Status.CONVERGED and is_discrete):
            self._may_recheck, self._is_rechecking = False, True
            self._need(np.tile(self._lowest.x, (RECHECKS * (3 if is_discrete else 1), 1)))

    def _tell_recheck(self) -> None:
        """Whole counts can repeat by chance. If the best value does not repeat now, values are random after all."""
        values, search = np.array(list(self._got.values())), self._state.search
        noise, self._is_rechecking = np.mean(np.abs(values - self._lowest.value)), False
        if self._recent is None or not (noise < np.inf and is_random(noise, np.spacing(abs(self._lowest.value)))):
            return self._go_to(self._state)
        fresh = first_state(self.solver, self._lowest.x).search
        errors = fresh.errors._replace(is_random=np.True_, noise=noise)
        search = fresh._replace(base=self._lowest._replace(value=values[0]), errors=errors, num_steps=search.num_steps)
        self._average(self._state._replace(search=search, status=_count(Status.RUNNING)), self._recent)

    def _average(self, state: State, recent: Known) -> None:
        """Hand over to the response surface, with every value so far. Until then a run pays nothing for it."""
        method, start = self.solver.method, state.search.base.x
        assert isinstance(method, Dense)
        rows: Any = (np.array(each, start.dtype) for each in zip(*recent, strict=True))
        surface = Surface.empty(start)
        search = state.search._replace(surface=surface._replace(design=surface.design.with_known(*rows)))
        self.solver = dataclasses.replace(
            self.solver, method=Averaging(method, self._spending.most_points or start.size)
        )
        self._recent, self._opened, self._looks_ahead, self._is_blind = None, None, False, False
        self._known, self._spare = {}, {}  # From here on, a point is asked for again to get another value.
        self._go_to(transitions.noted(state._replace(search=take_over(search, self.solver.settings))))

    def _tell_way(self, second: SecondDescent) -> None:
        """End the run if f is convex along the straight way from the start, and otherwise begin the second descent."""
        if second.is_convex(np.array([self._got[index] for index in range(len(self._needed))])):
            return self._return_to(second.first)
        second.is_descending, self._spare[second.start.x.tobytes()] = True, second.start.value
        fresh = first_state(self.solver, second.start.x)
        steps = second.first.num_steps
        search = fresh.search._replace(num_steps=steps, first_step=steps)
        self._go_to(fresh._replace(search=search, history=second.first.history, trace=second.first.trace))

    def _judge_second(self, second: SecondDescent) -> None:
        """Let the second descent become the run once a lower point is known."""
        if second.is_lower(self._lowest.value):  # Its steps so far lowered nothing, and do not count.
            search = self._state.search._replace(num_steps=second.first.num_steps, first_step=_count(NEVER))
            self._state, self._second = self._state._replace(search=search, history=second.first.history), None
        elif second.is_over(self._state, self.paid):
            self._return_to(second.first)

    def _return_to(self, state: State) -> None:
        self._second = None
        self._go_to(state)

    def _tell_prelude(self, prelude: Prelude) -> None:
        """Pass on the values. The state is always that in which the descent would take over."""
        best, values = self._lowest, np.array([self._got[index] for index in range(len(self._needed))], float)
        warm_start = prelude.tell(self._needed, values, best)
        self._opened = prelude.opened
        self._state = state = transitions.warm_started(self.solver, self._before(), best, _count(self.paid), warm_start)
        if len(points := prelude.points) and state.is_running:
            return self._need(points)
        self._prelude, self._is_blind = None, not np.array_equal(warm_start.x, best.x)
        if self._is_blind:
            state = state._replace(best=Point(warm_start.x, best.x.dtype.type(np.nan)))
        else:
            self._spare[best.x.tobytes()] = best.value
        self._go_to(state)

    def _before(self) -> State:
        """Return the state with the count that the needed points, some of which may have been free, bring to `paid`."""
        return self._state._replace(num_evals=_count(self.paid - len(self._needed)))

    def _answered(self, got: dict[int, Any]) -> tuple[Any, np.ndarray]:
        """Return the part of the method's request that has outputs, and those, with NaN in the other rows."""
        rows, is_told = np.flatnonzero(self._request.wanted), np.zeros(self._request.wanted.shape, bool)
        outputs = np.full((is_told.size, *self._shape), np.nan, self._needed.dtype)
        for index, each in got.items():
            outputs[rows[index]], is_told[rows[index]] = each, True
        return (self._request.points, is_told), outputs

    def _lowest_with(self, points: Any, values: dict[int, Any]) -> Any:
        """Return the lowest point so far, in a run on a single value."""
        lowest = self._lowest
        for index in sorted(values) if self._shape == () else ():
            if values[index] < lowest.value or (np.isnan(lowest.value) and not np.isnan(values[index])):
                lowest = Point(points[index], points.dtype.type(values[index]))
        return lowest


def finished(run: Run, evaluate: Callable[[np.ndarray, int], Any]) -> Run:
    """Serve a run to its end. ``evaluate`` takes its points and the count of those before them."""
    while len(run.points):
        for row, outputs in enumerate(evaluate(run.points, run.paid)):
            run.tell(row, outputs)
    return run


def is_allowed(solver: Solver, x: np.ndarray) -> bool:
    """Return whether a point keeps to the bounds and the linear constraints."""
    box, constraints = solver.settings.box, solver.settings.constraints
    if constraints is not None and (region := constraints.linear) is not None:
        values, rounding = region.matrix @ x, 16 * np.finfo(x.dtype).eps * np.abs(region.matrix) @ np.abs(x)
        if np.any((values < region.lower - rounding) | (values > region.upper + rounding)):
            return False
    return bool(np.isfinite(x).all() and (box is None or np.all((box.lower <= x) & (x <= box.upper))))


def _count(number: int) -> Any:
    return np.int32(number)
