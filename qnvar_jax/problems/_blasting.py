"""The three "derivative blasting" problems, whose gradients are very large.

The paper gives all ones as the minimiser of each, with value 0. That is true of the second alone.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from qnvar_jax.problems._problem import Problem, check_size
from qnvar_jax.problems._smooth import _rosenbrock, rosenbrock

_LAST_WELL = 3925  # Beyond this many fifths from 0, the parabola is steeper than the ripple.


def blasting1() -> Problem:
    """Return problem 1, a stiff relative of the Woods function in five variables, with three local minimisers."""
    minimizer = np.array([[0.999927317591, 0.999855104120, 0.999997226746, 0.999999993649, 0]])
    local_minimizers = np.array(
        [
            [0.999974835, 0.999950158, -0.994360314, 0.999900610, 0],
            [-0.947079275, 0.897987591, 1.000047011, 1.000099842, 0],
            [-0.947132257, 0.898087921, -0.994410662, 1.000000457, 0],
        ]
    )
    local_minima = (3992.74672573077, 3900.88401213557, 7889.83121525197)
    return Problem("Blasting 1", _blasting1, 3.999779644560, minimizer, local_minimizers, local_minima)


def blasting2(size: int = 101) -> Problem:
    """Return problem 2, which is 1000 times `rosenbrock`."""
    base = rosenbrock(size)
    local_minima = tuple(1000 * value for value in base.local_minima)
    return Problem("Blasting 2", _blasting2, 0.0, base.minimizers, base.local_minimizers, local_minima)


def blasting3(size: int = 100) -> Problem:
    """Return problem 3, a ripple on a concave parabola.

    It is unbounded below, so score a result against `nearest_blasting3_minimizer`.
    """
    check_size(size)
    return Problem("Blasting 3", _blasting3, -np.inf, np.empty((0, size)))


def nearest_blasting3_minimizer(x: ArrayLike) -> np.ndarray:
    """Return the local minimiser of `blasting3` nearest to ``x``, in float64.

    Each of its coordinates solves ``sin(5 pi t) = -t / (250 pi)`` close to an odd number of fifths.
    """
    fifths = np.clip(2 * np.floor(2.5 * np.asarray(x, dtype=float)) + 1, -_LAST_WELL, _LAST_WELL)
    minimizer = fifths / 5
    for _ in range(8):  # The map contracts at least 300-fold.
        minimizer = fifths / 5 + np.arcsin(minimizer / (250 * np.pi)) / (5 * np.pi)
    return minimizer


def _blasting1(x: Array) -> Array:
    a, b, c, d, _ = x
    valleys = (1000 * (b - a**2)) ** 2 + 1000 * (1 - a) ** 2 + 90000 * (d - c**2) ** 2 + 1000 * (1 - c) ** 2
    coupling = 10100 * ((b - 1) ** 2 + 1000 * (d - 1) ** 2) + 19800 * (b - 1) * (d - 1)
    return valleys + coupling + jnp.sum(x**2)


def _blasting2(x: Array) -> Array:
    return 1000 * _rosenbrock(x)


def _blasting3(x: Array) -> Array:
    return jnp.sum(1e5 * jnp.cos(5 * jnp.pi * x) - 1e3 * x**2)
