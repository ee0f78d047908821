"""The options that say how each parameter is searched: ``fixed``, ``log_scale``, ``bounds`` and ``scale``."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from qnvar_jax._inputs.carried import Carried
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.grid import NOT_COMPILED, Grid
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.naming import keys_to_flags
from qnvar_jax._inputs.order import Order
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import is_traced, namespace
from qnvar_jax._math.box import Box
from qnvar_jax._math.region import Region

LOG_SHARE = 0.25  # A logarithm's size is this share of its box, and at least 1.


def make_chart(x0: Any, fixed: Any, log_scale: Any, maximize: bool, has_aux: bool) -> Chart:
    """Read the start, and which of its parameters are fixed or searched in their logarithm."""
    carried = Carried.of(x0)
    x0 = x0 if carried is None else carried.remove(x0)
    layout = Layout.of(x0)
    is_free = ~_flags(fixed, "fixed", layout)
    is_log = _flags(log_scale, "log_scale", layout)[is_free]
    if not is_free.any():
        raise ValueError("fixed holds every parameter, so there is nothing to search.")
    free, held = (None, None) if is_free.all() else (tuple(np.flatnonzero(is_free).tolist()), layout.flatten(x0))
    return Chart(
        layout=layout,
        carried=carried,
        free=free,
        is_log=tuple(is_log.tolist()) if is_log.any() else None,
        sign=-1 if maximize else 1,
        has_aux=bool(has_aux),
        held=held,
        order=Order.of(x0),
    )


def with_grid(chart: Chart, box: Box | None, integer: Any, step: Any) -> tuple[Chart, Box | None]:
    """Add any grid to a chart, and tighten the bounds of the parameters to it. A whole variable is no logarithm."""
    grid = Grid.of(chart.layout, _flags(integer, "integer", chart.layout), step, box)
    if grid is None:
        return chart, box
    if is_traced(chart.held):
        raise TypeError(NOT_COMPILED)
    box, grid = box and grid.tightened(box, chart.layout.describe), grid.narrowed(chart.free)
    is_log = np.array(chart.is_log or False) & ~grid.is_whole
    return dataclasses.replace(
        chart, grid=grid if grid.is_whole.any() else None, is_log=tuple(is_log.tolist()) if is_log.any() else None
    ), box


def in_chart(settings: Settings, chart: Chart) -> tuple[Settings, Chart]:
    """Restate options that were given over the parameters in the searched variables."""
    if chart.is_identity:
        return settings, chart
    box, scale, constraints = settings.box, settings.scale, settings.constraints
    searched = None if box is None else Box(*map(chart.encode, box))
    scale = None if scale is None else chart.narrow(scale)
    if chart.is_log is not None:
        xp, is_log = namespace((box, scale)), np.array(chart.is_log)
        width: Any = np.zeros(is_log.size, chart.layout.dtype)
        if box is not None and searched is not None:
            _refuse(chart, chart.widen(searched.upper, 0) == -np.inf, "its upper bound is not positive")
            width = searched.upper - searched.lower
            chart = dataclasses.replace(chart, edges=(searched, Box(*map(chart.narrow, box))))
        size = xp.where(is_log, xp.maximum(LOG_SHARE * xp.where(width < np.inf, width, 0), 1), np.nan)
        scale = size if scale is None else xp.where(xp.isnan(scale), size, scale)
    if constraints is not None and constraints.linear is not None:
        constraints = dataclasses.replace(constraints, linear=_region_in_chart(constraints.linear, chart))
    return settings._replace(box=searched, scale=scale, constraints=constraints), chart


def searched_start(chart: Chart, x: Array) -> Array:
    """Return the variables for flat parameters, or for rows of them. A logarithm below its box goes to the bound."""
    variables, xp = chart.encode(x), namespace((x, chart))
    if chart.edges is not None:
        variables = xp.maximum(variables, xp.broadcast_to(chart.edges[0].lower, variables.shape))
    if chart.grid is not None:
        if is_traced(variables):
            raise TypeError(NOT_COMPILED)
        variables = xp.asarray(chart.grid.nearest(variables, None))
    if chart.is_log is not None and x.ndim == 1:
        _refuse(chart, chart.widen(variables, 0) == -np.inf, "its start is not positive")
    return variables


def _flags(value: Any, name: str, layout: Layout) -> np.ndarray:
    """Read booleans shaped like the start or a part of it, or a list of its keys."""
    if value is None:
        return np.zeros(layout.size, bool)
    if is_traced(value):
        raise TypeError(f"{name} decides which variables there are, so it cannot be traced.")
    flags = np.asarray(layout.broadcast(keys_to_flags(value), name, missing=0))
    for index in np.flatnonzero((flags != 0) & (flags != 1))[:1]:
        raise ValueError(f"{name} must be True or False, but is {flags[index]} for {layout.describe(index)}.")
    return flags == 1


def _refuse(chart: Chart, is_bad: Any, fault: str) -> None:
    for index in () if is_traced(is_bad) else np.flatnonzero(is_bad)[:1]:
        raise ValueError(f"{chart.layout.describe(index)} has log_scale, but {fault}.")


def _region_in_chart(region: Region, chart: Chart) -> Region:
    """Move the fixed parameters' terms into the limits."""
    xp, matrix = namespace((region, chart)), chart.narrow(region.matrix)
    if chart.is_log is not None:
        is_used = np.ones(len(chart.is_log), bool) if is_traced(matrix) else np.any(matrix != 0, axis=0)
        fault = "a LinearConstraint may act on it. Write that as a Constraint"
        _refuse(chart, chart.widen(is_used & np.array(chart.is_log), False), fault)
    if chart.held is None:
        return region._replace(matrix=matrix)
    shift = xp.sum(region.matrix * chart.widen(xp.zeros_like(matrix[0]), chart.held)[None, :], axis=1)
    return Region(matrix, region.lower - shift, region.upper - shift)
