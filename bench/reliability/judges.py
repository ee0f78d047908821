"""Exact minima and minimisers, by methods that share nothing with the solvers under test."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

PLATEAU_GAIN = 1e-6  # A stride that lowers f by less than this share of it is on a plateau.


def linear_fit(design: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Solve a least-squares problem of full rank in long double, by Gram-Schmidt on the augmented matrix."""
    columns = np.column_stack([design, readings]).astype(np.longdouble)
    size = design.shape[1]
    triangle, solution = np.zeros((size, size + 1), np.longdouble), np.zeros(size, np.longdouble)
    for index in range(size):
        unit = columns[:, index] / np.sqrt(columns[:, index] @ columns[:, index])
        triangle[index] = unit @ columns
        columns -= np.outer(unit, triangle[index])
    for index in reversed(range(size)):
        solution[index] = (triangle[index, -1] - triangle[index, :-1] @ solution) / triangle[index, index]
    return solution


def piecewise_linear_fit(design: np.ndarray, readings: np.ndarray, is_minimax: bool) -> np.ndarray:
    """Minimise the sum of the absolute residuals, or the largest of them, by linear programming."""
    rows, size = design.shape
    slack = np.ones((rows, 1)) if is_minimax else np.eye(rows)
    cost = np.concatenate([np.zeros(size), np.ones(slack.shape[1])])
    matrix = np.block([[design, -slack], [-design, -slack]])
    return scipy.optimize.linprog(cost, matrix, np.concatenate([readings, -readings]), bounds=(None, None)).x[:size]


def likelihood_fit(
    design: np.ndarray, counts: np.ndarray, moments: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimate and the Hessian of a canonical linear model, whose ``moments`` are a mean and a variance."""
    design, estimate = design.astype(np.float64), np.zeros(design.shape[1])
    for _ in range(100):
        mean, variance = moments(design @ estimate)
        hessian = design.T @ (variance[:, None] * design)
        step = np.linalg.solve(hessian, design.T @ (counts - mean))
        change = np.abs(design @ step).max()
        if change < 1e-10:
            return estimate, hessian
        estimate += step / max(change, 1)
    raise ArithmeticError("Newton's method found no maximum of the likelihood.")


def walk_downhill(profile: Callable[[float], float], start: float, stride: Callable[[float], float]) -> float:
    """Return the minimiser below ``start`` of a function of one variable, or the point where a plateau begins."""
    here, value = start, profile(start)
    for _ in range(10_000):
        sides = (here - stride(here), here + stride(here))
        new_value, new = min((profile(side), side) for side in sides)
        if not new_value < value * (1 - PLATEAU_GAIN):
            break
        here, value = new, new_value
    # The search is over the shift, because its tolerance is relative to its variable.
    found = scipy.optimize.minimize_scalar(
        lambda shift: profile(here + shift * stride(here)), bounds=(-1, 1), options={"xatol": 1e-10}
    )
    return here + found.x * stride(here) if found.fun < value else here


def projection_error(basis: np.ndarray, readings: np.ndarray) -> float:
    """The least sum of squares that a combination of the columns of ``basis`` leaves."""
    residuals = basis @ np.linalg.lstsq(basis, readings)[0] - readings
    return float(residuals @ residuals)
