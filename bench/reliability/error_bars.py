"""The standard errors that ``hess_inv`` gives, against those of the exact Hessian."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

import qnvar_jax as qnvar
from bench import report
from bench.reliability.families import Case, draw
from bench.reliability.solvers import budget_of

LIKELIHOODS = ("logistic", "poisson")
STARTS: dict[str, Callable[[Case], np.ndarray]] = {
    "Far off": lambda case: case.x0,
    "1% off": lambda case: case.minimiser * np.resize([1.01, 0.99], case.x0.size),
    "At the optimum": lambda case: case.minimiser,
}


def worst_error(case: Case, start: np.ndarray) -> float:
    """The largest relative error among the standard errors of one fit. It is infinite if one is missing."""
    result = qnvar.minimize_blackbox(case.fun, start.astype(case.x0.dtype), max_evals=budget_of(case))
    ratios = np.diag(result.hess_inv) / np.diag(np.linalg.inv(case.hessian))
    return float(np.abs(np.sqrt(ratios) - 1).max()) if np.all(ratios >= 0) else np.inf


def table(dtypes: Sequence[str], seeds: int) -> str:
    """The worst error of the default method over the seeds, for each likelihood and each kind of start."""
    rows = []
    for dtype, family_name in itertools.product(dtypes, LIKELIHOODS):
        cases = [draw(family_name, seed, dtype) for seed in range(seeds)]
        errors = [max(worst_error(case, start(case)) for case in cases) for start in STARTS.values()]
        rows.append([dtype, family_name, seeds, *(f"{error:.1%}" for error in errors)])
    return report.markdown_table(["dtype", "Likelihood", "Fits", *STARTS], rows)
