"""Working through a queue of starts, with memory that follows the block and not the queue."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, State
from qnvar_jax._inputs.closure import open_closure
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._loops.kernel import in_blocks
from qnvar_jax._loops.single import fits_one_kernel, solve_in_one_kernel
from qnvar_jax._math.arrays import scalar_like, select


class Jobs(NamedTuple):
    """Flat starts, and an objective whose leaves have one entry a start along ``axes``, where those are not None.

    ``count_done`` is called, in traced code, with the number of runs that have just finished.
    """

    objective: Objective
    axes: tuple[int | None, ...]
    starts: Array
    key: Array | None
    count_done: Callable[[Array], None]

    def objective_of(self, index: Array) -> Objective:
        """Return the objective with the arguments of one start."""
        leaves = [
            leaf if axis is None else jnp.take(leaf, index, axis, mode="clip")
            for leaf, axis in zip(self.objective.leaves, self.axes, strict=True)
        ]
        return Objective(leaves, self.objective.constants, self.objective.structure)


def drain(solver: Solver, jobs: Jobs, queue: Array, block_size: int | None) -> Result:
    """Solve the starts that ``queue`` lists."""
    if block_size is None and fits_one_kernel(solver, jobs.objective_of(queue[0]), jobs.starts[0], jobs.key):
        return _drain_in_turn(solver, jobs, queue)
    return _drain_in_lanes(solver, jobs, queue, min(block_size or _default_block_size(solver), queue.size))


def _default_block_size(solver: Solver) -> int:
    """Keep a CPU's block within its cache, and give an accelerator enough lanes to fill it."""
    elements = solver.layout.size * min(solver.layout.size, 512)
    return max(1, min(128, 2**17 // elements) if jax.default_backend() == "cpu" else min(2**14, 2**24 // elements))


def _drain_in_turn(solver: Solver, jobs: Jobs, queue: Array) -> Result:
    """Run small problems one after another inside a CPU kernel, where no start waits or computes in vain."""

    def solve(index: Array) -> Result:
        x0 = jobs.starts[index]
        objective, _ = open_closure(jobs.objective_of(index), solver.layout, x0)
        return solve_in_one_kernel(solver, objective, x0)

    def solve_block(indices: Array) -> Result:
        results = jax.vmap(solve)(indices)
        jobs.count_done(jnp.sum(results.num_evals >= 0))  # Counted from the results, so that it waits for them.
        return results

    return in_blocks(solve_block, queue, queue.size)


def _drain_in_lanes(solver: Solver, jobs: Jobs, queue: Array, width: int) -> Result:
    """Run a block of lanes under ``vmap``. Each holds a place in the queue; one past its end is idle."""
    count = queue.size

    def start_of(place: Array) -> Array:
        return queue[jnp.minimum(place, count - 1)]

    def begin(place: Array) -> State:
        return solver.stop(solver.init_flat(jobs.starts[start_of(place)]), place >= count)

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
        jobs.count_done(jnp.sum(rows < count))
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
