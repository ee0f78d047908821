"""CUTEst's constrained problems: as they are, with a kinked objective, and with noise in it."""

import dataclasses
import functools
import warnings

import numpy as np
from scipy import optimize

from bench.profiles.runs import seed_of
from bench.sets import Problem, cutest

FORMS = ("smooth", "kinked", "noisy")


def load(form: str, names: tuple[str, ...] = cutest.CONSTRAINED) -> list[Problem]:
    """Build the problems in one of the forms."""
    problems = list(map(_smooth, names))
    if form == "noisy":
        return [dataclasses.replace(problem, relative_noise=1e-3) for problem in problems]
    return problems if form == "smooth" else list(map(_kinked, problems))


_smooth = functools.cache(cutest.constrained)


def _kinked(problem: Problem) -> Problem:
    """Add absolute values along n / 2 random directions, whose kinks meet at SLSQP's answer rounded to two digits."""
    answer = np.nan_to_num(polish(problem, problem.x0, None))
    centre = np.array([float(f"{entry:.2g}") for entry in answer.round(4)])
    directions = np.random.default_rng(seed_of(problem)).standard_normal(((centre.size + 1) // 2, centre.size))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * np.maximum(np.abs(centre), 1)
    weight = float(f"{np.fmax(abs(problem.value(answer)), 1):.1g}") / 2
    return dataclasses.replace(
        problem, function=lambda x: problem.function(x) + weight * np.abs(directions @ (x - centre)).sum()
    )


def violation(problem: Problem, x: np.ndarray, values: np.ndarray | None = None) -> float:
    """Return the most by which x breaks a bound or a constraint, whose nonlinear ``values`` may be known."""
    values = problem.nonlinear.rows(x) if values is None else values
    sides = [(problem.linear.rows @ x, *problem.linear[1:]), (values, *problem.nonlinear[1:])]
    sides += [(x, *problem.bounds)] if problem.bounds else []
    worst = np.concatenate([np.maximum(lower - value, value - upper) for value, lower, upper in sides]).max(initial=0)
    return np.inf if np.isnan(worst) else float(worst)


def for_scipy(problem: Problem, function: object) -> dict[str, object]:
    """Return the bounds and the constraints, with equalities apart, as SciPy's solvers prefer."""
    constraints: list[object] = []
    for is_equal in (True, False):
        matrix, lower, upper = problem.linear
        if (rows := (lower == upper) == is_equal).any():
            constraints.append(optimize.LinearConstraint(matrix[rows], lower[rows], upper[rows]))
        _, lower, upper = problem.nonlinear
        if (rows := (lower == upper) == is_equal).any():
            some = functools.partial(lambda rows, x: function(x)[rows], rows)
            constraints.append(optimize.NonlinearConstraint(some, lower[rows], upper[rows]))
    return {"bounds": problem.bounds and optimize.Bounds(*problem.bounds), "constraints": constraints}


def polish(problem: Problem, x: np.ndarray, differences: str | None = "3-point") -> np.ndarray:
    """Return where SLSQP ends from x."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        options, limits = {"ftol": 1e-14, "maxiter": 60}, for_scipy(problem, problem.nonlinear.rows)
        return optimize.minimize(problem.value, x, method="SLSQP", jac=differences, options=options, **limits).x
