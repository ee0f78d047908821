"""The problems solved within each budget, summed over four tolerances."""

from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from bench import report
from bench.fits import runs
from bench.profiles.scoring import Comparison


def _table(solvers: dict[str, Callable], loss: str, noise: float, budgets: tuple[int, ...], is_quick: bool) -> str:
    rows = []
    for title, problems in runs.load_fits(loss).items():
        problems = [problem for problem in problems if problem.x0.size == 2] if is_quick else problems
        recorded = {
            name: [runs.record(solver, problem, loss, noise) for problem in tqdm(problems, desc=name, leave=False)]
            for name, solver in solvers.items()
        }
        parts = {title: Comparison(problems, recorded)}
        if title == "CUTEst":
            parts["CUTEst, held out"] = parts[title].subset(held_out=True)
        for name, part in parts.items():
            costs = [part.costs(solver) for solver in solvers]
            cells = [" / ".join(str(np.sum(cost <= budget)) for cost in costs) for budget in budgets]
            rows.append([f"{name} ({len(part.problems)})", *cells])
    return report.markdown_table([" / ".join(solvers), *(f"{budget} (n + 1)" for budget in budgets)], rows)


def squares_table(is_quick: bool) -> str:
    solvers = {"Ours": runs.ours, "DFO-LS": runs.dfo_ls, "least_squares": runs.least_squares}
    return _table(solvers, "squares", 0, (3, 5, 10, 25, 100), is_quick)


def noise_table(is_quick: bool) -> str:
    return _table({"Ours": runs.ours, "DFO-LS": runs.dfo_ls}, "squares", 1e-3, (3, 5, 10, 25, 100), is_quick)


def absolute_table(is_quick: bool) -> str:
    return _table({"Residuals": runs.ours, "summed": runs.summed}, "absolute", 0, (5, 10, 50, 100), is_quick)
