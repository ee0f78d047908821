"""Working through a queue of starts, with memory that follows the block and not the queue."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, State, Summary
from qnvar_jax._inputs.closure import open_closure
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

    def objective_of(self, index: Array | int) -> Objective:
        """Return the objective with the arguments of one start."""
        leaves = [
            leaf if axis is None else jnp.take(leaf, index, axis, mode="clip")
            for leaf, axis in zip(self.objective.leaves, self.axes, strict=True)
        ]
        return Objective(leaves, self.objective.constants, self.objective.structure)

    def mark_done(self, indices: Array, is_done: Array) -> None:
        """Report the runs that have just finished, padding aside."""
        if self.count_done is not None:
            self.count_done(jnp.sum(is_done & (indices < len(self.starts))))


def drain(jobs: Jobs, queue: Array) -> Result:
    """Solve the starts that ``queue`` lists. An index past the last start is padding, and repeats that one."""
    if fits_in_turn(jobs):
        return report_each(jobs.solver, run_in_turn(jobs, queue))
    return _drain_in_lanes(jobs, queue, min(jobs.block_size or _default_block_size(jobs.solver), queue.size))


def fits_in_turn(jobs: Jobs) -> bool:
    """Return whether the starts run one after another inside a CPU kernel, where none waits or computes in vain."""
    return jobs.block_size is None and _if_it_fits.eval_shape(jobs) is not None


@jax.jit  # Only for its cache of traces: the answer is in the structure of the output.
def _if_it_fits(jobs: Jobs) -> Array | None:
    return jobs.starts if fits_one_kernel(jobs.solver, jobs.objective_of(0), jobs.key) else None


def _default_block_size(solver: Solver) -> int:
    """Keep a CPU's block within its cache, and give an accelerator enough lanes to fill it."""
    elements = solver.layout.size * min(solver.layout.size, 512)
    return max(1, min(128, 2**17 // elements) if jax.default_backend() == "cpu" else min(2**14, 2**24 // elements))


@jax.jit
def run_in_turn(jobs: Jobs, queue: Array) -> Summary:
    """Make runs that fit one kernel. Unlike `report_each`, this calls no library."""

    def solve(index: Array) -> Summary:
        x0 = jnp.take(jobs.starts, index, 0, mode="clip")
        objective, _ = open_closure(jobs.objective_of(index), jobs.solver.layout, x0)
        return run_in_one_kernel(jobs.solver, objective, x0)

    def solve_block(indices: Array) -> Summary:
        results = jax.vmap(solve)(indices)
        jobs.mark_done(indices, results.num_evals >= 0)  # Read from the results, so that the count waits for them.
        return results

    num_blocks = math.ceil(queue.size / (KERNEL_BLOCK if jobs.count_done is None else WATCHED_KERNEL_BLOCK))
    if num_blocks == 1:
        return solve_block(queue)
    blocks = jnp.pad(queue, (0, -queue.size % num_blocks), constant_values=len(jobs.starts)).reshape(num_blocks, -1)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: queue.size], jax.lax.map(solve_block, blocks))


@jax.jit
def report_each(solver: Solver, summaries: Summary) -> Result:
    """Turn each row of summaries into a result."""
    if summaries.status.size <= KERNEL_BLOCK:
        return jax.vmap(solver.report)(summaries)
    return jax.lax.map(solver.report, summaries, batch_size=KERNEL_BLOCK)


def _drain_in_lanes(jobs: Jobs, queue: Array, width: int) -> Result:
    """Run a block of lanes under ``vmap``. Each holds a place in the queue; one past its end is idle."""
    solver, count = jobs.solver, queue.size

    def start_of(place: Array) -> Array:
        return jnp.take(queue, place, mode="clip")

    def begin(place: Array) -> State:
        return solver.stop(solver.init_flat(jnp.take(jobs.starts, start_of(place), 0, mode="clip")), place >= count)

    def run_round(state: State, place: Array) -> State:
        index = start_of(place)
        key = None if jobs.key is None else jax.random.fold_in(jobs.key, index)
        return solver.run_round(state, jobs.objective_of(index), key)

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
