"""Many starts of a small constrained problem, beside SLSQP in a Python loop."""

import time
import warnings

import jax
import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from bench import report, timing

MINIMUM = 17.0140172891


def _objective(x: np.ndarray) -> float:
    """Hock and Schittkowski's problem 71."""
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


_CONSTRAINTS = [
    {"type": "ineq", "fun": lambda x: x[0] * x[1] * x[2] * x[3] - 25},
    {"type": "eq", "fun": lambda x: (x * x).sum() - 40},
]


def rate_table(is_quick: bool) -> str:
    starts = np.random.default_rng(0).uniform(1, 5, (128 if is_quick else 1024, 4))
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        theirs = [
            optimize.minimize(_objective, x0, method="SLSQP", bounds=[(1, 5)] * 4, constraints=_CONSTRAINTS)
            for x0 in starts
        ]
    seconds = time.perf_counter() - began

    def row(name: str, taken: float, compiling: object, success: object, values: object) -> list[object]:
        shares = (f"{np.mean(flags):.0%}" for flags in (success, np.abs(np.subtract(values, MINIMUM)) < 1e-5))
        return [name, seconds / taken, f"{len(starts) / taken:,.0f}", *shares, compiling]

    def solve(starts: jax.Array) -> qnvar.Result:
        return qnvar.multistart(_objective, starts, bounds=(1, 5), constraints=_CONSTRAINTS).runs

    rows = [row("SLSQP", seconds, "-", [each.success for each in theirs], [each.fun for each in theirs])]
    for name, measure in (("multistart", timing.measure_plain_call), ("multistart in jit", timing.measure)):
        runs, taken, compiling, _ = measure(solve, starts)
        rows.append(row(name, taken, compiling, runs.success, runs.fun))
    header = [
        "Solver",
        "Times SLSQP's rate",
        "Starts a second",
        "Success",
        "At the lowest minimum",
        "Seconds to compile",
    ]
    return report.markdown_table(header, rows)
