"""From a result in the searched variables to one in the user's parameters and sign."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.descents import Descents
from qnvar_jax._core.names import labelled_names
from qnvar_jax._core.result import History, Result
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._math.arrays import namespace


def present(chart: Chart, result: Result, convert: Callable[[Result], Result] | None = None) -> Result:
    """Restate a result or a batch of them. This stays outside the compiled loop, as ``x`` may hold functions.

    Before those are put back, ``convert`` may change the type of every array.
    """
    if not chart.is_identity:
        is_on_host = isinstance(result.fun, np.ndarray | np.generic)
        result = (_in_parameters if is_on_host else _compiled_in_parameters)(chart, result)
    if chart.sign < 0:
        result = dataclasses.replace(
            result,
            fun=-result.fun,
            descents=result.descents and result.descents._replace(fun=-result.descents.fun),
            fun_mean=None if result.fun_mean is None else -result.fun_mean,
            grad=jax.tree.map(operator.neg, result.grad),
            trace=result.trace and result.trace._replace(fun=-result.trace.fun),
            multipliers=None if result.multipliers is None else 0 - result.multipliers,
            is_maximum=True,
        )
    result = dataclasses.replace(result, history=_history_in_parameters(chart, result.history))
    result, labels = result if convert is None else convert(result), labelled_names(chart.layout)
    history = result.history and result.history._replace(x=chart.restore(result.history.x))
    is_log = None if chart.is_log is None else tuple(chart.widen(np.array(chart.is_log), False).tolist())  # type: ignore[arg-type]
    is_fixed = None if chart.free is None else tuple(place not in chart.free for place in range(chart.layout.size))
    facts: dict[str, Any] = {"labels": labels, "is_log": is_log, "is_fixed": is_fixed, "order": chart.order}
    return dataclasses.replace(result, x=chart.restore(result.x), history=history, **facts)


def present_history(chart: Chart, history: History | None) -> History | None:
    """Restate a history or a batch of them."""
    history = _history_in_parameters(chart, history)
    return history and history._replace(x=chart.restore(history.x))


def _history_in_parameters(chart: Chart, history: History | None) -> History | None:
    if history is None:
        return None
    each_row = chart if chart.held is None else dataclasses.replace(chart, held=chart.held[..., None, :])
    x = history.x if chart.is_identity else chart.layout.unflatten(each_row.decode(history.x))
    return history._replace(x=x, fun=history.fun if chart.sign > 0 else -history.fun)


def _in_parameters(chart: Chart, result: Result) -> Result:
    """A fixed parameter has no measured slope, and no error."""
    unflatten, stretch = chart.layout.unflatten, chart.stretch(result.x)

    def stretched(each: Array, *factors: Array) -> Array:
        """Keep what is infinite, even where a parameter has underflowed to 0."""
        xp = namespace((each, factors))
        with np.errstate(invalid="ignore", over="ignore"):
            return xp.where(xp.isinf(each), each, functools.reduce(operator.mul, factors, each))

    def matrix(each: Array | None) -> Any:
        if each is None:
            return None
        rows = chart.widen(stretched(each, stretch[..., :, None], stretch[..., None, :]), 0)
        return chart.widen(namespace(rows).swapaxes(rows, -1, -2), 0)

    return dataclasses.replace(
        result,
        x=unflatten(chart.decode(result.x)),
        grad=unflatten(chart.widen(result.grad / stretch, np.nan)),
        scale=None if result.scale is None else unflatten(chart.widen(result.scale * stretch, 0)),
        descents=result.descents and _descents_in_parameters(chart, result.descents),
        hess_inv=matrix(result.hess_inv),
        active_bounds=unflatten(chart.widen(result.active_bounds, 0)),
        runaway=unflatten(chart.widen(result.runaway, 0)),
        covariance=matrix(result.covariance),
        stderr=None if result.stderr is None else unflatten(chart.widen(stretched(result.stderr, stretch), 0)),
    )


def _descents_in_parameters(chart: Chart, descents: Descents) -> Descents:
    each_row = chart if chart.held is None else dataclasses.replace(chart, held=chart.held[..., None, :])
    reach = chart.widen(descents.reach * chart.stretch(descents.x), 0)
    return descents._replace(x=each_row.decode(descents.x), reach=reach)


_compiled_in_parameters = jax.jit(_in_parameters)
