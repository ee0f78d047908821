"""The portfolio on the host, where several descents can run side by side, and each may be a search over a grid."""

import itertools
import math
from typing import Any

import numpy as np

from qnvar_jax._core.state import State
from qnvar_jax._searches import cutting
from qnvar_jax._searches.grid.search import GridSearch
from qnvar_jax._searches.outer import Desk, Task, local_run, side_by_side
from qnvar_jax._searches.portfolio.ledger import Arm, Finish, Ledger, local_solver, origin_of, reserve, to_box, to_cube
from qnvar_jax._searches.portfolio.proposals import POLISH_SIZE, RESTART_SIZE, Start

MOST_FREE_TURNS = 100  # In a row, that need no new point. The grid is then taken to be exhausted.


def search_box(seed: int, has_budget: bool, workers: int, desk: Desk) -> Task:
    """Take turns until the stopping rule or the budget ends them, and then confirm the best point."""
    search, size = _Search(desk, seed, has_budget), desk.start.size
    lanes = math.ceil(2 * workers / (size + 2)) if workers > 1 else 1  # A descent asks for about n / 2 points a round.
    yield from side_by_side([search.take_turns(lane) for lane in range(lanes)]) if lanes > 1 else search.take_turns(0)
    return (yield from search.confirm())


class _Search:
    def __init__(self, desk: Desk, seed: int, has_budget: bool) -> None:
        self._desk, self._has_budget, self._settings = desk, has_budget, desk.solver.settings
        self._ledger = Ledger.begin(np.uint32(seed), desk.start, self._settings)  # type: ignore[arg-type]
        self._grid = None if desk.solver.chart.grid is None else GridSearch(desk)
        self._reserve, desk.descents = reserve(np.int32(desk.budget), desk.start.size), self._ledger.descents

    @property
    def _is_spent(self) -> bool:
        return bool(self._desk.left <= self._reserve or self._desk.best.value == -np.inf)

    def take_turns(self, lane: int) -> Task:
        """Every lane but the first only restarts and hops, as those need no state of their own."""
        free_turns = 0
        for turn in itertools.count():
            if self._is_spent or free_turns > MOST_FREE_TURNS or (not self._has_budget and self._ledger.has_had_enough):
                return
            ledger = self._ledger = self._ledger.turned()
            arm, left = Arm(int(ledger.next_arm)), self._desk.left
            arm = arm if lane == 0 or arm < Arm.AXES else Arm((turn + lane) % 2)
            if turn == lane == 0:
                x, size = self._desk.best.x, RESTART_SIZE
            else:
                start = yield from self._propose(arm)
                x, size = to_box(start.point, self._settings), start.size
                if not start.is_due or self._is_spent:
                    free_turns += self._desk.left == left
                    continue
            yield from self._descend(arm, x, size)
            free_turns = free_turns + 1 if self._desk.left == left else 0

    def confirm(self) -> Task:
        best, x = self._ledger.best, self._desk.best.x
        x = best.x if self._desk.kept.search.is_random else x  # The lowest value is then a lucky draw.
        solver = local_solver(self._desk.solver, x, POLISH_SIZE, origin_of(best._replace(x=x)))  # type: ignore[arg-type]
        self._desk.repeats &= self._grid is not None
        return (
            yield from local_run(solver, x, lambda _: False) if self._grid is None else self._grid.finish(x, spacing=0)
        )

    def _propose(self, arm: Arm) -> Task:
        ledger, settings = self._ledger, self._settings
        if arm == Arm.HOP:
            return ledger.hop(settings)
        proposal: Any
        if arm == Arm.EVOLUTION:
            assert ledger.evolution is not None
            proposal = ledger.evolution.resumed()
        else:
            proposal = ledger.sample(settings) if arm == Arm.RESTART else ledger.axes(settings)
        while proposal.goes_on and not self._is_spent:
            points, wanted = proposal.ask()
            values, left = np.full(len(points), np.inf, points.dtype), self._desk.left
            outputs = yield to_box(points[wanted], settings)
            values[wanted] = self._desk.values_of(outputs)
            proposal = proposal.tell(points, values)
            self._ledger = self._ledger.with_cost(arm, np.int32(min(len(outputs), left - self._desk.left)))
        if arm == Arm.EVOLUTION:
            self._ledger = self._ledger._replace(evolution=proposal)
        start, lowest = proposal.start, self._desk.best
        if lowest.value < self._ledger.best.value and arm == Arm.EVOLUTION:
            return Start(to_cube(lowest.x, settings), start.size, start.is_due)
        return start

    def _descend(self, arm: Arm, x: Any, size: Any) -> Task:
        desk, left = self._desk, self._desk.left
        if self._grid is None:
            # An opening's long steps see past ripples, but cost more. So every other restart has one.
            starts = self._ledger.descents.num_starts
            opens = desk.spending.may_open and arm == Arm.RESTART and int(starts) % 2 == 0
            pace = cutting.Pace.begin(x)

            def is_over(state: State) -> Any:
                nonlocal pace
                pace = pace.after(state)
                return self._is_spent or self._ledger.is_over(state, pace, arm, self._settings)

            state = yield from local_run(local_solver(desk.solver, x, size, None), x, is_over, opens)
            desk.keep(state)
            desk.repeats = desk.spending.may_repeat and not desk.kept.search.is_random and not state.search.is_random
            cost = min(state.num_evals, left - desk.left)
        else:
            state = yield from self._grid.descend(x, size / 2, lambda: self._is_spent, lambda: self._ledger.rival)
            cost = left - desk.left
        self._ledger = self._ledger.with_cost(arm, np.int32(cost)).with_end(arm, Finish.of(state), self._settings)
        desk.descents = self._ledger.descents
