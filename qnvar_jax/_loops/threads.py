"""A batch that is called outside any transformation: a thread on each core, in spells that Ctrl-C can come between."""

import contextlib
import dataclasses
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.platform import as_compiled, written_for
from qnvar_jax._core.rounds import by_platform
from qnvar_jax._core.state import Outcome
from qnvar_jax._loops.jobs import Bar, Jobs
from qnvar_jax._loops.queue import Plan, Pool, advance, cut_short

LEAST_STARTS = 8  # For each thread.
SHORT_BLOCKS = (8, 48)  # Idle lanes are evaluated too, so a thread with no more starts than this has no more lanes.
MOST_STARTS = 2048  # In a block, whose results each spell copies...
MOST_ELEMENTS = 2**21  # ...and in all its Hessians, residuals and data.
SPELL_SECONDS = 0.1
_NOT_FOR_THREADS = frozenset(["pure_callback", "io_callback", "debug_callback", "debug_print", "ffi_call", "fft"])


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Compiled:
    """Holds the program of a spell. JAX's settings belong to a thread, so the caller compiles it for all."""

    spell: jax.stages.Compiled | None = None


def drain_on_threads(jobs: Jobs, bar: Bar | None) -> Outcome:
    """Solve every start, a block at a time on each thread, and return NumPy arrays. After Ctrl-C, return what there is.

    Each block is padded to a length that hardly depends on the number of starts, so that another compiles nothing.
    """
    count, cores, jobs = len(jobs.starts), usable_cores(jobs), _for_slicing(jobs)
    length = _block_length(jobs, math.ceil(count / cores)) if jax.default_backend() == "cpu" else count
    share = math.ceil(count / (cores * math.ceil(count / (cores * length))))
    places, waiting = np.arange(length, dtype=np.int32), iter(range(0, count, share))
    compiled, empty = _prepare(example := jobs.block(0, length))
    if compiled.spell is None:
        compiled.spell = _spell.lower(example, places, empty, np.int32(1)).compile()
    spell, should_stop, has_x64 = compiled.spell, threading.Event(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    blocks: dict[int, Outcome] = {}

    @as_compiled()
    def work() -> None:
        effort = 2  # The first round of a lane may only set it up, and so says nothing of the time that one takes.
        for first in waiting:
            pool, finished, due = empty, 0, min(share, count - first)
            with jax.enable_x64(has_x64):
                block, queue = jax.device_put((jobs.block(first, length), np.where(places < due, places, length)))
            while finished < due:
                if should_stop.is_set():
                    return
                began = time.perf_counter()
                pool = spell(block, queue, pool, np.int32(effort))
                before, finished = finished, int(pool.finished)
                effort = round(min(1 + effort * min(SPELL_SECONDS / (time.perf_counter() - began), 32), MOST_STARTS))
                blocks[first] = pool.outcomes
                if bar is not None and not should_stop.is_set():
                    bar.advance(finished - before)

    _run_until_interrupted(work, cores, should_stop)
    if bar is not None:
        bar.close()
    return cut_short(jobs, np.arange(count), _join(blocks, empty.outcomes, share, count))


def _for_slicing(jobs: Jobs) -> Jobs:
    """Put what the starts share on the device, and what each has of its own on the host."""

    def placed(leaf: Any, axis: int | None) -> Any:
        is_key = isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.device_put(leaf) if axis is None or is_key else np.asarray(leaf)

    objective = dataclasses.replace(jobs.objective, leaves=list(map(placed, jobs.objective.leaves, jobs.axes)))
    return dataclasses.replace(jobs, objective=objective, starts=placed(jobs.starts, 0))


def _block_length(jobs: Jobs, wanted: int) -> int:
    """Return the length of a block, for a thread that has so many starts."""
    leaves = zip(jobs.objective.leaves, jobs.axes, strict=True)
    own_data = sum(leaf.size for leaf, axis in leaves if axis is not None) // len(jobs.starts)
    elements = jobs.solver.layout.size**2 + jobs.solver.num_outputs + own_data
    most = max(jobs.block_size or 1, min(MOST_STARTS, MOST_ELEMENTS // elements))
    with written_for(True, jobs.solver.branchless, is_whole=True):
        is_in_turn = Plan.of(jobs, most, is_watched=True).is_in_turn
    return min([most, *(length for length in SHORT_BLOCKS if length >= wanted and not is_in_turn)])


def _run_until_interrupted(work: Callable[[], None], cores: int, should_stop: threading.Event) -> None:
    """Run the work on each core. A thread that is in a long round when Ctrl-C comes ends by itself after it."""
    threads = ThreadPoolExecutor(cores)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            working = {threads.submit(work) for _ in range(cores)}
            while working:
                done, working = wait(working, SPELL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
    finally:
        should_stop.set()
        threads.shutdown(wait=False)


def _join(blocks: dict[int, Outcome], blank: Outcome, share: int, count: int) -> Outcome:
    """Move the blocks, each under the index of its first row, into NumPy arrays. A missing one is ``blank``."""
    joined = jax.tree.map(lambda rows: np.empty((count, *rows.shape[1:]), rows.dtype), blank)
    for first in range(0, count, share):
        for rows, new in zip(jax.tree.leaves(joined), jax.tree.leaves(blocks.pop(first, blank)), strict=True):
            rows[first : first + share] = np.asarray(new)[: min(share, count - first)]
    return joined


def usable_cores(jobs: Jobs) -> int:
    """Return how many threads share the starts. Code outside XLA may not be safe on several."""
    if jax.default_backend() != "cpu" or jobs.objective.program.primitives & _NOT_FOR_THREADS:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, len(jobs.starts) // LEAST_STARTS))


@jax.jit
def _prepare(jobs: Jobs) -> tuple[_Compiled, Pool]:
    """Make an empty pool for a block. The holder is static, so ``jit`` caches it."""
    with written_for(jax.default_backend() == "cpu", jobs.solver.branchless, is_whole=True):
        return _Compiled(), Pool.empty(jobs, len(jobs.starts), is_watched=True)


@jax.jit
def _spell(jobs: Jobs, queue: Array, pool: Pool, effort: Array) -> Pool:
    return by_platform(jobs.solver, advance, lambda _, __, pool, ___: pool, jobs.objective)(jobs, queue, pool, effort)
