"""Small helpers for arrays and pytrees that may be traced."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

Tree = TypeVar("Tree")


def is_traced(tree: Any) -> bool:
    """Return whether any leaf has a value that is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Any) -> ModuleType:
    """Return NumPy for values that the host holds, so that checks can read them and nothing compiles."""
    is_spread = any(
        isinstance(leaf, Array) and (is_traced(leaf) or len(leaf.sharding.device_set) > 1)
        for leaf in jax.tree.leaves(tree)
    )
    return jnp if is_spread else np


def is_finite(array: Array) -> Array:
    """Like ``jnp.isfinite``, but for the very largest number. That makes it one comparison, without a branch."""
    return jnp.abs(array) < jnp.finfo(array.dtype).max


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees, at no cost for the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``change`` if the condition holds.

    Unlike ``lax.cond`` this stays a real branch under ``vmap``, skipped when no lane needs it. A branch also stops
    XLA from copying one long chain of scalar decisions into the kernel of every leaf, which is slow to compile.
    """
    return when_any_lane(condition, lambda old: _own_lanes(condition, change(old), old), state)


def when_any_lane(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Like `when`, but under ``vmap`` one lane's condition changes them all.

    It is a loop, which works in place where ``lax.cond`` copies whatever it leaves alone. From the constant flag XLA
    knows that there is one pass at most, and so hoists no work out of it.
    """
    carry = (_any_lane(condition), state)
    return jax.lax.while_loop(lambda carry: carry[0], lambda old: (jnp.zeros_like(old[0]), change(old[1])), carry)[1]


def _own_lanes(condition: Array, new: Tree, old: Tree) -> Tree:
    """Inside a branch, undo the change in those lanes that took it only for the sake of others."""
    leaves, structure = jax.tree.flatten(new)
    changed = {i: (a, b) for i, (a, b) in enumerate(zip(leaves, jax.tree.leaves(old), strict=True)) if a is not b}
    kept = _first_where_mapped(condition, changed)
    return jax.tree.unflatten(structure, [kept.get(index, leaf) for index, leaf in enumerate(leaves)])


@jax.custom_batching.custom_vmap
def _first_where_mapped(condition: Array, pairs: dict[int, tuple[Array, Array]]) -> dict[int, Array]:
    return {index: new for index, (new, _) in pairs.items()}


@_first_where_mapped.def_vmap
def _first_where_batched(axis_size: int, in_batched: list[Any], condition: Array, pairs: Any) -> tuple[Any, Any]:
    def choose(condition: Array, pairs: dict[int, tuple[Array, Array]]) -> dict[int, Array]:
        return {index: jax.lax.select(condition, *pair) for index, pair in pairs.items()}

    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(in_batched))
    return jax.vmap(choose, axes)(condition, pairs), dict.fromkeys(pairs, True)


@jax.custom_batching.custom_vmap
def _any_lane(condition: Array) -> Array:
    """Return the condition itself, or under ``vmap`` whether it holds in any lane."""
    return condition


@_any_lane.def_vmap
def _any_lane_batched(axis_size: int, in_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _any_lane(jnp.any(condition)), False


def scalar_like(vector: Array, value: Any, dtype: DTypeLike | None = None) -> Array:
    """Return a scalar that is sharded like ``vector``, as a loop's state must be under ``shard_map``."""
    return jnp.full_like(vector[0], value, dtype=dtype)
