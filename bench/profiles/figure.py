"""Data profiles, one panel for each set."""

import math
from pathlib import Path

import numpy as np

from bench.profiles.ours import NAME as OURS
from bench.profiles.peers import PEERS
from bench.profiles.runs import MAX_BUDGET
from bench.profiles.scoring import BUDGETS, TOLERANCES, Comparison
from bench.profiles.tables import Comparisons, solvers_in

_COLORS = {OURS: "black"} | {name: f"C{index}" for index, name in enumerate(PEERS)}
_TITLES = {
    "smooth": "More-Wild",
    "nondiff": "More-Wild, absolute values",
    "wild3": "More-Wild, ripple",
    "relative_noise": "More-Wild, 0.1% noise",
    "absolute_noise": "More-Wild, noise of 0.001",
    "rounded": "More-Wild, 6 digits",
    "nonsmooth": "Nonsmooth",
    "rotated": "Nonsmooth, rotated",
    "bounded": "On a box",
    "nist": "NIST fits",
    "cutest": "CUTEst",
    "cutest_moved": "CUTEst, moved by 1000",
    "cutest_rounded": "CUTEst, 6 digits",
    "cutest_noise": "CUTEst, 0.1% noise",
}


def draw_profiles(comparisons: Comparisons, path: Path) -> None:
    """Plot the share of problems solved, averaged over the tolerances, against the budget."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    num_columns = 2 if len(comparisons) <= 4 else 4
    num_rows = math.ceil(len(comparisons) / num_columns)
    figure = Figure(figsize=(max(3.25 * num_columns, 9), 2.5 * num_rows + 1.2), layout="constrained")
    budgets = np.geomspace(1, MAX_BUDGET, 400)
    for position, (name, comparison) in enumerate(comparisons.items(), start=1):
        axes = figure.add_subplot(num_rows, num_columns, position)
        for solver in comparison.runs:
            shares = (comparison.costs(solver).reshape(-1, 1) <= budgets).mean(axis=0)
            style = {"color": _COLORS[solver], "linewidth": 2.4 if solver == OURS else 1.1, "where": "post"}
            is_partial = solver != OURS and not all(map(PEERS[solver].takes, comparison.problems))
            is_whole = budgets <= _first_cut(comparison, solver)
            axes.step(budgets[is_whole], shares[is_whole], linestyle="--" if is_partial else "-", **style)
            axes.step(budgets[~is_whole], shares[~is_whole], linestyle=":", **style)
        title = f"{_TITLES.get(name, name)} ({len(comparison.problems)})"
        axes.set(title=title, xscale="log", xlim=(1, MAX_BUDGET), ylim=(0, 1.02))
        axes.set_xticks([1, *BUDGETS], labels=map(str, [1, *BUDGETS]))
        axes.minorticks_off()
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    solvers = solvers_in(comparisons)
    lines = [Line2D([], [], color=_COLORS[solver], linewidth=2.4 if solver == OURS else 1.1) for solver in solvers]
    figure.legend(lines, solvers, loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel(
        "Evaluations / (n + 1), for n variables\n"
        "Dotted: a time limit had cut off over a tenth of this peer's runs, so it is understated.\n"
        "Dashed: not run on the problems with bounds.",
        fontsize="medium",
    )
    figure.supylabel(
        f"Share solved, mean over tau = {', '.join(f'{each:.0e}' for each in TOLERANCES)}".replace("e-0", "e-"),
        fontsize="medium",
    )
    figure.savefig(path, dpi=100)


def _first_cut(comparison: Comparison, solver: str) -> float:
    """Return the budget by which over a tenth of a solver's runs had been cut off."""
    pairs = zip(comparison.problems, comparison.runs[solver], strict=True)
    ends = sorted(np.inf if run.ending == "finished" else run.num_evals / (each.x0.size + 1) for each, run in pairs)
    return ends[len(ends) // 10]
