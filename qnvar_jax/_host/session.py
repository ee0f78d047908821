"""A run in the user's terms. It learns the shapes of the outputs, writes each to the log, and goes on from one."""

import collections
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.names import constraint_names
from qnvar_jax._core.present import present
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, with_shapes
from qnvar_jax._core.status import Status
from qnvar_jax._host.log import Log
from qnvar_jax._host.log_format import Entry
from qnvar_jax._host.prelude import Spending
from qnvar_jax._host.readings import Evaluation, Reading, from_entry, logged_shapes, read, to_entry
from qnvar_jax._host.run import Run
from qnvar_jax._inputs.outputs import Shapes, shapes_like
from qnvar_jax._math.library import on_numpy

KEPT_AUX = 64  # Of the latest evaluations, beside the best: any of them may yet become the answer.


class Session:
    """Holds a `Run`, and begins it anew when the first outputs show their shapes or a log cannot be followed.

    With ``is_flat``, the known evaluations come from a table, which has the outputs but not their shapes. An
    outer search passes its own ``make_run``.
    """

    def __init__(
        self,
        solver: Solver,
        start: Any,
        spending: Spending,
        evaluated: Sequence[tuple[np.ndarray, Evaluation]],
        log: Log | None,
        is_flat: bool = False,
        make_run: Callable[..., Run] = Run,
    ) -> None:
        self._solver, self._start = as_numpy(jax.device_get((dataclasses.replace(solver, called=None), start)))
        self._spending, self._make_run = spending, make_run
        self._shapes, self._log, self._is_flat = solver.shapes, log, False
        self._mask: np.ndarray | None = None
        self._aux: dict[bytes, Any] = {}
        self._logged: dict[bytes, collections.deque[Entry]] = {}
        self._known = [self._pair(x, self.read(evaluation, is_flat)) for x, evaluation in evaluated]
        self.has_stepped = False
        if log is None:
            self._begin(0)
            return
        entries, restart = self._open(log)
        try:
            if not self._replay(entries, restart):  # This release, or these options, choose other points.
                log.restart()
                self._replay(entries, len(entries))
        except BaseException:
            log.close()
            raise

    @property
    def points(self) -> np.ndarray:
        """Those of this round, as flat parameters."""
        return self._solver.chart.decode(self.run.points)  # type: ignore[arg-type, return-value]

    @property
    @on_numpy
    def result(self) -> Result:
        """The outcome so far, as NumPy values."""
        chart, result = self._solver.chart, self.run.result
        aux = self._aux.get(self.run.solver.layout.flatten(result.x).tobytes())
        if result.residuals is not None and self._shapes is not None and self._shapes.residuals is not None:
            flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.residuals)])
            result = dataclasses.replace(result, residuals=self._shapes.residuals.unflatten(flat))
        constraints = self.run.solver.settings.constraints
        if constraints is not None and self._shapes is not None and self._is_shaped:
            # The run may have begun with the layouts of a log or a table, which lack some keys.
            pairs = zip(constraints.layouts or (), self._shapes.constraints or (), strict=True)
            names = constraint_names(constraints, (own if own == seen else seen for own, seen in pairs))
            result = dataclasses.replace(result, constraint_names=names)
        elif self._solver.reader.is_returned and result.num_evals:
            # Every call has failed, so no constraint is known to hold.
            unknown: Any = {name: np.nan * getattr(result, name) for name in ("violation", "slack")}
            result = dataclasses.replace(result, **unknown | {"feasible": np.False_})
        return dataclasses.replace(as_numpy(present(chart, result)), aux=aux)

    def read(self, evaluation: Evaluation, is_flat: bool = False) -> Reading:
        """Check an evaluation and make it flat. The first that has outputs shows their shapes."""
        reading, shapes = read(self._solver, evaluation)
        if shapes is None:
            return reading
        mask = self._solver.reader.mask_of(evaluation.returned)
        if mask is not None and self._shapes is not None and shapes.num_objective < self._shapes.num_objective:
            return Reading(np.nan, reading.aux)  # NumPy masks what is undefined, so the call has failed.
        if mask is not None and self._mask is not None and mask.shape == self._mask.shape and np.any(mask < self._mask):
            raise ValueError("The residuals that were masked at the first point must stay masked.")
        self._learn(shapes, is_flat, "The outputs must keep their structure and shapes, {}, but got {}.")
        self._mask = self._mask if mask is None else mask
        return reading

    def is_repeat(self, index: int, reading: Reading) -> bool:
        """Return whether the log has this reading already. It cannot take one back, so another is refused."""
        if self._log is None or index not in self.run.told:
            return False
        if not _agree(self.run.told[index], reading.outputs):
            raise ValueError(
                f"This point has been told already, and the log {self._log.path} holds that value, which cannot be "
                "replaced. Try a failed point again before you tell it."
            )
        return True

    def tell(self, index: int, reading: Reading) -> None:
        """Take the reading at one of the `points`. If the log cannot be written, it still counts."""
        log, steps = self._log, self.run.num_steps
        if log is not None and not log.is_open:  # This is a copy, and the run that it came from may have gone on.
            count = log.count
            self._logged = _by_point(self._open(log)[0][count:], self._start.dtype)
        try:
            if log is not None:
                self._write(log, index, reading)
        finally:
            self._take(index, reading)
            self.has_stepped = self.run.num_steps > steps

    def end(self, status: Status) -> None:
        """End the run, unless it has ended, and give up the log."""
        self.run.end(status)
        if self._log is not None:
            self._log.close()

    def _learn(self, shapes: Shapes, is_flat: bool, complaint: str) -> None:
        """Take the shapes of some outputs, which must agree with any that are known."""
        if self._shapes is None:
            with_shapes(self._solver, shapes)  # Limits that do not fit raise their error here.
        elif shapes != self._shapes:
            describe = _sizes if is_flat or self._is_flat else operator.attrgetter("leaves")
            if describe(shapes) != describe(self._shapes):
                raise ValueError(complaint.format(self._shapes.leaves, shapes.leaves))
        if self._shapes is None or not is_flat:
            self._shapes, self._is_flat = shapes, is_flat

    def _write(self, log: Log, index: int, reading: Reading) -> None:
        x = self.points[index]
        entry, logged = to_entry(self._solver, self._shapes, x, reading), self._logged.get(x.tobytes())
        if not (logged and _agree(from_entry(self._solver, self._shapes, logged.popleft()).outputs, reading.outputs)):
            log.append(entry, self._shapes)

    def _begin(self, paid: int, known: Sequence[tuple[np.ndarray, Any]] = ()) -> None:
        """Until outputs arrive their shapes are unknown, and the run holds one of each, without limits."""
        solver, constraints = self._solver, self._solver.settings.constraints
        self._is_shaped, self._began = self._shapes is not None, (paid, known)
        count = len(solver.reader.is_returned or ())
        if self._shapes is None and constraints is not None:
            constraints = dataclasses.replace(constraints, limits=((None, None),) * count)
            solver = dataclasses.replace(solver, settings=solver.settings._replace(constraints=constraints))
        shapes = solver.shapes or self._shapes or shapes_like(solver.reader, 0.0, [0.0] * count, solver.layout.dtype)
        self.run = self._make_run(
            with_shapes(solver, shapes), self._start, self._spending, [*self._known, *known], paid
        )

    def _take(self, index: int, reading: Reading) -> None:
        if self._shapes is not None and not self._is_shaped:
            failures = self.run.paid - self._began[0]
            self._begin(*self._began)
            for _ in range(failures):
                self.run.tell(0, np.nan)
        if self._solver.chart.has_aux:
            self._keep_aux(self.run.points[index], reading.aux)
        self.run.tell(index, reading.outputs)

    def _keep_aux(self, variables: np.ndarray, aux: Any) -> None:
        self._aux.pop(variables.tobytes(), None)
        self._aux[variables.tobytes()] = aux
        if len(self._aux) > 2 * (kept := KEPT_AUX + 4 * len(self.run.points)):
            keys = [x.tobytes() for x in self.run.contenders] + list(self._aux)[-kept:]
            self._aux = {key: self._aux[key] for key in keys if key in self._aux}

    def _pair(self, x: Any, reading: Reading) -> tuple[np.ndarray, Any]:
        """Return a known point as the run takes one. If it has another value of a fixed parameter, it has no use."""
        chart = self._solver.chart
        # In rounding, log(exp(x)) may not be x.
        is_start = chart.is_log is not None and np.array_equal(chart.decode(self._start), x)
        variables = np.asarray(self._start if is_start else chart.encode(x))
        if chart.has_aux:
            self._aux[variables.tobytes()] = reading.aux
        keeps_fixed = np.array_equal(chart.widen(chart.narrow(x), chart.held), x)
        return variables if keeps_fixed else np.nan * variables, reading.outputs

    def _open(self, log: Log) -> tuple[list[Entry], int]:
        contents = log.open()
        try:
            if contents.outputs is not None:
                known = None if self._is_flat else self._shapes
                shapes = logged_shapes(self._solver, contents.outputs, needs_keys=known is None)
                self._learn(shapes, False, "The log is of another problem: its outputs have shapes {1}, and not {0}.")
                self._shapes = known or shapes  # A log keeps no labels.
        except BaseException:
            log.close()
            raise
        return contents.entries, contents.restart

    def _replay(self, entries: list[Entry], restart: int) -> bool:
        """Answer from the entries after a restart. Return whether the run asked for them all before any other point."""
        dtype, reading_of = self._solver.layout.dtype, functools.partial(from_entry, self._solver, self._shapes)
        self._begin(restart, [self._pair(entry.x.astype(dtype), reading_of(entry)) for entry in entries[:restart]])
        logged, left = _by_point(entries[restart:], dtype), len(entries) - restart
        while left and len(points := self.points):
            steps, missing = self.run.num_steps, len(points)
            for index, point in enumerate(points):
                if found := logged.get(point.tobytes()):
                    self._take(index, reading_of(found.popleft()))
                    left, missing = left - 1, missing - 1
            self.has_stepped = self.run.num_steps > steps
            if missing:
                break
        return not left


def _agree(outputs: Any, others: Any) -> bool:
    return np.array_equal(outputs, others, equal_nan=True)


def _sizes(shapes: Shapes) -> list[int]:
    return [sum(map(math.prod, part)) for part in shapes.leaves]


def _by_point(entries: list[Entry], dtype: np.dtype) -> dict[bytes, collections.deque[Entry]]:
    found: dict[bytes, collections.deque[Entry]] = collections.defaultdict(collections.deque)
    for entry in entries:
        found[entry.x.astype(dtype).tobytes()].append(entry)
    return found


def as_numpy(tree: Any) -> Any:
    """Copy each array to a writable one of NumPy's, or to a NumPy scalar if it has no axes."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()] if isinstance(leaf, np.ndarray | np.generic) else leaf, tree)
