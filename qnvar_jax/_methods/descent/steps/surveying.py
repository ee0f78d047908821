"""The steps that confirm a smooth minimum, or refute it and repair the model, by measuring the Hessian."""

from jax import Array

from qnvar_jax._math.factor import column_extent, row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import update_gradient, update_hessian
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.parts.survey import Survey
from qnvar_jax._methods.descent.recipe import Given
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.descent.steps.scaling import begin_sizing
from qnvar_jax._methods.shared.probing import balanced_radius
from qnvar_jax._methods.shared.sizing import Purpose, Sizing, Window
from qnvar_jax._methods.table import Facts


def examine(search: Search, given: Given) -> tuple[Search, Facts]:
    """Begin a survey at a point where a descent has settled, unless a wall or noise rules that out."""
    is_walled = given.policy.patience.is_walled(search.progress)
    progress = Progress.begin(search.base.x, search.base.value)._replace(
        touches=xp.where(is_walled, search.progress.touches, 0)
    )
    search = search._replace(
        progress=progress,
        is_aimed=xp.bool_(False),
        audit=search.audit._replace(support=xp.zeros_like(search.audit.support)),
    )
    if search.survey is None:
        return search, {"can_survey": False}
    surveyor, tolerance = given.policy.surveyor, search.tolerance
    survey = surveyor.begin(search.survey, search.base.value, tolerance.asked, tolerance.error)
    is_clear = ~search.is_random | (tolerance.error <= tolerance.allowing(1))
    can_survey = is_clear & ~is_walled & (survey.surveys <= surveyor.most_surveys)
    window = Window(10 * tolerance.error, survey.rise / 3, 3 * survey.rise)
    begun = begin_sizing(search._replace(survey=survey), Purpose.SURVEY, window, xp.sqrt(2 * survey.rise))
    return begun, {"can_survey": can_survey}


def assess(search: Search, given: Given) -> tuple[Search, Facts]:
    """Read the sized columns. Either they show what the last pass predicted, or another pass begins."""
    survey, probes, sizing, sizer = _survey(search), search.probes, search.sizing, given.policy.sizer
    offsets, seen = given.method.offsets(search, given.settings), sizer.seen(probes)
    is_confined = search.is_free & (offsets.behind != -offsets.ahead)
    is_held = is_confined & (probes.slope * probes.length > 4 * probes.bend + sizing.window.visible)
    is_flat = ~is_held & (seen < sizing.window.low)
    is_as_told = sizer.is_as_expected(sizing, probes) & (probes.curvature > 0)
    is_level = is_flat & (xp.abs(probes.curvature - sizing.expected) * probes.length**2 < sizing.window.low / 3)
    is_verified = xp.all(~search.is_free | is_held | xp.where(is_flat, is_level, is_as_told))
    is_verified &= (survey.passes > 0) & survey.is_complete & (sizing.sweeps == 1) & xp.any(search.is_free & ~is_flat)

    is_left = search.is_free & ~is_held
    slope = xp.where(search.is_free & ~sizing.is_faint(probes), probes.slope, 0)
    curvature = xp.where(search.is_free & ~sizing.is_faint(probes), probes.curvature, 0)
    radius = xp.sqrt(8 * survey.rise)  # Pairs go half as far along each of their two columns.
    survey = survey._replace(
        curvature=curvature,
        is_held=is_held,
        is_left=is_left,
        can_lead=is_left & ~is_confined,
        is_complete=xp.bool_(True),
    )
    measured = search._replace(model=update_gradient(search.model, slope), origin=search.base.x, survey=survey)
    measured = _whitened(measured, given, radius, xp.where(search.is_free, 2 * seen / probes.length**2, 1))

    is_walled = ~xp.all(probes.has_both | ~search.is_free)
    is_refuted = (survey.passes > 0) & given.is_beaten(search, survey.rise)
    is_rough = is_walled | sizing.is_kinked | xp.all(is_flat | ~search.is_free)
    is_rough |= ~given.policy.surveyor.has_patience(_survey(search), search.tolerance.is_nearly_zero)
    is_ready = is_verified | is_refuted
    wanted = xp.where(is_ready | ~xp.any(survey.is_partner), search.is_free, survey.is_partner)
    measured = measured._replace(
        probes=measured.probes._replace(is_wanted=wanted),
        survey=_survey(measured)._replace(
            is_complete=xp.where(is_ready, is_verified, True),
            has_flat=xp.any(is_flat & search.is_free),
            surveys=survey.surveys + 2 * (is_refuted & ~is_verified).astype(xp.int32),
        ),
        memory=given.method.first_memory(measured.model),
    )
    return measured, {"is_ready": is_ready, "is_rough": is_rough, "has_pairs": xp.any(survey.is_partner)}


def measure_pairs(search: Search, given: Given) -> tuple[Search, Facts]:
    """Read the probes of the lead column with each partner."""
    lengths = given.method.offsets(search, given.settings).ahead / 2
    survey = _survey(search)
    error = xp.maximum(search.error, xp.finfo(lengths.dtype).eps * survey.rise)
    blur = 3 * error * xp.sqrt(1 + survey.rise / xp.maximum(xp.abs(search.base.value), error))
    survey, model = given.policy.surveyor.eliminate(survey, search.model, lengths, given.changes(search), blur)
    probes = search.probes._replace(is_wanted=survey.is_partner)
    return search._replace(survey=survey, model=model, probes=probes), {"has_pairs": xp.any(survey.is_partner)}


def whiten(search: Search, given: Given) -> tuple[Search, Facts]:
    """End a pass: give each column the curvature 1, and begin the sweep that must show it, at another length."""
    survey = _survey(search)
    # The coupling between two columns that bounds confine cannot be removed.
    is_complete = survey.is_complete & (xp.sum(survey.is_left & ~survey.can_lead) + xp.sum(survey.can_lead) <= 1)
    search = search._replace(survey=survey._replace(passes=survey.passes + 1, is_complete=is_complete))
    least = xp.where(survey.is_held | ~search.is_free, 1, xp.maximum(search.error / survey.rise, 1e-8))
    whitened = _whitened(search, given, xp.sqrt(18 * survey.rise), least)
    window = search.sizing.window._replace(high=100 * survey.rise)
    sizing = Sizing.begin(Purpose.SURVEY, window, _survey(whitened).curvature)
    return whitened._replace(sizing=sizing, probes=whitened.probes._replace(is_wanted=search.is_free)), {}


def decide(search: Search, given: Given) -> tuple[Search, Facts]:
    """Weigh what the measured model promises, and any probe that was lower."""
    survey, judge, tolerance = _survey(search), given.policy.judge, search.tolerance
    uncertainty = xp.sqrt(2 * tolerance.error) * row_extent(search.model.factor)
    gap = tolerance.allowing(3, given.policy.resolution.is_pinned(uncertainty, search.scales.narrow(search.base.x)))
    promise = search.line.linear_fall / 2
    # Along a flat column even the faintest fall may lead far down.
    is_beaten = given.is_beaten(search, xp.maximum(3 * tolerance.error, xp.where(survey.has_flat, 0, gap)))
    is_minimum = survey.is_complete & (promise <= gap) & ~is_beaten
    decided = search._replace(
        sizing=search.sizing._replace(purpose=xp.int32(Purpose.DESCENT)),
        probes=search.probes._replace(radius=xp.minimum(search.probes.radius, balanced_radius(tolerance.error))),
        audit=search.audit._replace(support=xp.where(is_minimum, judge.surveyed_support, xp.zeros_like(promise))),
    )
    return decided, {
        "is_isolated_minimum": is_minimum & ~survey.has_flat,
        "is_minimum": is_minimum,
        "has_lower_probe": is_beaten & given.is_beaten(search, promise),
    }


def _survey(search: Search) -> Survey:
    assert search.survey is not None
    return search.survey


def _whitened(search: Search, given: Given, radius: Array, least: Array) -> Search:
    """Scale each column to a curvature of 1, or as if it had the ``least``, but keep its probe within the longest."""
    survey, furthest = _survey(search), given.policy.surveyor.longest * search.scales.wide(search.base.x)
    stiffness = xp.maximum(xp.abs(survey.curvature), least)
    stiffness = xp.maximum(stiffness, (radius * column_extent(search.model.factor, furthest)) ** 2)
    return search._replace(
        model=update_hessian(search.model, stiffness),
        survey=survey._replace(curvature=survey.curvature / stiffness),
        probes=search.probes._replace(radius=radius),
    )
