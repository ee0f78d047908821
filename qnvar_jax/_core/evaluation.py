"""Evaluating a request with a JAX objective."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Request
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.arrays import varying_axes, varying_like
from qnvar_jax._math.branching import has_shared_branches, mapped_axes, running_count

LEAST_CHUNK = 64  # Of points evaluated together, where a few lanes ask for that many.

_value_at = jax.jit(Objective.value)  # So that every use shares one replay of the program.


def evaluate(
    objective: Objective,
    request: Request,
    key: Array | None,
    num_evals: Array,
    chunk_size: int | None,
    may_be_single: bool = False,
) -> Array:
    """Return the output for each wanted row. Evaluation ``i`` of a run gets ``fold_in(key, i)`` if there is a key.

    With ``may_be_single``, a request that wants only its first row is worth a branch of its own.
    """
    keys = keys_for(key, num_evals + running_count(request.wanted) - 1)
    count = request.wanted.size
    if count == 1 or not has_shared_branches():
        return each_row(objective, request.points, keys, chunk_size)

    @jax.custom_batching.custom_vmap
    def values(objective: Objective, request: Request, keys: Array | None) -> Array:
        return (_all_or_first if may_be_single else _all)(objective, request, keys, chunk_size)

    @values.def_vmap
    def values_in_lanes(size: int, in_batched: list[Any], objective: Objective, *rows: Any) -> tuple[Array, bool]:
        axes, *row_axes = mapped_axes(in_batched)
        request, keys = jax.vmap(lambda *rows: rows, tuple(row_axes), axis_size=size)(*rows)
        mapped = (leaf for leaf, axis in zip(objective.leaves, axes.leaves, strict=True) if axis is not None)
        if any(varying_axes(request) - varying_axes(leaf) for leaf in mapped):  # Its rows would change their type.
            return jax.vmap(each_row, (axes, 0, 0, None))(objective, request.points, keys, chunk_size), True
        return _wanted_rows(objective, axes, request, keys, max(size, min(chunk_size or count, LEAST_CHUNK))), True

    return values(objective, request, keys)


def evaluate_alone(objective: Objective, request: Request, goes_singly: bool) -> Array:
    """Return the outputs inside a CPU kernel. Rows that go singly share one copy of the objective."""
    if not goes_singly:
        return _all_or_first(objective, request, None, None)

    def evaluate_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        is_left, values = carry
        row = jnp.argmax(is_left)
        value = _value_at(objective, jax.lax.dynamic_index_in_dim(request.points, row, keepdims=False))
        return is_left & (jnp.arange(is_left.size) != row), jax.lax.dynamic_update_index_in_dim(values, value, row, 0)

    blank = varying_like(
        jnp.zeros((request.wanted.size, *objective.program.shapes.flat), request.points.dtype), request
    )
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), evaluate_next, (request.wanted, blank))[1]


def _all(objective: Objective, request: Request, keys: Array | None, chunk_size: int | None) -> Array:
    return each_row(objective, request.points, keys, chunk_size)


def _all_or_first(objective: Objective, request: Request, keys: Array | None, chunk_size: int | None) -> Array:
    def of_first() -> Array:
        first = each_row(objective, *jax.tree.map(lambda rows: rows[:1], (request.points, keys)))
        return jnp.repeat(first, request.wanted.size, axis=0)

    if request.wanted.size == 1:
        return of_first()
    return jax.lax.cond(jnp.any(request.wanted[1:]), lambda: _all(objective, request, keys, chunk_size), of_first)


def keys_for(key: Array | None, indices: Array) -> Array | None:
    """Return ``fold_in(key, i)`` for each index, if there is a key."""
    return None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, indices)


def each_row(objective: Objective, points: Array, keys: Array | None, chunk_size: int | None = None) -> Array:
    """Return the outputs of every row, from one ``vmap`` for each chunk."""

    def value(row: tuple[Array, Array | None]) -> Array:
        return _value_at(objective, *row)

    if len(points) == 1:
        return value(jax.tree.map(lambda rows: rows[0], (points, keys)))[None]
    if chunk_size is None or chunk_size >= len(points):
        return jax.vmap(value)((points, keys))
    return jax.lax.map(value, (points, keys), batch_size=None if chunk_size == 1 else chunk_size)


def _wanted_rows(objective: Objective, axes: Objective, request: Request, keys: Array | None, chunk: int) -> Array:
    """Line up the rows that any lane wants and evaluate them a chunk at a time, so that few are computed in vain."""
    wanted = request.wanted.reshape(-1)
    ranks = jnp.cumsum(wanted, dtype=jnp.int32)
    room = wanted.size + -wanted.size % chunk
    line = jnp.repeat(jnp.argmax(wanted).astype(jnp.int32)[None], room)  # Padding repeats a point that is wanted.
    line = line.at[jnp.where(wanted, ranks - 1, room)].set(jnp.arange(wanted.size, dtype=jnp.int32), mode="drop")
    rows = jax.tree.map(lambda leaf: leaf.reshape(wanted.size, *leaf.shape[2:]), (request.points, keys))

    def value(row: Array) -> Array:
        lane = row // request.wanted.shape[1]
        leaves = zip(objective.leaves, axes.leaves, strict=True)
        own = Objective([leaf if axis is None else _row(leaf, lane) for leaf, axis in leaves], objective.program)
        return _value_at(own, *jax.tree.map(lambda leaf: _row(leaf, row), rows))

    def evaluate_chunk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, values = carry
        found = jax.vmap(value)(jax.lax.dynamic_slice_in_dim(line, done, chunk))
        return done + chunk, jax.lax.dynamic_update_slice_in_dim(values, found, done, 0)

    start = varying_like(
        (jnp.int32(0), jnp.zeros((room, *objective.program.shapes.flat), request.points.dtype)), request
    )
    _, values = jax.lax.while_loop(lambda carry: carry[0] < ranks[-1], evaluate_chunk, start)
    return jnp.take(values, ranks - 1, 0, mode="clip").reshape(*request.wanted.shape, *objective.program.shapes.flat)


def _row(rows: Array, index: Array) -> Array:
    return jnp.take(rows, index, 0, mode="clip")
