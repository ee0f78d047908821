"""Pictures of results. They need matplotlib, which the ``plot`` extra installs."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.multistart import MultistartResult
from qnvar_jax._inputs.layout import Layout

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('qnvar_jax.plot needs matplotlib. From the checkout, run: pip install ".[plot]"') from error

__all__ = ["convergence", "fit", "minima"]


def convergence(
    runs: Result | MultistartResult | Mapping[str, Result], *, minimum: float | None = None, axes: Axes | None = None
) -> Axes:
    """Plot the best value against the evaluations used. The runs need the ``history`` option.

    Args:
        runs: One result, a batch of them, or a mapping from labels to either.
        minimum: If given, plot the gap above this value.
        axes: Where to draw; by default a new figure.

    Returns:
        The axes, whose scale is logarithmic unless a value is negative.
    """
    runs = runs.runs if isinstance(runs, MultistartResult) else runs
    labelled = dict(runs) if isinstance(runs, Mapping) else {"": runs}
    histories = {label: result.history for label, result in labelled.items() if result.history is not None}
    if len(histories) < len(labelled):
        raise ValueError("convergence needs a recorded history. Run again with, say, history=200.")
    axes, is_positive = axes or _new_axes(), True
    for index, (label, history) in enumerate(histories.items()):
        counts, values = (np.reshape(rows, (-1, rows.shape[-1])) for rows in (history.num_evals, history.fun))
        values = values if minimum is None else np.maximum(values - minimum, 0)
        style = {"color": f"C{index}", "alpha": max(len(values) ** -0.5, 0.05), "drawstyle": "steps-post"}
        axes.plot(counts.T, values.T, **style)[0].set_label(label)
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
        xdata: A vector.
        ydata: The readings.
        sigma: Their errors, which are drawn as bars.
        deviations: Half the width of the band, in standard errors. A fit without finite errors gets no band.
        axes: Where to draw the two panels; by default a new figure.

    Returns:
        The two axes.
    """
    xdata, ydata, sigma = _unmasked(xdata), _unmasked(ydata), None if sigma is None else _unmasked(sigma)
    if result.covariance is None or np.ndim(result.status) > 0 or xdata.ndim != 1 or xdata.shape != ydata.shape:
        raise ValueError("plot.fit draws one fit from curve_fit, with vectors of one length as xdata and ydata.")
    grid = np.linspace(np.nanmin(xdata), np.nanmax(xdata), 300)
    centre, sides = result._flat(result.x), result._flat(result.active_bounds)

    def curve(point: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            params = Layout.of(result.x).unflatten(point)
            return np.broadcast_to(_predict(model, grid, params, getattr(result, "names", None)), grid.shape)

    if axes is None:
        axes = pyplot.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    top, bottom = axes
    bars = np.sqrt(np.diag(sigma)) if np.ndim(sigma) == 2 else sigma
    top.errorbar(xdata, ydata, bars, fmt=".", color="0.3", label="Data")
    top.plot(grid, fitted := curve(centre), color="C0", label="Fit")
    covariance = np.where((sides[:, None] != 0) | (sides[None, :] != 0), 0, result.covariance)
    if np.isfinite(covariance).all():
        steps = 1e-2 * np.sqrt(np.diag(covariance))
        slopes = np.array(
            [(curve(centre + move) - curve(centre - move)) / (2 * (move.sum() or 1)) for move in np.diag(steps)]
        )
        width = deviations * np.sqrt(np.maximum(np.einsum("ik,ij,jk->k", slopes, covariance, slopes), 0))
        top.fill_between(grid, fitted - width, fitted + width, alpha=0.3, label=f"{deviations:g} standard errors")
    is_left_out = np.isnan(xdata + ydata + (0 if bars is None else bars))
    bottom.axhline(0, color="C0")
    bottom.plot(xdata, np.where(is_left_out, np.nan, result.residuals), ".", color="0.3")
    bottom.set(ylabel="Residual" if sigma is None else "Residual / sigma")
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


def _unmasked(values: Any) -> np.ndarray:
    """Return floats, with NaN for those that are masked."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values, float)


def _predict(model: Callable[..., Any], xdata: np.ndarray, params: Any, names: tuple[str, ...] | None) -> Any:
    """Pass the parameters by name if the model takes those names, and else in turn, or a dict whole."""
    named = params if isinstance(params, dict) else dict(zip(names or (), params, strict=False))
    try:
        signature = inspect.signature(model)
        signature.bind(xdata, **named)
        is_by_name = bool(named) and all(each.kind != each.VAR_POSITIONAL for each in signature.parameters.values())
    except (TypeError, ValueError):
        is_by_name = False
    if not isinstance(params, dict):
        return model(xdata, **named) if is_by_name else model(xdata, *params)
    try:
        return model(xdata, **named) if is_by_name else model(xdata, params)
    except (TypeError, IndexError):
        if not is_by_name:
            raise
        return model(xdata, params)  # Its one parameter has the name of a key.


def _new_axes() -> Axes:
    return pyplot.figure(layout="constrained").add_subplot()
