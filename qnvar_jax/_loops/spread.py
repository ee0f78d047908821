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


def over_mesh(drain: Callable[[Any, Array], Any], shared: Any, count: int, mesh: Mesh) -> Any:
    """Give each device a queue of its own for ``drain(shared, queue)``, so that the loop needs no collective."""
    mesh = Mesh(mesh.devices, mesh.axis_names)
    queue = jnp.arange(count + -count % mesh.size, dtype=jnp.int32)
    spread = PartitionSpec(mesh.axis_names)
    drain_each = jax.shard_map(drain, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False)
    return jax.tree.map(lambda rows: rows[:count], drain_each(shared, queue))


def usable_cores(count: int) -> int:
    """Return how many cores can share ``count`` starts. Under a JAX transformation there are no threads, so one."""
    if count <= MIN_WIDTH:
        return 1
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()
    if get_opaque_trace_state() != untraced or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_width(count: int, cores: int) -> int:
    """Return how many starts a core takes at a time."""
    return min(max(math.ceil(count / (BLOCKS_PER_CORE * cores)), MIN_WIDTH), MAX_WIDTH)


def over_cores(compiled: jax.stages.Compiled, shared: tuple[Any, ...], count: int, cores: int) -> Any:
    """Let a thread on each core take blocks in turn, for ``compiled(*shared, queue)``. Return NumPy arrays.

    JAX's settings belong to a thread, so the caller compiles for a queue of `block_width` and puts ``shared`` on the
    device. The program must call no batched LAPACK routine: each waits for XLA's pool from inside it, so one on every
    core is a deadlock.
    """
    width = block_width(count, cores)
    offsets = np.arange(width, dtype=np.int32)
    results = jax.tree.map(lambda block: np.empty((count, *block.shape[1:]), block.dtype), compiled.out_info)

    def drain_block(first: int) -> None:
        block = compiled(*shared, first + offsets)
        for rows, new in zip(jax.tree.leaves(results), jax.tree.leaves(block), strict=True):
            rows[first : first + width] = np.asarray(new)[: count - first]

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(drain_block, range(0, count, width)))
    return results
