"""Working through a queue of starts, with memory that follows the block and not the queue."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State, Summary
from qnvar_jax._inputs.closure import open_closure, trace_for_replay
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._loops.single import fits_one_kernel, run_in_one_kernel
from qnvar_jax._math.arrays import scalar_like, select

KERNEL_BLOCK = 4096
WATCHED_KERNEL_BLOCK = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jobs:
    """Flat starts, and an objective whose leaves have one entry a start along ``axes``, where those are not None.

    ``count_done``, if any, is called in traced code with the number of runs that have just finished.
    """

    solver: Solver
    objective: Objective
    starts: Array
    key: Array | None
    axes: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})
    block_size: int | None = dataclasses.field(metadata={"static": True})
    count_done: Callable[[Array], None] | None = dataclasses.field(metadata={"static": True})

    def leaves_of(self, index: Array | int) -> list[Any]:
        """Return the objective's leaves for one start."""
        return [
            leaf if axis is None else jnp.take(leaf, index, axis, mode="clip")
            for leaf, axis in zip(self.objective.leaves, self.axes, strict=True)
        ]

    def mark_done(self, indices: Array, is_done: Array) -> None:
        """Report the runs that have just finished, padding aside."""
        if self.count_done is not None:
            self.count_done(jnp.sum(is_done & (indices < len(self.starts))))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What one trace of the objective settles. It holds for all jobs of the same shapes, under the same JAX settings.

    Attributes:
        replay: The traced objective, which stands in for the user's function.
        is_in_turn: Whether the starts run one after another inside a CPU kernel, where none waits or computes in vain.
        compiled: `run_in_turn` for each length of queue that it has been compiled for ahead of a call.
    """

    replay: Callable[..., Array]
    is_in_turn: bool
    compiled: dict[int, jax.stages.Compiled] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, jobs: Jobs) -> "Plan":
        """From traced code, trace the objective and choose the path."""
        first = dataclasses.replace(jobs.objective, leaves=jobs.leaves_of(0))
        replay = trace_for_replay(first, jobs.solver.layout, jobs.starts[0], jobs.key)
        objective = Objective.of(replay, (first.leaves,))
        return cls(replay, jobs.block_size is None and fits_one_kernel(jobs.solver, objective, jobs.key))

    def objective_of(self, jobs: Jobs, index: Array) -> Objective:
        """Return the objective with the arguments of one start."""
        return Objective.of(self.replay, (jobs.leaves_of(index),))


def drain(jobs: Jobs, queue: Array, plan: Plan | None = None) -> Result:
    """Solve the starts that ``queue`` lists. An index past the last start is padding, and repeats that one."""
    plan = plan or Plan.of(jobs)
    if plan.is_in_turn:
        return _run_blocks(jobs, plan, queue, jax.vmap(jobs.solver.report))
    return _drain_in_lanes(jobs, plan, queue, min(jobs.block_size or _default_block_size(jobs.solver), queue.size))


def _default_block_size(solver: Solver) -> int:
    """Keep a CPU's block within its cache, and give an accelerator enough lanes to fill it."""
    elements = solver.layout.size * min(solver.layout.size, 512)
    return max(1, min(128, 2**17 // elements) if jax.default_backend() == "cpu" else min(2**14, 2**24 // elements))


@jax.jit
def run_in_turn(jobs: Jobs, plan: Plan, queue: Array) -> Summary:
    """Make runs that fit one kernel. Unlike `drain` and `report_each`, this calls no library."""
    return _run_blocks(jobs, plan, queue, lambda summaries: summaries)


@jax.jit
def report_each(solver: Solver, summaries: Summary) -> Result:
    """Turn each row of summaries into a result."""

    def report_block(rows: Array) -> Result:
        return jax.vmap(solver.report)(jax.tree.map(lambda leaf: jnp.take(leaf, rows, 0, mode="clip"), summaries))

    count = summaries.status.size
    return _in_blocks(report_block, jnp.arange(count, dtype=jnp.int32), KERNEL_BLOCK, padding=count)


def _run_blocks(jobs: Jobs, plan: Plan, queue: Array, finish: Callable[[Summary], Any]) -> Any:
    """Make the runs in turn, and keep only what ``finish`` makes of each block's summaries."""

    def solve(index: Array) -> Summary:
        x0 = jnp.take(jobs.starts, index, 0, mode="clip")
        objective, _ = open_closure(plan.objective_of(jobs, index), jobs.solver.layout, x0)
        return run_in_one_kernel(jobs.solver, objective, x0)

    def solve_block(indices: Array) -> Any:
        summaries = jax.vmap(solve)(indices)
        jobs.mark_done(indices, summaries.num_evals >= 0)  # Read from the runs, so that the count waits for them.
        return finish(summaries)

    max_width = KERNEL_BLOCK if jobs.count_done is None else WATCHED_KERNEL_BLOCK
    return _in_blocks(solve_block, queue, max_width, padding=len(jobs.starts))


def _in_blocks(function: Callable[[Array], Any], indices: Array, max_width: int, padding: int) -> Any:
    """Apply a function that gives a row for each index. Padding makes the blocks equal, so it compiles once."""
    count = indices.size
    num_blocks = math.ceil(count / max_width)
    if num_blocks == 1:
        return function(indices)
    blocks = jnp.pad(indices, (0, -count % num_blocks), constant_values=padding).reshape(num_blocks, -1)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], jax.lax.map(function, blocks))


def _drain_in_lanes(jobs: Jobs, plan: Plan, queue: Array, width: int) -> Result:
    """Run a block of lanes under ``vmap``. Each holds a place in the queue; one past its end is idle."""
    solver, count = jobs.solver, queue.size

    def start_of(place: Array) -> Array:
        return jnp.take(queue, place, mode="clip")

    def begin(place: Array) -> State:
        return solver.stop(solver.init_flat(jnp.take(jobs.starts, start_of(place), 0, mode="clip")), place >= count)

    def run_round(state: State, place: Array) -> State:
        index = start_of(place)
        key = None if jobs.key is None else jax.random.fold_in(jobs.key, index)
        return solver.run_round(state, plan.objective_of(jobs, index), key)

    def run_and_refill(carry: tuple[State, Array, Array, Result]) -> tuple[State, Array, Array, Result]:
        states, places, waiting, results = carry
        refill_at = jnp.where(waiting < count, 3 * width // 4, 0).astype(jnp.int32)
        states = jax.lax.while_loop(
            lambda states: jnp.sum(states.is_running, dtype=jnp.int32) > refill_at,
            lambda states: jax.vmap(run_round)(states, places),
            states,
        )
        is_done = ~states.is_running
        rows = jnp.where(is_done, places, count)
        jobs.mark_done(start_of(places), rows < count)
        finished = jax.vmap(solver.result)(states)
        results = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), results, finished)
        taken = jnp.cumsum(is_done, dtype=jnp.int32)
        places = jnp.where(is_done, waiting + taken - 1, places)
        return jax.vmap(select)(is_done, jax.vmap(begin)(places), states), places, waiting + taken[-1], results

    places = jnp.arange(width, dtype=jnp.int32)
    row = jax.eval_shape(lambda: solver.result(begin(places[0])))
    results = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)
    carry = (jax.vmap(begin)(places), places, scalar_like(places, width), results)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] < count), run_and_refill, carry)[-1]
