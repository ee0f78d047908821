"""A batch that is called outside any transformation: a thread on each core, in spells that Ctrl-C can come between."""

import contextlib
import dataclasses
import functools
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.platform import as_compiled, written_for
from qnvar_jax._core.rounds import by_platform
from qnvar_jax._core.state import Outcome
from qnvar_jax._loops.jobs import Bar, Jobs
from qnvar_jax._loops.queue import Pool, advance, cut_short

LEAST_STARTS = 8  # For each thread.
MOST_STARTS = 4096  # In a block, whose results each spell copies...
MOST_ELEMENTS = 2**21  # ...and in all its Hessians and residuals.
SPELL_SECONDS = 0.1
_NOT_FOR_THREADS = frozenset(["pure_callback", "io_callback", "debug_callback", "debug_print", "ffi_call", "fft"])


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Compiled:
    """Holds the program of a spell. JAX's settings belong to a thread, so the caller compiles it for all."""

    spell: jax.stages.Compiled | None = None


def drain_on_threads(jobs: Jobs, bar: Bar | None) -> Outcome:
    """Solve every start, a block at a time on each thread. After Ctrl-C, return what there is."""
    count, cores = len(jobs.starts), usable_cores(jobs)
    elements = jobs.solver.layout.size**2 + jobs.solver.num_outputs
    most = max(jobs.block_size or LEAST_STARTS, min(MOST_STARTS, MOST_ELEMENTS // elements))
    most = most if jax.default_backend() == "cpu" else count
    length = math.ceil(count / (cores * math.ceil(count / (cores * most))))
    offsets, waiting = np.arange(length, dtype=np.int32), iter(range(0, count, length))
    compiled, on_device, empty = _prepare(jobs, length)
    if compiled.spell is None:
        compiled.spell = _spell.lower(on_device, offsets, empty, np.int32(1)).compile()
    spell, should_stop = compiled.spell, threading.Event()
    blocks: dict[int, Outcome] = {}

    @as_compiled()
    def work() -> None:
        effort = 1
        for first in waiting:
            pool, finished = empty, 0
            while finished < min(length, count - first):
                if should_stop.is_set():
                    return
                began = time.perf_counter()
                pool = spell(on_device, first + offsets, pool, np.int32(effort))
                before, finished = finished, int(pool.finished)
                effort = round(min(1 + effort * min(SPELL_SECONDS / (time.perf_counter() - began), 32), MOST_STARTS))
                blocks[first] = pool.outcomes
                if bar is not None and not should_stop.is_set():
                    bar.advance(finished - before)

    _run_until_interrupted(work, cores, should_stop)
    if bar is not None:
        bar.close()
    return jax.device_put(cut_short(jobs, np.arange(count), _join(blocks, empty.outcomes, count)))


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


def _join(blocks: dict[int, Outcome], blank: Outcome, count: int) -> Outcome:
    """Move the blocks, each under the index of its first row, into NumPy arrays. A missing one is ``blank``."""
    joined = jax.tree.map(lambda rows: np.empty((count, *rows.shape[1:]), rows.dtype), blank)
    for first in range(0, count, length := len(blank.result.status)):
        for rows, new in zip(jax.tree.leaves(joined), jax.tree.leaves(blocks.pop(first, blank)), strict=True):
            rows[first : first + length] = np.asarray(new)[: count - first]
    return joined


def usable_cores(jobs: Jobs) -> int:
    """Return how many threads share the starts. Code outside XLA may not be safe on several."""
    if jax.default_backend() != "cpu" or jobs.objective.program.primitives & _NOT_FOR_THREADS:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, len(jobs.starts) // LEAST_STARTS))


@functools.partial(jax.jit, static_argnums=1)
def _prepare(jobs: Jobs, length: int) -> tuple[_Compiled, Jobs, Pool]:
    """Put the jobs and an empty pool on the device. The holder is static, so ``jit`` caches it."""
    with written_for(jax.default_backend() == "cpu", jobs.solver.branchless, is_whole=True):
        return _Compiled(), jobs, Pool.empty(jobs, length, is_watched=True)


@jax.jit
def _spell(jobs: Jobs, queue: Array, pool: Pool, effort: Array) -> Pool:
    return by_platform(jobs.solver, advance, lambda _, __, pool, ___: pool, jobs.objective)(jobs, queue, pool, effort)
