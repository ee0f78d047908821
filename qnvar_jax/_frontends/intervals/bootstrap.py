"""Bootstrap intervals, by resampling the residuals of a fit (Efron, 1979)."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from qnvar_jax._core.result import Result
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.batch import array_axes, minimize_batch, own_arguments
from qnvar_jax._frontends.blackbox import minimize_blackbox
from qnvar_jax._frontends.intervals.record import End, Intervals, probability
from qnvar_jax._frontends.intervals.refits import refit_options
from qnvar_jax._frontends.options import solver_for
from qnvar_jax._inputs.outputs import Reader, as_arguments, layout_of_outputs
from qnvar_jax._inputs.settings import static_count
from qnvar_jax._math.losses import Loss

MOST_RESIDUALS = 2**23  # In one batch of refits.
MOST_FAILED = 0.1  # The share of refits that may fail, and are then left out.


def bootstrap(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    level: float | None = None,
    num_samples: int = 1000,
    seed: int = 0,
    args_axes: Any = None,
    **options: Any,
) -> Intervals:
    """Fit again with the residuals drawn anew from those of the fit, and return the percentiles of each parameter.

    The residuals must be independent and alike, as they are once divided by the right ``sigma``. With a smooth loss
    and ``absolute_sigma`` they are drawn from the standard normal distribution instead. The refits run as one compiled
    batch if JAX can trace ``fun``.

    Args:
        fun: The function that returns the residuals, traceable or not.
        result: The fit, or a batch of them.
        args: Further arguments of ``fun``.
        level: The probability that an interval holds the true value; by default that of one standard deviation.
        num_samples: The refits of each fit.
        seed: The same one gives the same intervals.
        args_axes: For a batch, as in `minimize_batch`.
        **options: Those of the fit, among them its ``loss``.
    """
    return resample(
        fun, result, args, args_axes, options, may_trace=True, level=level, num_samples=num_samples, seed=seed
    )


def resample(
    fun: Callable[..., Any],
    result: Result,
    args: Any,
    args_axes: Any,
    options: dict[str, Any],
    *,
    may_trace: bool,
    is_kept: Any = True,
    level: float | None = None,
    num_samples: int = 1000,
    seed: int = 0,
) -> Intervals:
    """Do as `bootstrap` does. ``is_kept`` says which residuals count, with a row for each fit."""
    kept, level = refit_options(result, options), probability(level)
    num_samples = static_count(num_samples, "num_samples", 2)
    random = np.random.default_rng(static_count(seed, "seed", 0))
    if result.residuals is None:
        raise ValueError("The bootstrap draws residuals, so it needs a fit with a loss. For a likelihood, use profile.")
    count, is_batch = np.size(result.status), np.ndim(result.status) > 0
    residuals = np.concatenate([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(result.residuals)], axis=1)
    with jax.enable_x64(residuals.dtype == np.float64):
        solver = solver_for(
            jax.tree.map(lambda leaf: leaf[0] if hasattr(leaf, "shape") else leaf, result.x) if is_batch else result.x,
            **kept,
        )
        chart, loss = solver.chart, solver.settings.loss
        assert loss is not None
        points = np.reshape(chart.flatten(result.x, np.ndim(result.status)), (count, -1))
        axes = array_axes(as_arguments(args), args_axes if is_batch else None, count)
        shifted = _Shifted(fun, args, axes, solver.reader)
        is_kept = np.broadcast_to(is_kept, residuals.shape)
        group = max(1, MOST_RESIDUALS // (num_samples * residuals.shape[1]))
        samples, costs = [], []
        for fits in np.split(np.arange(count), range(group, count, group)):
            shifts = [
                _shifts(residuals[fit], is_kept[fit], solver.layout.size, loss, num_samples, random) for fit in fits
            ]
            rows = np.repeat(fits, num_samples)
            refits = _refit(
                shifted, chart, points[rows], np.concatenate(shifts), rows, kept, may_trace, options.get("catch")
            )
            samples.append(refits[0].reshape(len(fits), num_samples, -1))
            costs.append(refits[1].reshape(len(fits), num_samples).sum(axis=1))
    sample, dof = np.concatenate(samples), np.inf if loss.absolute_sigma else np.asarray(result.dof)
    ends, flags, stderr = _percentiles(sample, np.broadcast_to(dof, count), level)
    if solver.settings.box is not None or chart.free is not None:
        box = solver.settings.box if chart.edges is None else chart.edges[1]
        for side in (0, 1):
            bound = chart.widen(np.full(solver.layout.size, np.nan) if box is None else np.asarray(box[side]), np.nan)  # type: ignore[arg-type]
            is_held = ~chart.widen(np.ones(solver.layout.size, bool), False) | (ends[side] == bound)  # type: ignore[arg-type]
            flags[side] = np.where(is_held & (flags[side] == End.FOUND), End.AT_BOUND, flags[side])
    fields = {"samples": sample, "stderr": stderr, "num_evals": np.concatenate(costs)}
    return Intervals.of(result, chart, ends, flags, kind="bootstrap", level=level, **fields)


@dataclasses.dataclass(frozen=True)
class _Shifted:
    """The flat residuals of one of the fits, plus a shift that puts drawn ones in the place of those at its answer."""

    fun: Callable[..., Any]
    args: Any
    axes: tuple[int | None, ...]
    reader: Reader

    def __call__(self, x: Any, shift: Any, fit: Any) -> Any:
        returned = self.reader.without_aux(self.fun(x, *own_arguments(self.args, self.axes, fit)))[0]
        residuals, *others = returned if any(self.reader.is_returned or ()) else [returned]
        shifted = layout_of_outputs(residuals, shift.dtype, "The residuals").flatten(residuals) + shift
        return (shifted, *others) if others else shifted


def _shifts(
    residuals: np.ndarray, is_kept: np.ndarray, size: int, loss: Loss, num_samples: int, random: np.random.Generator
) -> np.ndarray:
    """Draw residuals for each sample, less those of the fit. A fit of so many parameters has made its own too small."""
    pool, shape = residuals[is_kept], (num_samples, residuals.size)
    if loss.is_smooth and loss.absolute_sigma:
        drawn = random.normal(size=shape)
    elif pool.size <= size:
        drawn = np.full(shape, np.nan)
    elif loss.is_smooth or loss.name == "max":
        pool = pool - pool.mean() if loss.name == "squares" else pool
        drawn = random.choice(pool * np.sqrt(pool.size / (pool.size - size)), shape)
    else:  # Such a fit passes through as many readings as it has parameters.
        drawn = random.choice(pool[np.argsort(np.abs(pool))[size:]], shape)
    return np.where(is_kept, drawn - residuals, 0).astype(residuals.dtype)


def _refit(
    shifted: _Shifted,
    chart: Any,
    starts: np.ndarray,
    shifts: np.ndarray,
    fits: np.ndarray,
    options: dict[str, Any],
    may_trace: bool,
    catch: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat end of each refit, or NaN if it failed, and its evaluations."""
    options, runs = options | {"has_aux": False}, None
    if may_trace:
        with contextlib.suppress(Exception):  # If the function is at fault, the host's calls show that.
            runs = minimize_batch(shifted, chart.unflatten(starts), (shifts, fits), args_axes=0, **options)
    if runs is not None:
        if np.any(runs.status == int(Status.STOPPED)):
            raise KeyboardInterrupt
        ends, status, costs = np.asarray(chart.flatten(runs.x, 1)), np.asarray(runs.status), np.asarray(runs.num_evals)
        is_feasible = np.asarray(True if runs.feasible is None else runs.feasible)
    else:
        rows = []
        for start, *own in zip(starts, shifts, fits, strict=True):
            run = minimize_blackbox(shifted, chart.unflatten(start), tuple(own), catch=catch, **options)
            if run.status == Status.STOPPED:
                raise KeyboardInterrupt
            rows.append((chart.flatten(run.x), run.status, run.num_evals, run.feasible is None or run.feasible))
        ends, status, costs, is_feasible = map(np.array, zip(*rows, strict=True))
    has_ended = np.isin(status, [Status.SETTLED, Status.CONVERGED, Status.STALLED, Status.DIVERGED]) & is_feasible
    return np.where(has_ended[:, None], ends, np.nan), costs


def _percentiles(samples: np.ndarray, dof: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ends, their flags and the standard errors, by Hesterberg's expanded percentiles (2015)."""
    shape = len(samples), samples.shape[2]
    ends, stderr = np.full((2, *shape), np.nan, samples.dtype), np.full(shape, np.nan, samples.dtype)
    for fit, sample in enumerate(samples):
        is_usable = ~np.isnan(sample[:, 0])
        if is_usable.mean() >= 1 - MOST_FAILED and dof[fit] > 0:
            tail = special.ndtr(special.stdtrit(min(dof[fit], 1e9), (1 - level) / 2))
            ends[:, fit] = np.quantile(sample[is_usable], [tail, 1 - tail], axis=0, method="weibull")
            stderr[fit] = np.std(sample[is_usable] - sample[is_usable][:1], axis=0, ddof=1)
    return ends, np.where(np.isnan(ends), End.FAILED, End.FOUND).astype(np.int32), stderr
