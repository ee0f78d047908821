"""The phases of Levenberg-Marquardt, and how a fit goes on to be confirmed. `parts.fit` has its rules."""

from typing import Any

from jax import Array

from qnvar_jax._core.method import FitPoint
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import active_bounds, displace
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.factor import column_extent
from qnvar_jax._math.fit_step import Linearisation, fit_step
from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.library import xp
from qnvar_jax._math.losses import Loss
from qnvar_jax._math.model import update_hessian
from qnvar_jax._math.products import dot, matmul, norm
from qnvar_jax._methods.descent.parts.fit import Fit, rounding_of
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.recipe import Context, Recipe
from qnvar_jax._methods.descent.state import Phase, Search
from qnvar_jax._methods.descent.steps import descending, noise_estimation
from qnvar_jax._methods.shared.evidence import is_random
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.shared.scales import by_scale_option, followed_size
from qnvar_jax._methods.table import Facts


def repeat(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a second value at the start. Any change in the residuals is noise."""
    fit, base = _parts(search)
    # The difference of two draws is sqrt(2) times the noise in one.
    roughness = norm(context.told.residuals - base.residuals) / (2**0.5 * norm(base.residuals))
    roughness = xp.where(is_random(roughness, xp.finfo(roughness.dtype).eps), xp.minimum(roughness, 1), 0)
    repeated, _ = noise_estimation.repeat(search, context)
    scales = search.scales._replace(height=xp.maximum(search.scales.height, base.value))
    return repeated._replace(fit=fit._replace(roughness=roughness), scales=scales), {}


def lengths(search: Search, method: Recipe, settings: Settings) -> Array:
    """Return the signed length of the probe along each axis."""
    fit, base = _parts(search)
    fit = fit._replace(size=_followed(search, settings))
    signs = random_direction(base.x, search.seed + fit.idle)
    return method.policy.fitter.lengths(fit, base.x, base.residuals, signs, settings.box)


def sweep(search: Search, context: Context) -> tuple[Search, Facts]:
    """Read the Jacobian from the probes along the axes."""
    (fit, base), fitter, probed = _parts(search), context.policy.fitter, context.told
    moves, changes = probed.x - base.x[None, :], probed.residuals - base.residuals[None, :]
    swept = fitter.after_sweep(fit, base.x, base.x - search.origin, base.residuals, moves, changes)
    has_fallen = base.value < fit.record * (1 - xp.maximum(fitter.slow, 3 * fit.roughness))
    swept = swept._replace(
        size=_followed(search, context.settings),
        damping=xp.where(fit.has_swept, fit.damping, fitter.first_damping * base.value),
        idle=xp.where(has_fallen, 0, fit.idle + 1),
        record=xp.minimum(fit.record, base.value),
        is_corrected=xp.zeros_like(fit.is_corrected),
    )
    is_idle = swept.idle > fitter.limit(fitter.most_idle, fit)
    is_creeping = (swept.sweeps > fitter.most_sweeps) & context.settings.confirms  # Otherwise nothing would take over.
    return search._replace(fit=swept, origin=base.x), {
        # Large residuals have a curvature of their own, which Gauss-Newton lacks and the measured Hessian includes.
        "wants_hessian": _loss(context).is_smooth and is_idle,
        "is_idle": is_idle | is_creeping,
    }


def aim(search: Search, context: Context) -> tuple[Search, Facts]:
    """Find the next step. A second-order correction solves for it again, with ``r(x + d) - J' d`` as the residuals."""
    (fit, base), loss, first = _parts(search), _loss(context), search.line
    fitter, eps = context.policy.fitter, xp.finfo(base.x.dtype).eps
    tried: Any = first.lowest
    corrected = tried.residuals - matmul(tried.x - base.x, fit.jacobian)
    least_damping = xp.maximum(eps**0.75 * base.value, xp.finfo(eps.dtype).tiny ** 0.7)
    damping = xp.maximum(fit.damping, least_damping)
    unit = fit.size / xp.sqrt(damping)
    at = Linearisation(
        x=base.x,
        residuals=xp.where(fit.is_corrected, corrected, base.residuals),
        jacobian=fit.jacobian,
        unit=unit,
        secant_term=fit.secant_term,
    )
    end, multipliers, model = fit_step(loss, at, context.settings.box)
    predicted = base.value - loss(base.residuals + matmul(end - base.x, fit.jacobian))

    fresh = Line.along(base, first.step, end, predicted, xp.ones_like(predicted))
    sizes = xp.where(fit.size > 0, fit.size, 1)
    is_near = norm((end - first.end) / sizes) < norm((first.end - base.x) / sizes)
    # A correction as long as the step is not believed; half the step is tried in its place.
    second = first._replace(end=xp.where(is_near, end, (base.x + first.end) / 2))
    # Near the rounding of the loss, a failure says nothing of the damping.
    least = _least_gain(search, context)
    is_spent = ~fit.is_corrected & ~(predicted > xp.where(fit.failures > 0, fitter.doubt * least, least))
    is_held = active_bounds(end, context.settings.box) != 0
    imbalance = fitter.imbalance(fit, multipliers, is_held)
    if not loss.is_smooth:
        # From the vertex itself the multipliers come out rough. The last step's serve too, if they give the loss here.
        is_tight = xp.abs(base.value - dot(fit.multipliers, base.residuals)) <= _margin(search, context)
        imbalance = xp.where(is_tight, xp.fmin(imbalance, fitter.imbalance(fit, fit.multipliers, is_held)), imbalance)
    # If the sizes are far too small, the damping alone can keep the predicted reduction low.
    is_held_back = is_spent & fit.is_fresh & (fit.failures == 0) & (imbalance > fitter.unbalanced)
    is_held_back &= (base.value > 100 * least) & (damping > 10 * least_damping)
    turns_to_faint = is_spent & fit.is_fresh & fit.hides_faint
    aimed = search._replace(
        line=select(fit.is_corrected, second, fresh),
        model=select(fit.is_corrected, search.model, model),
        fit=fit._replace(
            damping=xp.where(is_held_back, 1e-6 * damping, damping),
            multipliers=xp.where(is_spent, fit.multipliers, multipliers),
            imbalance=imbalance,
            trusts_faint=fit.trusts_faint | turns_to_faint,
        ),
    )
    # Probes that were far too short for what they showed, or that showed nothing, are made again first.
    was_blind = xp.any(fitter.shares(fit, base.residuals) * fit.size > 100 * xp.abs(xp.diagonal(fit.moves)))
    may_learn = ~fit.is_fresh | is_held_back | turns_to_faint | (was_blind & (fit.idle == 0)) | (fit.roughness > 0)
    return aimed, {"wants_sweep": is_spent & may_learn, "is_spent": is_spent}


def step(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the trial point: move there, try again with a correction, or raise the damping."""
    (fit, base), fitter, line = _parts(search), context.policy.fitter, search.line
    point: Any = select(fit.is_corrected & ~(context.told.value < line.lowest.value), line.lowest, context.told)
    move, predicted, allowance = point.x - base.x, line.predicted_reduction, 2 * fit.roughness * base.value
    ratio, is_clear = (base.value - point.value) / predicted, predicted > allowance
    wants_correction = (
        ~fit.is_corrected & fit.is_fresh & is_clear & ~(ratio > fitter.correct_below) & (point.value < xp.inf)
    )
    is_taken = ~wants_correction & ((ratio > 1e-4) | (point.value < base.value + allowance))

    surprise = point.residuals - base.residuals - matmul(move, fit.jacobian)
    taken = fitter.after_step(fit, move, surprise, xp.where(is_clear, ratio, 0.5))
    failed = fitter.after_failure(fit, line.lowest.x - base.x + xp.where(fit.is_corrected, 0, move), predicted)
    stepped = select(is_taken, taken, select(wants_correction, fit, failed))._replace(is_corrected=wants_correction)
    is_exact = (xp.abs(1 - ratio) < 0.01) & (fit.age < fitter.most_exact)
    is_fast = (ratio > 0.25) & ((point.value < fitter.fast * base.value) | is_exact)
    has_failed, is_worn = ~is_taken & ~wants_correction, stepped.failures > fitter.limit(fitter.most_failures, fit)
    is_steep = is_taken & fit.is_fresh & ~search.is_calibrated
    is_steep &= fitter.is_exponential(fit, move, base.residuals, point.residuals)
    moved = search._replace(
        base=select(is_taken, point, base),
        line=line._replace(lowest=point),
        fit=stepped._replace(sweeps=xp.where(is_steep, 0, fit.sweeps)),
        errors=select(
            is_taken, context.policy.noise_estimator.after_move(search.errors, point.value / base.value), search.errors
        ),
        num_steps=search.num_steps + is_taken.astype(xp.int32),
    )
    return moved, {
        "is_steep": is_steep,
        "goes_on": is_taken & is_fast,
        "has_moved": is_taken,
        "wants_sweep": has_failed & (~fit.is_fresh | (is_worn & (fit.roughness > 0))),
        "wants_check": has_failed & (stepped.failures == 2),
        "is_worn": has_failed & is_worn,
    }


def nudge(search: Search) -> Array:
    """Return the move of a check: half a first probe, over which the Jacobian explains all but the noise."""
    fit, base = _parts(search)
    return 3.5 * xp.finfo(base.x.dtype).eps ** 0.5 * fit.size * random_direction(base.x, search.seed)


def check(search: Search, context: Context) -> tuple[Search, Facts]:
    """After two failures, see whether the residuals are rougher than the probes allowed for."""
    fit, base = _parts(search)
    missed = norm(context.told.residuals - base.residuals - matmul(context.told.x - base.x, fit.jacobian)) / 2**0.5
    signal = xp.sqrt(xp.mean(xp.sum(fit.changes * fit.changes, axis=1)))
    is_rougher = (missed > 10 * fit.error(base.residuals)) & (missed > 0.01 * signal) & (missed < xp.inf)
    roughness = xp.where(is_rougher, xp.minimum(missed / norm(base.residuals), 1), fit.roughness)
    return search._replace(fit=fit._replace(roughness=roughness)), {"is_rougher": is_rougher}


def end(search: Search, context: Context) -> tuple[Search, Facts]:
    """Seek the evidence of a minimum, now that a fresh Jacobian leads no further."""
    facts = dict.fromkeys(["is_ready_for_hessian", "is_unsound", "has_returned"], False)
    search, found = (_settle if _loss(context).is_smooth else _review)(search, context)
    return search, facts | found


def _review(search: Search, context: Context) -> tuple[Search, Facts]:
    """At a kinked loss, kick away, and see whether the fit comes back. Balanced multipliers vouch as a Hessian does."""
    (fit, base), fitter, judge, old = _parts(search), context.policy.fitter, context.policy.judge, search.verification
    eps, margin = xp.finfo(base.x.dtype).eps, _margin(search, context)
    is_sound = _is_well_measured(search, context) & ~context.is_beaten(search, margin)
    is_sound &= (fit.imbalance <= eps**fitter.balanced_power) | (base.value <= margin)
    has_returned = old.is_open & judge.is_supported(old.with_support(judge.support(old, base, fit.size, False)))
    is_lower = ~old.is_open | (base.value < old.incumbent.value)
    incumbent = select(is_lower, base, old.incumbent)
    widths = judge.first_kick * fit.size
    start = displace(base.x, widths * random_direction(base.x, search.seed), context.settings.box)
    verification = old._replace(
        is_open=xp.bool_(True),
        incumbent=incumbent,
        model=search.model,
        tolerance=old.tolerance._replace(asked=margin / judge.agreement),
        kick=widths,
        rise=_loss(context)(matmul(widths, xp.abs(fit.jacobian))),
        misses=old.misses + 1,
        support=xp.full_like(margin, judge.hessian_support),
    )
    kicked = search._replace(
        base=select(has_returned, incumbent, base._replace(x=start, value=xp.inf)),
        verification=verification,
        fit=fit._replace(age=fit.age + 1, idle=xp.int32(0)),
    )
    return select(is_sound, kicked, search), {
        "is_unsound": ~is_sound | (~has_returned & (~is_lower | (old.misses >= fitter.most_kicks))),
        "has_returned": has_returned,
    }


def _settle(search: Search, context: Context) -> tuple[Search, Facts]:
    """At a smooth loss, go to the finite-difference Hessian with what the Jacobian showed."""
    fit, base = _parts(search)
    fit = fit._replace(rounding=rounding_of(base.residuals, fit.jacobian, xp.abs(base.x)))
    # No variable is larger than the move that would make up all the first residuals, whatever was guessed of it.
    size = xp.fmin(fit.size, xp.sqrt(search.scales.height) / fit.sensitivity)
    search = search._replace(fit=fit)
    # The span is the curvature of |r|^2 over a size: 2 (|J_j| size_j)^2.
    span = 2 * xp.max(fit.sensitivity * xp.fmax(size, xp.minimum(fit.size, xp.abs(base.x)))) ** 2
    scales = search.scales.with_span(span)._replace(size=xp.where(size > 0, size, fit.size))
    settled = search._replace(
        scales=scales,
        is_calibrated=xp.bool_(True),
        progress=Progress.begin(base.x, base.value)._replace(is_stuck=xp.bool_(True)),
        errors=search.errors._replace(rounding=_value_error(search, context)),
        fit=fit._replace(is_leading=xp.bool_(False)),
    )
    # Along a direction that the residuals ignore, the Hessian's first probes must stay within the sizes.
    gap = context.with_tolerance(settled).tolerance.allowing(5, is_pinned=True)
    rise = context.policy.hessian_measurer.above_tolerance * gap
    stiffness = xp.maximum(2 * rise * column_extent(search.model.factor, scales.wide(base.x)) ** 2, 1)
    model = update_hessian(search.model, stiffness)
    is_seen = xp.all(~search.is_free | (fit.sensitivity > 0)) & (fit.roughness == 0) & (span < xp.inf)
    is_seen &= xp.all(~search.is_free | (column_extent(model.factor, scales.wide(base.x)) > 0))
    settled = settled._replace(model=model, memory=context.method.first_memory(model))
    return select(is_seen, settled, search), {"is_ready_for_hessian": is_seen, "is_unsound": ~is_seen}


def hand_over(search: Search, context: Context) -> tuple[Search, Facts]:
    """Begin a descent of the loss alone, which measures its own scales, from the lowest point."""
    fit, _ = _parts(search)
    base = select(search.is_random, search.estimate, context.best)
    return search._replace(
        base=base,
        is_calibrated=xp.bool_(False),
        verification=search.verification._replace(is_open=xp.bool_(False), misses=xp.int32(0)),
        scales=search.scales._replace(size=fit.size),
        fit=fit._replace(is_leading=xp.bool_(False), rounding=xp.zeros_like(fit.rounding)),
    ), {}


def with_secants(search: Search, probed: FitPoint, method: Recipe) -> Search:
    """Keep how the residuals change across each two-sided sweep of the descent, for the covariance.

    The forward probes give ``r(x + h) - r(x)``. The backward ones subtract ``r(x - h) - r(x)``, which leaves the
    central difference. A probe without a value leaves its row as it was. Under noise, the wide probes of the fit itself
    showed more.
    """
    fit, base = _parts(search)
    is_kept = descending.goes_both_ways(search, method) & ~search.verification.is_open & ~search.errors.is_noisy
    is_kept = (is_kept & (probed.value < xp.inf))[:, None]

    def joined(old: Array, new: Array) -> Array:
        return xp.where(is_kept, xp.where(search.is_in(Phase.AHEAD), new, old - new), old)

    moves, changes = probed.x - base.x[None, :], probed.residuals - base.residuals[None, :]
    return search._replace(fit=fit._replace(moves=joined(fit.moves, moves), changes=joined(fit.changes, changes)))


def _parts(search: Search) -> tuple[Fit, Any]:
    """Return the state of the fit, and the base, which is a `FitPoint`."""
    assert search.fit is not None
    return search.fit, search.base


def _loss(context: Context) -> Loss:
    assert context.settings.loss is not None
    return context.settings.loss


def _followed(search: Search, settings: Settings) -> Array:
    """Return the sizes after a move. Where the user gave a scale, they follow the move and not x."""
    fit, base = _parts(search)
    magnitude = by_scale_option(base.x, base.x - search.origin, settings)
    return followed_size(fit.size, search.scales.size, magnitude, fit.has_swept, settings.box)


def _value_error(search: Search, context: Context) -> Array:
    """Return by about how much rounding the residuals changes the loss. In a sum, the errors partly cancel."""
    (fit, base), loss = _parts(search), _loss(context)
    root = base.residuals.size**0.5
    most = xp.abs(loss(base.residuals + xp.copysign(fit.rounding / root, base.residuals)) - base.value)
    return most if loss.name == "max" else most / root


def _least_gain(search: Search, context: Context) -> Array:
    """Return the predicted reduction below which a step is not worth taking."""
    asked = xp.maximum(context.settings.ftol * search.base.value, context.settings.fatol)
    return xp.maximum(0.1 * asked, _value_error(search, context))


def _margin(search: Search, context: Context) -> Array:
    """Return the gap within which two values of a kinked loss count as the same."""
    return xp.maximum(100 * _least_gain(search, context), xp.finfo(search.base.x.dtype).eps ** 0.55 * search.base.value)


def _is_well_measured(search: Search, context: Context) -> Array:
    """Return whether each free variable changes the residuals in its own way, far beyond the Jacobian's error."""
    fit, base = _parts(search)
    lengths = xp.sqrt(xp.sum(fit.changes * fit.changes, axis=1))
    _, shares = modified_gram_schmidt(
        xp.where(search.is_free[:, None], fit.changes / lengths[:, None], 0), *fit.changes.shape
    )
    errors = xp.maximum(fit.error(base.residuals) / lengths, xp.abs(xp.diagonal(fit.moves)) / fit.size)
    least = xp.max(xp.where(search.is_free, errors, 0)) ** context.policy.fitter.least_pivot_power
    return xp.all(~search.is_free | (xp.diagonal(shares) > least))
