"""The steps that move: solve the quadratic program, search along its step, and bend a trial back to the constraints."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.points import objective_of
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import Box
from qnvar_jax._math.branching import when
from qnvar_jax._math.constrained_step import Step, attainable, constrained_step
from qnvar_jax._math.model import Model, update_hessian
from qnvar_jax._math.products import dot, matmul, norm, outer
from qnvar_jax._math.quadratic_program import Terms
from qnvar_jax._math.region import excess, onto_bounds, room
from qnvar_jax._methods.constrained.gauging import begin_gauge
from qnvar_jax._methods.constrained.given import Given
from qnvar_jax._methods.constrained.state import Bend, Search
from qnvar_jax._methods.descent.parts.line_search import Ground, Line
from qnvar_jax._methods.table import Facts


def aim(search: Search, given: Given) -> tuple[Search, Facts]:
    """Find the step and its multipliers, and penalties under which it lowers the merit."""
    (base, slopes, *_), policy, progress = search.here, given.policy, search.progress
    terms, violations = given.terms(base.x, base.outputs, slopes), given.excess(base.outputs)
    weights = _weights(search)
    relaxed = when(
        jnp.any(violations > 0) & ~search.is_restoring, lambda terms: _relaxed(search, terms, weights), terms
    )
    inward = jnp.where(base.value < jnp.inf, 0, 0.1 * violations + search.allowance)
    step, end = _solve(search, given, relaxed, base.x, base.outputs, 0 * base.x, inward)

    count, foreseen = base.outputs.size, base.outputs + matmul(slopes, end - base.x)
    foreseen = jnp.where(search.is_own & search.is_restoring, base.outputs, foreseen)
    multipliers = jnp.where(
        jnp.pad(search.is_own, (0, step.multipliers.size - count)) & search.is_restoring, 0, step.multipliers
    )
    normals = jnp.where((step.active >= 0)[:, None], jnp.take(terms.normals, step.active, 0, mode="clip"), 0)
    search = search.with_here(multipliers=multipliers, normals=normals)
    search = given.with_errors(_with_penalties(search, given, foreseen, weights, dot(step.z, step.z)))
    merit = given.merit(search, base.outputs)
    promise = merit - given.merit(search, foreseen)

    is_feasible, least = base.violation == 0, jnp.maximum(0.1 * given.tolerance(search), 2 * search.error)
    is_noisy, excused = given.is_noisy(search), dot(search.penalties, jnp.minimum(violations, search.allowance))
    is_stuck_outside = ~is_feasible & (dot(weights, given.excess(foreseen)) > 0.9 * dot(weights, violations))
    is_mending = ~is_feasible & ~is_stuck_outside & ~search.is_restoring
    is_spent = ~(promise > jnp.where(is_noisy | is_mending, 0, least + excused)) | jnp.all(end == base.x)
    is_spent &= ~(is_mending & jnp.any(end != base.x))
    blocked = jnp.where(is_stuck_outside & ~search.is_restoring, progress.blocked + 1, 0)

    damped = 1 / (1 + policy.line_search.damping * jnp.where(is_noisy, progress.idle, 0).astype(merit.dtype))
    length = jnp.minimum(damped, progress.reach / search.share(end - base.x))
    line = Line.along(base._replace(value=merit), step.z, end, jnp.maximum(promise, least), length)
    bend = Bend(base, 0 * end, slopes, 0 * end, 0 * end, 0 * violations, 0 * blocked, jnp.bool_(False))
    is_settled = (is_spent & (search.sweeps.is_two_sided | search.audit.is_open)) | (blocked > 5)
    aimed = search._replace(line=line, bend=bend, trial=line.trial(base))
    aimed = aimed.with_progress(blocked=blocked, is_settled=is_settled)
    return begin_gauge(aimed, is_due=is_settled), {"is_settled": is_settled, "is_spent": is_spent}


def _weights(search: Search) -> Array:
    """Return what turns the violation of each constraint into a share of its span."""
    return jnp.where(search.is_own | (search.spans == 0), 0, 1 / search.spans)


def _relaxed(search: Search, terms: Terms, weights: Array) -> Terms:
    """Widen the limits of the outputs to what a move of a few sizes can reach, so that the step has a solution."""
    slopes = jnp.pad(
        100 * search.progress.reach * weights, (0, len(terms.normals) - weights.size), constant_values=jnp.inf
    )
    reached = matmul(terms.normals, attainable(terms, search.size, slopes))
    is_short = (slopes < jnp.inf) & (
        excess(reached, terms.lower, terms.upper) > 1e-4 * excess(0 * reached, *terms[1:3])
    )
    spare = 0.05 * jnp.abs(reached)
    return terms._replace(
        lower=jnp.where(is_short, jnp.minimum(terms.lower, reached - spare), terms.lower),
        upper=jnp.where(is_short, jnp.maximum(terms.upper, reached + spare), terms.upper),
        tolerance=jnp.where(is_short, jnp.maximum(terms.tolerance, 0), terms.tolerance),
    )


def _solve(
    search: Search, given: Given, terms: Terms, x: Array, outputs: Array, shift: Array, inward: Array
) -> tuple[Step, Array]:
    """Return the step from x and its end. To restore, the objective is dropped and each violation has its penalty."""
    count, region, loss = outputs.size, given.region, given.settings.loss
    rest = (0, len(terms.normals) - count)
    is_dropped = jnp.pad(search.is_own & search.is_restoring, rest)
    slopes = jnp.pad(
        jnp.where(search.is_restoring & ~search.is_own, search.penalties, jnp.inf), rest, constant_values=jnp.inf
    )
    inward = jnp.minimum(jnp.pad(inward, rest), (terms.upper - terms.lower) / 4)
    terms = Terms(
        jnp.where(is_dropped[:, None], 0, terms.normals),
        terms.lower + inward,
        terms.upper - inward,
        -slopes,
        slopes,
        *terms[5:],
    )
    own = jnp.where(search.is_restoring, 0, outputs[: given.num_own])
    step = constrained_step(terms, search.here.factor, loss, own, shift)
    end = x + matmul(search.here.factor, step.z)
    return step, onto_bounds(
        end, step.multipliers[count : count + x.size], Box(region.lower[: x.size], region.upper[: x.size])
    )


def _with_penalties(search: Search, given: Given, foreseen: Array, weights: Array, square: Array) -> Search:
    """Powell's rule, with a floor; and more for all, if the step would not gain half of ``|z|^2`` without."""
    policy, outputs, multipliers = given.policy, search.base.outputs, jnp.abs(search.here.weights)
    floor = policy.least_penalty * 3 ** jnp.minimum(search.audit.setbacks, 6).astype(square.dtype)
    floor = floor * dot(jnp.where(search.is_own, multipliers, 0), search.spans) * weights
    wanted = jnp.where(search.is_own, 0, jnp.maximum(policy.penalty * multipliers, floor))
    raised = search._replace(penalties=jnp.maximum(wanted, jnp.minimum((search.penalties + wanted) / 2, 10 * wanted)))
    lack = square / 2 - (given.merit(raised, outputs) - given.merit(raised, foreseen))
    mended = dot(weights, given.excess(outputs) - given.excess(foreseen))
    more = jnp.where((lack > 0) & (mended > 0) & (search.base.violation > 0), lack / mended, 0)
    return search._replace(
        penalties=jnp.where(search.is_restoring, search.penalties, raised.penalties + more * weights)
    )


def search_line(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take a trial along the step. One that the bending of the constraints has spoilt is corrected."""
    (base, slopes, *_), old, point, weights = search.here, search.line, given.told, search.here.weights
    merit, level, is_noisy = (
        given.merit(search, point.outputs),
        given.merit(search, base.outputs),
        given.is_noisy(search),
    )
    allowance, progress = jnp.where(is_noisy, 2 * search.error, 0), search.progress
    # No penalty holds back an objective that falls fast enough outside the constraints.
    before, astray = (jnp.max(_weights(search) * given.excess(each.outputs)) for each in (base, point))
    is_astray = (astray > 2 * before + given.policy.most_astray) & ~search.is_restoring & (merit < level)
    merit = jnp.where(is_astray, level + old.length * old.linear_fall, merit)
    is_mending = (base.violation > 0) & (point.violation < base.violation) & (old.linear_fall < 30 * search.error)
    merit = jnp.where(
        is_mending & (merit < level + 30 * search.error), jnp.nextafter(level, -jnp.inf) - search.error, merit
    )
    ground = Ground(base._replace(value=level), search.error, allowance, level - progress.deficit, progress.pace)
    line, is_over = given.policy.line_search.advance(old, point._replace(value=merit), ground)
    is_taken = line.low == old.length

    # A longer trial must keep to the linear rows. Nor is there a point in passing a limit that the step has reached.
    terms, move = given.terms(base.x, base.outputs, slopes), old.end - base.x
    is_followed = jnp.pad(weights != 0, (0, len(terms.normals) - weights.size)) | (terms.lower == terms.upper)
    lower, upper = (
        jnp.where(is_followed, -jnp.inf, jnp.minimum(terms.lower, 0)),
        jnp.where(is_followed, jnp.inf, jnp.maximum(terms.upper, 0)),
    )
    is_restoration = dot(search.penalties, given.excess(base.outputs)) > 0.5 * old.linear_fall
    longest = jnp.where(
        is_restoration & ~search.is_restoring, 1, jnp.maximum(room(Terms(terms.normals, lower, upper), move), 1)
    )
    is_over |= is_taken & ((1.2 * old.length > longest) | (astray > before + 0.1 * given.policy.most_astray))
    is_over |= is_taken & search.is_restoring & (point.violation == 0)
    line = line._replace(length=jnp.minimum(line.length, longest))

    foreseen = base.outputs + matmul(slopes, point.x - base.x)
    outputs = jnp.where(jnp.abs(point.outputs) < jnp.inf, point.outputs, foreseen)
    if_mended = level + allowance - given.merit(search, foreseen) - dot(weights, outputs - foreseen)
    is_spoilt = (
        (line.low <= old.length) & (old.low == 0) & (if_mended > 0) & (level + allowance - merit < 0.5 * if_mended)
    )
    is_spoilt &= (point.violation > 0) & (merit < jnp.inf) & ~is_astray
    is_inequality = ~search.is_own & (weights != 0) & (given.limits.lower < given.limits.upper)
    is_walled = ~(merit < jnp.inf) & jnp.any(is_inequality) & (line.low == 0)
    share = jnp.where(jnp.all(outputs == foreseen), 0.6, jnp.full_like(merit, 0.05)) / jnp.sum(
        is_inequality, dtype=merit.dtype
    )
    margin = jnp.where(is_walled & is_inequality, share * old.length * old.linear_fall / jnp.abs(weights), 0)

    tried = select(is_over & (line.low > 0), (line.lowest, line.low), (point._replace(outputs=outputs), old.length))
    is_off = (
        is_over & (line.low > 0) & (line.lowest.violation > 0) & ((line.low >= 1) | is_noisy) & ~search.is_restoring
    )
    bend = Bend(tried[0], tried[1] * old.step, slopes, 0 * move, line.low * old.step, margin, 0 * line.tries, is_over)
    bend = bend._replace(slopes=_updated(search, slopes, base, tried[0], 2))
    searched = search._replace(line=line, bend=bend, trial=line.trial(base), is_walled=search.is_walled | is_walled)
    return searched, {"wants_bend": is_off | is_spoilt | (~is_over & is_walled), "is_over": is_over}


def _updated(search: Search, slopes: Array, before: Any, after: Any, gain: float) -> Array:
    """Make the least change in the constraints' slopes that explains a move. Exact slopes need twice that."""
    move = after.x - before.x
    direction = move / search.size**2
    surprise = jnp.where(search.is_own, 0, after.outputs - before.outputs - matmul(slopes, move))
    change = outer(gain * surprise, direction / dot(direction, move))
    return slopes + jnp.where(jnp.abs(change) < jnp.inf, change, 0)


def reaim(search: Search, given: Given) -> tuple[Search, Facts]:
    """Solve the step's program again, from the outputs at a trial. Without a surprise there it would not move."""
    bend, line, here = search.bend, search.line, search.here
    shift = line.step - matmul(matmul(here.weights, bend.slopes - here.slopes), here.factor)
    terms = given.terms(bend.point.x, bend.point.outputs, bend.slopes)
    step, end = _solve(search, given, terms, bend.point.x, bend.point.outputs, shift, bend.margin)
    move = end - bend.point.x
    is_sound = (norm(move / search.size) < norm((bend.point.x - here.point.x) / search.size)) & jnp.any(move != 0)
    aimed = search._replace(bend=bend._replace(next_step=step.z), trial=jnp.where(is_sound, end, search.trial))
    return aimed, {"is_sound": is_sound, "is_over": bend.ends_line}


def bend(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take a corrected trial, and correct it again while that removes most of the violation."""
    old, line, point = search.bend, search.line, given.told
    merit, step = given.merit(search, point.outputs), old.step + old.next_step
    before, after = (dot(search.penalties, given.excess(each.outputs)) for each in (old.point, point))
    is_lower = merit < line.lowest.value + jnp.where(after < before, 3 * search.error, 0)
    line = select(
        is_lower,
        line._replace(lowest=point._replace(value=merit), low=jnp.maximum(line.low, line.high.clip(max=1))),
        line,
    )
    slopes, taken = _updated(search, old.slopes, old.point, point, 1), jnp.where(is_lower, step, old.taken)
    bent = Bend(point, step, slopes, step, taken, old.margin, old.tries + 1, old.ends_line | is_lower)
    contraction = jnp.where(given.is_noisy(search), 0.7, jnp.full_like(merit, given.policy.contraction))
    goes_on = (point.violation > 0) & (merit < jnp.inf) & (after < contraction * before) & (old.tries < 8)
    return search._replace(line=line, bend=bent, trial=line.trial(search.base)), {
        "goes_on": goes_on,
        "is_over": bent.ends_line,
    }


def move(search: Search, given: Given) -> tuple[Search, Facts]:
    """Go to the lowest point of the search, and judge the progress."""
    policy, line, base, old, eps = (
        given.policy,
        search.line,
        search.base,
        search.progress,
        jnp.finfo(search.size.dtype).eps,
    )
    has_moved, is_noisy = line.low > 0, given.is_noisy(search)
    point = line.lowest._replace(value=objective_of(line.lowest.outputs, given.settings))
    point = point._replace(value=jnp.where(jnp.isnan(point.value), jnp.inf, point.value))
    height = old.deficit + line.lowest.value - given.merit(search, base.outputs)
    is_clear = -height > jnp.maximum(given.tolerance(search), jnp.where(is_noisy, 2, 10) * search.error)
    was_cut, share = has_moved & (line.high < jnp.inf) & (line.low < 1), search.share(point.x - base.x)
    is_wild = has_moved & (line.low < policy.wild) & (search.share(line.end - base.x) > 0.3)
    progress = old._replace(
        deficit=jnp.where(is_noisy & ~is_clear, height, jnp.maximum(height, 0)),
        pace=0.7 * old.pace + 0.3 * jnp.maximum(-height, 0),
        idle=jnp.where(is_clear, 0, old.idle + 1),
        reach=jnp.where(was_cut, jnp.clip(4 * share, 0.1, policy.reach), jnp.minimum(3 * old.reach, policy.reach)),
        is_doubted=~has_moved,
        cuts=jnp.where(is_wild, (old.cuts + 1) % policy.most_cuts, 0),
        until_gauge=jnp.maximum(old.until_gauge - 1, 0),
    )
    # A failure shows more curvature than the model has. A loss has curvature of its own, and L only damps it.
    stiffer = jnp.where(has_moved | is_noisy, 1, 10 * jnp.ones_like(share)) * dot(line.step, line.step)
    factor = update_hessian(Model(line.step, search.here.factor), stiffer, line.step).factor
    shrink = 1 if given.settings.loss is None else jnp.where(was_cut, jnp.maximum(line.low, 0.01) ** 0.5, 1)
    fall = jnp.abs(point.outputs / base.outputs)
    noise = search.errors.noise * jnp.where(
        search.is_own & (fall < 1) & (given.num_own == 1), jnp.maximum(fall, 1e-3), 1
    )
    moved = search.with_here(factor=shrink * factor)._replace(
        progress=progress,
        age=jnp.where(is_wild & (progress.cuts == 0), -1, search.age),
        last_step=jnp.where(has_moved, search.bend.taken / shrink, 0),
        num_steps=search.num_steps + has_moved.astype(jnp.int32),
        errors=search.errors._replace(noise=noise),
    )
    moved = given.at(moved, select(has_moved, point, base))
    patience = jnp.where(is_noisy, policy.patience[1], policy.patience[0] + jnp.zeros_like(old.idle))
    is_feasible, is_far = (
        moved.base.violation == 0,
        jnp.max(jnp.abs(point.x) / jnp.maximum(search.first_size, 1)) > eps**-1.5,
    )
    is_restored = search.is_restoring & is_feasible & (point.value < jnp.inf)
    is_settled = (progress.idle > patience) | is_far | (search.is_restoring & is_feasible)
    is_rough = (~has_moved | (line.tries > 3) | (height > old.deficit) | is_settled) & (progress.until_gauge == 0)
    wants_gauge = (search.errors.is_random | is_rough) & ~is_restored
    moved = moved.with_progress(is_settled=is_settled)
    return begin_gauge(moved, is_due=wants_gauge), {
        "is_unbounded": is_far & is_feasible & ~search.is_restoring,
        "is_restored": is_restored,
        "wants_gauge": wants_gauge,
        "is_settled": is_settled,
    }
