"""The paper's figures."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import qnvar_jax as qnvar
from bench.paper.claims import Experiment
from bench.paper.tables import MU_CLAIMS
from qnvar_jax import paper, problems


def draw_problems(path: Path) -> None:
    """Plot the blasting problems' gradients along the first variable, the others being 1, and the capped penalty."""
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    *panels, last = figure.subplots(1, 4)
    line = np.linspace(-3, 3, 1201)
    for axes, problem in zip(panels, (problems.blasting1(), problems.blasting2(), problems.blasting3()), strict=True):
        points = np.column_stack([line, np.ones((line.size, problem.size - 1))])
        norms = np.abs(jax.jit(jax.vmap(jax.grad(problem.fun)))(points)).max(axis=1)
        axes.semilogy(line, np.where(norms > 1, norms, np.nan), linewidth=1)
        axes.set(title=problem.name, xlabel="$x_1$", ylabel=r"$\|\nabla f\|_\infty$")
    for mu in MU_CLAIMS:
        last.plot(line / 15, problems.capped_l1_penalty(line / 15, mu), label=rf"$\mu$ = {mu:g}", linewidth=1)
    last.set(title="Capped $l_1$ penalty", xlabel="$t$")
    last.legend(frameon=False, fontsize="small", loc="lower left", handlelength=1)
    figure.savefig(path, dpi=100)


def draw_profiles(cases: Sequence[problems.SchroedingerProblem], path: Path) -> None:
    """Plot the solutions that the default method finds from IG1 and from its negative."""
    figure = Figure(figsize=(2.75 * len(cases), 2.7), layout="constrained")
    radii = np.linspace(0, 8, 200)
    for axes, problem in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
        found = [qnvar.minimize(problem.fun, sign * problem.starts[0]).x for sign in (1, -1)]
        for x, sign, label in zip(found, (1, -1), ("+u", "-u"), strict=True):
            axes.plot(radii, problem.profile(x, radii), label=f"{label}, error {problem.error(x):.0e}")
            axes.plot(radii[::10], sign * problem.exact(radii[::10]), "k.", markersize=3)
        axes.set(title=f"b = {problem.radius:g}, s = {problem.dimension}", xlabel="r")
        axes.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)


def draw_residuals(results: Sequence[tuple[Experiment, Sequence[paper.Residuals]]], path: Path) -> None:
    """Plot E1 and E2 against the longest step of their window, for the runs from IG3."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for index, (experiment, runs) in enumerate(results):
        style = {"linestyle": "", "marker": ".x"[index // 10], "markersize": 3, "color": f"C{index % 10}"}
        for axes, values, name in zip(panels, runs[-1][:2], ("E1", "E2"), strict=True):
            axes.loglog(
                runs[-1].step_length, np.where(values > 0, values, np.nan), label=experiment.problem.name, **style
            )
            axes.set(title=name, xlabel="Longest step of the window")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=100)
