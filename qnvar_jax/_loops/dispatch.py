"""Choosing where a batch runs: on a thread for each core, on a mesh, or in one compiled call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from qnvar_jax._core.result import Result
from qnvar_jax._loops.queue import Jobs, Plan, drain, report_each, run_in_turn
from qnvar_jax._loops.spread import block_width, over_cores, over_mesh, usable_cores


def solve_all(jobs: Jobs, mesh: Mesh | None) -> Result:
    """Solve every start. On each path the user's function is traced once."""
    if mesh is not None:
        return _drain_on_mesh(jobs, mesh)
    cores = usable_cores(len(jobs.starts))
    if cores == 1:
        return _drain_in_one_call(jobs, None)
    plan, on_device = _prepare(jobs)
    return _drain_on_cores(on_device, plan, cores) if plan.is_in_turn else _drain_in_one_call(jobs, plan)


@jax.jit
def _prepare(jobs: Jobs) -> tuple[Plan, Jobs | None]:
    """Return the plan, which ``jit`` caches, and the jobs on the device if threads are to share them."""
    plan = Plan.of(jobs)
    return plan, jobs if plan.is_in_turn else None


def _drain_on_cores(jobs: Jobs, plan: Plan, cores: int) -> Result:
    count = len(jobs.starts)
    width = block_width(count, cores)
    if width not in plan.compiled:
        plan.compiled[width] = run_in_turn.lower(jobs, plan, np.arange(width, dtype=np.int32)).compile()
    # A report calls a library, so it waits for the threads to end.
    return report_each(jobs.solver, over_cores(plan.compiled[width], (jobs, plan), count, cores))


@functools.partial(jax.jit, static_argnames="mesh")
def _drain_on_mesh(jobs: Jobs, mesh: Mesh) -> Result:
    return over_mesh(drain, jobs, len(jobs.starts), mesh)


@jax.jit
def _drain_in_one_call(jobs: Jobs, plan: Plan | None) -> Result:
    return drain(jobs, jnp.arange(len(jobs.starts), dtype=jnp.int32), plan)
