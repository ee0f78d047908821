"""Run a solver on a problem and record how the lowest true value falls."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal
from zlib import crc32

import numpy as np

from bench.sets.problem import Box, Objective, Problem

MAX_BUDGET = 500  # In units of n + 1 evaluations.

Solver = Callable[[Objective, np.ndarray, Box | None, int, int], object]  # (fun, x0, bounds, budget, seed)
Ending = Literal["finished", "capped", "crashed", "hung"]


@dataclass(frozen=True)
class Run:
    """The progress of one solver on one problem.

    Attributes:
        counts: The evaluations, numbered from 1, that lowered the best true value.
        values: The true values there.
        num_evals: The evaluations made before the run ended.
        ending: Why it ended. A capped run used up its processor time.
    """

    counts: list[int]
    values: list[float]
    num_evals: int
    ending: Ending = "finished"

    @classmethod
    def from_trace(cls, trace: np.ndarray, ending: Ending = "finished") -> "Run":
        """Keep the record lows of a sequence of true values. Values that are not finite never count."""
        lowest = np.minimum.accumulate(np.concatenate([[np.inf], np.where(np.isfinite(trace), trace, np.inf)]))
        steps = np.flatnonzero(lowest[1:] < lowest[:-1])
        return cls((steps + 1).tolist(), trace[steps].tolist(), trace.size, ending)

    @property
    def lowest(self) -> float:
        """The lowest true value found."""
        return self.values[-1] if self.values else np.inf

    def evals_to_reach(self, target: float) -> float:
        """The number of the first evaluation at or below ``target``, or infinity."""
        return next((count for count, value in zip(self.counts, self.values, strict=True) if value <= target), np.inf)


class BudgetSpentError(Exception):
    """A solver asked for an evaluation beyond its budget."""


def budget_of(problem: Problem) -> int:
    """The evaluations that every solver may use."""
    return MAX_BUDGET * (problem.x0.size + 1)


def seed_of(problem: Problem) -> int:
    """The seed for the noise and for the solver, the same for all solvers."""
    return 1 + crc32(problem.name.encode()) % 10_000


def watch(problem: Problem, report: Callable[[float], None]) -> Objective:
    """Make the objective that a solver sees, reporting each true value. A point outside the box earns nothing."""
    rng = np.random.default_rng(seed_of(problem))

    def fun(x: np.ndarray) -> float:
        value = problem.value(x)
        is_inside = problem.bounds is None or ((problem.bounds[0] <= x) & (x <= problem.bounds[1])).all()
        report(value if is_inside else np.inf)
        return problem.observe(value, rng)

    return fun


def record(solver: Solver, problem: Problem, times: int = 1) -> Run:
    """Run a solver in this process, with no time limit and so many times the budget. Its errors propagate."""
    budget = times * budget_of(problem)
    trace: list[float] = []

    def report(value: float) -> None:
        if len(trace) == budget:
            raise BudgetSpentError
        trace.append(value)

    with suppress(BudgetSpentError):
        solver(watch(problem, report), problem.x0.copy(), problem.bounds, budget, seed_of(problem))
    return Run.from_trace(np.array(trace))
