"""The steps that confirm a smooth minimum, or refute it and repair the model, by a finite-difference Hessian."""

from jax import Array

from qnvar_jax._math.factor import column_extent, row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import update_gradient, update_hessian
from qnvar_jax._methods.descent.parts.hessian import FiniteDifferenceHessian
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.recipe import Context
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.descent.steps.scaling import begin_sizing
from qnvar_jax._methods.shared.probing import balanced_radius
from qnvar_jax._methods.shared.sizing import Purpose, Sizing, Window
from qnvar_jax._methods.table import Facts


def examine(search: Search, context: Context) -> tuple[Search, Facts]:
    """Begin a finite-difference Hessian where a descent has settled, unless a wall or noise rules that out."""
    is_walled = context.policy.patience.is_walled(search.progress)
    progress = Progress.begin(search.base.x, search.base.value)._replace(
        touches=xp.where(is_walled, search.progress.touches, 0)
    )
    search = search._replace(
        progress=progress,
        is_aimed=xp.bool_(False),
        verification=search.verification._replace(support=xp.zeros_like(search.verification.support)),
    )
    if search.hessian is None:
        return search, {"can_measure": False}
    hessian_measurer, tolerance = context.policy.hessian_measurer, search.tolerance
    hessian = hessian_measurer.begin(search.hessian, search.base.value, tolerance.asked, tolerance.error)
    is_clear = ~search.is_random | (tolerance.error <= tolerance.allowing(1))
    can_measure = is_clear & ~is_walled & (hessian.attempts <= hessian_measurer.most_attempts)
    window = Window(10 * tolerance.error, hessian.rise / 3, 3 * hessian.rise)
    begun = begin_sizing(search._replace(hessian=hessian), Purpose.HESSIAN, window, xp.sqrt(2 * hessian.rise))
    return begun, {"can_measure": can_measure}


def assess(search: Search, context: Context) -> tuple[Search, Facts]:
    """Read the sized columns. Either they show what the last pass predicted, or another pass begins."""
    hessian, probes, sizing, sizer = _hessian(search), search.probes, search.sizing, context.policy.sizer
    offsets, seen = context.method.offsets(search, context.settings), sizer.seen(probes)
    is_confined = search.is_free & (offsets.behind != -offsets.ahead)
    is_held = is_confined & (probes.slope * probes.length > 4 * probes.second_difference + sizing.window.visible)
    is_flat = ~is_held & (seen < sizing.window.low)
    is_as_told = sizer.is_as_expected(sizing, probes) & (probes.curvature > 0)
    is_level = is_flat & (xp.abs(probes.curvature - sizing.expected) * probes.length**2 < sizing.window.low / 3)
    is_verified = xp.all(~search.is_free | is_held | xp.where(is_flat, is_level, is_as_told))
    is_verified &= (hessian.passes > 0) & hessian.is_complete & (sizing.sweeps == 1) & xp.any(search.is_free & ~is_flat)

    is_left = search.is_free & ~is_held
    slope = xp.where(search.is_free & ~sizing.is_faint(probes), probes.slope, 0)
    curvature = xp.where(search.is_free & ~sizing.is_faint(probes), probes.curvature, 0)
    # A pair goes h = radius / 2 along each of its two columns, where each alone would rise by h^2 / 2 = rise.
    radius = xp.sqrt(8 * hessian.rise)
    hessian = hessian._replace(
        curvature=curvature,
        is_held=is_held,
        is_left=is_left,
        can_pivot=is_left & ~is_confined,
        is_complete=xp.bool_(True),
    )
    measured = search._replace(model=update_gradient(search.model, slope), origin=search.base.x, hessian=hessian)
    measured = _whitened(measured, context, radius, xp.where(search.is_free, 2 * seen / probes.length**2, 1))

    is_walled = ~xp.all(probes.has_both | ~search.is_free)
    is_refuted = (hessian.passes > 0) & context.is_beaten(search, hessian.rise)
    is_rough = is_walled | sizing.is_kinked | xp.all(is_flat | ~search.is_free)
    is_rough |= ~context.policy.hessian_measurer.has_patience(_hessian(search), search.tolerance.is_nearly_zero)
    is_ready = is_verified | is_refuted
    wanted = xp.where(is_ready | ~xp.any(hessian.is_partner), search.is_free, hessian.is_partner)
    measured = measured._replace(
        probes=measured.probes._replace(is_wanted=wanted),
        hessian=_hessian(measured)._replace(
            is_verified=is_verified,
            has_flat=xp.any(is_flat & search.is_free),
            attempts=hessian.attempts + 2 * (is_refuted & ~is_verified).astype(xp.int32),
        ),
        memory=context.method.first_memory(measured.model),
    )
    return measured, {"is_ready": is_ready, "is_rough": is_rough, "has_pairs": xp.any(hessian.is_partner)}


def measure_pairs(search: Search, context: Context) -> tuple[Search, Facts]:
    """Read the probes of the pivot with each partner."""
    lengths = context.method.offsets(search, context.settings).ahead / 2
    hessian = _hessian(search)
    error = xp.maximum(search.error, xp.finfo(lengths.dtype).eps * hessian.rise)
    blur = 3 * error * xp.sqrt(1 + hessian.rise / xp.maximum(xp.abs(search.base.value), error))
    hessian, model = context.policy.hessian_measurer.eliminate(
        hessian, search.model, lengths, context.changes(search), blur
    )
    probes = search.probes._replace(is_wanted=hessian.is_partner)
    return search._replace(hessian=hessian, model=model, probes=probes), {"has_pairs": xp.any(hessian.is_partner)}


def whiten(search: Search, context: Context) -> tuple[Search, Facts]:
    """End a pass: give each column the curvature 1, and begin the sweep that must show it, at another length."""
    hessian = _hessian(search)
    # The coupling between two columns that bounds confine cannot be removed.
    is_complete = hessian.is_complete & (xp.sum(hessian.is_left & ~hessian.can_pivot) + xp.sum(hessian.can_pivot) <= 1)
    search = search._replace(hessian=hessian._replace(passes=hessian.passes + 1, is_complete=is_complete))
    least = xp.where(hessian.is_held | ~search.is_free, 1, xp.maximum(search.error / hessian.rise, 1e-8))
    # The first probes had the length sqrt(2 rise). These go three times as far.
    whitened = _whitened(search, context, xp.sqrt(18 * hessian.rise), least)
    window = search.sizing.window._replace(high=100 * hessian.rise)
    sizing = Sizing.begin(Purpose.HESSIAN, window, _hessian(whitened).curvature)
    return whitened._replace(sizing=sizing, probes=whitened.probes._replace(is_wanted=search.is_free)), {}


def decide(search: Search, context: Context) -> tuple[Search, Facts]:
    """Decide whether the base is a minimum. It is if the Hessian is verified, and nothing is lower by the gap allowed.

    The model's own minimum is lower by ``g' inv(G) g / 2``, which is half of what its slope predicts for the step.
    """
    hessian, judge, tolerance = _hessian(search), context.policy.judge, search.tolerance
    uncertainty = xp.sqrt(2 * tolerance.error) * row_extent(search.model.factor)
    gap = tolerance.allowing(3, context.policy.resolution.is_pinned(uncertainty, search.scales.narrow(search.base.x)))
    predicted = search.line.predicted_reduction / 2
    # Along a flat column even the faintest fall may lead far down.
    is_beaten = context.is_beaten(search, xp.maximum(3 * tolerance.error, xp.where(hessian.has_flat, 0, gap)))
    is_minimum = hessian.is_verified & (predicted <= gap) & ~is_beaten
    decided = search._replace(
        sizing=search.sizing._replace(purpose=xp.int32(Purpose.DESCENT)),
        probes=search.probes._replace(radius=xp.minimum(search.probes.radius, balanced_radius(tolerance.error))),
        verification=search.verification._replace(
            support=xp.where(is_minimum, judge.hessian_support, xp.zeros_like(predicted))
        ),
    )
    return decided, {
        "is_isolated_minimum": is_minimum & ~hessian.has_flat,
        "is_minimum": is_minimum,
        "has_lower_probe": is_beaten & context.is_beaten(search, predicted),
    }


def _hessian(search: Search) -> FiniteDifferenceHessian:
    assert search.hessian is not None
    return search.hessian


def _whitened(search: Search, context: Context, radius: Array, least: Array) -> Search:
    """Scale each column to a curvature of 1, or as if it had the ``least``, but keep its probe within the longest."""
    hessian, furthest = _hessian(search), context.policy.hessian_measurer.longest * search.scales.wide(search.base.x)
    stiffness = xp.maximum(xp.abs(hessian.curvature), least)
    stiffness = xp.maximum(stiffness, (radius * column_extent(search.model.factor, furthest)) ** 2)
    return search._replace(
        model=update_hessian(search.model, stiffness),
        hessian=hessian._replace(curvature=hessian.curvature / stiffness),
        probes=search.probes._replace(radius=radius),
    )
