"""The state machine for callers who evaluate the points themselves."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.method import Request
from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, with_shapes
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.monitor import Monitor
from qnvar_jax._frontends.options import flat_start, solver_for
from qnvar_jax._inputs.outputs import Shapes, call_each
from qnvar_jax._loops import host


class Evaluation(NamedTuple):
    """What the objective returned at a point, and what the constraints' own functions did."""

    returned: Any
    called: list[Any]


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
            solver = solver_for(x0, **options)
            self._start, self._functions = flat_start(solver, x0), solver.functions
            self._unshaped = None if solver.shapes else dataclasses.replace(solver, called=None)
            self._begin(with_shapes(solver, solver.shapes) if solver.shapes else _with_single_outputs(solver))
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
        """Take a value, or with a loss the residuals, for each point of `ask`, in order. Tell NaN for a failure.

        A `Constraint` with a function is called here. For those without one, tell ``(value, c)``.
        """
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

    def _begin(self, solver: Solver) -> None:
        self._solver, self._round = solver, _Round.of(*host.begin(solver, self._start))

    def _read(self, index: int, value: Any) -> Any:
        """Return flat outputs, or a number for a failure. The first outputs begin the run again, in their shapes."""
        if not isinstance(value, Evaluation):
            functions, arguments = [each.fun for each in self._functions], [each.args for each in self._functions]
            value = Evaluation(value, call_each(functions, arguments, lambda: self.ask()[index]))
        reader, (returned, called) = self._solver.reader, jax.device_get(tuple(value))
        parts = jax.tree.leaves(returned) if reader.has_residuals or any(reader.is_returned or ()) else []
        if parts and all(isinstance(part, numbers.Real) and not np.isfinite(float(part)) for part in parts):
            return float(parts[0]) if len(parts) == 1 and reader.is_returned is None else np.nan
        with np.errstate(over="ignore"):
            outputs, shapes = reader.read(returned, called, self._solver.layout.dtype)
        if self._unshaped is not None:
            failures = int(self._round.state.num_evals)
            with _own_settings():
                self._begin(with_shapes(self._unshaped, shapes))
            self._unshaped = None
            for _ in range(failures):
                self._take({0: np.nan})
        if shapes != self._solver.shapes:
            raise ValueError(
                f"The outputs must keep their structure and shapes, {self._solver.shapes}, but got {shapes}."
            )
        return outputs

    def _record(self, told: dict[int, Any]) -> None:
        self._take({index: self._read(index, value) for index, value in told.items()})

    def _take(self, told: dict[int, Any]) -> None:
        self._round.told.update(told)
        if len(self._round.told) < len(self._round.points):
            return
        before = self._round.state
        with _own_settings():
            self._round = _Round.of(*host.exchange(self._solver, before, self._round.request, self._told()[1]))
        is_report_due = self._monitor.is_active and int(self._round.state.num_steps) > int(before.num_steps)
        if (is_report_due and self._monitor.report(self.result)) or self.done:
            self.stop()

    def _told(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which rows of the request have been told, and the outputs of each row, with NaN for the others."""
        rows, shapes = np.flatnonzero(self._round.wanted), self._solver.shapes or Shapes()
        outputs = np.full((self._round.wanted.size, *shapes.flat), np.nan, self._solver.layout.dtype)
        for index, value in self._round.told.items():
            outputs[rows[index]] = value
        return np.isin(np.arange(len(outputs)), rows[list(self._round.told)]), outputs

    def _state_so_far(self) -> State:
        """Count the values of an unfinished round and keep the best, though the method has yet to see them."""
        state, request, *_, told = self._round
        if not told:
            return state
        is_told, outputs = self._told()
        with _own_settings():
            return host.with_some(self._solver, state, Request(request.points, is_told), outputs)


def _with_single_outputs(solver: Solver) -> Solver:
    """Until outputs arrive their shapes are unknown, and the run holds one of each, without limits."""
    reader, constraints = solver.reader, solver.settings.constraints
    count = len(reader.is_returned or ())
    constraints = constraints and dataclasses.replace(constraints, limits=((None, None),) * count)
    reader = dataclasses.replace(reader, is_returned=reader.is_returned and (False,) * count)
    solver = dataclasses.replace(solver, settings=solver.settings._replace(constraints=constraints))
    return with_shapes(solver, reader.read(0.0, [0.0] * count, solver.layout.dtype)[1])


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    with jax.enable_x64(True), as_compiled():
        yield


def _to_numpy(tree: Any) -> Any:
    """Copy each leaf to a writable NumPy array, or to a NumPy scalar if it has no axes."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)
