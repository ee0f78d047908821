"""Smooth, nonsmooth and curve-fitting problems, for NumPy and JAX alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bench.sets.nonsmooth import SCALABLE

SOLVED_BELOW = 1e-6  # Of the starting gap.
TIMES = np.linspace(0, 4, 40)


class Case(NamedTuple):
    """An objective over an array namespace, the centre of its starts and its minimum."""

    fun: Callable[[Any, Any], Any]
    centre: np.ndarray
    minimum: float = 0

    def starts(self, count: int, dtype: str = "float64") -> np.ndarray:
        """Scatter starts by up to 30% round the centre."""
        return (self.centre * np.random.default_rng(0).uniform(0.7, 1.3, (count, self.centre.size))).astype(dtype)

    def loss(self, x: Any) -> Any:
        """The objective in JAX."""
        return self.fun(x, jnp)

    def target(self, start_value: Any) -> Any:
        """The value at which a start counts as solved."""
        return self.minimum + SOLVED_BELOW * (start_value - self.minimum)


def _rosenbrock(x: Any, xp: Any) -> Any:
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _damped_wave(b: Any, xp: Any) -> Any:
    times = TIMES.astype(b.dtype)
    return b[0] * xp.exp(-b[1] * times) * xp.cos(b[2] * times + b[3]) + b[4]


WAVE = _damped_wave(np.array([2, 0.5, 3, 0.4, 1]), np)
GROWTH = 3 * (1 - np.exp(-0.7 * TIMES))
CASES = {
    "Rosenbrock, 2": Case(_rosenbrock, np.array([-1.2, 1])),
    "Rosenbrock, 10": Case(_rosenbrock, np.full(10, 0.5)),
    "Crescent, 2": Case(SCALABLE["chained_crescent_1"].function, np.array([-1.5, 2])),
    "Chained CB3, 10": Case(SCALABLE["chained_cb3_2"].function, np.full(10, 2.0), 18),
    "Growth fit, 2": Case(lambda b, xp: xp.sum((b[0] * (1 - xp.exp(-b[1] * TIMES)) - GROWTH) ** 2), np.array([2, 1.0])),
    "Wave fit, 5": Case(lambda b, xp: xp.sum((_damped_wave(b, xp) - WAVE) ** 2), np.array([1.5, 1, 2.8, 0.5, 0.8])),
    "Rosenbrock, 50": Case(_rosenbrock, np.full(50, 0.5)),
    "Chained LQ, 30": Case(SCALABLE["chained_lq"].function, np.full(30, -0.5), -29 * 2**0.5),
}
