"""Evaluating a request with a JAX objective."""

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Request
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.objective import Objective

# Through jit, the trial point and the probes share one trace of the objective.
value_at = jax.jit(Objective.value, static_argnums=1)


def evaluate(
    objective: Objective, layout: Layout, request: Request, key: Array | None, num_evals: Array, chunk_size: int | None
) -> Array:
    """Return a value for each row. Evaluation ``i`` of a run gets ``fold_in(key, i)`` if there is a key."""
    indices = num_evals + jnp.cumsum(request.wanted, dtype=jnp.int32) - 1

    def value(row: tuple[Array, Array]) -> Array:
        point, index = row
        return value_at(objective, layout, point, None if key is None else jax.random.fold_in(key, index))

    if request.wanted.size == 1:
        return value((request.points[0], indices[0]))[None]
    if chunk_size == 1:
        return jax.lax.map(value, (request.points, indices))
    if chunk_size is not None and chunk_size < request.wanted.size:
        return jax.lax.map(value, (request.points, indices), batch_size=chunk_size)
    return jax.vmap(value)((request.points, indices))
