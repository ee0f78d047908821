"""The search for the best of many local minima."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._core.descents import groups
from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.result import Result, has_rows
from qnvar_jax._core.solver import confirming
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.batch import Batch, solve_batch
from qnvar_jax._frontends.minimize import run_to_end, runs_on_host
from qnvar_jax._frontends.monitor import Monitor
from qnvar_jax._inputs.bounds import make_box, read_bounds
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._inputs.parameters import make_chart
from qnvar_jax._inputs.settings import static_count
from qnvar_jax._math.arrays import is_traced, namespace
from qnvar_jax._math.box import Box


class MultistartResult(NamedTuple):
    """The outcome of `multistart`.

    Attributes:
        best: The run with the lowest value, NaN aside. Of runs that tie, a converged one is preferred. Under
            constraints it is the lowest feasible run, or else the one with the least violation.
        runs: Every run, one row a start.
    """

    best: Result
    runs: Result

    def minima(self, tolerance: float = 1e-2) -> list[Result]:
        """List the distinct minima that runs converged or settled to, best first. Not for use under ``jit``.

        Two runs found the same one if every variable agrees to ``tolerance`` times its measured `Result.scale`.
        """
        runs = jax.device_get(self.runs)
        points, has_ended = runs._flat(runs.x), runs.success | (runs.status == Status.SETTLED)
        scales = np.maximum(np.abs(points), 1) if runs.scale is None else runs._flat(runs.scale)
        values = np.where(has_ended & (True if runs.feasible is None else runs.feasible), runs.fun, np.nan)
        return [runs[group[0]] for group in groups(points, -values if runs.is_maximum else values, tolerance * scales)]


def multistart(
    fun: Callable[..., Any], x0s: Any, args: Any = (), *, confirm: bool | Literal["best"] = True, **options: Any
) -> MultistartResult:
    """Minimise from each start and pick the best run. It takes the arguments of `minimize_batch`.

    With ``confirm="best"`` the runs end as ``SETTLED``, and only ``best`` goes on to be confirmed, within what is left
    of its budget. A plain call does that on NumPy.
    """
    confirms_best = isinstance(confirm, str) and confirm == "best"
    if confirms_best and (
        options.get("search", "local") != "local" or any(options.get(name) is not None for name in ("integer", "step"))
    ):
        raise ValueError(
            "confirm='best' is for local runs on real variables. Leave confirm at True, or set it to False."
        )
    batch = solve_batch(fun, x0s, args, confirm=False if confirms_best else confirm, **options)
    with as_compiled():
        index = _best_index(batch.runs)
        best = _row(batch.runs, index)
        return MultistartResult(_confirmed(batch, index, best) if confirms_best else best, batch.runs)


def _best_index(runs: Result) -> Array:
    xp = namespace((runs.fun, runs.status))
    values = xp.asarray(runs.fun) * (-1 if runs.is_maximum else 1)
    is_least = xp.ones_like(values, bool)
    if runs.violation is not None:
        violation = xp.where(xp.asarray(runs.feasible), 0, xp.nan_to_num(xp.asarray(runs.violation), nan=np.inf))
        is_least = violation == xp.min(violation)
    is_lowest = is_least & (values == xp.min(xp.where(is_least & ~xp.isnan(values), values, np.inf)))
    status = xp.asarray(runs.status)
    has_ended = (status == int(Status.CONVERGED)) | (status == int(Status.SETTLED))
    return xp.argmax(sum(mark.astype(np.int32) for mark in (is_least, is_lowest, is_lowest & has_ended)))


def _row(runs: Result, index: Array) -> Result:
    """Pick a run. On the host that compiles nothing."""

    def pick(rows: Any) -> Any:
        if not has_rows(rows, runs.status):
            return rows
        is_plain = namespace((rows, index)) is np and isinstance(rows.dtype, np.dtype)
        return jax.device_put(np.asarray(rows)[index]) if is_plain else _take(rows, index)

    return jax.tree.map(pick, runs)


_take = jax.jit(operator.getitem)


def _confirmed(batch: Batch, index: Array, best: Result) -> Result:
    """Go on from the end of one run to the evidence, if it has settled and has budget left."""
    jobs, chart, solver = batch.jobs, batch.chart, batch.jobs.solver
    outcomes = batch.outcomes
    rows = solver.layout.flatten(outcomes.result.x, batch_dims=1), outcomes.precision.size, outcomes.came_from
    end, size, origin = jax.lax.stop_gradient(jax.tree.map(lambda each: _take(each, index), rows))
    left = solver.settings.max_evals - best.num_evals
    is_due = (best.status == int(Status.SETTLED)) & (left > 0)
    if not is_traced(is_due) and not is_due:
        return best
    solver = confirming(solver, end, size, origin, jnp.where(is_due, left, 1))
    solver = dataclasses.replace(
        solver,
        chart=chart if chart.held is None else dataclasses.replace(chart, held=_take(chart.held, index)),
        settings=solver.settings._replace(max_steps=solver.settings.max_steps - best.num_steps),
    )
    inputs = jobs.objective_of(index), end, jobs.key_of(jnp.int32(len(jobs.starts)))
    found = run_to_end(solver, *inputs, Monitor(), is_on_host=runs_on_host(None, solver, inputs))
    found = dataclasses.replace(
        found,
        num_evals=best.num_evals + found.num_evals,
        num_steps=best.num_steps + found.num_steps,
        aux=batch.aux_of(chart.flatten(found.x), index) if chart.has_aux else None,
    )
    if not is_traced(is_due):
        return found
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(is_due, new, old), found, best)


def sample_starts(key: Array, bounds: Any, num_starts: int, *, log_scale: Any = None) -> Any:
    """Spread starts over a finite box as a Latin hypercube: each variable visits each of its slices once.

    Args:
        key: A JAX PRNG key.
        bounds: ``(lower, upper)``, `Bounds` or a dict of pairs. At least one side must be shaped like a start.
        num_starts: How many.
        log_scale: Which parameters are spread evenly in their logarithm, as in `make_solver`.

    Returns:
        Starts with the structure of the bounds and a leading axis of length ``num_starts``.
    """
    count, (chart, box) = static_count(num_starts, "num_starts"), finite_box(bounds, log_scale)
    layout, ends = chart.layout, [chart.encode(side) for side in box]
    order_key, offset_key = jax.random.split(key)
    slices = jnp.broadcast_to(jnp.arange(count, dtype=layout.dtype)[:, None], (count, layout.size))
    slices = jax.random.permutation(order_key, slices, independent=True)
    share = (slices + jax.random.uniform(offset_key, slices.shape, layout.dtype)) / count
    points = chart.decode((1 - share) * ends[0][None, :] + share * ends[1][None, :])
    return layout.unflatten(jnp.clip(points, box.lower[None, :], box.upper[None, :]))


def finite_box(bounds: Any, log_scale: Any) -> tuple[Chart, Box]:
    """Return the chart of points that are shaped like the bounds, and those as a flat box."""
    sides = read_bounds(bounds)
    arrays = [
        lists_to_arrays(list(side) if type(side) is tuple and np.isscalar(side[0]) else side, "bounds")
        for side in sides
    ]
    layouts = [Layout.of(side, "bounds") for side in arrays if side is not None]
    layout = max(layouts, key=lambda side: (side.size, side.structure.num_nodes, side.shapes), default=None)
    box = None if layout is None else make_box(sides, layout)
    if layout is None or box is None:
        raise ValueError("bounds must be finite for every variable: starts cannot be spread over an infinite range.")
    chart = make_chart(layout.unflatten(box.lower), None, log_scale, False, False)
    ends = [chart.encode(side) for side in box]
    for index in () if is_traced(ends) else np.flatnonzero(~np.isfinite(ends).all(axis=0))[:1]:
        raise ValueError(
            f"bounds must be finite, and with log_scale positive, but those of {layout.describe(index)} are not."
        )
    return chart, box
