"""The line search on the merit, second-order corrections against the Maratos effect, and the move to its end."""

from typing import Any

from jax import Array

from qnvar_jax._core.points import objective_of, ranked
from qnvar_jax._math.arrays import select
from qnvar_jax._math.jacobian import broyden_change
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, update_hessian
from qnvar_jax._math.products import dot, matmul, norm
from qnvar_jax._math.quadratic_program import Terms
from qnvar_jax._math.region import room
from qnvar_jax._methods.constrained.aiming import solve_step
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.noise_estimation import begin_noise_estimate
from qnvar_jax._methods.constrained.state import NO_UNITS, Correction, Search
from qnvar_jax._methods.shared.line_search import Ground
from qnvar_jax._methods.table import Facts


def search_line(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a trial along the step. One that the curvature of the constraints has spoilt is corrected."""
    base, old, point, progress = search.base, search.line, context.told, search.progress
    is_noisy = context.is_noisy(search)
    level, allowance = context.merit(search, base.outputs), xp.where(is_noisy, 2 * search.error, 0)
    merit, is_astray, has_strayed = _merit_of_trial(search, context, level)
    ground = Ground(
        base=base._replace(value=level),
        error=search.error,
        allowance=allowance,
        record=level - progress.deficit,
        pace=progress.pace,
    )
    line, is_over = context.policy.line_search.advance(old, point._replace(value=merit), ground)
    longest, is_restored = _longest(search, context), search.is_restoring & (point.violation == 0)
    is_over |= (line.low == old.length) & ((1.2 * old.length > longest) | has_strayed | is_restored)
    line = line._replace(length=xp.minimum(line.length, longest))

    foreseen = base.outputs + matmul(search.here.jacobian, point.x - base.x)
    outputs = xp.where(xp.abs(point.outputs) < xp.inf, point.outputs, foreseen)
    # Back on the linearised constraints, the merit would be the foreseen one plus multipliers . (outputs - foreseen).
    # A trial that gains under half of that is spoilt by their curvature: the Maratos effect.
    gain_if_mended = level + allowance - context.merit(search, foreseen) - dot(search.here.weights, outputs - foreseen)
    is_spoilt = (old.low == 0) & (gain_if_mended > 0) & (level + allowance - merit < 0.5 * gain_if_mended)
    is_spoilt &= (point.violation > 0) & (merit < xp.inf) & ~is_astray
    margin = xp.where(~(merit < xp.inf) & (line.low == 0), _margin(search, context, xp.all(outputs == foreseen)), 0)
    is_walled, has_step = xp.any(margin > 0), is_over & (line.low > 0)
    ends_outside = has_step & (line.lowest.violation > 0) & ((line.low >= 1) | is_noisy) & ~search.is_restoring

    tried, length = select(has_step, (line.lowest, line.low), (point._replace(outputs=outputs), old.length))
    jacobian = _updated(search, search.here.jacobian, base, tried, 2)
    correction = Correction(
        point=tried,
        step=length * old.step,
        jacobian=jacobian,
        next_step=0 * old.step,
        taken=line.low * old.step,
        margin=margin,
        tries=0 * line.tries,
        ends_line=is_over,
    )
    searched = search._replace(
        line=line, correction=correction, trial=line.trial(base), is_walled=search.is_walled | is_walled
    )
    return searched, {"wants_correction": ends_outside | is_spoilt | (~is_over & is_walled), "is_over": is_over}


def _merit_of_trial(search: Search, context: Context, level: Array) -> tuple[Array, Array, Array]:
    """Also return whether the trial is too far outside to take, and too far to go beyond.

    No penalty holds back an objective that falls fast enough outside the constraints, so such a trial counts as a rise.
    One that mends a violation too small to show in the merit counts as a fall.
    """
    base, line, point, most = search.base, search.line, context.told, context.policy.most_astray
    merit = context.merit(search, point.outputs)
    before, after = (xp.max(search.per_span * context.excess(each.outputs)) for each in (base, point))
    is_astray = (after > 2 * before + most) & ~search.is_restoring & (merit < level)
    merit = xp.where(is_astray, level + line.length * line.predicted_reduction, merit)
    is_faint = (line.predicted_reduction < 30 * search.error) & (merit < level + 30 * search.error)
    merit = xp.where(is_faint & (point.violation < base.violation), xp.nextafter(level, -xp.inf) - search.error, merit)
    return merit, is_astray, after > before + 0.1 * most


def _longest(search: Search, context: Context) -> Array:
    """Return how far a search may go: to the next limit, and not past those that the step was made to reach."""
    base, line, weights = search.base, search.line, search.here.weights
    terms = context.terms(base.x, base.outputs, search.here.jacobian)
    is_followed = xp.pad(weights != 0, (0, len(terms.normals) - weights.size)) | (terms.lower == terms.upper)
    lower = xp.where(is_followed, -xp.inf, xp.minimum(terms.lower, 0))
    upper = xp.where(is_followed, xp.inf, xp.maximum(terms.upper, 0))
    owed = dot(search.penalties, context.excess(base.outputs))
    is_mending = (owed > 0.5 * line.predicted_reduction) & ~search.is_restoring
    return xp.where(is_mending, 1, xp.maximum(room(Terms(terms.normals, lower, upper), line.end - base.x), 1))


def _margin(search: Search, context: Context, is_blind: Array) -> Array:
    """Return how far inside each active inequality to aim.

    A margin costs ``|multiplier| margin``. All together cost 5% of the predicted reduction, or 60% if no output had a
    value.
    """
    line, weights = search.line, search.here.weights
    is_inequality = ~search.is_own & (weights != 0) & (context.limits.lower < context.limits.upper)
    share = xp.where(is_blind, 0.6, xp.full_like(line.length, 0.05)) / xp.sum(is_inequality, dtype=weights.dtype)
    return xp.where(is_inequality, share * line.length * line.predicted_reduction / xp.abs(weights), 0)


def _updated(search: Search, jacobian: Array, before: Any, after: Any, gain: float) -> Array:
    """Make Broyden's update of the constraints' Jacobian. A gain of 2 gives a parabola's at the end of the move."""
    move = after.x - before.x
    surprise = xp.where(search.is_own, 0, after.outputs - before.outputs - matmul(jacobian, move))
    return jacobian + broyden_change(move, gain * surprise, search.size)


def reaim(search: Search, context: Context) -> tuple[Search, Facts]:
    """Solve the step's program again, from the outputs at a trial. Without a surprise there it would not move.

    The correction w minimises ``g.(L w) + |w + shift|^2 / 2``. The ``shift`` is the step already taken, less what the
    change in the Jacobian has added to the Lagrangian's slope.
    """
    correction, line, here = search.correction, search.line, search.here
    shift = line.step - matmul(matmul(here.weights, correction.jacobian - here.jacobian), here.factor)
    terms = context.terms(correction.point.x, correction.point.outputs, correction.jacobian)
    step, end = solve_step(search, context, terms, correction.point, shift, correction.margin)
    move = end - correction.point.x
    is_sound = (norm(move / search.size) < norm((correction.point.x - here.point.x) / search.size)) & xp.any(move != 0)
    aimed = search._replace(
        correction=correction._replace(next_step=step.z), trial=xp.where(is_sound, end, search.trial)
    )
    return aimed, {"is_sound": is_sound, "is_over": correction.ends_line}


def take_correction(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a corrected trial, and correct it again while that removes most of the violation."""
    old, line, point = search.correction, search.line, context.told
    merit, step = context.merit(search, point.outputs), old.step + old.next_step
    before, after = (dot(search.penalties, context.excess(each.outputs)) for each in (old.point, point))
    is_lower = merit < line.lowest.value + xp.where(after < before, 3 * search.error, 0)
    lowered = line._replace(lowest=point._replace(value=merit), low=xp.maximum(line.low, line.high.clip(max=1)))
    line = select(is_lower, lowered, line)
    jacobian, taken = _updated(search, old.jacobian, old.point, point, 1), xp.where(is_lower, step, old.taken)
    corrected_again = Correction(
        point=point,
        step=step,
        jacobian=jacobian,
        next_step=step,
        taken=taken,
        margin=old.margin,
        tries=old.tries + 1,
        ends_line=old.ends_line | is_lower,
    )
    contraction = xp.where(context.is_noisy(search), 0.7, xp.full_like(merit, context.policy.contraction))
    goes_on = (point.violation > 0) & (merit < xp.inf) & (after < contraction * before) & (old.tries < 8)
    corrected = search._replace(line=line, correction=corrected_again, trial=line.trial(search.base))
    return corrected, {"goes_on": goes_on, "is_over": corrected_again.ends_line}


def move(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go to the lowest point of the search, and judge the progress."""
    policy, line, base, has_moved = context.policy, search.line, search.base, search.line.low > 0
    point = ranked(line.lowest._replace(value=objective_of(line.lowest.outputs, context.settings)))
    height = search.progress.deficit + line.lowest.value - context.merit(search, base.outputs)
    # A first step that gains almost nothing of its prediction may have leapt onto a plateau, so it is not taken.
    may_calibrate = ~search.is_calibrated & ~search.is_restoring & ~context.is_noisy(search)
    is_blind = may_calibrate & (search.num_steps == 0) & (base.violation == 0)
    is_blind &= xp.maximum(-height, xp.abs(base.value)) < policy.blind * line.predicted_reduction
    moved = context.at(_after_search(search, context, point, height), select(has_moved & ~is_blind, point, base))

    patience = xp.where(context.is_noisy(search), policy.patience[1], xp.int32(policy.patience[0]))
    is_feasible = moved.base.violation == 0
    is_far = xp.max(xp.abs(point.x) / xp.maximum(search.first_size, 1)) > xp.finfo(height.dtype).eps ** -1.5
    is_restored = search.is_restoring & is_feasible & (point.value < xp.inf)
    is_settled = (moved.progress.idle > patience) | is_far | (search.is_restoring & is_feasible)
    is_settled |= moved.progress.touches >= policy.most_touches
    is_rough = ~has_moved | (line.tries > 3) | (height > search.progress.deficit) | is_settled
    is_due = is_rough & (moved.progress.until_noise_estimate == 0)
    wants_noise_estimate = (search.errors.is_random | is_due) & ~is_restored
    return begin_noise_estimate(moved.with_progress(is_settled=is_settled), context, is_due=wants_noise_estimate), {
        "is_unbounded": is_far & is_feasible & ~search.is_restoring,
        "is_restored": is_restored,
        "is_misjudged": is_blind | (may_calibrate & _is_misjudged(search, context, point)),
        "wants_noise_estimate": wants_noise_estimate,
        "is_settled": is_settled,
    }


def _is_misjudged(search: Search, context: Context, end: Any) -> Array:
    """Return whether a search shows that sizes which were only guessed are far too large.

    Then a model's first search keeps almost nothing of its step, or f falls by orders and yet far less than predicted.
    """
    line, base = search.line, search.base
    is_cut = (search.age == 0) & (search.share(end.x - base.x) < context.policy.misjudged) & (line.high < xp.inf)
    is_steep = (
        (end.value > 0) & (end.value < 1e-3 * base.value) & (base.value < 0.1 * line.low * line.predicted_reduction)
    )
    return is_cut | is_steep


def _after_search(search: Search, context: Context, point: Any, height: Array) -> Search:
    """Learn from a search that ends at this height above the lowest merit so far."""
    policy, line, base, old = context.policy, search.line, search.base, search.progress
    is_noisy = context.is_noisy(search)
    has_moved = line.low > 0
    is_clear = -height > xp.maximum(context.tolerance(search), xp.where(is_noisy, 2 * search.error, 10 * search.error))
    was_cut, share = has_moved & (line.high < xp.inf) & (line.low < 1), search.share(point.x - base.x)
    is_wild = has_moved & (line.low < policy.wild) & (search.share(line.end - base.x) > 0.3)
    progress = old._replace(
        deficit=xp.where(is_noisy & ~is_clear, height, xp.maximum(height, 0)),
        pace=0.7 * old.pace + 0.3 * xp.maximum(-height, 0),
        idle=xp.where(is_clear, 0, old.idle + 1),
        reach=xp.where(was_cut, xp.clip(4 * share, 0.1, policy.reach), xp.minimum(3 * old.reach, policy.reach)),
        is_doubted=~has_moved,
        cuts=xp.where(is_wild, (old.cuts + 1) % policy.most_cuts, 0),
        until_noise_estimate=xp.maximum(old.until_noise_estimate - 1, 0),
    )
    # A failure shows more curvature than the model has. A loss has curvature of its own, and L only damps it.
    stiffer = xp.where(has_moved | is_noisy, 1, 10 * xp.ones_like(share)) * dot(line.step, line.step)
    factor = update_hessian(Model(line.step, search.here.factor), stiffer, line.step).factor
    shrink = 1 if context.settings.loss is None else xp.where(was_cut, xp.maximum(line.low, 0.01) ** 0.5, 1)
    fall = xp.abs(point.outputs / base.outputs)
    has_fallen = search.is_own & (fall < 1) & (context.num_own == 1)  # Its noise is assumed to fall with it.
    noise = search.errors.noise * xp.where(has_fallen, xp.maximum(fall, 1e-3), 1)
    return search.with_here(factor=shrink * factor)._replace(
        progress=progress,
        age=xp.where(is_wild & (progress.cuts == 0), NO_UNITS, search.age),
        last_step=xp.where(has_moved, search.correction.taken / shrink, 0),
        num_steps=search.num_steps + has_moved.astype(xp.int32),
        errors=search.errors._replace(noise=noise),
    )
