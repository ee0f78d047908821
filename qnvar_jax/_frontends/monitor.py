"""The host side of ``callback`` and ``progress``."""

from collections.abc import Callable
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State


class Monitor:
    """Shows the steps of one run to a callback and on a progress bar."""

    def __init__(self, callback: Callable[[Result], Any] | None = None, progress: bool = False) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the Result so far, but got {type(callback).__name__}.")
        self._callback = callback
        self._progress = bool(progress)
        self._bar: tqdm | None = None

    @property
    def is_active(self) -> bool:
        """Whether anybody is watching. If not, there is no need to build a result to report."""
        return self._callback is not None or self._progress

    def report(self, result: Result) -> bool:
        """Show the result so far. Return whether the callback asks to stop, by a true value or ``StopIteration``."""
        if self._progress:
            if self._bar is None:
                self._bar = tqdm(desc="minimize", unit=" evals")
            self._bar.set_postfix_str(f"fun={float(result.fun):.6g}, steps={int(result.num_steps)}", refresh=False)
            self._bar.update(int(result.num_evals) - self._bar.n)
        try:
            return self._callback is not None and bool(self._callback(result))
        except StopIteration:
            return True

    def close(self) -> None:
        """Finish the progress bar. A later report opens a new one."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class BatchBar:
    """A progress bar over the runs of a batch, which compiled code advances from any device."""

    def __init__(self, total: int) -> None:
        self._total, self._lock = total, Lock()
        self._bar: tqdm | None = None

    def advance(self, count: Array) -> None:
        """From traced code, count finished runs."""
        jax.debug.callback(self._on_host, count)

    def _on_host(self, count: Array) -> None:
        if count == 0:
            return
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(desc="batch", total=self._total, unit=" runs")
            self._bar.update(int(count))
            if self._bar.n >= self._total:
                self._bar.close()
                self._bar = None


def watch(monitor: Monitor, solver: Solver, before: State, state: State) -> State:
    """From compiled code, visit the host if this round ended a step or the run, and stop if the callback says so."""
    if not monitor.is_active:
        return state
    has_stepped, has_ended = state.num_steps > before.num_steps, before.is_running & ~state.is_running

    def on_host(result: Result, has_stepped: Array, has_ended: Array) -> np.bool_:
        should_stop = True
        try:
            should_stop = bool(has_stepped) and monitor.report(jax.tree.map(np.asarray, result))
        finally:
            if should_stop or has_ended:
                monitor.close()
        return np.bool_(should_stop)

    def visit() -> Array:
        # Unlike io_callback, this is allowed in a vmapped loop. The state depends on its answer, so it always runs.
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(
            on_host, answer, solver.result(state), has_stepped, has_ended, vmap_method="sequential"
        )

    return solver.stop(state, jax.lax.cond(has_stepped | has_ended, visit, lambda: has_stepped))
