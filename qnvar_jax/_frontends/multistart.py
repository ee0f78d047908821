"""The search for the best of many local minima."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.result import Result, has_rows
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.batch import minimize_batch
from qnvar_jax._inputs.bounds import make_box, read_bounds
from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._inputs.parameters import make_chart
from qnvar_jax._inputs.settings import static_count
from qnvar_jax._math.arrays import is_traced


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
        """List the distinct minima that runs converged to, best first. Not for use under ``jit``.

        Two runs found the same one if every variable agrees to ``tolerance`` times its size in the lower one,
        or times 1 if that is more.
        """
        runs = jax.device_get(self.runs)
        points = runs._flat(runs.x)
        left = np.flatnonzero(runs.success)
        left = left[np.argsort(-runs.fun[left] if runs.is_maximum else runs.fun[left], kind="stable")]
        found = []
        while left.size:
            lowest, left = left[0], left[1:]
            found.append(runs[lowest])
            reach = tolerance * np.maximum(np.abs(points[lowest]), 1)
            left = left[np.any(np.abs(points[left] - points[lowest]) > reach, axis=1)]
        return found


def multistart(fun: Callable[..., Any], x0s: Any, args: Any = (), **options: Any) -> MultistartResult:
    """Minimise from each start and pick the best run. It takes the arguments of `minimize_batch`."""
    runs = minimize_batch(fun, x0s, args, **options)
    with as_compiled():
        return MultistartResult(_best(runs), runs)


def _best(runs: Result) -> Result:
    """Compile for the rows alone, as ``x`` may also hold functions."""
    leaves, structure = jax.tree.flatten(runs)
    rows = {index: leaf for index, leaf in enumerate(leaves) if has_rows(leaf, runs.status)}
    found = _best_row(rows, -runs.fun if runs.is_maximum else runs.fun, runs.status, runs.violation, runs.feasible)
    return jax.tree.unflatten(structure, [found.get(index, leaf) for index, leaf in enumerate(leaves)])


@jax.jit
def _best_row(rows: dict[int, Array], values: Array, status: Array, violation: Any, feasible: Any) -> dict[int, Array]:
    is_least = jnp.ones_like(values, bool)
    if violation is not None:
        violation = jnp.where(feasible, 0, jnp.nan_to_num(violation, nan=jnp.inf))
        is_least = violation == jnp.min(violation)
    is_lowest = is_least & (values == jnp.nanmin(jnp.where(is_least, values, jnp.nan)))
    marks = (is_least, is_lowest, is_lowest & (status == int(Status.CONVERGED)))
    index = jnp.argmax(sum(mark.astype(jnp.int32) for mark in marks))
    return {place: each[index] for place, each in rows.items()}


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
    count, sides = static_count(num_starts, "num_starts"), read_bounds(bounds)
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
    order_key, offset_key = jax.random.split(key)
    slices = jnp.broadcast_to(jnp.arange(count, dtype=layout.dtype)[:, None], (count, layout.size))
    slices = jax.random.permutation(order_key, slices, independent=True)
    share = (slices + jax.random.uniform(offset_key, slices.shape, layout.dtype)) / count
    points = chart.decode((1 - share) * ends[0][None, :] + share * ends[1][None, :])
    return layout.unflatten(jnp.clip(points, box.lower[None, :], box.upper[None, :]))
