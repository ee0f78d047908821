"""Our methods, the printed algorithm and the paper's three rivals, behind one signature."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from qnvar_jax import paper
from qnvar_jax.problems import Problem


class Outcome(NamedTuple):
    """Where a run ended, and at what cost. ``seconds`` leaves out compiling."""

    x: np.ndarray
    num_evals: int
    seconds: float
    ending: str


class OutOfTimeError(Exception):
    """A rival has used up its time."""


Solver = Callable[[Problem, np.ndarray], Outcome]


@functools.lru_cache(maxsize=1)
def _compiled_method(problem: Problem, method: Any) -> Any:
    return jax.jit(lambda x0: qnvar.minimize(problem.fun, x0, method=method)).lower(problem.starts[0]).compile()


@functools.lru_cache(maxsize=1)
def _compiled_printed(problem: Problem, model: Any) -> Any:
    run = jax.jit(lambda x0: paper.algorithm1(problem.fun, x0, jax.random.key(0), model=model))
    return run.lower(problem.starts[0]).compile()


@functools.lru_cache(maxsize=1)
def _derivatives(problem: Problem) -> list[Any]:
    functions = (problem.fun, jax.grad(problem.fun), jax.hessian(problem.fun))
    return [jax.jit(function).lower(problem.starts[0]).compile() for function in functions]


def _timed(run: Any, x0: np.ndarray) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(run(x0)), time.perf_counter() - began


def ours(method: Any, problem: Problem, x0: np.ndarray) -> Outcome:
    """Run one of our methods with default options."""
    result, seconds = _timed(_compiled_method(problem, method), x0)
    return Outcome(np.asarray(result.x), int(result.num_evals), seconds, result.status_name)


def printed(model: str, problem: Problem, x0: np.ndarray) -> Outcome:
    """Run Algorithm 1 as printed."""
    run, seconds = _timed(_compiled_printed(problem, model), x0)
    ending = f"{'stopped' if run.has_stopped else 'gave up'} at step {run.num_steps}"
    return Outcome(np.asarray(run.x), int(run.num_evals), seconds, ending)


def rival(method: str, time_limit: float, problem: Problem, x0: np.ndarray) -> Outcome:
    """Run a SciPy method, with exact derivatives if it takes them. Only values of f count as evaluations."""
    fun, gradient, hessian = _derivatives(problem)
    seen: list[tuple[float, np.ndarray]] = []

    def watched(x: np.ndarray) -> float:
        if time.perf_counter() - began > time_limit:
            raise OutOfTimeError
        seen.append((float(fun(x)), x.copy()))
        return seen[-1][0]

    options = {"COBYQA": {"final_tr_radius": 1e-10}, "trust-exact": {"gtol": 1e-10}, "Newton-CG": {"xtol": 1e-12}}
    exact = {"jac": lambda x: np.array(gradient(x)), "hess": lambda x: np.array(hessian(x))}
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = optimize.minimize(
                watched, x0, method=method, options=options[method], **({} if method == "COBYQA" else exact)
            )
        ending = "success" if found.success else "failure"
    except OutOfTimeError:
        ending = "CAPPED"
    except (ValueError, np.linalg.LinAlgError):  # Derivatives that are not finite.
        ending = "crashed"
    best = min(seen, key=lambda entry: np.nan_to_num(entry[0], nan=np.inf), default=(np.nan, x0))[1]
    return Outcome(best, len(seen), time.perf_counter() - began, ending)


def solvers(time_limit: float) -> dict[str, Solver]:
    """Return every solver by name. Each of the paper's models has its best step rule."""
    return {
        "Sweep": functools.partial(ours, qnvar.Sweep()),
        "FullModel": functools.partial(ours, qnvar.FullModel()),
        "SimplifiedModel (BFGS)": functools.partial(ours, qnvar.SimplifiedModel("bfgs")),
        "Printed, simplified": functools.partial(printed, "simplified"),
        "Printed, full": functools.partial(printed, "full"),
        "Trust region": functools.partial(rival, "trust-exact", time_limit),
        "Newton": functools.partial(rival, "Newton-CG", time_limit),
        "COBYQA": functools.partial(rival, "COBYQA", time_limit),
    }
