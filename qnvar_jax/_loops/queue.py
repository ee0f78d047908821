"""Working through a queue of starts, with memory that follows the block and not the queue."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._core import rounds
from qnvar_jax._core.report import conclude, report
from qnvar_jax._core.state import Outcome, State, Summary
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.settings import UNLIMITED
from qnvar_jax._loops.jobs import Bar, Jobs
from qnvar_jax._loops.single import fits_one_kernel, run_in_one_kernel
from qnvar_jax._math.arrays import namespace, select, varying_like
from qnvar_jax._math.branching import between_tests, has_shared_branches, running_count

KERNEL_BLOCK = 4096
SHORT_KERNEL_BLOCK = 128  # Where a block may be mostly idle, as the host wants control back.
WATCHED_EFFORT = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """How the starts are run.

    Attributes:
        is_in_turn: Whether they go one after another inside a CPU kernel, or else side by side as lanes of a ``vmap``.
        width: How many at a time.
    """

    is_in_turn: bool
    width: int

    @classmethod
    def of(cls, jobs: Jobs, count: int, *, is_watched: bool) -> "Plan":
        """Keep a CPU's rounds short and its lanes within its cache, and give an accelerator enough to fill it."""
        if jobs.block_size is None and fits_one_kernel(jobs.solver, jobs.objective, jobs.key):
            return cls(True, math.ceil(count / math.ceil(count / (SHORT_KERNEL_BLOCK if is_watched else KERNEL_BLOCK))))
        size = jobs.solver.layout.size
        elements = size * max(min(size, 512), jobs.solver.num_outputs // 4) + jobs.solver.method.extra_elements(size)
        fitting = min(128, 2**10 // size, 2**17 // elements) if has_shared_branches() else min(2**14, 2**24 // elements)
        return cls(False, min(jobs.block_size or max(1, fitting), count))


class Pool(NamedTuple):
    """The work on a queue so far, which can be taken up again.

    Attributes:
        plan: How it is done.
        outcomes: A row for each place in the queue. That of an unfinished run holds its best point.
        taken: The places that have been begun.
        finished: How many runs have ended.
        lanes: The state of each lane and its place, or None if the starts go in turn.
    """

    plan: Plan
    outcomes: Outcome
    taken: Array
    finished: Array
    lanes: tuple[State, Array] | None

    @classmethod
    def empty(cls, jobs: Jobs, count: int, *, is_watched: bool) -> "Pool":
        """Return the pool for a queue of this length. A state of zeros is not running, so each lane is free."""
        plan, lanes = Plan.of(jobs, count, is_watched=is_watched), None
        if not plan.is_in_turn:
            state = jax.eval_shape(functools.partial(rounds.first_in_lane, jobs.solver), jobs.starts[0])
            states = jax.tree.map(lambda leaf: jnp.zeros((plan.width, *leaf.shape), leaf.dtype), state)
            lanes = states, jnp.full(plan.width, count, jnp.int32)
        return varying_like(
            cls(plan=plan, outcomes=jobs.blank_outcomes(count), taken=jnp.int32(0), finished=jnp.int32(0), lanes=lanes),
            jobs.starts,
        )

    def with_rows(self, rows: Array, outcomes: Outcome) -> "Pool":
        """Write outcomes, but for those whose row is past the end."""
        written = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), self.outcomes, outcomes)
        return self._replace(outcomes=written)


def drain(jobs: Jobs, queue: Array) -> Outcome:
    """Solve the starts that ``queue`` lists. An index past the last start is padding, which comes last."""
    plan = Plan.of(jobs, queue.size, is_watched=False)
    if jobs.bar is not None:
        return _drain_watched(jobs, queue, jobs.bar)
    if plan.width < queue.size:
        return advance(jobs, queue, Pool.empty(jobs, queue.size, is_watched=False), UNLIMITED).outcomes
    is_live = queue < len(jobs.starts)
    if plan.is_in_turn:
        return _run_in_turn(jobs, queue, is_live)
    states, _ = _run_lanes(jobs, queue, _begin(jobs, queue, is_live), 0, UNLIMITED)
    return jax.vmap(conclude, (None, 0))(jobs.solver, states)


def advance(jobs: Jobs, queue: Array, pool: Pool, effort: Array | int) -> Pool:
    """Work until all is done, or for this many starts if they go in turn, or this many rounds of the lanes."""
    count = _count(jobs, queue)

    def goes_on(carry: tuple[Pool, Array]) -> Array:
        return (carry[0].finished < count) & (carry[1] > 0)

    def serve(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        return (_serve_block if pool.plan.is_in_turn else _serve_lanes)(jobs, queue, count, *carry)

    return jax.lax.while_loop(goes_on, serve, (pool, varying_like(jnp.int32(effort), pool)))[0]


def cut_short(jobs: Jobs, queue: Any, outcomes: Outcome) -> Outcome:
    """Stop every unfinished run. One that was never begun gets its start, and no value."""
    xp, result, box = namespace(outcomes), outcomes.result, jobs.solver.settings.box
    is_running = result.status == int(Status.RUNNING)
    if xp is np and not is_running.any():
        return outcomes
    is_blank = is_running & (result.num_evals == 0)
    starts = xp.take(xp.asarray(jobs.starts), queue, 0, mode="clip")
    starts = starts if box is None else xp.clip(starts, *(xp.asarray(side)[None] for side in box))
    x = xp.where(is_blank[:, None], starts, jobs.solver.layout.flatten(result.x, batch_dims=1))
    stopped = dataclasses.replace(
        result,
        x=jobs.solver.layout.unflatten(x),
        fun=xp.where(is_blank, np.nan, result.fun),
        fun_mean=xp.where(is_blank, np.nan, result.fun_mean),
        status=xp.where(is_running, int(Status.STOPPED), result.status),
    )
    return outcomes._replace(result=stopped)


def _count(jobs: Jobs, queue: Array) -> Array:
    return jnp.sum(queue < len(jobs.starts), dtype=jnp.int32)


def _drain_watched(jobs: Jobs, queue: Array, bar: Bar) -> Outcome:
    def work(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool = advance(jobs, queue, carry[0], WATCHED_EFFORT)
        is_interrupted = bar.watch(pool.finished - carry[0].finished) != interruptions
        return pool, ~is_interrupted & (pool.finished < _count(jobs, queue))

    interruptions = bar.watch(0 * queue[0])
    start = Pool.empty(jobs, queue.size, is_watched=True), varying_like(interruptions >= 0, jobs.starts)
    return cut_short(jobs, queue, jax.lax.while_loop(lambda carry: carry[1], work, start)[0].outcomes)


def _serve_block(jobs: Jobs, queue: Array, count: Array, pool: Pool, effort: Array) -> tuple[Pool, Array]:
    """Make the next few runs in turn."""
    number = jnp.minimum(jnp.minimum(count - pool.taken, effort), pool.plan.width)
    places = pool.taken + jnp.arange(pool.plan.width, dtype=jnp.int32)
    is_live = places < pool.taken + number
    outcomes = _run_in_turn(jobs, jnp.take(queue, places, mode="clip"), is_live)
    pool = pool.with_rows(jnp.where(is_live, places, queue.size), outcomes)
    return pool._replace(taken=pool.taken + number, finished=pool.finished + number), effort - number


def _run_in_turn(jobs: Jobs, indices: Array, is_live: Array) -> Outcome:
    def run(index: Array, is_live: Array) -> Summary:  # A run from NaN ends before it begins.
        x0 = jnp.where(is_live, jobs.start_of(index), jnp.nan)
        return run_in_one_kernel(jobs.solver, jobs.objective_of(index), x0)

    return jax.vmap(report, (None, 0))(jobs.solver, jax.vmap(run)(indices, is_live))


def _serve_lanes(jobs: Jobs, queue: Array, count: Array, pool: Pool, effort: Array) -> tuple[Pool, Array]:
    """Give each free lane the next place, run until a quarter are free again, and write the outcome of each so far."""
    assert pool.lanes is not None
    states, places = pool.lanes
    is_free = ~states.is_running
    places = jnp.where(is_free, pool.taken + running_count(is_free) - 1, places)
    taken = jnp.minimum(pool.taken + jnp.sum(is_free, dtype=jnp.int32), count)
    indices, is_live = jnp.take(queue, places, mode="clip"), places < count
    states = jax.vmap(select)(is_free, _begin(jobs, indices, is_live), states)
    least = jnp.where(taken < count, 3 * pool.plan.width // 4, 0).astype(jnp.int32)
    states, effort = _run_lanes(jobs, indices, states, least, effort)
    pool = pool.with_rows(jnp.where(is_live, places, queue.size), jax.vmap(conclude, (None, 0))(jobs.solver, states))
    finished = taken - jnp.sum(states.is_running, dtype=jnp.int32)
    return pool._replace(taken=taken, finished=finished, lanes=(states, places)), effort


def _begin(jobs: Jobs, indices: Array, is_live: Array) -> State:
    states = jax.vmap(lambda index: rounds.first_in_lane(jobs.solver, jobs.start_of(index)))(indices)
    return jobs.solver.stop(states, ~is_live)


def _run_lanes(jobs: Jobs, indices: Array, states: State, least: Any, effort: Any) -> tuple[State, Array]:
    """Run while more than ``least`` lanes do, for ``effort`` rounds at most. Also return the effort left."""
    axes = dataclasses.replace(jobs.objective, leaves=[None if axis is None else 0 for axis in jobs.axes])
    objectives, keys = jax.vmap(jobs.objective_of, out_axes=axes)(indices), jax.vmap(jobs.key_of)(indices)

    def run_round(states: State) -> State:
        return jax.vmap(rounds.advance, (None, 0, axes, 0))(jobs.solver, states, objectives, keys)

    def run_some(carry: tuple[State, Array]) -> tuple[State, Array]:
        states, count = between_tests(run_round, carry[0])
        return states, carry[1] - count

    def goes_on(carry: tuple[State, Array]) -> Array:
        return (jnp.sum(carry[0].is_running, dtype=jnp.int32) > least) & (carry[1] > 0)

    return jax.lax.while_loop(goes_on, run_some, (states, varying_like(jnp.int32(effort), states)))
