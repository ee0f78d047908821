"""The convergence test of More and Wild."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bench.profiles.runs import MAX_BUDGET, Run
from bench.sets import Problem

TOLERANCES = (1e-1, 1e-3, 1e-5, 1e-7)
BUDGETS = (3, 5, 10, 25, 100, MAX_BUDGET)  # In units of n + 1 evaluations.


@dataclass(frozen=True)
class Comparison:
    """The runs of several solvers on the same problems, each list in the order of ``problems``."""

    problems: Sequence[Problem]
    runs: Mapping[str, Sequence[Run]]

    def reference(self, index: int) -> float:
        """The value f_L of a problem: the lowest that any solver found, or the known minimum if that is lower."""
        problem = self.problems[index]
        known = problem.value(problem.x0) if problem.minimum is None else problem.minimum
        return min(known, *(runs[index].lowest for runs in self.runs.values()))

    def costs(self, solver: str) -> np.ndarray:
        """Evaluations, in units of n + 1, to reach f <= f_L + tau (f(x0) - f_L).

        Returns:
            A row for each problem and a column for each tolerance tau, with infinity where the test is never met.
        """
        costs = np.empty((len(self.problems), len(TOLERANCES)))
        for index, (problem, run) in enumerate(zip(self.problems, self.runs[solver], strict=True)):
            lowest = self.reference(index)
            gap = problem.value(problem.x0) - lowest
            costs[index] = [run.evals_to_reach(lowest + tau * gap) / (problem.x0.size + 1) for tau in TOLERANCES]
        return costs

    def solved(self, solver: str, budget: float) -> int:
        """Problems solved within ``budget`` (n + 1) evaluations, summed over the tolerances."""
        return int((self.costs(solver) <= budget).sum())

    def subset(self, held_out: bool) -> "Comparison":
        """Only the problems that are held out, or only the others."""
        return self._where(lambda problem: problem.held_out == held_out)

    def without_bounds(self) -> "Comparison":
        """Only the problems without bounds, which more peers take."""
        return self._where(lambda problem: problem.bounds is None)

    def _where(self, is_kept: Callable[[Problem], bool]) -> "Comparison":
        kept = [index for index, problem in enumerate(self.problems) if is_kept(problem)]
        runs = {solver: [runs[index] for index in kept] for solver, runs in self.runs.items()}
        return Comparison([self.problems[index] for index in kept], runs)
