"""An outer search on the host: a generator that yields points and is sent their outputs, driven as a `Run` is."""

import collections
import copy
import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from qnvar_jax._core.halves import first_state, with_history
from qnvar_jax._core.points import as_points, best_of, better, objective_of
from qnvar_jax._core.report import conclude
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, holding
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._host.lockstep import in_lockstep
from qnvar_jax._host.prelude import Spending
from qnvar_jax._host.retries import Retries
from qnvar_jax._host.run import Known, Run, is_allowed
from qnvar_jax._inputs.settings import UNLIMITED
from qnvar_jax._math.box import active_bounds
from qnvar_jax._math.library import on_numpy

Task = Generator[Any, Any, Any]  # It yields rows of points, and is sent a row of outputs for each.
RECENT = 512  # Values that are remembered where there is no grid.


class Desk:
    """What a search knows of its run, and where it leaves what it has found.

    Attributes:
        solver: That of the local runs, with no budget and no history.
        left: The evaluations that the budget still allows...
        budget: ...and that itself.
        best: The best point evaluated.
        kept: The state of the best local run so far.
        num_steps: How many local runs have ended.
        repeats: Whether values are known to repeat, so that no point need be evaluated twice.
        descents: The record of a global search.
    """

    def __init__(self, solver: Solver, start: np.ndarray, spending: Spending, paid: int) -> None:
        self.start, self.spending, self.budget = start, spending, int(solver.settings.max_evals)
        endless: Any = np.int32(UNLIMITED)
        self.solver = dataclasses.replace(
            solver, settings=solver.settings._replace(max_evals=endless, max_steps=endless), history=0
        )
        self.kept: State = first_state(self.solver, start)
        self.best, self.left, self.num_steps = self.kept.best, self.budget - paid, 0
        self.repeats = solver.chart.grid is not None and not solver.settings.noise > 0 and spending.may_repeat
        self.descents: Any = None

    def best_among(self, points: Any, outputs: Any) -> Any:
        is_wanted: Any = np.ones(len(points), bool)
        return best_of(as_points(points, is_wanted, outputs, self.kept.search, self.solver.settings))

    def values_of(self, outputs: Any) -> np.ndarray:
        """Return f for each row of outputs, with +inf for NaN."""
        return np.nan_to_num(objective_of(outputs, self.solver.settings), nan=np.inf, posinf=np.inf, neginf=-np.inf)

    def see(self, points: Any, outputs: Any) -> None:
        self.best = better(self.best_among(points, outputs), self.best)

    def keep(self, state: State) -> None:
        """Take the state of a local run that has ended."""
        self.kept = state if better(self.kept.best, state.best) is state.best else self.kept
        self.best, self.num_steps = better(state.best, self.best), self.num_steps + 1


def local_run(
    solver: Solver, start: Any, is_over: Callable[[State], Any], opens: bool = False, warm: Any = None
) -> Task:
    """Make a local run until it ends or ``is_over``, and return its state."""
    run = Run(solver, start, Spending(None, opens, may_retry=False), [], 0, warm)
    while len(run.points):
        for row, outputs in enumerate((yield run.points)):
            run.tell(row, outputs)
        if is_over(state := run.state):
            return state
    return run.state


def side_by_side(tasks: Sequence[Task]) -> Task:
    """Join the points of some tasks into one round, always in the same order. Return what each returns."""
    together, answers = in_lockstep(tasks), None
    while True:
        try:
            asked = together.send(answers)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        answers = np.split((yield np.concatenate(asked)), np.cumsum(list(map(len, asked)))[:-1])


class OuterRun:
    """Drives a search, which returns its last state. A copy plays the outputs so far to a new generator."""

    points: np.ndarray

    @on_numpy
    def __init__(
        self, search: Callable[[Desk], Task], solver: Solver, start: Any, spending: Spending, known: Known, paid: int
    ) -> None:
        assert solver.shapes is not None
        self._arguments, self._rounds = (search, solver, start, spending, known, paid), []  # type: ignore[var-annotated]
        self.solver, self.paid, self._shape = solver, paid, solver.shapes.flat
        self._desk, self._grid = Desk(solver, start, spending, paid), solver.chart.grid
        self._retries = Retries() if spending.may_retry and not self._desk.repeats else None
        self._known = {point.tobytes(): outputs for point, outputs in known}
        self._recent: collections.OrderedDict[bytes, Any] = collections.OrderedDict()
        self._status, self._shown = Status.RUNNING, first_state(solver, start)
        self._task, self._needed = search(self._desk), start[None][:0]
        self._got: dict[int, Any] = {}
        self.told: dict[int, Any] = {}
        for point, outputs in known:
            is_on_grid = self._grid is None or np.array_equal(self._grid.nearest(point, None), point)
            if is_on_grid and is_allowed(solver, point):
                self._desk.see(point[None], self._stacked([outputs]))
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
            self._desk.best, self.paid = self.state.best, self.paid + len(self.told)
            self._status, self.points, self.told = status, self.points[:0], {}

    @property
    def num_steps(self) -> int:
        return self._desk.num_steps

    @property
    @on_numpy
    def state(self) -> State:
        """That of the best local run, with the best point, the counts and the status of the whole search."""
        desk = copy.copy(self._desk)
        if self.told:
            desk.see(self.points[list(self.told)], self._stacked(list(self.told.values())))
        counts: Any = np.array([self.paid + len(self.told), self._status, desk.num_steps], np.int32)
        search = desk.kept.search._replace(num_steps=counts[2])
        return desk.kept._replace(
            search=search, best=desk.best, num_evals=counts[0], status=counts[1], history=self._shown.history
        )

    @property
    @on_numpy
    def contenders(self) -> list[Any]:
        return [self.state.best.x, self._desk.kept.best.x, self._desk.kept.search.estimate.x]

    @property
    @on_numpy
    def result(self) -> Result:
        """The outcome so far, in the searched variables. Its errors and slopes take the whole variables as fixed."""
        state, solver = self.state, self.solver
        if self._grid is None:
            return dataclasses.replace(conclude(solver, state).result, descents=self._desk.descents)
        is_whole, x, layout = self._grid.is_whole, state.answer.x, solver.layout
        result = conclude(holding(solver, x, is_whole), state).result
        changes = {
            "grad": np.where(is_whole, np.nan, layout.flatten(result.grad)),
            "active_bounds": active_bounds(x, solver.settings.box),
        }
        if result.covariance is not None:
            changes["stderr"] = np.where(is_whole, 0, layout.flatten(result.stderr))
            covariance: Any = np.where(is_whole[:, None] | is_whole, 0, result.covariance)
            result = dataclasses.replace(result, covariance=covariance)
        trees = {name: layout.unflatten(each) for name, each in changes.items()}
        return dataclasses.replace(result, descents=self._desk.descents, is_on_grid=True, **trees)

    def __getstate__(self) -> Any:
        return self._arguments, self._rounds, self.told, self._status, self.paid, self._desk.best

    def __setstate__(self, state: Any) -> None:
        arguments, rounds, told, status, paid, best = state
        OuterRun.__init__(self, *arguments)
        for outputs in [*rounds, told]:
            for index, each in outputs.items():
                self.tell(index, each)
        self.paid, self._desk.best = paid, best
        if status != Status.RUNNING:
            self._status, self.points = status, self.points[:0]

    @on_numpy
    def _end_round(self) -> None:
        told, points = self.told, self.points
        self._desk.see(points, self._stacked([told[index] for index in range(len(points))]))
        self._rounds.append(told)
        self.told, self.paid, self._desk.left = {}, self.paid + len(told), self._desk.left - len(told)
        for index, point in enumerate(points):
            if not (self._retries and self._retries.wants_again(point.tobytes(), bool(np.isnan(told[index]).all()))):
                self._got[self._asked[index]] = self._recent[point.tobytes()] = told[index]
        while self._grid is None and len(self._recent) > RECENT:
            self._recent.popitem(last=False)
        self._advance()

    def _advance(self) -> None:
        """Answer from what is known for as long as that goes, and then make up the next round."""
        while not (missing := self._missing()):
            outputs = (
                self._stacked([self._got[index] for index in range(len(self._needed))]) if len(self._needed) else None
            )
            try:
                needed = self._task.send(outputs)  # type: ignore[arg-type]
            except StopIteration as end:
                self._desk.kept, self._desk.best = end.value, better(end.value.best, self._desk.best)
                self._status, self.points = Status(int(end.value.status)), self._needed[:0]
                return None
            self._needed, self._got = needed if self._grid is None else self._grid.nearest(needed, None), {}
        self._asked = missing[: self._desk.spending.most_points][: max(self._desk.left, 0)]
        self.points = self._needed[self._asked]
        if self.solver.history:
            self._shown = with_history(self.solver, self._shown, self.state)
        if not self._asked or self.num_steps >= self.solver.settings.max_steps:
            self._status, self.points = Status.MAX_EVALS, self._needed[:0]

    def _missing(self) -> list[int]:
        """Return the rows that must be paid for. Where values repeat, that is one of each point."""
        rows: dict[Any, int] = {}
        for index, point in enumerate(self._needed):
            key, repeats = point.tobytes(), self._desk.repeats
            if index in self._got:
                continue
            if key in self._known:
                self._got[index] = self._recent[key] = self._known.pop(key)
            elif repeats and key in self._recent:
                self._got[index] = self._recent[key]
            else:
                rows.setdefault(key if repeats else index, index)
        return list(rows.values())

    def _stacked(self, outputs: list[Any]) -> np.ndarray:
        rows = [np.broadcast_to(each, self._shape) for each in outputs] if self._shape else outputs
        return np.array(rows, self.solver.layout.dtype)
