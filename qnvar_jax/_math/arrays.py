"""Small helpers for arrays and pytrees that may be traced."""

import warnings
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from qnvar_jax._math.library import is_on_numpy, xp

Tree = TypeVar("Tree")


def _tracer_class() -> type:
    """Return the class of all traced values. JAX is emptying ``jax.core``, so if it has left, find it from a trace."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        if (found := getattr(getattr(jax, "core", None), "Tracer", None)) is not None:
            return found
    kinds: list[type] = []
    jax.eval_shape(lambda value: kinds.extend(type(value).__mro__), 0.0)
    return next(kind for kind in kinds if kind.__name__ == "Tracer")


_Tracer = _tracer_class()


def is_traced(tree: Any) -> bool:
    """Return whether any leaf has a value that is unknown until run time."""
    return any(isinstance(leaf, _Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: Any) -> bool:
    """Return whether a computation on these values would run now. Under ``jit`` not even a constant one does."""
    return not is_traced(tree) and not is_traced(jax.device_put(np.int32(0)))


def namespace(tree: Any) -> ModuleType:
    """Return NumPy for values that the host holds, so that checks can read them and nothing compiles."""
    is_spread = any(
        isinstance(leaf, Array) and (is_traced(leaf) or len(leaf.sharding.device_set) > 1)
        for leaf in jax.tree.leaves(tree)
    )
    return jnp if is_spread else np


def is_finite(array: Array) -> Array:
    """Like ``jnp.isfinite``, but for the very largest number. That makes it one comparison, without a branch."""
    return xp.abs(array) < xp.finfo(array.dtype).max


def on_grid(value: Array, steps: int) -> Array:
    """Round a positive number to one of so many in each octave. With 0 steps, leave it."""
    return xp.exp2(xp.round(steps * xp.log2(value)) / steps) if steps else value


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees by a scalar, at no cost for the leaves that they share."""
    if is_on_numpy():
        return if_true if condition else if_false
    if sum(a is not b for a, b in zip(*map(jax.tree.leaves, (if_true, if_false)), strict=True)) > 3:
        condition = decided(condition)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def decided(condition: Array) -> Array:
    """Return the condition. XLA never computes a root twice, so it will not copy all that led here into each use."""
    return condition if is_on_numpy() or isinstance(condition, bool) else jnp.sqrt(condition.astype(jnp.float32)) > 0


def scalar_like(vector: Array, value: Any, dtype: DTypeLike | None = None) -> Array:
    """Return a scalar that is sharded like ``vector``, as a loop's state must be under ``shard_map``."""
    return xp.full_like(vector[0], value, dtype=dtype)


def is_in_shard_map() -> bool:
    """Return whether the code being traced is for each shard of a ``shard_map``."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset[Any]:
    """Return the axes of an enclosing ``shard_map`` along which any leaf, or type of a leaf, varies."""
    if not is_in_shard_map():
        return frozenset()
    kinds = (leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def varying_like(tree: Tree, other: Any) -> Tree:
    """Under ``shard_map``, mark each leaf as varying wherever ``other`` does."""
    axes = varying_axes(other)

    def vary(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return jax.lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree) if axes else tree


def first_size(x: Array) -> Array:
    """Return the size that each entry of a start suggests: its magnitude, or 1 where that is all but 0."""
    return xp.where(xp.abs(x) > xp.finfo(x.dtype).tiny ** 0.5, xp.abs(x), 1)
