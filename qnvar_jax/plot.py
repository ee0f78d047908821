"""Pictures of results. They need matplotlib, which the ``plot`` extra installs."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.multistart import MultistartResult, flat_rows

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('qnvar_jax.plot needs matplotlib. From the checkout, run: pip install ".[plot]"') from error

__all__ = ["convergence", "minima"]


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


def minima(
    found: MultistartResult, *, variables: tuple[int, int] = (0, 1), tolerance: float = 1e-2, axes: Axes | None = None
) -> Axes:
    """Mark the distinct minima of a `multistart`, coloured by value, and the runs that did not converge.

    Args:
        found: What `multistart` returned.
        variables: The two entries of the flattened ``x`` to show. With one variable, the value is the other axis.
        tolerance: As for `MultistartResult.minima`.
        axes: Where to draw, for instance over a contour plot; by default a new figure.

    Returns:
        The axes.
    """
    points, values = flat_rows(found.runs.x), np.asarray(found.runs.fun)
    size = points.shape[1]
    if size > 1 and not (len(variables) == 2 and all(-size <= index < size for index in variables)):
        raise ValueError(f"variables must be two indices below {size}, but got {variables!r}.")
    labels = ["x", "Value"] if size == 1 else [f"x[{index}]" for index in variables]

    def position(points: np.ndarray, values: np.ndarray) -> Any:
        return (points[:, 0], values) if size == 1 else points[:, list(variables)].T

    axes, is_lost = axes or _new_axes(), ~np.asarray(found.runs.success)
    if is_lost.any():
        across, up = position(points[is_lost], values[is_lost])
        axes.scatter(across, up, marker="x", color="0.6", s=12, label="Not converged")
    if distinct := found.minima(tolerance):
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *distinct)
        across, up = position(flat_rows(stacked.x), stacked.fun)
        marks = axes.scatter(across, up, c=stacked.fun, edgecolors="black", s=60, zorder=3)
        axes.figure.colorbar(marks, ax=axes, label="Value")
        axes.scatter(across[0], up[0], marker="o", s=220, facecolors="none", edgecolors="C3", label="Lowest")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.legend()
    return axes


def _new_axes() -> Axes:
    return pyplot.figure(layout="constrained").add_subplot()
