"""Sharing a queue of starts among devices, or among the cores of a CPU."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, PartitionSpec

BLOCKS_PER_CORE = 2  # So that a core with slow starts does not keep the others waiting long.
MIN_WIDTH = 8
MAX_WIDTH = 1024

_to_device = jax.jit(lambda tree: tree)  # Much quicker than device_put on many small leaves.


def over_mesh(drain: Callable[[Any, Array], Any], shared: Any, count: int, mesh: Mesh) -> Any:
    """Give each device a queue of its own for ``drain(shared, queue)``, so that the loop needs no collective."""
    mesh = Mesh(mesh.devices, mesh.axis_names)
    queue = jnp.arange(count + -count % mesh.size, dtype=jnp.int32)
    spread = PartitionSpec(mesh.axis_names)
    drain_each = jax.shard_map(drain, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False)
    return jax.tree.map(lambda rows: rows[:count], drain_each(shared, queue))


def usable_cores() -> int:
    """Return how many cores a call can share its work among. Under a JAX transformation it has no threads, so one."""
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    if get_opaque_trace_state() != untraced or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def over_cores(drain: Any, shared: Any, count: int, cores: int) -> Any:
    """Compile the jitted ``drain(shared, queue)`` for one block, and let a thread on each core take blocks in turn.

    It returns NumPy arrays. ``drain`` must call no batched LAPACK routine: each waits for XLA's pool from inside it, so
    one on every core is a deadlock.
    """
    width = min(max(math.ceil(count / (BLOCKS_PER_CORE * cores)), MIN_WIDTH), MAX_WIDTH)
    offsets = np.arange(width, dtype=np.int32)
    # JAX's settings belong to a thread, so all that depends on them happens in this one.
    shared = _to_device(shared)
    compiled = drain.lower(shared, offsets).compile()
    results = jax.tree.map(lambda block: np.empty((count, *block.shape[1:]), block.dtype), compiled.out_info)

    def drain_block(first: int) -> None:
        block = compiled(shared, first + offsets)
        for rows, new in zip(jax.tree.leaves(results), jax.tree.leaves(block), strict=True):
            rows[first : first + width] = np.asarray(new)[: count - first]

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(drain_block, range(0, count, width)))
    return results
