"""The state machine for callers who evaluate the points themselves."""

import copy
import dataclasses
import numbers
import os
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.host_loop import HostLoop
from qnvar_jax._frontends.monitor import Monitor
from qnvar_jax._frontends.options import flat_start, solver_for
from qnvar_jax._frontends.outer import Global, run_for
from qnvar_jax._host.evaluated import read_evaluated
from qnvar_jax._host.log import Log, describe
from qnvar_jax._host.prelude import Spending
from qnvar_jax._host.readings import Evaluation, Reading
from qnvar_jax._host.session import Session, as_numpy
from qnvar_jax._host.workers import at_point
from qnvar_jax._inputs.naming import has_columns
from qnvar_jax._inputs.outputs import call_each
from qnvar_jax._inputs.settings import static_count


class AskTell:
    """Minimise with a loop of your own: `ask` for points, evaluate them in any way, and `tell` the values.

    Points and results are NumPy values in the structure of ``x0``. They are float64 unless ``x0`` is float32,
    whether or not JAX's 64-bit mode is on. It can be copied and pickled at any time, within one release.

    Args:
        x0: The start: a scalar, a list of numbers, an array or a pytree of arrays.
        callback: Called with the `Result` so far after each step. A true return value stops the run.
        progress: Whether to show a progress bar.
        log: A file to which each evaluation is written before the run goes on. If it exists, the run goes on from it,
            and its evaluations count towards ``max_evals``.
        points_per_round: Ask for up to this many points at once, and put those that the method can spare to use.
        evaluated: ``(xs, values)``: points like ``x0``, or a table of them, and what the objective returned there. Or
            the table of `read_log`. The run starts from the best of them and ``x0``, and neither evaluates nor counts
            them.
        max_time: Start no new round after this many seconds. The status is then ``MAX_EVALS``.
        opening: Whether to begin with long steps of one evaluation each. Without them, early progress is slower, and
            the run is likelier to stay in the basin of its start.
        search: ``"global"`` searches the whole box as `minimize_global` does, beginning at ``x0``.
        seed: That of a global search.
        **options: Those of `make_solver`.
    """

    def __init__(
        self,
        x0: Any,
        *,
        callback: Callable[[Result], Any] | None = None,
        progress: bool = False,
        log: str | os.PathLike[str] | None = None,
        points_per_round: int | None = None,
        evaluated: Any = None,
        max_time: float | None = None,
        opening: bool = True,
        search: Literal["local", "global"] = "local",
        seed: int | None = None,
        **options: Any,
    ) -> None:
        if not (max_time is None or (isinstance(max_time, numbers.Real) and float(max_time) >= 0)):
            raise ValueError(f"max_time must be a number of seconds that is not negative, but got {max_time!r}.")
        most_points = None if points_per_round is None else static_count(points_per_round, "points_per_round")
        monitor = Monitor(callback, progress)
        with jax.enable_x64(True):
            solver = solver_for(x0, **options)
            self._chart, self._functions, start = solver.chart, solver.functions, flat_start(solver, x0)
            plan, solvers = Global.of(solver, search, seed, options.get("max_evals")), [solver]
            if log is not None and options.pop("constraints_like", None) is not None:  # Its limits are flat by now.
                solvers.append(solver_for(x0, **options))
            flat = np.asarray(self._chart.flatten(x0))
            file = None if log is None else Log(log, *(describe(each, flat) for each in solvers))
        known = [] if evaluated is None else read_evaluated(solver, evaluated, self._call_constraints)
        spending, make_run = Spending(most_points, bool(opening)), run_for(solver, plan, most_points or 1)
        session = Session(solver, start, spending, known, file, has_columns(evaluated), make_run)
        self._caught: str | None = None  # The message of the last exception that ``catch`` caught.
        self._loop = HostLoop(session, monitor, max_time)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._loop.done

    @property
    def result(self) -> Result:
        """The outcome so far, counting the values of an unfinished round."""
        result = self._loop.result
        if self._chart.grid is None:
            return result
        return dataclasses.replace(result, x=self._tree(self._chart.flatten(result.x)))

    def ask(self) -> list[Any]:
        """Return fresh copies of this round's points, which may be evaluated in parallel. None are left once done.

        After a log has answered part of a round, they are the rest.
        """
        return list(map(self._tree, self._loop.session.points[self._loop.rows]))

    def tell(self, values: Iterable[Any]) -> None:
        """Take a value, or with a loss the residuals, for each point of `ask`, in order. Tell NaN for a failure.

        A `Constraint` with a function is called here. For those without one, tell ``(value, c)``.
        """
        self._check_running()
        told = dict(enumerate(values if np.iterable(values) else [values]))
        if len(told) != len(self._loop.rows):
            raise ValueError(
                f"tell needs one value for each of the {len(self._loop.rows)} points of ask, but got {len(told)}."
            )
        self._record(told)

    def tell_one(self, index: int, value: Any) -> None:
        """Take the value of point ``index`` of `ask`, in any order. The last one to arrive ends the round.

        Until then a second value for a point replaces the first. With a log, which holds the first, it is refused.
        """
        self._check_running()
        if index not in range(len(self._loop.rows)):
            raise IndexError(f"ask gave {len(self._loop.rows)} points, so there is no point {index!r}.")
        self._record({int(index): value})

    def stop(self) -> None:
        """End the run with status ``STOPPED``, unless it has ended, and release any log. Every value told counts."""
        self._loop.end(Status.STOPPED)

    def __copy__(self) -> "AskTell":
        other = object.__new__(type(self))
        vars(other).update(vars(self), _loop=copy.copy(self._loop))
        other._loop.session = copy.deepcopy(self._loop.session)
        return other

    def _check_running(self) -> None:
        if self.done:
            raise RuntimeError("The run has ended and takes no more values. Check `done`, and read `result`.")

    def _tree(self, x: Any) -> Any:
        return self._chart.restore(self._chart.with_integers(as_numpy(self._chart.layout.unflatten(x))))

    def _call_constraints(self, x: Any) -> list[Any]:
        return call_each(self._functions, lambda: self._tree(x))

    def _read(self, row: int, value: Any) -> Reading:
        session, is_told = self._loop.session, not isinstance(value, Evaluation)
        evaluation = Evaluation(value, self._call_constraints(session.points[row])) if is_told else value
        try:
            return session.read(evaluation)
        except (TypeError, ValueError) as error:
            if is_told:
                words = str(error).replace("fun must return", "tell needs").replace("but returned", "but got")
                error.args = (f"{words} For a failure, tell NaN.",)
            else:
                point = at_point(self._tree(session.points[row]))
                error.args = (f"{error} That was {point} Where there is no value, return NaN.",)
            raise

    def _record(self, told: dict[int, Any]) -> None:
        rows = self._loop.rows
        errors = (each.error for each in told.values() if isinstance(each, Evaluation) and each.error)
        self._caught = next(errors, self._caught)
        self._loop.tell({rows[index]: self._read(rows[index], value) for index, value in told.items()})
