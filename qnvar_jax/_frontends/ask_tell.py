"""The state machine for callers who evaluate the points themselves."""

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.method import FitPoint, Point, Request
from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import with_residuals
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.monitor import Monitor
from qnvar_jax._frontends.options import flat_start, make_solver
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.objective import check_scalar
from qnvar_jax._inputs.residuals import flat_residuals, layout_of_residuals
from qnvar_jax._loops import host


class _Round(NamedTuple):
    """A state, what it asks for, and the values told so far. It is replaced whole, so Ctrl-C cannot tear it."""

    state: State
    request: Request
    points: np.ndarray
    wanted: np.ndarray
    told: dict[int, Any]

    @classmethod
    def of(cls, state: State, request: Request) -> "_Round":
        wanted = np.asarray(request.wanted)
        return cls(state, request, np.asarray(request.points)[wanted], wanted, {})


class AskTell:
    """Minimise with a loop of your own: `ask` for points, evaluate them in any way, and `tell` the values.

    Points and results are NumPy values in the structure of ``x0``. They are float64 unless ``x0`` is float32,
    whether or not JAX's 64-bit mode is on.

    Args:
        x0: The start: a scalar, a list of numbers, an array or a pytree of arrays.
        callback: Called with the `Result` so far after each step. A true return value stops the run.
        progress: Whether to show a progress bar.
        **options: Those of `make_solver`.
    """

    _round: _Round

    def __init__(
        self, x0: Any, *, callback: Callable[[Result], Any] | None = None, progress: bool = False, **options: Any
    ) -> None:
        with _own_settings():
            self._solver = make_solver(x0, **options)
            self._start, loss = flat_start(self._solver, x0), self._solver.settings.loss
            # Until residuals arrive, their layout is unknown, and the run holds a single one.
            self._unshaped = self._solver if loss is not None and loss.layout is None else None
            self._begin(layout_of_residuals(0.0, self._solver.layout.dtype) if self._unshaped else None)
        self._monitor = Monitor(callback, progress)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return len(self._round.points) == 0

    @property
    def result(self) -> Result:
        """The outcome so far, counting the values of an unfinished round."""
        with _own_settings():
            return _to_numpy(host.result_of(self._solver, self._state_so_far()))

    def ask(self) -> list[Any]:
        """Return fresh copies of this round's points, which may be evaluated in parallel. None are left once done."""
        return [_to_numpy(self._solver.layout.unflatten(point)) for point in self._round.points]

    def tell(self, values: Iterable[Any]) -> None:
        """Take a value, or with a loss the residuals, for each point of `ask`, in order. Tell NaN for a failure."""
        self._check_running()
        count = len(self._round.points)
        told = dict(enumerate(values if np.iterable(values) else [values]))
        if len(told) != count:
            raise ValueError(f"tell needs one value for each of the {count} points of ask, but got {len(told)}.")
        self._record(told)

    def tell_one(self, index: int, value: Any) -> None:
        """Take the value of point ``index`` of `ask`, in any order. The last one to arrive ends the round."""
        self._check_running()
        if index not in range(len(self._round.points)):
            raise IndexError(f"ask gave {len(self._round.points)} points, so there is no point {index!r}.")
        self._record({int(index): value})

    def stop(self) -> None:
        """End the run with status ``STOPPED``, unless it has ended. Every value told so far counts."""
        if not self.done:
            state = self._state_so_far()._replace(status=np.int32(Status.STOPPED))  # type: ignore[arg-type]
            self._round = self._round._replace(state=state, points=self._round.points[:0], told={})
        self._monitor.close()

    def _check_running(self) -> None:
        if self.done:
            raise RuntimeError("The run has ended and takes no more values. Check `done`, and read `result`.")

    def _begin(self, residuals: Layout | None) -> None:
        if self._unshaped is not None:
            self._solver = with_residuals(self._unshaped, residuals)
        self._round = _Round.of(*host.begin(self._solver, self._start))

    def _read(self, value: Any) -> Any:
        """Return a float, or flat residuals. The first of those begin the run again, with the failures so far."""
        if self._solver.settings.loss is None:
            return _to_float(value)
        if isinstance(value, numbers.Real) and not np.isfinite(float(value)):
            return float(value)
        if self._unshaped is not None:
            failures = int(self._round.state.num_evals)
            with _own_settings():
                self._begin(layout_of_residuals(value, self._solver.layout.dtype))
            self._unshaped = None
            for _ in range(failures):
                self._record({0: np.nan})
        with np.errstate(over="ignore"):
            return flat_residuals(jax.device_get(value), self._solver.settings.loss.layout)

    def _record(self, told: dict[int, Any]) -> None:
        told = {index: self._read(value) for index, value in told.items()}
        self._round.told.update(told)
        if len(self._round.told) < len(self._round.points):
            return
        before = self._round.state
        told_values = self._told_values()
        values = np.full((self._round.wanted.size, *told_values.shape[1:]), np.nan, told_values.dtype)
        values[self._round.wanted] = told_values
        with _own_settings():
            self._round = _Round.of(*host.exchange(self._solver, before, self._round.request, values))
        is_report_due = self._monitor.is_active and int(self._round.state.num_steps) > int(before.num_steps)
        if (is_report_due and self._monitor.report(self.result)) or self.done:
            self.stop()

    def _told_values(self) -> Any:
        """Return a value for each point of the round, in the working dtype, with NaN for those not told."""
        loss = self._solver.settings.loss
        values = np.full((len(self._round.points), *(() if loss is None else (loss.layout.size,))), np.nan)
        for index, value in self._round.told.items():
            values[index] = value
        with np.errstate(over="ignore"):
            return values.astype(self._solver.layout.dtype)

    def _state_so_far(self) -> State:
        """Count the values of an unfinished round and keep the lowest, though the method has yet to see them."""
        state, _, points, _, told = self._round
        if not told:
            return state
        outputs, loss = self._told_values(), self._solver.settings.loss
        with _own_settings():
            rows = (
                map(Point, points, outputs)
                if loss is None
                else map(FitPoint, points, np.asarray(loss(outputs)), outputs)
            )
        candidates: list[Any] = [jax.device_get(state.best), *rows]
        best = min(candidates, key=lambda point: (np.isnan(point.value), point.value))
        return state._replace(best=best, num_evals=np.int32(int(state.num_evals) + len(told)))  # type: ignore[arg-type]


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    with jax.enable_x64(True), as_compiled():
        yield


def _to_numpy(tree: Any) -> Any:
    """Copy each leaf to a writable NumPy array, or to a NumPy scalar if it has no axes."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def _to_float(value: Any) -> float:
    if isinstance(value, numbers.Real):
        return float(value)
    if hasattr(value, "__array__") or isinstance(value, list | tuple):
        value = np.asarray(value)
    check_scalar(value)
    return float(value.item())
