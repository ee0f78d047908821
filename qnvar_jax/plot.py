"""Pictures of results. They need matplotlib, which the ``plot`` extra installs."""

import functools
import itertools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.multistart import MultistartResult
from qnvar_jax._host.log_format import parse, read_log
from qnvar_jax._inputs.data import Readings
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.naming import has_columns
from qnvar_jax._inputs.signature import callers_of_fit
from qnvar_jax._inputs.xdata import as_dates, as_numbers, forms_of, is_array_like, without_mask

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('qnvar_jax.plot needs matplotlib. From the checkout, run: pip install ".[plot]"') from error

__all__ = ["convergence", "fit", "minima"]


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
    axes, is_positive = axes or _new_axes(), True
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


def fit(
    result: Result,
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    sigma: Any = None,
    *,
    deviations: float = 2,
    axes: tuple[Axes, Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Draw the data, the fitted curve with its band of uncertainty, and the residuals below.

    Args:
        result: One fit from `curve_fit`. The next four are as they were given to it.
        model: The function that was fitted.
        xdata: A vector of numbers or dates. If the model needs it as it is, the curve is drawn through these alone.
        ydata: The readings.
        sigma: Their errors, which are drawn as bars.
        deviations: Half the width of the band, in standard errors. A fit without finite errors gets no band.
        axes: Where to draw the two panels; by default a new figure.

    Returns:
        The two axes.
    """
    readings = Readings.of(xdata, ydata, sigma, None, None, None, False)
    x, y, sigma = (np.asarray(without_mask(each)) for each in (as_numbers(xdata), readings.y, readings.sigma))
    is_real = not (np.iscomplexobj(x) or np.iscomplexobj(y))
    if result.covariance is None or np.ndim(result.status) > 0 or x.ndim != 1 or x.shape != y.shape or not is_real:
        raise ValueError("plot.fit draws one fit from curve_fit, with real vectors of one length as xdata and ydata.")
    centre, sides = result._flat(result.x), result._flat(result.active_bounds)
    dates, order = as_dates(xdata), np.argsort(x)[: np.sum(~np.isnan(x))]
    grid, curve = _curve(result, model, xdata, x, order, has_grid=dates is None or is_array_like(xdata))
    bars = None if readings.sigma is None else np.sqrt(np.diag(sigma)) if sigma.ndim == 2 else sigma
    is_left_out = np.isnan(x + y + (0 if bars is None else bars))
    if dates is not None:
        grid = np.interp(grid, x[order], dates[order].astype(float)).astype(dates.dtype)
        x = np.where(np.isnan(x), np.datetime64("NaT", "us"), dates)

    if axes is None:
        axes = pyplot.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    top, bottom = axes
    top.errorbar(x, y, bars, fmt=".", color="0.3", label="Data")
    top.plot(grid, fitted := curve(centre), color="C0", label="Fit")
    covariance = np.where((sides[:, None] != 0) | (sides[None, :] != 0), 0, result.covariance)
    if np.isfinite(covariance).all():
        steps = 1e-2 * np.sqrt(np.diag(covariance))
        slopes = np.array(
            [(curve(centre + move) - curve(centre - move)) / (2 * (move.sum() or 1)) for move in np.diag(steps)]
        )
        width = deviations * np.sqrt(np.maximum(np.einsum("ik,ij,jk->k", slopes, covariance, slopes), 0))
        top.fill_between(grid, fitted - width, fitted + width, alpha=0.3, label=f"{deviations:g} standard errors")
    bottom.axhline(0, color="C0")
    bottom.plot(x, np.where(is_left_out, np.nan, result.residuals), ".", color="0.3")
    bottom.set(ylabel="Residual" if bars is None else "Residual / sigma")
    top.legend()
    return top, bottom


def minima(
    found: MultistartResult, *, variables: tuple[int, int] = (0, 1), tolerance: float = 1e-2, axes: Axes | None = None
) -> Axes:
    """Mark the distinct minima of a `multistart`, coloured by value, with a ring on each that ties for the best.

    Runs that did not converge get a cross.

    Args:
        found: What `multistart` returned.
        variables: The two entries of the flattened ``x`` to show. With one variable, the value is the other axis.
        tolerance: As for `MultistartResult.minima`.
        axes: Where to draw, for instance over a contour plot; by default a new figure.

    Returns:
        The axes.
    """
    points, values = found.runs._flat(found.runs.x), np.asarray(found.runs.fun)
    size = points.shape[1]
    if size > 1 and not (len(variables) == 2 and all(-size <= index < size for index in variables)):
        raise ValueError(f"variables must be two indices below {size}, but got {variables!r}.")
    names = found.runs._shown_names()
    labels = [names[0], "Value"] if size == 1 else [names[index] for index in variables]

    def position(points: np.ndarray, values: np.ndarray) -> Any:
        return (points[:, 0], values) if size == 1 else points[:, list(variables)].T

    axes, is_lost = axes or _new_axes(), ~np.asarray(found.runs.success)
    if is_lost.any():
        across, up = position(points[is_lost], values[is_lost])
        axes.scatter(across, up, marker="x", color="0.6", s=12, label="Not converged")
    if distinct := found.minima(tolerance):
        values = np.array([run.fun for run in distinct])
        across, up = position(np.stack([run._flat(run.x) for run in distinct]), values)
        # Values that differ only by the tolerances tie, and get one colour.
        gap = np.finfo(values.dtype).eps ** 0.4 * np.abs(values).max() + np.finfo(values.dtype).eps
        is_best = np.abs(values - values[0]) <= gap
        marks = axes.scatter(across, up, c=np.where(is_best, values[0], values), edgecolors="black", s=60, zorder=3)
        if not is_best.all():
            axes.figure.colorbar(marks, ax=axes, label="Value")
        label = "Highest" if found.runs.is_maximum else "Lowest"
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


def _curve(
    result: Result, model: Callable[..., Any], xdata: Any, x: np.ndarray, order: np.ndarray, has_grid: bool
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return rising values of x, and the model there as a function of the flat parameters.

    They are a fine grid if the model takes one, and else those of the data, in the form that the fit gave them.
    """
    grid = np.linspace(x[order[0]], x[order[-1]], 300)
    views = [(grid, grid, slice(None))] * has_grid + [(form, x, order) for form in forms_of(xdata, False, False)]

    def curve(caller: Any, form: Any, shape: tuple[int, ...], rows: Any, point: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.broadcast_to(without_mask(caller(Layout.of(result.x).unflatten(point), form)), shape)[rows]

    callers, errors = callers_of_fit(model, result.x, getattr(result, "names", None)), []
    for caller, (form, numbers, rows) in itertools.product(callers, views):
        found = functools.partial(curve, caller, form, numbers.shape, rows)
        try:
            found(result._flat(result.x))
        except Exception as error:
            errors.append(error)
        else:
            return numbers[rows], found
    raise errors[0]


def _new_axes() -> Axes:
    return pyplot.figure(layout="constrained").add_subplot()
