"""Pictures of how runs went, and of where they ended."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.multistart import MultistartResult
from qnvar_jax._host.log_format import parse, read_log
from qnvar_jax._inputs.naming import has_columns
from qnvar_jax.plot._figures import Axes, new_axes


def convergence(runs: Any, *, minimum: float | None = None, axes: Axes | None = None) -> Axes:
    """Plot the best value against the evaluations used. Of a log, each value is drawn as a dot too.

    Args:
        runs: A result or a batch with the ``history`` option; the path of a log, or its table from `read_log`, which
            is taken as minimised; or a mapping from labels to any of those.
        minimum: If given, plot the gap above this value.
        axes: Where to draw; by default a new figure.

    Returns:
        The axes, whose scale is logarithmic unless a value is negative.
    """
    labelled = dict(runs) if isinstance(runs, Mapping) and not _is_table(runs) else {"": runs}
    curves = {label: _progress(each) for label, each in labelled.items()}
    axes, is_positive = axes or new_axes(), True
    for index, (label, (counts, values, dots)) in enumerate(curves.items()):
        values, dots = (each if minimum is None else np.maximum(each - minimum, 0) for each in (values, dots))
        style = {"color": f"C{index}", "alpha": max(len(values) ** -0.5, 0.05), "drawstyle": "steps-post"}
        axes.plot(counts.T, values.T, **style)[0].set_label(label)
        if dots.size:
            axes.plot(counts[0], dots, ".", color=f"C{index}", alpha=0.3, markersize=3)
        is_positive = is_positive and not np.any(values < 0) and bool(np.any(values > 0))
    axes.set(xlabel="Evaluations", ylabel="Best value" if minimum is None else "Gap to the minimum")
    if is_positive:
        axes.set_yscale("log", nonpositive="mask")
    if any(labelled):
        axes.legend(frameon=False)
    return axes


def minima(
    found: MultistartResult | Result,
    *,
    variables: tuple[int, int] = (0, 1),
    tolerance: float = 1e-2,
    axes: Axes | None = None,
) -> Axes:
    """Mark the distinct minima of a `multistart` or a global search, coloured by value.

    Each that ties for the best gets a ring. Runs of a `multistart` that did not converge get a cross.

    Args:
        found: What `multistart` or one global search returned.
        variables: The two entries of the flattened ``x`` to show. With one variable, the value is the other axis.
        tolerance: As for `MultistartResult.minima`.
        axes: Where to draw, for instance over a contour plot; by default a new figure.

    Returns:
        The axes.
    """
    distinct: list[Any]
    if isinstance(found, MultistartResult):
        runs, distinct = found.runs, found.minima(tolerance)
        is_lost = ~np.asarray(runs.success)
        places = [run._flat(run.x) for run in distinct]
    elif found.descents is not None and np.ndim(found.status) == 0:
        runs, distinct, is_lost = found, found.minima(), np.zeros(1, bool)
        places = [found._flat(minimum.x) for minimum in distinct]
    else:
        raise ValueError("plot.minima needs what multistart returned, or the result of one global search.")
    points, values = np.atleast_2d(runs._flat(runs.x)), np.atleast_1d(runs.fun)
    size = points.shape[1]
    if size > 1 and not (len(variables) == 2 and all(-size <= index < size for index in variables)):
        raise ValueError(f"variables must be two indices below {size}, but got {variables!r}.")
    names = runs.flat_names
    labels = [names[0], "Value"] if size == 1 else [names[index] for index in variables]

    def position(points: np.ndarray, values: np.ndarray) -> Any:
        return (points[:, 0], values) if size == 1 else points[:, list(variables)].T

    axes = axes or new_axes()
    if is_lost.any():
        across, up = position(points[is_lost], values[is_lost])
        axes.scatter(across, up, marker="x", color="0.6", s=12, label="Not converged")
    if distinct:
        values = np.array([run.fun for run in distinct])
        across, up = position(np.stack(places), values)
        # Values that differ only by the tolerances tie, and get one colour.
        gap = np.finfo(values.dtype).eps ** 0.4 * np.abs(values).max() + np.finfo(values.dtype).eps
        is_best = np.abs(values - values[0]) <= gap
        marks = axes.scatter(across, up, c=np.where(is_best, values[0], values), edgecolors="black", s=60, zorder=3)
        if not is_best.all():
            axes.figure.colorbar(marks, ax=axes, label="Value")
        label = "Highest" if runs.is_maximum else "Lowest"
        axes.scatter(across[is_best], up[is_best], marker="o", s=220, facecolors="none", edgecolors="C3", label=label)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.legend()
    return axes


def _is_table(runs: Any) -> bool:
    return (
        has_columns(runs)
        and "value" in runs
        and not isinstance(runs["value"], Result | MultistartResult | str | os.PathLike)
    )


def _progress(runs: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the counts of evaluations and the best values, with a row for each run; and all values of a log."""
    is_maximum = False
    if isinstance(runs, str | os.PathLike):
        path = Path(runs).expanduser()
        runs, is_maximum = read_log(path), (parse(path.read_bytes(), path).problem or {}).get("maximize", False)
    if _is_table(runs):
        values = np.where(np.isfinite(runs["value"]), runs["value"], np.nan)
        return (
            np.arange(1, values.size + 1)[None],
            (np.fmax if is_maximum else np.fmin).accumulate(values)[None],
            values,
        )
    history = (runs.runs if isinstance(runs, MultistartResult) else runs).history
    if history is None:
        raise ValueError("convergence needs a recorded history, or a log. Run again with, say, history=200.")
    counts, values = (np.reshape(rows, (-1, rows.shape[-1])) for rows in (history.num_evals, history.fun))
    return counts, values, np.zeros(0)


def waterfall(found: Result | MultistartResult, *, axes: Axes | None = None) -> Axes:
    """Draw the final values of many descents, best first. Descents that ended at one value form a level stretch.

    Args:
        found: The result of a global search, a batch of runs, or what `multistart` returned.
        axes: Where to draw; by default a new figure.

    Returns:
        The axes, which show each value's gap to the best on a scale that is linear near 0 and logarithmic beyond.
    """
    runs = found.runs if isinstance(found, MultistartResult) else found
    if (runs.descents is None) == (np.ndim(runs.status) == 0):
        raise ValueError("waterfall needs one global search, or a batch of local runs.")
    if runs.descents is None:
        values = np.where(True if runs.feasible is None else runs.feasible, runs.fun, np.nan)
        has_settled = np.isin(runs.status, [Status.CONVERGED, Status.SETTLED])
    else:
        values, has_settled = np.asarray(runs.descents.fun), np.asarray(runs.descents.has_settled)
    values = -values if runs.is_maximum else values
    order = np.argsort(np.where(np.isfinite(values), values, np.nan))[: np.isfinite(values).sum()]
    axes, gaps, places = axes or new_axes(), values[order] - values[order[:1]], np.arange(1, order.size + 1)
    axes.plot(places[has_settled[order]], gaps[has_settled[order]], "o", markersize=4, label="At a minimum")
    if not has_settled[order].all():
        axes.plot(places[~has_settled[order]], gaps[~has_settled[order]], "x", color="0.6", label="Cut short")
        axes.legend()
    least = np.min(gaps, where=gaps > 1e-5 * np.median(gaps) if gaps.size else False, initial=np.inf)
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)) if least < np.inf else 1, linscale=0.5)
    axes.set(xlabel="Descents, best first", ylabel="Gap to the best value")
    return axes
