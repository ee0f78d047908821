"""The solvers that run on the families, behind one signature."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

import qnvar_jax as qnvar
from bench.reliability.case import Case
from bench.reliability.compiled import minimize_compiled

METHODS = {method.__name__: method for method in (qnvar.Sweep, qnvar.FullModel, qnvar.SimplifiedModel, qnvar.Subspace)}


class Outcome(NamedTuple):
    """Where a run ended, whether it claimed success, and what it cost."""

    x: list[float]
    success: bool
    num_evals: int


def budget_of(case: Case) -> int:
    return 1000 * (case.x0.size + 1)


def _ours(method_name: str, case: Case, minimize: Callable[..., qnvar.Result] = qnvar.minimize_blackbox) -> Outcome:
    result = minimize(case.fun, case.x0, method=METHODS[method_name](), bounds=case.bounds, max_evals=budget_of(case))
    return Outcome(result.x.tolist(), bool(result.success), int(result.num_evals))


def _nelder_mead(case: Case) -> Outcome:
    """SciPy's, with its default tolerances."""
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            lambda x: float(case.fun(x)),
            case.x0.astype(np.float64),
            method="Nelder-Mead",
            bounds=case.bounds and scipy.optimize.Bounds(*case.bounds),
            options={"maxfev": budget_of(case)},
        )
    return Outcome(found.x.astype(case.x0.dtype).tolist(), bool(found.success), found.nfev)


def _cma(case: Case) -> Outcome:
    """CMA-ES without restarts. Its first steps are 0.3 |x0|, or 0.3 where x0 is 0, and may grow without limit."""
    x0 = case.x0.astype(np.float64)
    steps = 0.3 * np.where(x0 == 0, 1, np.abs(x0))
    lower, upper = case.bounds or (-np.inf, np.inf)
    options = {"seed": 1, "tolfacupx": np.inf, "tolupsigma": np.inf, "maxiter": np.inf, "verbose": -9, "verb_log": 0}
    if case.bounds is not None:
        options |= {"bounds": [((side - x0) / steps).tolist() for side in case.bounds], "maxstd": np.inf}
    best, lowest, num_evals = case.x0, case.fun(case.x0), 1
    with warnings.catch_warnings(action="ignore"):
        import cma

        strategy = cma.CMAEvolutionStrategy(np.zeros(x0.size), 1.0, options)
        while not strategy.stop() and num_evals + strategy.popsize <= budget_of(case):
            samples = strategy.ask()
            points = np.clip(x0 + steps * samples, lower, upper).astype(case.x0.dtype)
            values = np.fmin([float(case.fun(point)) for point in points], np.inf)  # NaN ranks last.
            strategy.tell(samples, values.tolist())
            num_evals += len(points)
            if values.min() < lowest:
                best, lowest = points[values.argmin()], values.min()
        success = not {"tolfun", "tolfunhist", "tolflatfitness", "tolx"}.isdisjoint(strategy.stop())
    return Outcome(best.tolist(), success, num_evals)


PEERS: dict[str, Callable[[Case], Outcome]] = {"Nelder-Mead": _nelder_mead, "CMA-ES": _cma}
SOLVERS = {name: functools.partial(_ours, name) for name in METHODS} | PEERS
SOLVERS["Sweep, compiled"] = functools.partial(_ours, "Sweep", minimize=minimize_compiled)
