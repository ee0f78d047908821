"""Least squares in a box with about half the bounds active, against SciPy's exact solver."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qnvar_jax as qnvar
from bench import report


def box_least_squares(size: int, seed: int) -> tuple[float, bool, float]:
    """Return the error against ``lsq_linear``, whether the active sets agree, and evaluations / (n + 1)."""
    generator = np.random.default_rng([size, seed])
    matrix = generator.normal(size=(2 * size, size))
    is_outside = np.arange(size) % 2 == 0
    target = matrix @ (generator.uniform(-0.5, 0.5, size) + 2 * is_outside * generator.choice([-1, 1], size))
    exact = scipy.optimize.lsq_linear(matrix, target, bounds=(-1, 1), method="bvls", tol=1e-14)
    result = qnvar.minimize(_squared_residual, np.zeros(size), (matrix, target), bounds=(-1, 1))
    agrees = np.array_equal(result.active_bounds, exact.active_mask)
    return np.abs(result.x - exact.x).max(), agrees, int(result.num_evals) / (size + 1)


def _squared_residual(x: Any, matrix: Any, target: Any) -> Any:
    return jnp.sum((matrix @ x - target) ** 2)


def table(sizes: Sequence[int]) -> str:
    """The worst of ten problems at each size. Needs 64-bit mode."""
    rows = []
    for size in sizes:
        errors, agreements, costs = zip(*(box_least_squares(size, seed) for seed in range(10)), strict=True)
        rows.append([size, f"{max(errors):.0e}", f"{sum(agreements)} of {len(agreements)}", f"{max(costs):.0f}"])
    return report.markdown_table(["n", "Largest error in x", "Same active set", "Most evaluations / (n + 1)"], rows)
