"""The host side of ``callback`` and ``progress``."""

import contextlib
from collections.abc import Callable
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from qnvar_jax._core.report import conclude
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._loops.single import Watch
from qnvar_jax._math.arrays import varying_like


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

    @property
    def watch(self) -> Watch | None:
        """What a compiled loop calls after each round, if anybody is watching."""
        return self._visit_host if self.is_active else None

    def _visit_host(self, solver: Solver, before: State, state: State) -> State:
        """Visit the host if this round ended a step or the run, and stop if the callback says so."""
        has_stepped, has_ended = state.num_steps > before.num_steps, before.is_running & ~state.is_running

        def on_host(result: Result, has_stepped: Array, has_ended: Array) -> bool:
            return (bool(has_stepped) and self.report(jax.tree.map(np.asarray, result))) or bool(has_ended)

        def visit() -> Array:
            should_stop = _ask_host(on_host, self.close, conclude(solver, state).result, has_stepped, has_ended)
            return varying_like(should_stop, state)

        return solver.stop(state, jax.lax.cond(has_stepped | has_ended, visit, lambda: has_stepped))


class BatchBar:
    """A progress bar over the runs of a batch."""

    def __init__(self, total: int) -> None:
        self.total, self._lock = total, Lock()
        self._bar: tqdm | None = None

    def advance(self, count: int) -> None:
        """Count finished runs, from any thread."""
        if count == 0:
            return
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(desc="batch", total=self.total, unit=" runs")
            self._bar.update(count)
            if self._bar.n >= self.total:
                self.close()

    def close(self) -> None:
        """Finish the bar. A later count opens a new one."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def watch(self, count: Array) -> Array:
        """From traced code, count finished runs and return whether to stop."""

        def on_host(count: Array) -> bool:
            self.advance(int(count))
            return False

        return _ask_host(on_host, self.close, count)


def attach_result(error: BaseException, result: Result) -> None:
    """Let an exception carry the result so far. It may be frozen, so its attributes are set from behind."""
    note = f"The best result so far is this exception's `partial_result`: {result!r}"
    vars(error).update(partial_result=result, __notes__=[*getattr(error, "__notes__", ()), note])


def _ask_host(should_stop: Callable[..., bool], close: Callable[[], None], *arrays: Any) -> Array:
    """From traced code, ask the host whether to stop. After Ctrl-C the answer is yes."""

    def on_host(*arrays: Any) -> np.bool_:
        answer = True
        try:
            with contextlib.suppress(KeyboardInterrupt):
                answer = should_stop(*arrays)
        finally:
            if answer:
                close()
        return np.bool_(answer)

    # Unlike io_callback, this is allowed in a vmapped loop. The state depends on its answer, so it always runs.
    return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), bool), *arrays, vmap_method="sequential")
