"""Choosing where a batch runs: under the host's eye on a thread for each core, on a mesh, or in one compiled call."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from qnvar_jax._core.rounds import by_platform
from qnvar_jax._core.state import Outcome
from qnvar_jax._loops.jobs import Bar, Jobs
from qnvar_jax._loops.queue import drain
from qnvar_jax._loops.threads import drain_on_threads
from qnvar_jax._math.arrays import is_eager, namespace, varying_like


def solve_all(jobs: Jobs, mesh: Mesh | None, bar: Bar | None) -> Outcome:
    """Solve every start."""
    is_on_one_device = mesh is None and is_eager(jobs) and namespace(jobs) is not jnp
    if is_on_one_device and (bar is not None or jax.default_backend() == "cpu"):
        return drain_on_threads(jobs, bar)
    run = functools.partial(_drain_in_one_call, dataclasses.replace(jobs, bar=bar), mesh)
    return bar.wait_for(run) if bar is not None and is_eager(jobs) else run()


@functools.partial(jax.jit, static_argnames="mesh")
def _drain_in_one_call(jobs: Jobs, mesh: Mesh | None) -> Outcome:
    """On a mesh each device has a queue of its own, so that the loop needs no collective."""
    count = len(jobs.starts)
    if mesh is None:
        return _drain(jobs, varying_like(jnp.arange(count, dtype=jnp.int32), jobs.starts))
    mesh = Mesh(mesh.devices, mesh.axis_names)
    queue, spread = jnp.arange(count + -count % mesh.size, dtype=jnp.int32), PartitionSpec(mesh.axis_names)
    drain_each = jax.shard_map(_drain, mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=spread, check_vma=False)
    return jax.tree.map(lambda rows: rows[:count], drain_each(jax.lax.stop_gradient(jobs), queue))


def _drain(jobs: Jobs, queue: Array) -> Outcome:
    call = by_platform(jobs.solver, drain, lambda jobs, queue: jobs.blank_outcomes(queue.size), jobs.objective)
    return call(jobs, queue)
