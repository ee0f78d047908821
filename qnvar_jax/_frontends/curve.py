"""The objective of a curve fit, found by offering the model its data in each form until it takes one."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._host.log_format import Entry, parse
from qnvar_jax._host.session import as_numpy
from qnvar_jax._host.workers import add_note
from qnvar_jax._inputs.bounds import make_box
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.data import Data, Readings, without_gaps
from qnvar_jax._inputs.naming import in_order_of, is_pandas
from qnvar_jax._inputs.outputs import is_numeric
from qnvar_jax._inputs.parameters import make_chart, searched_start, with_grid
from qnvar_jax._inputs.signature import Caller, Parameters
from qnvar_jax._inputs.xdata import forms_of, only_rows, without_mask
from qnvar_jax._math.arrays import is_traced

SAME_SHARE = 1e-5  # Logged residuals are of these data if they agree to this share of their norm, beyond rounding.


@dataclasses.dataclass(frozen=True)
class Curve:
    """The residuals of a model.

    Attributes:
        predict: The model, as a function of the parameters and xdata.
        chart: That of the parameters.
        labels: Those of each axis of the readings that the model is asked for, if they have any.
        reshape: Applied to the residuals, so that their squares sum to a loss that the solver does not have.
        paid_for: Outputs that are known, by their flat parameters. Each saves one call.
    """

    predict: Callable[[Any, Any], Any]
    chart: Chart
    labels: Sequence[Any] = ()
    reshape: Callable[[Any], Any] | None = None
    paid_for: dict[bytes, Any] = dataclasses.field(default_factory=dict)

    def output(self, params: Any, xdata: Any) -> Any:
        """Return the model's values, in the order of the readings."""
        known = self.paid_for.pop(self.chart.flatten(params).tobytes(), None) if self.paid_for else None
        if known is not None:
            return known
        output = self.predict(params, xdata)
        for axis, index in enumerate(self.labels[-output.ndim :] if is_pandas(output) else ()):
            output = in_order_of(output, index, "The model's output", "ydata", axis, warns=False)
        return output

    def params_at(self, x: Any) -> Any:
        """Return flat parameters as the model takes them."""
        return self.chart.restore(self.chart.with_integers(as_numpy(self.chart.layout.unflatten(x))))

    def __call__(self, params: Any, data: Data) -> Array:
        residuals = data.residuals(self.output(params, data.x))
        return residuals if self.reshape is None else self.reshape(residuals)


class Problem(NamedTuple):
    """A curve and its data.

    Attributes:
        readings: As they were given, in the shape of the model's output.
        axes: That of each part of the data which runs over the sets, or None for a single set.
        is_taken: Which readings the data hold, if some were taken out.
    """

    curve: Curve
    readings: Readings
    data: Data
    axes: Data | None
    is_traceable: bool
    is_taken: np.ndarray | None


class _Offer(NamedTuple):
    """One way to call the model. It is asked for the readings that are seen, or with None for all."""

    caller: Caller
    x: Any
    is_seen: np.ndarray | None
    is_traced: bool


def find_problem(
    parameters: Parameters,
    readings: Readings,
    options: dict[str, Any],
    *,
    on_host: bool,
    reshape: Callable[[Any], Any] | None,
) -> Problem:
    """Take the first offer that the model answers in the shape of the readings, and as any log has it.

    If there is none, raise the error of the first call with concrete values, with the others as its notes.
    """
    chart = make_chart(parameters.first, None, None, False, False)
    start: Any = chart.flatten(parameters.first)
    box = make_box(options.get("bounds"), chart.layout)
    chart, box = with_grid(chart, box, options.get("integer"), options.get("step"))
    start = searched_start(chart, start)
    start = start if box is None or is_traced((start, box)) else np.clip(start, *box)
    logged, failures = _logged(options["log"], start.size) if "log" in options else [], []
    for offer in _offers(parameters, readings, chart, on_host, bool(options.get("compiled"))):
        try:
            curve, output = _first_call(offer, Curve(offer.caller, chart, reshape=reshape), start, readings)
            shaped, is_batch = readings.shaped_for(output.shape if offer.is_seen is None else readings.y.shape)
        except Exception as error:
            if offer.is_traced and not is_traced((start, offer.x, readings.y, readings.sigma)):
                continue  # If the model is at fault, and not the tracing, a call with concrete values shows it.
            failures.append((offer, error))
            continue
        problem = _problem(offer, curve, shaped, is_batch, output, len(logged[0].residuals) if logged else None)  # type: ignore[arg-type]
        if is_batch or all(_agrees(problem, entry) for entry in logged):
            return problem
        message = f"The log {options['log']} is of other data or of another model: its residuals are not this fit's."
        failures.insert(0, (offer, ValueError(f"{message} Choose another file.")))
    (_, first), *others = failures
    for note in dict.fromkeys(f"With xdata as {type(offer.x).__name__}: {error!r}" for offer, error in others):
        if repr(first) not in note:
            add_note(first, note)
    raise first


def _offers(parameters: Parameters, readings: Readings, chart: Chart, on_host: bool, compiles: bool) -> list[_Offer]:
    """List them as SciPy would make them, and then the others. A batch or a compiled fit puts tracing first."""
    forms = forms_of(readings.xdata, chart.layout.dtype == np.float32, readings.x_axis is not None)
    views: list[tuple[Any, Any]] = [(form, None) for form in forms]
    if readings.y.ndim == 1 and readings.x_axis is None:
        is_seen = ~readings.missing(False, is_spoilt=False)
        if not is_traced(is_seen) and 0 < is_seen.sum() < is_seen.size:
            views[:0] = [(rows, is_seen) for form in forms if (rows := only_rows(form, is_seen)) is not None]

    def each(caller: Caller, x: Any, is_seen: Any) -> Iterator[_Offer]:
        if is_abstract or (not on_host and all(map(is_numeric, jax.tree.leaves(x)))):
            yield _Offer(caller, x, is_seen, is_traced=True)
        if not is_abstract:
            yield _Offer(caller, x, is_seen, is_traced=False)

    is_abstract = is_traced((parameters.starts, forms, readings.y, readings.sigma))
    offers = [offer for caller, view in itertools.product(parameters.callers, views) for offer in each(caller, *view)]
    prefers_tracing = compiles or readings.y.ndim > 1
    return sorted(offers, key=lambda offer: prefers_tracing and not offer.is_traced)


def _first_call(offer: _Offer, curve: Curve, start: Any, readings: Readings) -> tuple[Curve, Any]:
    """Return the curve for an offer, and its output at the start, or if it is traced only the type of that."""
    x, params = offer.x, curve.params_at(start)
    if readings.x_axis is not None:
        x = jax.tree.map(lambda leaf: leaf.take(0, readings.x_axis), x)
    if offer.is_traced:
        if not all(map(is_numeric, jax.tree.leaves(x))):
            raise TypeError("Under jit or another of JAX's transformations, xdata must be arrays of numbers.")
        # A new function each time, so that nothing is stale. The solver then reuses this one trace.
        predict = jax.jit(lambda *inputs: jnp.asarray(offer.caller(*inputs)), inline=True)
        curve, output = dataclasses.replace(curve, predict=predict), jax.eval_shape(predict, params, x)
        if readings.has_doubtful_x and not is_traced((start, x)):
            output = values if not is_traced(values := predict(params, x)) else output
    else:
        labels = [
            index if offer.is_seen is None else index[offer.is_seen] for index in readings.labels[-readings.y.ndim :]
        ]
        curve = dataclasses.replace(curve, labels=labels)
        returned = curve.output(params, x)
        output = np.array(returned, subok=isinstance(returned, np.ma.MaskedArray))
        output = output.astype(float) if output.dtype == object and is_pandas(returned) else output
        if output.dtype.kind not in "biufcO" or returned is None:
            raise TypeError(f"The model must return numbers, but returned {returned!r}.")
        curve.paid_for[start.tobytes()] = output
    if offer.is_seen is not None and output.size != 1 and output.shape != (offer.is_seen.sum(),):
        raise ValueError(f"The model returns shape {output.shape} for the {offer.is_seen.sum()} readings that count.")
    return curve, output


def _problem(
    offer: _Offer, curve: Curve, readings: Readings, is_batch: bool, output: Any, num_logged: int | None
) -> Problem:
    """Check the data, and take out the missing readings unless a batch, a trace or a log holds them in place."""
    shape, is_spoilt, is_masked = readings.y.shape, True, False
    if not isinstance(output, jax.ShapeDtypeStruct) and output.dtype.kind in "fc":
        marks = ~np.isfinite(without_mask(output)), np.ma.getmaskarray(output)
        is_spoilt, is_masked = (_at_each_reading(each, offer.is_seen, shape) for each in marks)
    is_missing = readings.missing(is_batch, is_spoilt) | is_masked
    readings.check(is_batch, is_missing, is_spoilt)
    data, axes = readings.data(offer.x, is_batch, ~is_missing)
    is_logged_whole = offer.is_seen is None and num_logged == readings.y.size
    if data.is_kept is None or is_batch or is_traced(data.is_kept) or is_logged_whole or not data.is_kept.any():
        return Problem(
            curve=curve,
            readings=readings,
            data=data,
            axes=axes if is_batch else None,
            is_traceable=offer.is_traced,
            is_taken=None,
        )
    return Problem(
        curve=curve,
        readings=readings,
        data=without_gaps(data, offer.is_seen),
        axes=None,
        is_traceable=offer.is_traced,
        is_taken=data.is_kept,
    )


def _at_each_reading(marks: np.ndarray, is_seen: np.ndarray | None, shape: tuple[int, ...]) -> Any:
    if marks.size == 1 or is_seen is None:
        return np.broadcast_to(marks.reshape(()) if marks.size == 1 else marks, shape)
    return is_seen & marks[np.cumsum(is_seen) - 1]


def _logged(log: Any, size: int) -> list[Entry]:
    """Return the first and the best evaluation in a log. Any fault in the file is for the run to report."""
    try:
        path = Path(log).expanduser()
        entries = parse(path.read_bytes(), path).entries
    except (OSError, TypeError, ValueError):
        return []
    usable = [
        each for each in entries if each.residuals is not None and np.isfinite(each.value) and each.x.size == size
    ]
    best = min(usable, key=lambda entry: entry.value, default=None)
    return usable[:1] + [entry for entry in usable[1:] if entry is best]


def _agrees(problem: Problem, entry: Entry) -> bool:
    """Return whether the model and the data give a logged evaluation again, to within rounding and their own noise."""
    curve, data, dtype = problem.curve, problem.data, problem.curve.chart.layout.dtype
    evaluate = functools.partial(curve, curve.params_at(entry.x.astype(dtype)), data)
    residuals = np.ravel(evaluate())
    if entry.residuals is None or residuals.shape != entry.residuals.shape:
        return False
    rounding = np.finfo(dtype).eps ** 0.75 * np.linalg.norm(data.residuals(np.zeros(())))
    excess = np.linalg.norm(residuals - entry.residuals) - SAME_SHARE * np.linalg.norm(residuals) - rounding
    if not excess > 0:  # A call that has failed shows nothing.
        return True
    # Two draws of few residuals can lie far closer than is usual.
    return bool(excess <= (2 + 30 / residuals.size) * np.linalg.norm(residuals - np.ravel(evaluate())))
