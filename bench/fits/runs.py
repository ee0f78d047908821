"""Solvers that see residuals, and a record of how the lowest true loss falls under each."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

import qnvar_jax as qnvar
from bench.profiles.runs import BudgetSpentError, Run, seed_of
from bench.sets import Problem, cutest, is_available, load

BUDGET = 100  # In units of n + 1 evaluations.
LOSSES = {"squares": lambda residuals: residuals @ residuals, "absolute": lambda residuals: np.abs(residuals).sum()}

Residuals = Callable[[np.ndarray], np.ndarray]


def load_fits(loss: str, with_cutest: bool = True) -> dict[str, list[Problem]]:
    """Return the sets that are available, with this loss as each function."""
    sets = {title: load(name) for title, name in (("More-Wild", "smooth"), ("NIST", "nist")) if is_available(name)}
    if with_cutest and cutest.is_installed():
        sets["CUTEst"] = list(map(cutest.equations, cutest.EQUATIONS))

    def with_loss(problem: Problem) -> Problem:
        minimum = problem.minimum if loss == "squares" or problem.minimum == 0 else None
        return dataclasses.replace(problem, function=lambda x: LOSSES[loss](problem.residuals(x)), minimum=minimum)

    return {title: list(map(with_loss, problems)) for title, problems in sets.items()}


def ours(fun: Residuals, problem: Problem, budget: int, loss: str, is_noisy: bool, **options: Any) -> None:
    """With no option but the loss, unless more are given. It is not told of the noise."""
    bounds = problem.bounds and qnvar.Bounds(*problem.bounds)
    qnvar.minimize_blackbox(fun, problem.x0, loss=loss, bounds=bounds, max_evals=budget, **options)


def summed(fun: Residuals, problem: Problem, budget: int, loss: str, is_noisy: bool) -> None:
    """Ours, when it sees only the loss."""
    bounds = problem.bounds and qnvar.Bounds(*problem.bounds)
    qnvar.minimize_blackbox(lambda x: LOSSES[loss](fun(x)), problem.x0, bounds=bounds, max_evals=budget)


def least_squares(fun: Residuals, problem: Problem, budget: int, loss: str, is_noisy: bool) -> None:
    """SciPy's, with finite differences and the finest tolerances."""
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # It gives up on values that are not finite.
        scipy.optimize.least_squares(fun, problem.x0, bounds=problem.bounds or (-np.inf, np.inf), **tolerances)


def dfo_ls(fun: Residuals, problem: Problem, budget: int, loss: str, is_noisy: bool) -> None:
    """DFO-LS, with a fine last radius, and in its noisy mode if there is noise."""
    import dfols

    options = {"user_params": {"model.abs_tol": 0.0}, "rhoend": 1e-12, "objfun_has_noise": is_noisy}
    if problem.bounds is not None:
        first = 0.1 * max(np.abs(problem.x0).max(), 1)
        options |= {
            "bounds": tuple(np.clip(problem.bounds, -1e20, 1e20)),
            "rhobeg": min(first, np.min(problem.bounds[1] - problem.bounds[0]) / 2.1),
        }
    np.random.seed(seed_of(problem))
    with contextlib.suppress(ValueError, OverflowError, np.linalg.LinAlgError):
        dfols.solve(fun, problem.x0.copy(), maxfun=budget, do_logging=False, **options)


def record(solver: Callable[..., None], problem: Problem, loss: str, noise: float, sweeps: int = BUDGET) -> Run:
    """Run a solver on residuals that are each multiplied by 1 plus this much fresh Gaussian noise."""
    generator, trace = np.random.default_rng(seed_of(problem)), []
    budget = sweeps * (problem.x0.size + 1)

    def fun(x: np.ndarray) -> np.ndarray:
        if len(trace) == budget:
            raise BudgetSpentError
        residuals = np.asarray(problem.residuals(np.asarray(x, float)), float)
        is_inside = problem.bounds is None or np.all((problem.bounds[0] <= x) & (x <= problem.bounds[1]))
        trace.append(LOSSES[loss](residuals) if is_inside else np.inf)
        return residuals * (1 + noise * generator.standard_normal(residuals.size))

    with contextlib.suppress(BudgetSpentError), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        solver(fun, problem, budget, loss, noise > 0)
    return Run.from_trace(np.array(trace))
