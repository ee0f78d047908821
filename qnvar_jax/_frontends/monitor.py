"""The host side of ``callback`` and ``progress``."""

import contextlib
import functools
from collections.abc import Callable
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from qnvar_jax._core.present import present
from qnvar_jax._core.report import conclude
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import Outcome, State
from qnvar_jax._frontends.interrupts import LISTENER
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.program import callback_key
from qnvar_jax._loops.single import Watch
from qnvar_jax._math.arrays import varying_like
from qnvar_jax._math.branching import in_any_lane

_GO_ON, _STOP, _INTERRUPTED = range(3)


class _Display:
    """Holds a progress bar, and the count of interruptions when it began to listen, until it is closed."""

    _bar: tqdm | None = None
    _heard: int | None = None

    def close(self) -> None:
        """Finish the progress bar. A later report opens a new one."""
        if self._bar is not None:
            self._bar.close()
        self._bar = self._heard = None
        LISTENER.release(self)

    def wait_for(self, run: Callable[[], Outcome]) -> Outcome:
        """Make a compiled call that reports to a display, and return its outcome even after Ctrl-C."""
        with LISTENER.forgiving(), contextlib.closing(self):
            return jax.block_until_ready(run())


class Monitor(_Display):
    """Shows the steps of one run to a callback and on a progress bar."""

    def __init__(self, callback: Callable[[Result], Any] | None = None, progress: bool = False) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the Result so far, but got {type(callback).__name__}.")
        self._callback = callback
        self._progress = bool(progress)

    def __hash__(self) -> int:
        return hash(self._progress)

    def __eq__(self, other: object) -> bool:
        """Those that would show the same are equal, and so share a compiled loop."""
        if not isinstance(other, Monitor):
            return NotImplemented
        return (callback_key(self._callback), self._progress) == (callback_key(other._callback), other._progress)

    def closed(self) -> "Monitor":
        """Return one like this that has yet to show anything."""
        return Monitor(self._callback, self._progress)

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

    def watch(self, *, listens: bool) -> Watch | None:
        """Return what a compiled loop calls after each round. One that ``listens`` for Ctrl-C must run to its end."""
        return functools.partial(self._visit_host, listens) if self.is_active else None

    def _visit_host(self, listens: bool, solver: Solver, before: State, state: State) -> State:
        """Visit the host if this round ended a step or the run. The callback stops one lane, and Ctrl-C all."""
        has_stepped, has_ended = state.num_steps > before.num_steps, before.is_running & ~state.is_running

        def visit() -> Array:
            on_host = functools.partial(self._on_host, listens)
            return varying_like(
                _ask_host(on_host, solver.chart, conclude(solver, state).result, has_stepped, has_ended), state
            )

        answer = jax.lax.cond(has_stepped | has_ended, visit, lambda: jnp.full_like(state.status, _GO_ON))
        return solver.stop(state, (answer == _STOP) | in_any_lane(answer == _INTERRUPTED))

    def _on_host(self, listens: bool, chart: Chart, result: Result, has_stepped: Array, has_ended: Array) -> int:
        answer = _INTERRUPTED
        try:
            with contextlib.suppress(KeyboardInterrupt):
                if not (has_stepped or has_ended):  # Under vmap every lane visits.
                    return (answer := _GO_ON)
                if listens and self._heard is None:
                    self._heard = LISTENER.count(self)
                should_stop = (
                    bool(has_stepped) and self.report(present(*jax.tree.map(np.asarray, (chart, result))))
                ) or has_ended
                if self._heard is None or LISTENER.count(self) == self._heard:
                    answer = _STOP if should_stop else _GO_ON
        finally:
            if answer != _GO_ON:
                self.close()
        return answer


class BatchBar(_Display):
    """A progress bar over the runs of a batch."""

    def __init__(self, total: int) -> None:
        self.total, self._lock = total, Lock()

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

    def watch(self, count: Array) -> Array:
        """From traced code, count finished runs. Return a number that rises with each Ctrl-C."""
        return _ask_host(self._on_host, count)

    def _on_host(self, count: Array) -> int:
        heard = LISTENER.count(self)
        try:
            self.advance(int(count))
        except KeyboardInterrupt:
            heard = LISTENER.add()
        if self._heard is None and (count == 0 or self._bar is not None):
            self._heard = heard
        if heard != self._heard:
            self.close()
        return heard


def _ask_host(on_host: Callable[..., int], *arrays: Any) -> Array:
    """Unlike ``io_callback``, this is allowed in a vmapped loop. The state depends on its answer, so it always runs."""
    answer = jax.ShapeDtypeStruct((), np.int32)
    return jax.pure_callback(lambda *arrays: np.int32(on_host(*arrays)), answer, *arrays, vmap_method="sequential")
