"""A batch that is called outside any transformation: a thread on each core, in spells that Ctrl-C can come between."""

import contextlib
import dataclasses
import functools
import os
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.platform import as_compiled, written_for
from qnvar_jax._core.rounds import by_platform
from qnvar_jax._core.state import Outcome
from qnvar_jax._loops import queue
from qnvar_jax._loops.jobs import Bar, Jobs
from qnvar_jax._loops.queue import Pool

LEAST_STARTS = 8  # For each thread.
SPELL_SECONDS = 0.1
_NOT_FOR_THREADS = frozenset(["pure_callback", "io_callback", "debug_callback", "debug_print", "ffi_call", "fft"])


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Compiled:
    """Holds the program of a spell. JAX's settings belong to a thread, so the caller compiles it for all."""

    spell: jax.stages.Compiled | None = None


def drain_on_threads(jobs: Jobs, bar: Bar | None) -> Outcome:
    """Solve every start. After Ctrl-C, return what there is, with the other runs stopped."""
    count, cores = len(jobs.starts), usable_cores(jobs)
    queues = np.arange(count + -count % cores, dtype=np.int32).reshape(-1, cores).T.copy()
    compiled, jobs, pools = _prepare(jobs, *queues.shape)
    if compiled.spell is None:
        compiled.spell = _spell.lower(jobs, queues[0], pools[0], np.int32(1)).compile()
    spell, should_stop = compiled.spell, threading.Event()

    def work(core: int) -> bool:
        """Return whether the queue is done."""
        effort, finished, own = 1, 0, np.count_nonzero(queues[core] < count)
        with as_compiled():
            while finished < own and not should_stop.is_set():
                began = time.perf_counter()
                pools[core] = spell(jobs, queues[core], pools[core], np.int32(effort))
                before, finished = finished, int(pools[core].finished)
                effort = round(min(1 + effort * min(SPELL_SECONDS / (time.perf_counter() - began), 32), 2**30))
                if bar is not None:
                    bar.advance(finished - before)
        return finished == own

    with ThreadPoolExecutor(cores) as threads:
        try:
            working = [threads.submit(work, core) for core in range(cores)]
            with contextlib.suppress(KeyboardInterrupt):
                while (waited := wait(working, SPELL_SECONDS, FIRST_EXCEPTION)).not_done:
                    for future in waited.done:
                        future.result()
        finally:
            should_stop.set()
    if bar is not None:
        bar.close()
    parts = [
        pool.outcomes if future.result() else _cut_short(jobs, own, pool)
        for future, own, pool in zip(working, queues, pools, strict=True)
    ]
    return jax.device_put(jax.tree.map(lambda *rows: _interleave(rows)[:count], *parts))


def usable_cores(jobs: Jobs) -> int:
    """Return how many threads share the starts. Code outside XLA may not be safe on several."""
    if jax.default_backend() != "cpu" or jobs.objective.program.primitives & _NOT_FOR_THREADS:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, len(jobs.starts) // LEAST_STARTS))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _prepare(jobs: Jobs, cores: int, length: int) -> tuple[_Compiled, Jobs, list[Pool]]:
    """Put the jobs and the empty pools on the device. The holder is static, so ``jit`` caches it."""
    with written_for(jax.default_backend() == "cpu", jobs.solver.branchless, is_whole=True):
        return _Compiled(), jobs, [Pool.empty(jobs, length)] * cores


@functools.partial(jax.jit, donate_argnames="pool")
def _spell(jobs: Jobs, own: Array, pool: Pool, effort: Array) -> Pool:
    call = by_platform(jobs.solver, queue.advance, lambda _, __, pool, ___: pool, jobs.objective)
    return call(jobs, own, pool, effort)


@jax.jit
def _cut_short(jobs: Jobs, own: Array, pool: Pool) -> Outcome:
    return queue.cut_short(jobs, own, pool)


def _interleave(parts: tuple[Array, ...]) -> np.ndarray:
    rows = np.stack(parts, axis=1)
    return rows.reshape(len(rows) * len(parts), *rows.shape[2:])
