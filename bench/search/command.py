"""``python -m bench search``. Budgets are in units of n evaluations."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from bench import report, sets
from bench.search import problems, solvers
from bench.search.problems import GAPS, Problem

HELD_OUT = 2  # The first of bbob's even instances. The odd ones guided the tuning.
NOMAD_BUDGET = 100


def counts(chosen: Mapping[str, Callable[..., Any]], cases: Sequence[Problem], budgets: Sequence[int]) -> np.ndarray:
    """Return for each solver and budget how many gaps are reached, summed over the problems."""
    total = np.zeros((len(chosen), len(budgets)), int)
    for problem in cases:
        size = problem.lower.size
        most = [size * (NOMAD_BUDGET if solver is solvers.nomad else budgets[-1]) for solver in chosen.values()]
        runs = list(map(functools.partial(_run, problem), chosen.values(), most))
        minimum = problem.minimum if problem.minimum > -np.inf else min(run[-1] for run in runs)
        reached = np.array([[run[: budget * size][-1] for budget in budgets] for run in runs])
        total += np.sum(reached[..., None] <= minimum + GAPS * problem.unit, axis=-1)
    return total


def _run(problem: Problem, solver: Callable[..., Any], budget: int) -> np.ndarray:
    return solvers.run(solver, problem, budget)


def _table(chosen: Mapping[str, Any], groups: Mapping[str, Sequence[Problem]], budgets: Sequence[int]) -> str:
    rows = []
    for title, cases in groups.items():
        cells = (" / ".join(map(str, column)) for column in counts(chosen, cases, budgets).T)
        rows.append([f"{title} ({len(cases) * len(GAPS)})", *cells])
    return f"{' / '.join(chosen)}\n\n" + report.markdown_table(
        ["Set (most)", *(f"{budget} n" for budget in budgets)], rows
    )


def bbob_table(is_quick: bool) -> str:
    groups = {f"n = {size}": problems.bbob([size], HELD_OUT) for size in ([2] if is_quick else [2, 5, 10])}
    return _table(solvers.GLOBAL, groups, (100,) if is_quick else (100, 300, 1000, 3000))


def large_table(is_quick: bool) -> str:
    return _table(solvers.GLOBAL, {"n = 20": problems.bbob([20], HELD_OUT)}, (10,) if is_quick else (100, 300, 1000))


def applied_table(is_quick: bool) -> str:
    cases = list(problems.applied().values())
    return _table(
        solvers.GLOBAL, {"Tuned": cases[::2], "Held out": cases[1::2]}, (100,) if is_quick else (100, 300, 1000, 3000)
    )


def fits_table(is_quick: bool) -> str:
    """Give our search the residuals, and 1,000 n evaluations."""
    groups = {"Our fits": {name: each for name, each in problems.applied().items() if each.residuals}}
    groups |= {"NIST's": problems.nist_boxes()} if sets.is_available("nist") and not is_quick else {}
    rows, solver = [], functools.partial(solvers.ours, uses_residuals=True)
    for title, cases in groups.items():
        runs = {name: solvers.run(solver, each, 1000 * each.lower.size) for name, each in cases.items()}
        missed = [name for name, run in runs.items() if run[-1] > cases[name].minimum + GAPS[-1] * cases[name].unit]
        median = np.median([len(run) / cases[name].lower.size for name, run in runs.items()])
        rows.append([title, f"{len(cases) - len(missed)} of {len(cases)}", round(median), ", ".join(missed)])
    return report.markdown_table(["Fits", "Found", "Median evaluations / n", "Missed"], rows)


def speed_table(is_quick: bool) -> str:
    """Fit a tone to each of 256 noisy data sets. Differential evolution is timed on eight of them."""
    random, times, count = np.random.default_rng(0), problems.TIMES, 16 if is_quick else 256
    box = qnvar.Bounds(np.array([0, 0.1, -np.pi]), np.array([5, 10, np.pi]))

    def tone(xp: Any, t: Any, height: Any, rate: Any, phase: Any) -> Any:
        return height * xp.sin(rate * t + phase)

    truths = random.uniform([1, 1, -3], [4, 9, 3], (count, 3))
    errors = 0.2 * random.normal(size=(count, times.size))
    data, enough = tone(np, times, *truths.T[..., None]) + errors, np.sum(errors**2, axis=1)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        fits = jax.block_until_ready(
            qnvar.curve_fit(functools.partial(tone, jnp), times, data, bounds=box, search="global")
        )
        seconds.append(time.perf_counter() - began)
    began = time.perf_counter()
    theirs = [
        optimize.differential_evolution(
            lambda x, y: np.sum((tone(np, times, *x) - y) ** 2), optimize.Bounds(*box), (y,), rng=0
        ).fun
        for y in data[:8]
    ]
    gain = (time.perf_counter() - began) / 8 * count / seconds[1]
    row = [
        f"{np.sum(fits.fun <= enough)} of {count}",
        f"{np.sum(theirs <= enough[:8])} of 8",
        gain,
        seconds[0] - seconds[1],
    ]
    return report.markdown_table(
        ["Found", "Found by differential evolution", "Times its speed", "Seconds to compile"], [row]
    )


def rotated_table(is_quick: bool) -> str:
    """Make one local run from the middle of the box, and one of differential evolution, each to its own end."""
    outcomes = []
    for problem in map(problems.rotated, range(100, 104 if is_quick else 132)):
        box, is_whole = optimize.Bounds(problem.lower, problem.upper), problem.steps > 0
        ours = qnvar.minimize_blackbox(problem.fun, (box.lb + box.ub) / 2, bounds=box, integer=is_whole)
        peer = optimize.differential_evolution(problem.fun, box, integrality=is_whole, rng=0)
        outcomes.append(
            [
                [fun <= problem.minimum * (1 + 1e-6), count / is_whole.size]
                for fun, count in ((ours.fun, ours.num_evals), (peer.fun, peer.nfev))
            ]
        )
    rows = [
        [name, f"{each[:, 0].sum():.0f} of {len(each)}", round(np.median(each[:, 1]))]
        for name, each in zip(solvers.MIXED, np.swapaxes(outcomes, 0, 1), strict=False)
    ]
    return report.markdown_table(["Solver", "At the true minimum", "Median evaluations / n"], rows)


def mixint_table(is_quick: bool) -> str:
    groups = {f"n = {size}": problems.bbob_mixint([size], HELD_OUT) for size in ([5] if is_quick else [5, 10])}
    return _table(solvers.MIXED, groups, (100,) if is_quick else (100, 1000))


def classics_table(is_quick: bool) -> str:
    rows = []
    for name, problem in problems.classics().items():
        size = problem.lower.size
        runs = (solvers.run(each, problem, size * (100 if is_quick else 1000)) for each in solvers.MIXED.values())
        rows.append([name, *(f"{run[-1]:.6g} ({len(run)})" for run in runs)])
    return report.markdown_table(["Best value (evaluations)", *solvers.MIXED], rows)


TABLES = {
    "bbob": ("bbob's multimodal functions, on held-out instances", bbob_table),
    "large": ("The same with 20 variables", large_table),
    "applied": ("Fits and designs, from their values alone", applied_table),
    "fits": ("Fits, from their residuals", fits_table),
    "speed": ("Many global fits in one call", speed_table),
    "rotated": ("Rotated convex problems, half of whose variables are whole", rotated_table),
    "mixint": (f"bbob-mixint, on held-out instances. NOMAD stops at {NOMAD_BUDGET} n", mixint_table),
    "classics": ("Classic designs", classics_table),
}


def main(argv: list[str]) -> None:
    """Print the tables."""
    packages = ("jax", "scipy", "cma", "coco-experiment", "PyNomadBBO")
    report.print_tables("search", "Search a whole box, or a grid.", TABLES, packages, argv)
