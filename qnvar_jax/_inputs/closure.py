"""Tracing an objective once, so that later uses replay it and do not call the user's function."""

import dataclasses
from collections.abc import Callable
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


def trace_for_replay(objective: Objective, layout: Layout, x: Array, key: Array | None) -> Callable[..., Array]:
    """Trace the objective once. Return ``fun(variables, leaves)``, which takes any leaves shaped like its own."""

    def value(leaves: list[Any], point: Array, key: Array | None) -> Array:
        return dataclasses.replace(objective, leaves=leaves).value(layout, point, key)

    traced = jax.make_jaxpr(value)(objective.leaves, x, key)

    def replay(variables: Any, leaves: list[Any], key: Array | None = None) -> Array:
        inputs = jax.tree.leaves((leaves, layout.flatten(variables), key))
        return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *inputs)[0]

    return replay
