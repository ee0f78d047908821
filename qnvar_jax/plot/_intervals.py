"""Pictures of confidence intervals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qnvar_jax._frontends.intervals.record import End, Intervals
from qnvar_jax.plot._figures import Axes, new_axes, pyplot


def profiles(found: Any, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw a panel for each free parameter, with its interval: the profile, or the histogram of a bootstrap.

    Args:
        found: The `Intervals` of one fit, or a `CurveFit` that has some.
        axes: Where to draw; by default a new figure.

    Returns:
        The axes.
    """
    found = _intervals_of(found)
    x, *ends = map(found._flat, (found.x, found.lower, found.upper))
    places = [place for place in found.order.places(found.names) if ends[0][place] != ends[1][place]]
    if axes is None:
        columns, rows = min(len(places), 3), math.ceil(len(places) / 3)
        figure = pyplot.figure(figsize=(3.6 * columns, 3 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(places))]
    for each, place in zip(axes, places, strict=True):
        if found.kind == "profile":
            _profile(each, found, place, x[place])
        else:
            sample = found.samples[:, place][np.isfinite(found.samples[:, place])]
            each.hist(sample, 40, range=(np.quantile(sample, 0.002), np.quantile(sample, 0.998)), color="C0")
        lower, upper = (cells[place] for cells in found._cells())
        limits = each.get_xlim()
        each.axvspan(*np.clip([ends[0][place], ends[1][place]], *limits), color="C1", alpha=0.15, linewidth=0, zorder=0)
        each.set(xlabel=found.names[place], xlim=limits, title=f"{100 * found.level:.3g}%: {lower} to {upper}")
    axes[0].set_ylabel("Rise in f" if found.kind == "profile" else "Refits")
    return list(axes)


def region(found: Any, names: tuple[str, str] | None = None, *, axes: Axes | None = None) -> Axes:
    """Draw the joint confidence region of two parameters, or the refits of a bootstrap as dots.

    Args:
        found: The `Intervals` of one fit, or a `CurveFit` that has some. A profile needs its option ``joint``.
        names: For a bootstrap, the two parameters; by default the first two.
        axes: Where to draw; by default a new figure.

    Returns:
        The axes.
    """
    found = _intervals_of(found)
    if found.kind == "profile" and (found.joint is None or names not in (None, found.joint_names)):
        raise ValueError("The region of a profile needs its grid. Find it again, with joint=(first, second).")
    pair = found.joint_names or names or found.names[:2]
    if len(pair) != 2 or not set(pair) <= set(found.names):
        raise ValueError(f"names must be two of {list(found.names)}, but got {pair!r}.")
    axes, places = axes or new_axes(), [found.names.index(name) for name in pair]
    if found.joint is None:
        axes.plot(*found.samples[:, places].T, ".", markersize=3, alpha=0.4, label="Refits")
    else:
        *grid, heights = _refined(*found.joint)
        axes.contourf(*grid, heights.T, [-1, 1], colors="C1", alpha=0.3)
        axes.contour(*grid, heights.T, [1], colors="C1")
        axes.fill([], [], color="C1", alpha=0.3, label=f"{100 * found.level:.3g}% region")
    axes.plot(*found._flat(found.x)[places], "+", color="black", markersize=12, label="Fit")
    axes.set(xlabel=pair[0], ylabel=pair[1])
    axes.legend()
    return axes


def _intervals_of(found: Any) -> Intervals:
    found = getattr(found, "intervals", found)
    if not isinstance(found, Intervals) or np.ndim(found.num_evals):
        raise ValueError("This picture needs the intervals of one fit, as from curve_fit(..., intervals='profile').")
    return found


def _profile(axes: Axes, found: Intervals, place: int, centre: float) -> None:
    """The signed root of the rise is nearly straight, so that is what is interpolated between the refits."""
    from scipy.interpolate import PchipInterpolator

    is_known = np.isfinite(found.points[place]) & np.isfinite(found.rises[place])
    points, first = np.unique(found.points[place][is_known], return_index=True)
    rises = found.rises[place][is_known][first]
    reach = np.abs([found._flat(side)[place] - centre for side in (found.lower, found.upper)])
    is_open = [found._flat(flags)[place] != End.FOUND for flags in (found.lower_flag, found.upper_flag)]
    typical = np.fmin.reduce(np.where(reach > 0, reach, np.inf))
    reach = np.where(is_open, np.fmin(np.where(np.isnan(reach), np.inf, reach), 10 * typical), 1.1 * reach)
    if len(points) > 1:
        grid = np.linspace(max(centre - reach[0], points[0]), min(centre + reach[1], points[-1]), 200)
        if rises.min() < 0:
            axes.plot(points, rises)
        else:
            axes.plot(grid, PchipInterpolator(points, np.sign(points - centre) * np.sqrt(rises))(grid) ** 2)
            is_shown = (grid[0] <= points) & (points <= grid[-1])
            points, rises = points[is_shown], rises[is_shown]
    axes.plot(points, rises, ".", color="C0")
    axes.axhline(found.threshold, color="C1", linestyle="--")
    axes.set_ylim(top=1.3 * found.threshold)


def _refined(first: np.ndarray, second: np.ndarray, rises: np.ndarray, threshold: float) -> tuple[np.ndarray, ...]:
    """Return a fine grid, and there the rise over the threshold. A thin valley would slip through the coarse one."""
    from scipy.interpolate import RectBivariateSpline

    heights = np.nan_to_num(rises / threshold, nan=4, posinf=4)
    fine = [np.interp(np.linspace(0, len(each) - 1, 200), np.arange(len(each)), each) for each in (first, second)]
    degree = 3 if np.isfinite(rises).all() and min(rises.shape) > 3 else 1
    return *fine, RectBivariateSpline(first, second, heights, kx=degree, ky=degree)(*fine)
