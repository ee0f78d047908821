"""The steps of an iteration: probe, correct the model, aim, search along the step, and move."""

from jax import Array

from qnvar_jax._math.arrays import is_finite, on_grid, select
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, norm
from qnvar_jax._methods.descent.recipe import Context, Recipe
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.shared.probing import balanced_radius, read_ahead, read_behind
from qnvar_jax._methods.shared.sizing import Purpose
from qnvar_jax._methods.table import Facts


def arrange(search: Search, context: Context) -> tuple[Search, Facts]:
    """Let the method choose the columns of the next sweep."""
    return context.method.arrange(search, context.settings), {}


def probe_ahead(search: Search, context: Context) -> tuple[Search, Facts]:
    """Read the forward probes."""
    method, is_sizing = context.method, ~search.sizing.is_for(Purpose.DESCENT)
    probes = read_ahead(search.probes, method.offsets(search, context.settings), context.changes(search), is_sizing)
    has_hit_wall = ~xp.all(is_finite(probes.ahead))
    return search._replace(probes=probes), {"needs_both_sides": has_hit_wall | goes_both_ways(search, method)}


def goes_both_ways(search: Search, method: Recipe) -> Array:
    """Return whether this sweep takes central differences, whatever its forward probes show."""
    is_unsure = search.progress.is_in_doubt | method.is_swamped(search) | method.wants_curvatures(search)
    return is_unsure | ~search.sizing.is_for(Purpose.DESCENT)


def probe_behind(search: Search, context: Context) -> tuple[Search, Facts]:
    """Read the backward probes."""
    is_sizing = ~search.sizing.is_for(Purpose.DESCENT)
    probes = read_behind(
        search.probes, context.method.offsets(search, context.settings), context.changes(search), is_sizing
    )
    return search._replace(probes=probes), {"is_sizing": is_sizing}


def correct(search: Search, context: Context) -> tuple[Search, Facts]:
    """Let the method correct its model by the sweep."""
    curvature = context.policy.prober.trusted_curvature(search.probes, search.error)
    touches = search.progress.touches + (~xp.all(search.probes.has_both)).astype(xp.int32)
    corrected = context.method.correct(search, search.probes.slope, curvature)
    return corrected._replace(origin=search.base.x, progress=search.progress._replace(touches=touches)), {}


def aim(search: Search, context: Context) -> tuple[Search, Facts]:
    """End an iteration, and set up the search along the next step."""
    progress, x, is_noisy = search.progress, search.base.x, search.errors.is_noisy
    step, end = context.method.aim(search, context.settings)
    share = search.scales.share(x, end)
    length = context.policy.line_search.first_length(share, xp.where(is_noisy, progress.failures, 0))
    aimed = context.with_tolerance(search)._replace(
        line=Line.along(search.base, step, end, -dot(search.model.gradient, step), length),
        is_aimed=xp.bool_(True),
        num_steps=search.num_steps + progress.has_moved.astype(xp.int32),
        progress=progress._replace(has_moved=xp.bool_(False)),
    )
    is_routine = (aimed.num_steps % context.policy.patience.estimate_every == 0) | (progress.failures > 1)
    is_first = (aimed.num_steps == search.first_step) & ~search.verification.is_open
    wants_noise_estimate = is_first | (is_routine & ~is_noisy) | is_spent(aimed, context)
    return aimed, {
        "has_measured_hessian": search.sizing.is_for(Purpose.HESSIAN),
        "wants_repeat": wants_noise_estimate & search.is_random,
        "is_first": is_first,
        "wants_noise_estimate": wants_noise_estimate,
    }


def is_spent(search: Search, context: Context) -> Array:
    """Return whether the aimed step predicts no more reduction than ``max(tolerance / 10, error)``.

    At a kink the model predicts too little, hence the tenth.
    """
    tolerance, verification, errors, judge = search.tolerance, search.verification, search.errors, context.policy.judge
    # Steps can average random noise away.
    from_error = xp.where(errors.is_noisy, xp.minimum(tolerance.error, tolerance.coarsest), tolerance.error)
    least = xp.maximum(0.1 * tolerance.asked, xp.where(errors.is_random, 0, from_error))
    margin = judge.undone_margin(verification)
    is_back = verification.is_open & (xp.abs(search.base.value - verification.incumbent.value) < margin)
    is_back &= (judge.share_left(verification, search.base.x) <= judge.sharp_return) & ~errors.is_noisy
    is_lost = xp.all(search.line.end == search.base.x)
    is_small = ~(search.line.predicted_reduction > xp.where(is_back, xp.maximum(least, 0.1 * margin), least))
    return (is_lost | is_small | (tolerance.is_zero & (search.base.value >= 0))) & ~errors.is_ripple


def search_line(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a trial along the step."""
    policy, line, errors, base, point = context.policy, search.line, search.errors, search.base, context.point(search)
    advanced, is_over = policy.line_search.advance(line, point, context.ground(search))
    bump, expected = line.bump(point.value - base.value), line.length * line.predicted_reduction
    share = search.scales.share(base.x, point.x)
    searched = search._replace(
        line=advanced,
        is_aimed=xp.bool_(False),
        errors=policy.noise_estimator.with_bump(errors, bump, expected, share, search.scales.span),
    )
    is_far = share * advanced.length > line.length  # The next trial would more than double some variable.
    return searched, {"is_over": is_over | (search.is_terraced & is_far & (advanced.high == xp.inf))}


def move(search: Search, context: Context) -> tuple[Search, Facts]:
    """Move to the end of a finished line search."""
    patience, line, old, new = context.policy.patience, search.line, search.base.value, search.line.lowest.value
    is_noisy, verification = search.errors.is_noisy, search.verification
    least = xp.maximum(2 * search.error, patience.creep * context.settings.ftol * xp.abs(new))
    failures = patience.count_failures(search.progress, old, new, least, is_noisy)
    has_failed = failures > search.progress.failures
    errors = context.policy.noise_estimator.after_move(
        search.errors, new / old, has_failed, failures, new > verification.incumbent.value
    )
    failures = xp.where(search.errors.is_ripple & ~errors.is_ripple, 0, failures)
    progress = patience.after_move(search.progress, line.low * line.step, new, failures, is_noisy)
    moved = search._replace(base=line.lowest, errors=errors, progress=progress)
    moved = select((line.low > 0) | is_noisy, with_radius(moved, context), moved)

    is_routine = search.num_steps % patience.noisy_estimate_every == 0
    is_due = (search.is_random & context.method.is_swamped(moved)) | is_routine
    wants_noise_estimate = progress.is_stuck | (is_noisy & ~errors.is_ripple & is_due)
    is_tiny = patience.snaps and (new > 0) & (new < search.scales.snap_level)
    has_escaped = search.scales.growth(line.lowest.x) * xp.finfo(new.dtype).eps ** 2.5 > 1
    return moved, {
        "is_unbounded": has_escaped & (new < -search.scales.span),
        # Whole counts can repeat by chance, so noise that has passed for fixed gets a second look.
        "wants_repeat": (wants_noise_estimate & search.is_random) | (is_noisy & ~errors.is_ripple & (failures == 4)),
        "wants_noise_estimate": wants_noise_estimate,
        "nears_origin": is_tiny & xp.any(search.scales.to_origin(line.lowest.x) != 0),
    }


def with_radius(search: Search, context: Context) -> Search:
    """Suit the probes to the last step and to the errors."""
    prober, progress, error = context.policy.prober, search.progress, search.error
    stride = norm(progress.last_step)
    exact = prober.radius(stride, search.model.gradient, error)
    wide = prober.wide_radius(stride, error, search.is_random, progress.failures)
    narrow = xp.where(search.errors.is_noisy, balanced_radius(error), exact)
    radius = on_grid(xp.where(context.method.is_swamped(search), wide, narrow), context.policy.line_search.grid // 2)
    return search._replace(probes=search.probes._replace(radius=radius))
