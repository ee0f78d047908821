"""Bringing the arrays that an objective closes over into the open."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.objective import Objective


def open_closure(objective: Objective, layout: Layout, x: Array, key: Array | None = None) -> tuple[Objective, Any]:
    """Trace the objective once. Return an equal one whose leaves are all the arrays that it reads, and its jaxpr."""
    traced = jax.make_jaxpr(lambda point, key: objective.value(layout, point, key))(x, key)
    jaxpr = traced.jaxpr

    def replay(variables: Any, *arrays: Array, key: Array | None = None) -> Array:
        return jax.core.eval_jaxpr(jaxpr, arrays, *jax.tree.leaves((layout.flatten(variables), key)))[0]

    return Objective.of(replay, tuple(jnp.asarray(array) for array in traced.consts)), jaxpr
