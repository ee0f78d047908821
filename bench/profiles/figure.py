"""Data profiles, one panel for each set."""

import math
from pathlib import Path

import numpy as np

from bench.profiles.ours import NAME as OURS
from bench.profiles.peers import PEERS
from bench.profiles.runs import MAX_BUDGET
from bench.profiles.scoring import BUDGETS
from bench.profiles.tables import Comparisons, solvers_in

_COLORS = {OURS: "black"} | {name: f"C{index}" for index, name in enumerate(PEERS)}


def draw_profiles(comparisons: Comparisons, path: Path) -> None:
    """Plot the share of problems solved, averaged over the tolerances, against the budget."""
    from matplotlib.figure import Figure

    num_columns = min(3, len(comparisons))
    num_rows = math.ceil(len(comparisons) / num_columns)
    figure = Figure(figsize=(11, 2.7 * num_rows + 1), layout="constrained")
    budgets = np.geomspace(1, MAX_BUDGET, 400)
    lines, has_dashes = {}, False
    for position, (name, comparison) in enumerate(comparisons.items(), start=1):
        axes = figure.add_subplot(num_rows, num_columns, position)
        for solver in comparison.runs:
            shares = (comparison.costs(solver).reshape(-1, 1) <= budgets).mean(axis=0)
            width = 2.4 if solver == OURS else 1.1
            is_partial = solver != OURS and not all(map(PEERS[solver].takes, comparison.problems))
            has_dashes |= is_partial
            style = {"color": _COLORS[solver], "linewidth": width, "linestyle": "--" if is_partial else "-"}
            (line,) = axes.step(budgets, shares, where="post", **style)
            lines.setdefault(solver, line)
        title = f"{name.replace('_', ' ')} ({len(comparison.problems)} problems)"
        axes.set(title=title, xscale="log", xlim=(1, MAX_BUDGET), ylim=(0, 1.02))
        ticks = [1, 5, *BUDGETS]
        axes.set_xticks(ticks, labels=map(str, ticks))
        axes.minorticks_off()
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    solvers = solvers_in(comparisons)
    figure.legend([lines[solver] for solver in solvers], solvers, loc="outside upper center", ncols=5, frameon=False)
    note = ". Dashed: not run on the problems with bounds" if has_dashes else ""
    figure.supxlabel(f"Evaluations / (n + 1){note}")
    figure.supylabel("Share solved")
    figure.savefig(path, dpi=110)
