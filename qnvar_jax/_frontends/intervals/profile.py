"""Profile likelihood intervals, as MINOS and lmfit's ``conf_interval`` define them."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.batch import array_axes, own_arguments
from qnvar_jax._frontends.intervals import refits
from qnvar_jax._frontends.intervals.following import Centre, Side, follow, follow_line
from qnvar_jax._frontends.intervals.record import End, Intervals, Joint, probability
from qnvar_jax._frontends.intervals.refits import Refitter
from qnvar_jax._inputs.outputs import as_arguments
from qnvar_jax._math.losses import Loss

KEPT_POINTS = 25  # Of each profile.
GRID = 21  # Values of each parameter in a joint profile.


def profile(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    level: float | None = None,
    errordef: float | None = None,
    joint: tuple[Any, Any] | None = None,
    args_axes: Any = None,
    **options: Any,
) -> Intervals:
    """Find for each parameter the two values at which f, minimised over the others, has risen by a threshold.

    With ``errordef`` the threshold is that times the chi-square quantile. A smooth loss S needs none: its ends are
    where ``(S_held / S - 1) dof`` meets the F quantile, or with ``absolute_sigma`` where S has risen by the chi-square
    quantile. ``"absolute"`` is taken as Laplace's likelihood, which has ``2 dof log(S_held / S)`` in that place.

    One fit is followed on NumPy. A batch is followed by one compiled program, if JAX can trace ``fun``.

    Args:
        fun: The objective of the fit, traceable or not.
        result: The fit, or a batch of them.
        args: Further arguments of ``fun``.
        level: The probability that an interval holds the true value; by default that of one standard deviation.
        errordef: The rise in f at one standard deviation: 0.5 for a negative log likelihood, and 1 for a chi-square.
        joint: Two names or flat indices. Their joint profile is found on a grid too, for `plot.region`.
        args_axes: For a batch, as in `minimize_batch`.
        **options: Those of the fit, such as ``loss``, ``bounds`` and ``fixed``. Its ``max_evals`` limits each refit.
    """
    return find_profiles(
        fun, result, args, args_axes, options, may_trace=True, level=level, errordef=errordef, joint=joint
    )


def find_profiles(
    fun: Callable[..., Any],
    result: Result,
    args: Any,
    args_axes: Any,
    options: dict[str, Any],
    *,
    may_trace: bool,
    **asked: Any,
) -> Intervals:
    """Do as `profile` does. Without ``may_trace``, ``fun`` only ever gets concrete values."""
    kept, level = refits.refit_options(result, options), probability(asked.get("level"))
    with jax.enable_x64(np.asarray(result.fun).dtype == np.float64):
        if np.ndim(result.status) == 0:
            refitter = refits.on_host(fun, result.x, args, kept, options.get("catch"), may_trace)
            return _intervals(refitter, result, level, asked.get("errordef"), asked.get("joint"))
        if asked.get("joint") is not None:
            raise ValueError("joint is for a single fit. Pick one from the batch, with its own data.")
        axes = array_axes(as_arguments(args), args_axes, len(result.status))
        try:
            refitter = refits.compiled(fun, result.x, args, args_axes, kept)
        except TypeError:  # JAX cannot trace it.
            rows = (
                find_profiles(fun, result[row], own_arguments(args, axes, row), None, options, may_trace=False, **asked)
                for row in range(len(result.status))
            )
            return jax.tree.map(lambda *each: np.stack(each), *rows)
        return _intervals(refitter, result, level, asked.get("errordef"), None)


def _intervals(refitter: Refitter, result: Result, level: float, errordef: Any, joint: Any) -> Intervals:
    chart, (count, size) = refitter.chart, refitter.points.shape
    pair = None if joint is None else _pair(joint, result.flat_names, chart.free)
    centres = _centres(refitter, result, _thresholds(refitter.solver.settings.loss, result, level, errordef, 1))
    tasks = [follow(centre, variable, sign) for sign in (-1, 1) for centre in centres for variable in range(size)]
    sides, costs = refitter.finish(tasks)
    rows = [sides[first : first + size] for first in range(0, len(sides), size)]
    by_fit = list(zip(rows[:count], rows[count:], strict=True))
    ends: Any = np.array([side.end for side in sides], refitter.points.dtype).reshape(2, count, size)
    flags: Any = np.array([side.flag for side in sides], np.int32).reshape(2, count, size)
    best = [
        min(
            [
                (centre.value, centre.point),
                *((side.better.value, side.better.point) for side in [*lower, *upper] if side.better),
            ],
            key=lambda pair: pair[0],
        )
        for centre, (lower, upper) in zip(centres, by_fit, strict=True)
    ]
    paths = np.array(
        [list(map(_path, centre.point, *both)) for centre, both in zip(centres, by_fit, strict=True)], ends.dtype
    )
    best_points: Any = np.array([point for _, point in best])
    places, rises = np.transpose(paths, (3, 2, 0, 1))
    found = Intervals.of(
        result,
        chart,
        np.asarray(chart.decode(ends)),
        np.asarray(chart.widen(flags, End.AT_BOUND)),
        kind="profile",
        level=level,
        num_evals=costs,
        best_x=chart.decode(best_points),
        best_fun=chart.sign * np.array([value for value, _ in best]),
        threshold=np.array([centre.threshold for centre in centres]),
        points=np.moveaxis(np.asarray(chart.decode(places)), 0, -1),
        rises=np.moveaxis(np.asarray(chart.widen(rises, np.nan)), 0, -1),
    )
    if pair is None:
        return found
    threshold = _thresholds(refitter.solver.settings.loss, result, level, errordef, 2)[0]
    grid, cost = _joint(refitter, centres[0]._replace(threshold=threshold), pair)
    first, second = (found.names[variable if chart.free is None else chart.free[variable]] for variable in pair)
    return dataclasses.replace(found, joint=grid, joint_names=(first, second), num_evals=found.num_evals + cost)


def _thresholds(loss: Loss | None, result: Result, level: float, errordef: Any, held: int) -> np.ndarray:
    """Return the rise in each fit's f at the edge of the region of so many parameters."""
    values, chi_square = np.atleast_1d(result.fun).astype(float), special.chdtri(held, 1 - level)
    if errordef is not None:
        if not (isinstance(errordef, numbers.Real) and 0 < float(errordef) < np.inf):
            raise ValueError(f"errordef must be a positive number, but got {errordef!r}.")
        return np.full_like(values, float(errordef) * chi_square)
    if loss is None:
        raise ValueError("A scalar objective needs errordef: 0.5 for a negative log likelihood, or 1 for a chi-square.")
    if not loss.is_smooth and loss.name != "absolute":
        raise ValueError(f"A {loss.name} loss is no likelihood, so its profile has no threshold. Use the bootstrap.")
    if loss.is_smooth and loss.absolute_sigma:
        return np.full_like(values, chi_square)
    dof = np.array(result.dof, float, ndmin=1)
    dof[dof <= 0] = np.nan
    if np.isnan(dof).all():
        raise ValueError("The fit has no degree of freedom to estimate its noise. Give sigma, and absolute_sigma=True.")
    share = held * special.fdtri(held, dof, level) / dof
    return values * (share if loss.is_smooth else np.expm1(share / 2))


def _centres(refitter: Refitter, result: Result, thresholds: np.ndarray) -> list[Centre]:
    chart, points = refitter.chart, refitter.points
    inverses = np.full((*points.shape, points.shape[1]), np.nan)
    if result.hess_inv is not None:
        free, stretch = chart.narrow(np.arange(chart.layout.size)), np.asarray(chart.stretch(points))  # type: ignore[arg-type]
        inverses = np.reshape(np.asarray(result.hess_inv), (len(points), *[chart.layout.size] * 2))[:, free][:, :, free]
        with np.errstate(all="ignore"):
            inverses = inverses / stretch[:, :, None] / stretch[:, None, :]
    is_usable = np.atleast_1d(True if result.feasible is None else result.feasible)
    values = np.where(is_usable, chart.sign * np.atleast_1d(result.fun), np.nan)
    is_log = np.broadcast_to(chart.is_log or False, points.shape[1:])
    rows = zip(points, values.tolist(), inverses, thresholds.tolist(), strict=True)
    return [Centre(index, *row, refitter.box, is_log) for index, row in enumerate(rows)]


def _path(centre: float, lower: Side, upper: Side) -> np.ndarray:
    """Return the refits of one variable in order, as rows of its value and the rise."""
    most = KEPT_POINTS // 2
    rows = sorted({(centre, 0.0), *lower.path[:most], *upper.path[:most]})
    return np.array(rows + [(np.nan, np.nan)] * (KEPT_POINTS - len(rows)))


def _pair(joint: Any, names: list[str], free: tuple[int, ...] | None) -> list[int]:
    """Return the places of two parameters among the searched variables."""
    searched = list(range(len(names)) if free is None else free)
    places = [names.index(each) if each in names else each for each in (joint if np.ndim(joint) == 1 else ())]
    if len(set(places)) != 2 or len(places) != 2 or not set(places) <= set(searched):
        raise ValueError(
            f"joint must name two of the free parameters {[names[i] for i in searched]}, but got {joint!r}."
        )
    return [searched.index(place) for place in places]


def _joint(refitter: Refitter, centre: Centre, pair: list[int]) -> tuple[Joint, int]:
    """Find how far the region reaches, and walk each row of a grid over it outward from the fit."""
    sides, first_costs = refitter.finish([follow(centre, variable, sign) for variable in pair for sign in (-1, 1)])
    axes = []
    for variable, both in zip(pair, (sides[:2], sides[2:]), strict=True):
        reach, middle = np.abs([side.end for side in both] - centre.point[variable]), centre.point[variable]
        reach = np.where(reach < np.inf, 1.15 * reach, 5 * centre.widths[variable])
        lower, upper = np.clip(middle + [-1, 1] * reach, centre.box.lower[variable], centre.box.upper[variable])
        shares = np.linspace(0, 1, GRID // 2 + 1) ** 1.5  # The grid is finer near the fit.
        axes.append(np.unique(np.append(middle + shares * (lower - middle), middle + shares * (upper - middle))))
    halves = axes[1][axes[1] < centre.point[pair[1]]][::-1], axes[1][axes[1] >= centre.point[pair[1]]]
    lines = [np.column_stack([np.full(len(half), first), half]) for first in axes[0] for half in halves]
    rises, costs = refitter.finish([follow_line(centre, pair, line) for line in lines])
    grid = np.array([[*left[::-1], *right] for left, right in zip(rises[::2], rises[1::2], strict=True)])
    first, second = (
        np.exp(each) if centre.is_log[variable] else each for variable, each in zip(pair, axes, strict=True)
    )
    joint = Joint(first=first, second=second, rises=grid, threshold=np.float64(centre.threshold))
    return joint, int(first_costs[0] + costs[0])
