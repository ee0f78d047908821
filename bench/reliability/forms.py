"""Other forms of a problem, which have the same answer and so must earn the same verdict."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import qnvar_jax as qnvar
from bench.reliability.case import TOLERANCE, Case


class Posed(NamedTuple):
    """The arguments for a solver, and the way back from its answer.

    Attributes:
        restore: Gives the point of the case, and what the form's own terms add to the excess there.
    """

    fun: Callable[[np.ndarray], Any]
    x0: np.ndarray
    options: dict[str, Any]
    restore: Callable[[np.ndarray], tuple[np.ndarray, float]] = lambda x: (x, 0.0)


def plain(case: Case) -> Posed:
    return Posed(case.fun, case.x0, {"bounds": case.bounds and qnvar.Bounds(*case.bounds)})


def idle(case: Case) -> Posed:
    """With a curved constraint that holds at every finite point."""
    options = {"constraints": qnvar.Constraint(upper=1e4), "constraints_like": [0.0]}
    return Posed(lambda x: (case.fun(x), np.arcsinh(x).sum()), case.x0, plain(case).options | options)


def active(case: Case) -> Posed:
    """With one more variable u, and s = u - g(x) for a curved g. f gains |minimum| s (s - 2), and s <= 0 holds it."""
    dtype, weight = case.x0.dtype, abs(case.minimum)
    distance = np.abs(case.x0 - case.minimiser).astype(dtype)
    width = np.maximum(distance, 0.1 * np.abs(case.minimiser).astype(dtype) + (distance == 0))

    def slack(y: np.ndarray) -> np.floating:
        return y[-1] - np.tanh((y[:-1] - case.x0) / width).mean() / 2

    def fun(y: np.ndarray) -> tuple[np.floating, np.floating]:
        with np.errstate(all="ignore"):
            return case.fun(y[:-1]) + weight * slack(y) * (slack(y) - 2), slack(y)

    def restore(y: np.ndarray) -> tuple[np.ndarray, float]:
        s = float(slack(y))
        return y[:-1], s * (s - 2) if s < TOLERANCE[dtype.name] / 10 else np.inf

    bounds = case.bounds and qnvar.Bounds(np.append(case.bounds[0], -np.inf), np.append(case.bounds[1], np.inf))
    options = {"bounds": bounds, "constraints": qnvar.Constraint(upper=0), "constraints_like": [0.0]}
    return Posed(fun, np.append(case.x0, dtype.type(-1)), options, restore)


def other_units(case: Case) -> Posed:
    """With each variable in a unit from 1e-3 to 1e3, and f in one of 1e3. Powers of two keep the problem exact."""
    units = (2.0 ** np.resize([10, -10, 5, -7, 0], case.x0.size)).astype(case.x0.dtype)
    gain = 2.0 ** (10 if abs(case.minimum) < 1 else -10)
    moved = dataclasses.replace(case, bounds=case.bounds and (case.bounds[0] * units, case.bounds[1] * units))
    return Posed(
        lambda y: gain * case.fun(y / units), case.x0 * units, plain(moved).options, lambda y: (y / units, 0.0)
    )


def residuals(case: Case) -> Posed | None:
    """For a fit, with its residuals in view."""
    if case.residuals is None:
        return None
    fun = np.errstate(all="ignore")(case.residuals)
    return Posed(fun, case.x0, {"loss": case.loss, "residuals_like": fun(case.x0)})


FORMS: dict[str, Callable[[Case], Posed | None]] = {
    form.__name__: form for form in (plain, idle, active, other_units, residuals)
}
