"""What the implicit function theorem yields, and the linear solve that it needs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.platform import ByPlatform
from qnvar_jax._math.products import matmul


class Motion(NamedTuple):
    """How a minimum moves with the data and the bounds, and whether the theorems apply."""

    x_dot: Array
    value_dot: Array
    has_x_dot: Array
    has_value_dot: Array


def solve_definite(system: Array, target: Array) -> Array:
    """Solve with a symmetric positive definite matrix, in any units."""
    unit = jax.lax.rsqrt(jnp.diag(jax.lax.stop_gradient(system)))
    scaled = system * unit[:, None] * unit[None, :]
    inverse = ByPlatform(jnp.linalg.inv, lambda matrix: matrix)(scaled)

    def solve(_: Any, vector: Array) -> Array:
        first = matmul(inverse, vector)
        return first + matmul(inverse, vector - matmul(scaled, first))

    return unit * jax.lax.custom_linear_solve(functools.partial(matmul, scaled), unit * target, solve, symmetric=True)
