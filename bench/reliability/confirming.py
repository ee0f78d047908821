"""How much of a run on a smooth problem is spent on confirming its end."""

from collections.abc import Callable

import numpy as np

import qnvar_jax as qnvar
from bench import report, sets
from bench.reliability.families import draw

LARGEST = 10
SMOOTH_FAMILIES = ("another_basin", "raw_years", "growth_noisy", "logistic", "poisson", "mixed_units", "scaled_values")


def share(fun: Callable[[np.ndarray], float], x0: np.ndarray) -> tuple[float, float]:
    """Return the evaluations / (n + 1) of a run, and the share of them after its last step.

    The problem is padded with fixed variables, so that every size compiles once.
    """
    reach = np.where(np.arange(LARGEST) < x0.size, np.inf, 0)
    padded, box = np.pad(x0, (0, LARGEST - x0.size)), qnvar.Bounds(-reach, reach)
    run = qnvar.minimize_blackbox(lambda x: fun(x[: x0.size]), padded, bounds=box, trace=5000)
    steps = run.trace.num_evals[run.trace.event == qnvar.Event.STEP]
    return run.num_evals / (x0.size + 1), 1 - steps.max(initial=0) / run.num_evals


def table(seeds: int) -> str:
    """Give the median cost and share, and the upper quartile of the share."""
    cases = [draw(name, seed) for name in SMOOTH_FAMILIES for seed in range(seeds)]
    groups = {"Smooth families": [(case.fun, case.x0) for case in cases]}
    if sets.is_available("smooth"):
        groups["More-Wild"] = [(each.value, each.x0) for each in sets.load("smooth") if each.x0.size <= LARGEST]
    rows = []
    for name, problems in groups.items():
        costs, shares = np.array([share(*problem) for problem in problems]).T
        rows.append(
            [name, len(problems), round(np.median(costs)), *(f"{q:.0%}" for q in np.quantile(shares, [0.5, 0.75]))]
        )
    return report.markdown_table(["Problems", "Runs", "Median evals / (n + 1)", "Median share", "Upper quartile"], rows)
