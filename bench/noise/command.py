"""``python -m bench noise``: the gap that is left, whether the error bars hold, and calls that fail at random."""

import functools

import numpy as np

import qnvar_jax as qnvar
from bench import report
from bench.noise import solvers
from bench.noise.simulations import HELD_OUT, SIMULATIONS, minimum

BUDGETS = (20, 60, 200)  # In units of n + 1.
SEEDS = 3
PEERS_BUDGETS = {"Py-BOBYQA": 1300, "PyBADS": 130}  # The most evaluations that a slow peer is run for.


def _names(is_quick: bool) -> list[str]:
    return list(SIMULATIONS)[: 1 if is_quick else None]


def _budgets(name: str) -> list[int]:
    return [budget * (SIMULATIONS[name].centre.size + 1) for budget in BUDGETS]


def _gaps(solver: str, name: str) -> np.ndarray:
    """Return the share of the starting gap that is left at each budget, or NaN where the solver is too slow."""
    simulation, logs = SIMULATIONS[name], []
    budgets = [budget for budget in _budgets(name) if budget <= PEERS_BUDGETS.get(solver, np.inf)]
    for seed in range(SEEDS):
        found = solvers.SOLVERS[solver](simulation, seed, budgets)
        first, *gaps = (simulation.mean(x) - minimum(name) for x in (simulation.start(seed), *found))
        logs.append(np.log(np.maximum(gaps, 1e-12) / first))
    return np.pad(np.exp(np.mean(logs, axis=0)), (0, len(BUDGETS) - len(budgets)), constant_values=np.nan)


def gaps_table(is_quick: bool) -> str:
    """Score the true mean at the point that each solver returns."""
    rows, ratios = [], {}
    for name in _names(is_quick):
        gaps = np.array([_gaps(solver, name) for solver in solvers.SOLVERS])
        ratios[name] = gaps[0] / np.nanmin(gaps[1:], axis=0)
        cells = (" / ".join("-" if np.isnan(gap) else f"{100 * gap:.2g}" for gap in column) for column in gaps.T)
        rows.append([name + ", held out" * (name in HELD_OUT), *cells])
    for title, names in (("Ours over the best peer's", ratios), ("The same, held out", ratios.keys() & HELD_OUT)):
        rows += [[title, *map(report.geometric_mean, np.transpose([ratios[name] for name in names]))]] if names else []
    return report.markdown_table(["Simulation, n", *(f"{budget} (n + 1)" for budget in BUDGETS)], rows)


def trust_table(is_quick: bool) -> str:
    """Read each run at the three budgets, and where it ends by itself or after 3,000 evaluations."""
    names = [name for name in _names(is_quick) if SIMULATIONS[name].centre.size <= 6]
    covered, worse, outside, ends = [], [], [], []
    for name in names:
        simulation = SIMULATIONS[name]
        for seed in range(100, 102 if is_quick else 113):
            results = solvers.our_results(simulation, seed, [*_budgets(name), 3000])
            gaps, last = [simulation.mean(each.x) - minimum(name) for each in results], results[-1]
            covered += [abs(each.fun_mean - simulation.mean(each.x)) <= 2 * each.fun_stderr for each in results]
            worse.append(gaps[2] > 3 * gaps[0] + last.noise)
            outside += [gaps[-1] > 0.1 * last.noise] * bool(last.success)
            ends += [last.num_evals] * (simulation.centre.size == 4)
    rows = [
        ["Results whose true mean is within two standard errors", f"{sum(covered)} of {len(covered)}"],
        ["Runs over three times worse at 200 (n + 1) than at 20, beyond the noise", f"{sum(worse)} of {len(worse)}"],
        ["Successes whose gap is over a tenth of the noise", f"{sum(outside)} of {len(outside)}"],
        *([["Median evaluations to the end, with 4 variables", f"{np.median(ends):.0f}"]] if ends else []),
    ]
    return report.markdown_table(["Measure", "Count"], rows)


def _flaky(random: np.random.Generator, rate: float, matrix: np.ndarray, x: np.ndarray) -> float:
    return np.nan if random.random() < rate else 1 + np.sum(np.cosh(matrix @ (x - 1)))


def failures_table(is_quick: bool) -> str:
    """Minimise smooth, rotated functions of 2 to 8 variables, of which a share of the calls give NaN."""
    rows, plain = [], None
    for rate in (0, 0.05, 0.2):
        runs = []
        for seed in range(4 if is_quick else 60):
            random, size = np.random.default_rng(seed), 2 + seed % 7
            fun = functools.partial(_flaky, random, rate, np.eye(size) + 0.3 * random.normal(size=(size, size)))
            runs.append(qnvar.minimize_blackbox(fun, random.uniform(-1, 3, size)))
        counts = np.array([run.num_evals for run in runs])
        plain = counts if plain is None else plain
        rows.append(
            [f"{rate:.0%}", f"{sum(run.success for run in runs)} of {len(runs)}", float(counts.sum() / plain.sum())]
        )
    return report.markdown_table(["Calls that fail", "Converged", "Times the evaluations"], rows)


TABLES = {
    "gaps": (f"Percent of the starting gap that is left: {' / '.join(solvers.SOLVERS)}", gaps_table),
    "trust": ("Error bars and stopping", trust_table),
    "failures": ("Calls that fail at random", failures_table),
}


def main(argv: list[str]) -> None:
    """Print the tables."""
    report.print_tables("noise", "Minimise random simulations.", TABLES, ("numpy", "cma", "Py-BOBYQA", "PyBADS"), argv)
