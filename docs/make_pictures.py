"""Draw the three pictures of method.md, from real runs and from the table of phases."""

import itertools
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import qnvar_jax as qnvar
from qnvar_jax._methods.descent.machine import TABLE

IMAGES = Path(__file__).with_name("images")
GROUPS = {  # A title, its place, and its phases.
    "Start": ((0, 2), "START OPEN RESIZE CALIBRATE"),
    "Iterate": ((1, 2), "ARRANGE AHEAD BEHIND CORRECT AIM LINE MOVE"),
    "Estimate the noise": ((2, 2), "REPEAT CLOSE_UP ESTIMATE_NOISE LEARN_ERROR RESUME CATCH_UP"),
    "Levenberg-Marquardt": ((0, 0.9), "FIT_REPEAT FIT_SWEEP FIT_CHECK FIT_STEP FIT_AIM FIT_END HAND_OVER"),
    "Walk along a ray": ((1.5, 3), "SNAP FOLLOW RAY"),
    "Measure the Hessian": ((2, 0.9), "EXAMINE ASSESS PAIRS WHITEN DECIDE"),
    "Kick and compare": ((1, 0.9), "VERIFY POLL KICK CMA_START CMA_DRAW COMPARE REVIEW"),
    "Success": ((1.3, 0), "CONVERGED"),
    "Other ends": ((0.2, 0), "STALLED UNBOUNDED NONFINITE_START"),
}


def _rounds(fun: Callable[[Any], Any], x0: list[float]) -> tuple[list[np.ndarray], qnvar.Trace]:
    run, rounds = qnvar.AskTell(x0, opening=False, trace=500), []
    while not run.done:
        rounds.append(np.array(run.ask()))
        run.tell(map(fun, rounds[-1]))
    return rounds, run.result.trace


def _contours(fun: Callable[[Any], Any], lower: Any, upper: Any) -> Any:
    axes, grid = Figure(figsize=(7, 4.2), layout="constrained").add_subplot(), np.linspace(lower, upper, 300).T
    heights = fun(np.array(np.meshgrid(*grid)))
    axes.contour(*grid, np.sqrt(heights - heights.min()), 14, colors="0.8", linewidths=0.8)
    axes.set(xlabel="x[0]", ylabel="x[1]", xlim=grid[0, [0, -1]], ylim=grid[1, [0, -1]])
    return axes


def steps() -> Figure:
    def valley(x: Any) -> Any:
        return 1 + (1 - x[0]) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2

    rounds, axes = _rounds(valley, [-1.0, 1.3])[0], _contours(valley, [-1.3, -0.7], [1.4, 1.6])
    bases, lowest = [], rounds[0][0]
    for points in rounds:
        lowest = min([lowest, *points], key=valley) if len(points) == 1 else lowest
        if len(points) == 2 and np.linalg.norm(lowest - 1) > 0.03 and not (bases and np.allclose(lowest, bases[-1])):
            bases.append(lowest)
            for move in points - lowest:
                ends = lowest + np.outer([-0.1, 0.1], move / np.linalg.norm(move))
                axes.plot(*ends.T, color="C1", label="Directions of the probes, which are far shorter")
    axes.plot(*np.transpose([*bases, [1, 1]]), "o-", color="C0", markersize=4, label="Steps")
    axes.plot(1, 1, "*", color="black", markersize=12, label="Minimum")
    entries = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    axes.legend(entries.values(), entries, loc="upper center")
    return axes.figure


def kick() -> Figure:
    def kinked(x: Any) -> Any:
        return 1 + np.abs(x[0] + x[1] - 2) + 3 * np.abs(x[1] - x[0])

    rounds, trace = _rounds(kinked, [0.3, 2.0])
    after = np.concatenate(rounds)[trace.num_evals[trace.event == qnvar.Event.KICK][0] :]
    values, reach = kinked(after.T), 1.5 * np.abs(after[0] - 1).max()
    axes = _contours(kinked, np.full(2, 1 - reach), np.full(2, 1 + reach))
    axes.annotate("", after[0], (1, 1), arrowprops={"arrowstyle": "-|>", "color": "C3", "linewidth": 2})
    axes.plot([], [], color="C3", label="The kick")
    axes.plot(*after[values == np.minimum.accumulate(values)].T, "o-", markersize=4, label="A new descent comes back")
    axes.plot(1, 1, "*", color="black", markersize=12, label="The incumbent, at a kink")
    axes.legend()
    return axes.figure


def phases() -> Figure:
    axes = Figure(figsize=(10, 7), layout="constrained").add_subplot(xlim=(-0.45, 2.45), ylim=(-0.3, 3.3))
    group_of, boxes = {name: title for title, (_, names) in GROUPS.items() for name in names.split()}, {}
    for title, (place, names) in GROUPS.items():
        style = {"boxstyle": "round", "facecolor": {"Iterate": "#d6e6f5", "Success": "#d9f0d3"}.get(title, "0.95")}
        text = rf"$\bf{{{title.replace(' ', '~').replace('-', '{-}')}}}$" + "\n" + textwrap.fill(names, 24)
        boxes[title] = axes.text(*place, text, ha="center", va="center", fontsize=9, bbox=style).get_bbox_patch()
    ways = {(group_of[phase.name], group_of[edge.phase.name]) for phase, node in TABLE.items() for edge in node.edges}
    for first, second in sorted(itertools.filterfalse(lambda pair: pair[0] == pair[1], ways)):
        style = {"arrowstyle": "-|>", "mutation_scale": 14, "connectionstyle": "arc3,rad=0.14"}
        color, ends = "C2" if second == "Success" else "0.55", (GROUPS[first][0], GROUPS[second][0])
        axes.add_patch(FancyArrowPatch(*ends, patchA=boxes[first], patchB=boxes[second], color=color, **style))
    axes.axis("off")
    axes.figure.draw_without_rendering()  # The arrows end at the boxes, whose sizes only a drawing fixes.
    return axes.figure


if __name__ == "__main__":
    for draw in (steps, kick, phases):
        draw().savefig(IMAGES / f"{draw.__name__}.png", dpi=90)
