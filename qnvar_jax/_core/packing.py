"""A method's state as a few flat arrays.

It has over a hundred leaves, and each costs time to compile and to pass wherever the state crosses from a block of
lanes into a kernel.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Request
from qnvar_jax._core.state import State


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """Stands in for ``State.search`` and ``State.lookout``, with one array for each dtype and the next request."""

    arrays: dict[str, Array]
    num_steps: Array
    request: Request
    structure: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})


def packed(state: State, request: Request) -> State:
    """Pack a state, with what it asks for."""
    leaves, structure = jax.tree.flatten((state.search, state.lookout))
    kinds = tuple((leaf.dtype.name, leaf.shape) for leaf in leaves)
    arrays = {
        name: jnp.concatenate([leaf.reshape(-1) for leaf in leaves if leaf.dtype.name == name]) for name in dict(kinds)
    }
    return state._replace(search=_Packed(arrays, state.num_steps, request, structure, kinds), lookout=None)


def unpacked(state: State) -> State:
    """Undo `packed`, if it was done."""
    if not isinstance(search := state.search, _Packed):
        return state
    used, leaves = dict.fromkeys(search.arrays, 0), []
    for name, shape in search.kinds:
        first, used[name] = used[name], used[name] + math.prod(shape)
        leaves.append(jax.lax.slice_in_dim(search.arrays[name], first, used[name]).reshape(shape))
    search, lookout = search.structure.unflatten(leaves)
    return state._replace(search=search, lookout=lookout)


def is_packed(state: State) -> bool:
    return isinstance(state.search, _Packed)
