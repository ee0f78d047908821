"""The problems solved within each budget, and how far each solver's success can be trusted."""

import functools

import numpy as np
from tqdm import tqdm

from bench import report
from bench.constraints import problems, runs
from bench.profiles.scoring import TOLERANCES
from bench.sets import Problem, cutest

BUDGETS = (5, 10, 25, runs.BUDGET)
SOLVED = 1e-5  # The tolerance by which a success is judged.

Records = dict[str, runs.Record]


@functools.cache
def _records(form: str, is_quick: bool) -> dict[Problem, Records]:
    chosen = problems.load(form, cutest.CONSTRAINED[:: 20 if is_quick else 1])
    return {
        problem: {"Ours": runs.record(runs.ours, problem)}
        | {peer: runs.cached(peer, form, problem) for peer in runs.PEERS}
        for problem in tqdm(chosen, desc=form, leave=False)
    }


def target(problem: Problem, records: Records, tolerance: float) -> float:
    """Return the lowest feasible value found, plus a share of its distance from the value at the start."""
    lowest = min(record.lowest for record in records.values())
    lowest = lowest if lowest < np.inf else min(record.run.lowest for record in records.values())
    return lowest + tolerance * np.fmax(abs(problem.value(problem.x0) - lowest), 1e-3 * max(abs(lowest), 1e-3))


def costs(problem: Problem, records: Records, solver: str) -> np.ndarray:
    """Return the evaluations / (n + 1) to reach each tolerance."""
    counts = [records[solver].run.evals_to_reach(target(problem, records, each)) for each in TOLERANCES]
    return np.array(counts) / (problem.x0.size + 1)


def is_wrong(problem: Problem, records: Records, solver: str) -> bool:
    """Return whether a success is infeasible, or SLSQP finds a clearly lower feasible point from it."""
    if (x := records[solver].success) is None:
        return False
    x = np.array(x)
    end, gap = problems.polish(problem, x), target(problem, records, SOLVED) - target(problem, records, 0)
    is_lower = (
        problem.value(end) < problem.value(x) - gap and problems.violation(problem, end) <= runs.STRICTLY_FEASIBLE
    )
    return is_lower or problems.violation(problem, x) > runs.FEASIBLE


def solved_table(is_quick: bool) -> str:
    solvers, rows = ["Ours", *runs.PEERS], []
    for form in problems.FORMS:
        every = _records(form, is_quick)
        for title, part in ((form, every), (f"{form}, held out", {p: r for p, r in every.items() if p.held_out})):
            each = [np.array([costs(*pair, solver) for pair in part.items()]) for solver in solvers]
            cells = [" / ".join(str(np.sum(cost <= budget)) for cost in each) for budget in BUDGETS]
            rows.append([f"{title} ({len(part)})", *cells])
    return report.markdown_table([" / ".join(solvers), *(f"{budget} (n + 1)" for budget in BUDGETS)], rows)


def status_table(is_quick: bool) -> str:
    every, rows = _records("smooth", is_quick), []
    for solver in ["Ours", *runs.PEERS]:
        solved = [
            each[solver] for p, each in every.items() if each[solver].run.lowest <= target(p, each, SOLVED) < np.inf
        ]
        wrong = [problem.name for problem, each in every.items() if is_wrong(problem, each, solver)]
        names = f" ({', '.join(wrong)})" if solver == "Ours" and wrong else ""
        rows.append([solver, len(solved), sum(record.success is not None for record in solved), f"{len(wrong)}{names}"])
    return report.markdown_table(["Solver", "Solved", "Solved and says so", "Wrong successes"], rows)
