"""The life of the response surface: taking over, judging each new centre, and the step after each block."""

import functools

import jax
from jax import Array

from qnvar_jax._core.method import Mean, Point
from qnvar_jax._core.trace import Event
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import is_finite, select
from qnvar_jax._math.branching import when
from qnvar_jax._math.factor import column_extent
from qnvar_jax._math.library import is_on_numpy, xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import dot, matmul
from qnvar_jax._methods.descent.state import Phase, Search
from qnvar_jax._methods.shared.sizing import Purpose
from qnvar_jax._methods.surface.region import gap_after, reshaped, step_of
from qnvar_jax._methods.surface.regression import Regression, Sample, Widths, features, regress, slope_terms
from qnvar_jax._methods.surface.state import Surface

GAP = 0.1  # The tolerance, in noises, unless `fatol` gives one.
FAINT_FALL = 150  # If f has fallen, and varies over its scales, by fewer noises, the descent would gain nothing.
FAILURES = 2  # Otherwise the surface takes over after so many searches have failed.
FIRST_RISE = 8  # Over the first region, in noises.
FIRST_SHARE = 0.6  # Or without a model, the share of each variable's size that it spans.
LONGEST_STRIDE = 1.5
MOST_REFUSALS = 12
PATH_MEMORY = 0.7


def is_swamped(search: Search, lowest: Array) -> Array:
    """Return whether random noise has left a descent nothing to gain. ``lowest`` is the best value so far."""
    noise, fall = search.errors.noise, search.scales.height - lowest
    is_faint = xp.maximum(fall, search.scales.span) < FAINT_FALL * noise
    is_faint &= search.is_calibrated | ((search.num_steps > 0) & (fall > noise))
    has_failed = (search.progress.failures >= FAILURES) | search.verification.is_open
    is_running = (search.phase >= int(Phase.START)) & is_finite(search.estimate.value)
    return search.is_random & is_running & (noise > 0) & (is_faint | has_failed) & ~search.is_in(Phase.REPEAT)


def take_over(search: Search, settings: Settings) -> Search:
    """Begin round the descent's estimate, in a contour of its model if that is measured."""
    (model, _), base, noise = search.estimated_model, search.estimate, search.errors.noise
    widest = _widest(search, base.x, settings)
    contour = model.factor * xp.sqrt(2 * FIRST_RISE * noise) + xp.diag(xp.where(search.is_free, 0, widest))
    contour = contour / xp.maximum(column_extent(contour, widest / 2), 1)[None, :]
    is_modelled = search.is_calibrated & ~search.sizing.is_for(Purpose.KICK) & xp.all(is_finite(contour))
    shape = xp.where(is_modelled, contour, xp.diag(xp.minimum(FIRST_SHARE * search.scales.wide(base.x), widest)))
    mean = Mean(base.value, noise)
    no = xp.zeros_like(search.surface.is_leading)
    surface = search.surface._replace(
        is_leading=~no,
        design=search.surface.design.with_block(base.x, shape, settings.box, no),
        shape=shape,
        noise=noise,
        repeat_squares=noise * noise,
        mean=mean,
        predicted=mean,
        stride=LONGEST_STRIDE * search.surface.stride,
    )
    return search._replace(
        phase=xp.full_like(search.phase, int(Phase.SURFACE)),
        event=xp.full_like(search.event, int(Event.AVERAGING)),
        base=base,
        model=model,
        verification=search.verification._replace(is_open=no),
        surface=surface,
    )


def advance(search: Search, values: Array, settings: Settings) -> Search:
    """Take the values of a round."""
    design = search.surface.design.with_values(values)
    search = search._replace(surface=search.surface._replace(design=design), event=0 * search.event)
    has_centre = xp.all(design.repeats[design.centre_rows] > 0) & ~search.surface.is_judged
    search = when(has_centre, functools.partial(_judge_centre, settings=settings), search)
    return when((design.passes == 0) & search.is_in(Phase.SURFACE), functools.partial(_step, settings=settings), search)


def _judge_centre(search: Search, settings: Settings) -> Search:
    """Make the centre of the block the answer, unless its two values show that it is worse than the base."""
    surface: Surface = search.surface
    rows = surface.design.centre_rows
    x, values = surface.design.points[rows[0]], surface.design.values[rows]
    has_values, is_base = xp.all(is_finite(values)), xp.all(x == search.base.x)
    margin = 2.5 * xp.sqrt(surface.noise**2 / 2 + surface.mean.stderr**2)
    is_taken = has_values & (is_base | (xp.mean(values) < surface.mean.value + margin))
    is_pair = has_values & (is_taken | (xp.min(values) < surface.mean.value + margin))
    # Where the noise falls with f, the older pairs soon mean nothing. A quiet pair cuts their squares but not their
    # count, so that the estimate drops at once.
    is_quiet = (values[0] != values[1]) & (xp.abs(values[0] - values[1]) < surface.noise / 30)
    memory = xp.where(is_quiet, 0.1, xp.full_like(margin, 0.8))
    judged = surface._replace(
        repeat_squares=xp.where(
            is_pair, memory * surface.repeat_squares + (values[0] - values[1]) ** 2 / 2, surface.repeat_squares
        ),
        repeat_count=xp.where(is_pair, 0.8 * surface.repeat_count + 1, surface.repeat_count),
        mean=select(is_taken, surface.predicted, surface.mean),
        is_judged=xp.ones_like(is_taken),
        stride=xp.where(is_taken, xp.minimum(1.5 * surface.stride, LONGEST_STRIDE), surface.stride / 2),
        refusals=xp.where(is_taken, 0, surface.refusals + 1),
    )
    has_ended, has_stalled = is_taken & surface.is_last & ~is_quiet, judged.refusals >= MOST_REFUSALS
    ended = int(Phase.CONVERGED if settings.confirms else Phase.SETTLED)
    return search._replace(
        phase=xp.where(has_ended, ended, xp.where(has_stalled, int(Phase.STALLED), search.phase)),
        event=xp.where(has_ended, int(Event.SMALL_GAP), xp.where(has_stalled, int(Event.NO_FIT), search.event)),
        base=select(is_taken, Point(x, values[1]), search.base),
        surface=judged,
    )


def _step(search: Search, settings: Settings) -> Search:
    """Fit the regression round the base, and plan the next block round its minimiser. Values are in noises."""
    surface: Surface = search.surface
    x, unit, level = search.base.x, surface.noise, surface.mean.value
    sample, replicated = _sample(surface, x), xp.sqrt(surface.repeat_squares / surface.repeat_count) / unit
    fit = regress(sample, surface.widths, replicated, replicated * (2 + 30 / surface.repeat_count**2))
    step = step_of(fit, x, surface.shape, surface.stride, settings.box)
    gap, noise = gap_after(fit, step), unit * fit.widths.noise
    is_near = (sample.repeats > 0) & (xp.sum(sample.z**2, axis=1) < 1.5)
    lost = xp.where((is_near & ~is_finite(sample.values))[:, None], sample.z, 0)
    walls = matmul(lost.T, lost) / xp.maximum(xp.sum(is_near, dtype=x.dtype), 1)
    path = PATH_MEMORY * surface.path + step.end - x
    shape, growth = reshaped(
        fit, step, gap, surface.shape, _in_z(surface, path[None, :])[0], walls, _widest(search, x, settings)
    )
    tolerance = xp.maximum(xp.where(settings.fatol > 0, settings.fatol, GAP * noise), settings.ftol * xp.abs(level))
    is_steady = ~step.is_cut & (growth < 1.1) & (fit.freedom > 20) & (fit.widths.reach > 0.7) & (surface.refusals == 0)
    # One regression can be lucky, so the one before must pass too.
    is_last = is_steady & (xp.maximum(unit * gap.most, surface.gap) <= tolerance)
    here, there = (_mean_at(fit, z, gain) for z, gain in ((0 * step.z, 0 * gap.expected), (step.z, gap.expected)))
    stepped = surface._replace(
        design=surface.design.with_block(step.end, shape, settings.box, is_last),
        shape=shape,
        widths=Widths(*(width / fit.widths.noise for width in fit.widths))._replace(
            reach=fit.widths.reach, swell=fit.widths.swell
        ),
        noise=noise,
        path=path,
        mean=Mean(level + unit * here.value, unit * here.stderr),
        predicted=Mean(level + unit * there.value, unit * there.stderr),
        is_judged=xp.zeros_like(is_last),
        gap=unit * gap.most,
        is_last=is_last,
    )
    slope = xp.sqrt(unit) * matmul(fit.coefficients[slope_terms(x.size)], step.columns)
    factor = xp.where(search.is_free[:, None], matmul(surface.shape, step.columns) * xp.rsqrt(unit), 0)
    advanced = search._replace(
        event=search.event + int(Event.REGRESSED),
        num_steps=search.num_steps + 1,
        model=Model(slope, factor),
        origin=x,
        line=search.line._replace(predicted_reduction=stepped.gap),  # The most that further steps may gain.
        errors=search.errors._replace(noise=noise),
        surface=stepped,
    )
    is_sound = xp.all(is_finite(shape)) & xp.all(is_finite(step.end)) & is_finite(there.stderr) & (noise > 0)
    is_sound &= xp.any(x[:, None] + 0.01 * shape != x[:, None])
    stalled = search._replace(phase=0 * search.phase + int(Phase.STALLED), event=0 * search.event + int(Event.NO_FIT))
    return select(is_sound, advanced, stalled)


def _sample(surface: Surface, x: Array) -> Sample:
    """Return the points in z, and their values in noises above the mean at the base."""
    rows = surface.design[:3]
    if is_on_numpy():  # There a shape may change, so the empty rows cost nothing.
        rows = jax.tree.map(lambda each: each[: surface.design.end], rows)
    points, values, repeats = rows
    return Sample(_in_z(surface, points - x[None, :]), (values - surface.mean.value) / surface.noise, repeats)


def _in_z(surface: Surface, moves: Array) -> Array:
    unit = xp.max(xp.abs(surface.shape), axis=1)
    return matmul(moves / unit[None, :], xp.inverse(surface.shape / unit[:, None]).T)


def _mean_at(fit: Regression, z: Array, gap: Array) -> Mean:
    """A minimiser is where the errors of the fit happen to be low, so the value there is too low by about its gap."""
    terms, widths = features(z[None, :])[0], fit.widths
    misfit = widths.noise * dot(z, z) ** 1.5 / widths.reach**3
    variance = (
        dot(terms, matmul(fit.covariance, terms)) * (1 + 4 / (1 + fit.freedom))
        + fit.offset_variance
        + misfit**2
        + gap**2
    )
    return Mean(dot(terms, fit.coefficients) + fit.offset + xp.minimum(gap, widths.noise / 3), xp.sqrt(variance))


def _widest(search: Search, x: Array, settings: Settings) -> Array:
    """Return the most that an axis of the region may move each variable: its size, or 0.4 of the box."""
    wide = search.scales.wide(x)
    if settings.box is None:
        return wide
    width = settings.box.upper - settings.box.lower
    return xp.where(search.is_free, xp.minimum(0.4 * width, xp.where(width < xp.inf, 3 * wide, wide)), 1)
