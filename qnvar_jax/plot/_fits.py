"""A fit beside its data."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.fitted_curve import curve_of, curve_variance
from qnvar_jax._inputs.data import Readings
from qnvar_jax._inputs.xdata import as_dates, as_numbers, forms_of, is_array_like, without_mask
from qnvar_jax.plot._figures import Axes, pyplot

FEW = 50  # Beyond this many readings, their marks shrink and fade.
GRID = 300  # Points on the curve.


def fit(
    result: Result,
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    sigma: Any = None,
    *,
    deviations: float = 2,
    axes: tuple[Axes, ...] | None = None,
) -> tuple[Axes, ...]:
    """Draw the data, the fitted curve with its band of uncertainty, and the residuals below.

    If ``ydata`` is an image, draw it, the model and the residuals side by side.

    Args:
        result: One fit from `curve_fit`. The next four are as they were given to it.
        model: The function that was fitted.
        xdata: A vector of numbers or dates. If the model needs it as it is, the curve is drawn through these alone.
        ydata: The readings.
        sigma: Their errors, which are drawn as bars.
        deviations: Half the width of the band, in standard errors. A fit without finite errors gets no band.
        axes: Where to draw the two panels, or the three of an image; by default a new figure.

    Returns:
        Those axes.
    """
    readings = Readings.of(xdata, ydata, sigma, None, None, None, False)
    y, sigma = (np.asarray(without_mask(each)) for each in (readings.y, readings.sigma))
    is_one_fit = result.covariance is not None and np.ndim(result.status) == 0 and not np.iscomplexobj(y)
    if is_one_fit and y.ndim == 2:
        return _image(
            result, curve_of(result, model, forms_of(xdata, False, False))[1](result._flat(result.x)), y, axes
        )
    x = np.asarray(without_mask(as_numbers(xdata)))
    if not is_one_fit or x.ndim != 1 or x.shape != y.shape or np.iscomplexobj(x):
        raise ValueError("plot.fit draws one fit from curve_fit, of an image or of real vectors of one length.")
    dates, order = as_dates(xdata), np.argsort(x)[: np.sum(~np.isnan(x))]
    grid, curve = _curve(result, model, xdata, x, order, has_grid=dates is None or is_array_like(xdata))
    bars = None if readings.sigma is None else np.sqrt(np.diag(sigma)) if sigma.ndim == 2 else sigma
    is_left_out = np.isnan(x + y + (0 if bars is None else bars))
    if dates is not None:
        grid = np.interp(grid, x[order], dates[order].astype(float)).astype(dates.dtype)
        x = np.where(np.isnan(x), np.datetime64("NaT", "us"), dates)
    top, bottom = (
        pyplot.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1] if axes is None else axes
    )
    share = min(FEW / x.size, 1)
    marks: dict[str, Any] = {
        "color": "0.3",
        "markersize": 6 * max(share**0.25, 0.3),
        "alpha": max(share**0.5, 0.1),
        "zorder": 1,
    }
    top.errorbar(x, y, bars, fmt=".", elinewidth=max(share**0.5, 0.3), label="Data", **marks)
    top.plot(grid, fitted := curve(result._flat(result.x)), color="C3", linewidth=1.2, label="Fit", zorder=3)
    if np.isfinite(width := deviations * np.sqrt(curve_variance(result, curve))).any():
        band: dict[str, Any] = {"color": "C1", "alpha": 0.5, "linewidth": 0, "zorder": 2}
        top.fill_between(grid, fitted - width, fitted + width, label=f"{deviations:g} standard errors", **band)
    bottom.axhline(0, color="C3", linewidth=1.2)
    bottom.plot(x, np.where(is_left_out, np.nan, result.residuals), ".", **marks)
    bottom.set(ylabel="Residual" if bars is None else "Residual / sigma")
    top.legend()
    return top, bottom


def _image(result: Result, fitted: np.ndarray, y: np.ndarray, axes: Any) -> tuple[Axes, ...]:
    """The data and the model share their colours. Those of the residuals are centred on 0."""
    axes = pyplot.subplots(1, 3, sharey=True, figsize=(10, 3.2), layout="constrained")[1] if axes is None else axes
    residuals = np.where(np.isnan(y), np.nan, np.reshape(result.residuals, y.shape))
    shared, most = {"vmin": np.nanmin([y, fitted]), "vmax": np.nanmax([y, fitted])}, np.nanmax(np.abs(residuals))
    panels = {
        "Data": (y, shared),
        "Model": (fitted, shared),
        "Residuals": (residuals, {"vmin": -most, "vmax": most, "cmap": "RdBu_r"}),
    }
    images = []
    for each, (title, (values, colours)) in zip(axes, panels.items(), strict=True):
        images.append(each.imshow(values, origin="lower", **colours))
        each.set_title(title)
    for index in (1, 2):
        axes[index].figure.colorbar(images[index], ax=axes[index], shrink=0.8)
    return tuple(axes)


def _curve(
    result: Result, model: Callable[..., Any], xdata: Any, x: np.ndarray, order: np.ndarray, has_grid: bool
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return rising values of x, and the model there as a function of the flat parameters.

    They are a fine grid if the model takes one, and else those of the data, in the form that the fit gave them.
    """
    grid = _grid_over(np.unique(x[order]))
    if has_grid:
        with contextlib.suppress(Exception):
            curve = curve_of(result, model, [grid])[1]
            if curve(result._flat(result.x)).shape == grid.shape:
                return grid, curve
    at_data = curve_of(result, model, forms_of(xdata, False, False))[1]
    return x[order], lambda point: np.broadcast_to(at_data(point), x.shape)[order]


def _grid_over(places: np.ndarray) -> np.ndarray:
    """Spread half the points evenly and half as the data are, so that the curve is fine on a logarithmic axis too."""
    shares = np.linspace(0, 1, places.size) + (places - places[0]) / (np.ptp(places) or 1)
    return np.interp(np.linspace(0, shares[-1], GRID), shares, places)
