"""The solvers, and a record of how the lowest feasible value falls under each."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from bench.constraints.problems import for_scipy, violation
from bench.profiles.runs import BudgetSpentError, Run, seed_of
from bench.report import output_folder
from bench.sets import Problem

BUDGET = 100  # In units of n + 1 evaluations.
FEASIBLE = 1e-6
STRICTLY_FEASIBLE = 1e-9  # The values to beat come from such points, so that none is lower by breaking a constraint.

Simulate = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Record(NamedTuple):
    """A run, the lowest value at a strictly feasible point, and the point that the solver called a success, if any."""

    run: Run
    lowest: float
    success: list[float] | None


def ours(simulate: Simulate, problem: Problem, budget: int, **options: Any) -> np.ndarray | None:
    """With no option but the constraints and the budget, unless more are given."""
    import qnvar_jax as qnvar

    constraints = [qnvar.LinearConstraint(*problem.linear)] if problem.linear.lower.size else []
    constraints += [qnvar.Constraint(None, *problem.nonlinear[1:])] if problem.nonlinear.lower.size else []
    fun = simulate if problem.nonlinear.lower.size else lambda x: simulate(x)[0]
    bounds = problem.bounds and qnvar.Bounds(*problem.bounds)
    options |= {"bounds": bounds, "constraints": constraints, "max_evals": budget}
    result = qnvar.minimize_blackbox(fun, problem.x0, **options)
    return result.x if result.success else None


def _scipy(method: str, options: Callable[[int], dict[str, Any]]) -> Callable[..., np.ndarray | None]:
    def solve(simulate: Simulate, problem: Problem, budget: int) -> np.ndarray | None:
        known: dict[bytes, tuple[float, np.ndarray]] = {}

        def at(x: np.ndarray) -> tuple[float, np.ndarray]:
            """One point is one evaluation, however many functions are asked there."""
            if (key := x.tobytes()) not in known:
                known[key] = simulate(x.copy())
            return known[key]

        limits = for_scipy(problem, lambda x: at(x)[1])
        with contextlib.suppress(ValueError, ArithmeticError, np.linalg.LinAlgError):
            result = optimize.minimize(lambda x: at(x)[0], problem.x0, method=method, options=options(budget), **limits)
            return result.x if result.success else None
        return None

    return solve


PEERS = {
    "SLSQP": _scipy("SLSQP", lambda budget: {"ftol": 1e-12, "maxiter": budget}),
    "COBYLA": _scipy("COBYLA", lambda budget: {"tol": 1e-8, "maxiter": budget}),
    "COBYQA": _scipy("COBYQA", lambda budget: {"final_tr_radius": 1e-8, "maxfev": budget}),
}


def record(solver: Callable[..., np.ndarray | None], problem: Problem, sweeps: int = BUDGET) -> Record:
    """Run a solver for at most ``sweeps (n + 1)`` evaluations. Only the objective is noisy."""
    generator, budget = np.random.default_rng(seed_of(problem)), sweeps * (problem.x0.size + 1)
    seen, success = [], None

    def simulate(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(seen) == budget:
            raise BudgetSpentError
        value, values = problem.value(x), np.array(problem.nonlinear.rows(x), float)
        seen.append((value, violation(problem, x, values)))
        return problem.observe(value, generator), values

    with contextlib.suppress(BudgetSpentError), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        success = solver(simulate, problem, budget)
    values, violations = np.reshape(seen, (-1, 2)).T
    run, strict = (
        Run.from_trace(np.where(violations <= most, values, np.inf)) for most in (FEASIBLE, STRICTLY_FEASIBLE)
    )
    return Record(run, strict.lowest, None if success is None else success.tolist())


def cached(peer: str, form: str, problem: Problem) -> Record:
    """Return a peer's run from the disk, or make it. After a change to a problem or a peer, delete the folder."""
    path = output_folder(f"constraints/{peer}/{form}") / f"{problem.name}.json"
    if not path.exists():
        run, *rest = record(PEERS[peer], problem)
        path.write_text(json.dumps([dataclasses.asdict(run), *rest]))
    run, *rest = json.loads(path.read_text())
    return Record(Run(**run), *rest)
