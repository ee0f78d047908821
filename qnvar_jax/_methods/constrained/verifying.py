"""The steps that end a descent, of f or of the violation alone. A kick and a return confirm either."""

from typing import Any

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import displace
from qnvar_jax._math.branching import when
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul, norm
from qnvar_jax._math.quadratic_program import Terms, solve_program
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.polling import begin_poll
from qnvar_jax._methods.constrained.state import NO_UNITS, Search
from qnvar_jax._methods.shared.evidence import Tolerance, coarsest_gap, rough_gap
from qnvar_jax._methods.shared.sizing import Purpose
from qnvar_jax._methods.table import Facts


def review(search: Search, context: Context) -> tuple[Search, Facts]:
    """Weigh the end of a descent against the incumbent, and against the best point."""
    verification, policy, judge = search.verification, context.policy, context.policy.judge
    is_random = search.errors.is_random
    best = select(is_random, search.estimate, context.best)
    has_feasible = (best.violation == 0) & (best.value < xp.inf)
    end, level, is_outside = _end(search, context, best, has_feasible)
    tolerance, is_balanced = _tolerance(search, context)

    is_sharp = judge.share_left(verification, search.base.x) <= judge.sharp_return
    gain = xp.where(
        verification.is_open, judge.support(verification, Point(search.base.x, level), search.size, is_sharp), 0
    )
    gain = xp.where(_critical_cone(search, context)[1], xp.minimum(gain, 0.5), gain)
    weighed = verification._replace(
        support=xp.where(has_feasible, verification.with_support(gain).support, verification.support + gain)
    )
    margin = xp.where(
        verification.is_open, judge.refuting_margin(weighed), judge.margin(verification._replace(tolerance=tolerance))
    )
    margin = xp.maximum(margin, 3 * judge.agreement * search.error)
    incumbent_level = xp.where(verification.is_open, verification.incumbent.value, xp.inf)

    is_beaten = has_feasible & (best.value < xp.minimum(level, incumbent_level) - margin)
    is_beaten &= ~is_random | (xp.minimum(level, incumbent_level) == xp.inf)
    is_lower = (level < incumbent_level - margin) & ~is_beaten
    is_refuted = (is_beaten | (is_lower & verification.is_open)).astype(xp.int32)
    missed = weighed._replace(misses=verification.misses + 1, refutations=verification.refutations + is_refuted)
    with_new_incumbent = missed._replace(
        is_open=xp.bool_(True),
        # Its last step predicted more, so a wall is suspected until `weigh` has seen the probes.
        is_walled=search.line.tries > 0,
        incumbent=Point(end.x, level),
        model=search.here._replace(point=end),
        tolerance=tolerance,
        misses=0 * verification.misses,
        refutations=xp.where(is_balanced, 0, missed.refutations),
        support=xp.where(is_balanced, policy.balanced_support, xp.zeros_like(level)),
    )
    reviewed = search._replace(
        verification=select(is_lower, with_new_incumbent, missed), setbacks=search.setbacks + is_refuted
    )
    is_exhausted = (missed.misses >= judge.most_misses) | ~verification.is_open
    onward, facts = _onward(search, reviewed, context, best, is_outside, is_beaten)
    return onward, facts | {
        "is_lower": is_lower,
        "is_infeasible": is_exhausted & (weighed.support > 0) & (best.violation > 0),
        "is_supported": has_feasible & verification.is_open & judge.is_supported(weighed),
        "is_exhausted": is_exhausted,
    }


def settle(search: Search, context: Context) -> tuple[Search, Facts]:
    """End an unconfirmed run, unless its descent lies outside the constraints or above the best point."""
    best = select(search.errors.is_random, search.estimate, context.best)
    has_feasible = (best.violation == 0) & (best.value < xp.inf)
    _, level, is_outside = _end(search, context, best, has_feasible)
    margin = xp.maximum(rough_gap(best.value), 3 * context.policy.judge.agreement * search.error)
    is_beaten = has_feasible & (best.value < level - margin) & (~search.errors.is_random | (level == xp.inf))
    reviewed = search._replace(setbacks=search.setbacks + is_beaten.astype(xp.int32))
    return _onward(search, reviewed, context, best, is_outside, is_beaten)


def _onward(
    search: Search, reviewed: Search, context: Context, best: Any, is_outside: Array, is_beaten: Array
) -> tuple[Search, Facts]:
    """Prepare a new descent if one is due: to restore, within widened limits, or from the best point."""
    most_setbacks, has_feasible = context.policy.most_setbacks, (best.violation == 0) & (best.value < xp.inf)
    back = context.fresh_progress(context.at(reviewed.with_verification(is_open=xp.bool_(False)), best))
    back = back._replace(is_restoring=xp.bool_(False), age=xp.full_like(search.age, NO_UNITS))
    must_restore = is_outside & (search.setbacks < most_setbacks // 2)
    slack = xp.where(search.is_own, 0, 0.99 * context.ctol)
    may_widen = search.is_restoring & (best.violation > 0) & xp.any(slack > search.slack)
    widened = context.fresh_progress(search._replace(slack=xp.where(may_widen, slack, search.slack)))
    return select(must_restore | may_widen, widened, select(is_beaten, back, reviewed)), {
        "must_restore": must_restore,
        "may_widen": may_widen,
        "is_hopeless": (reviewed.setbacks > most_setbacks) | (is_outside & ~has_feasible),
        "is_beaten": is_beaten,
    }


def _end(search: Search, context: Context, best: Any, has_feasible: Array) -> tuple[Any, Array, Array]:
    """Return the end of a descent, its level, and whether it lies outside the constraints though it followed f.

    A descent can stop a hair from the best point, on the wrong side of a ridge or of a limit. Then that is its end.
    Once a feasible point is known, an end that is not has no level.
    """
    base, is_following = search.base, ~search.is_restoring
    is_beside = search.share(best.x - base.x) < xp.finfo(base.x.dtype).eps ** 0.25
    is_beside &= (
        has_feasible & is_following & ~search.errors.is_random & ((base.violation > 0) | (best.value < base.value))
    )
    end = select(is_beside, best, base)
    level = xp.where(is_following & (end.violation == 0), end.value, xp.inf)
    level = xp.where(is_following | has_feasible, level, context.merit(search, base.outputs))
    return end, level, is_following & (end.violation > 0)


def _tolerance(search: Search, context: Context) -> tuple[Tolerance, Array]:
    """Return the tolerance at the base, and whether the multipliers there balance the slopes of f.

    A point may be lower by using up its allowances. Errors are judged beside f and the terms that the limits add to it.
    """
    base, jacobian, multipliers = search.base, search.here.jacobian, search.here.multipliers
    eps = xp.finfo(search.error.dtype).eps
    weights, no = search.here.weights, xp.zeros_like(search.is_restoring)
    excused = dot(xp.abs(weights), xp.where(search.is_own | search.is_restoring, 0, search.allowance))
    asked = context.tolerance(search) + 2 * excused / context.policy.judge.agreement
    normals = context.terms(base.x, base.outputs, jacobian).normals
    held = xp.pad(search.is_own, (0, multipliers.size - weights.size))
    pull = dot(xp.where(held, 0, xp.abs(multipliers)), matmul(xp.abs(normals), search.size))
    size = xp.abs(context.merit(search, base.outputs))
    is_zero = (size <= 10 * search.error) & (search.error < eps**0.7 * xp.minimum(search.fall, 1))
    coarsest = xp.where(is_zero, xp.inf, coarsest_gap(size + pull))
    # The KKT residual |g + J' multipliers| . size, against the pull sum |multiplier_i| |J_i| . size of the limits.
    is_balanced = (dot(xp.abs(matmul(multipliers, normals)), search.size) < eps**0.35 * pull) & ~search.is_restoring
    return Tolerance(asked=asked, error=search.error, coarsest=coarsest, is_zero=no, is_nearly_zero=no), is_balanced


def _critical_cone(search: Search, context: Context) -> tuple[Terms, Array]:
    """Return the moves from the incumbent that keep to the limits that hold it, and whether it touches any other.

    If it does, f may fall on one side of that limit only, and no slope shows it.
    """
    at = search.verification.model
    point, multipliers = at.point, at.multipliers
    terms, least = context.terms(point.x, point.outputs, at.jacobian), xp.finfo(point.x.dtype).eps ** 0.3
    spans, is_own = matmul(xp.abs(terms.normals), search.size), (terms.upper == xp.inf) & (terms.lower == -xp.inf)
    is_holding = (xp.abs(multipliers) * spans > least * xp.max(xp.abs(multipliers) * spans)) & ~is_own
    is_touching = (xp.minimum(-terms.lower, terms.upper) < least * spans) & (terms.lower < terms.upper)
    lower, upper = xp.minimum(terms.lower, 0), xp.maximum(terms.upper, 0)
    cone = terms._replace(lower=xp.where(is_holding, 0, lower), upper=xp.where(is_holding, 0, upper))
    return cone, xp.any(is_touching & ~is_holding) & (point.violation == 0)


def begin_verification(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go to the incumbent, and begin to size a kick. Where f has fallen to almost 0, that fall sets the rise."""
    judge, old, is_restoring = context.policy.judge, search.verification, search.verification.model.point.violation > 0
    is_stale = (old.misses > 0) | (is_restoring != search.is_restoring)
    search = search._replace(here=old.model, is_restoring=is_restoring, age=xp.where(is_stale, NO_UNITS, search.age))
    share = judge.kick_share(old._replace(is_walled=old.is_walled & (search.is_walled | (search.wall < xp.inf))))
    rise = xp.maximum(judge.kick_rise(old), share**2 * search.fall)
    window = context.policy.calibrator.window(old.incumbent.value, old.tolerance.error, rise)
    return begin_poll(search, context, Purpose.KICK, window, share * xp.maximum(search.size, xp.abs(search.base.x))), {}


def weigh(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the sized kick. A size that was far too small grows, and no direction stays stiffer than its axis shows."""
    lengths, probes, sizing = search.poll.lengths, search.poll.probes, search.poll.sizing
    old, judge = search.verification, context.policy.judge
    sized = judge.with_kick(
        old._replace(is_walled=old.is_walled & (old.misses > 0)),
        probes,
        sizing,
        xp.abs(probes.length) * lengths,
        xp.maximum(search.size, xp.abs(search.base.x)),
    )
    kick, rise = sized.kick, sized.rise
    # An axis has the curvature 2 second_difference / kick^2. A QR factorisation gives the new L from
    # L L' + diag(least_extent^2), where least_extent is 0.3 over the root of that curvature.
    least_extent = xp.where(
        kick > 0, 0.3 * kick / xp.sqrt(2 * xp.maximum(probes.second_difference, 1e-4 * probes.reach)), 0
    )
    factor = modified_gram_schmidt(
        xp.concatenate([old.model.factor, xp.diag(least_extent)], axis=1), kick.size, 2 * kick.size, 0
    )[1].T
    size = xp.where(
        lengths > search.poll.first_lengths,
        xp.maximum(search.size, kick / judge.first_kick / judge.kick_growth ** old.misses.astype(kick.dtype)),
        search.size,
    )

    # No draw would meet a curved equality.
    has_equality = xp.any(context.limits.lower == context.limits.upper)
    is_walled = xp.where(
        old.misses > 0, old.is_walled | ~xp.all(probes.has_both), old.is_walled & ~xp.all(probes.has_both)
    )
    is_walled |= sizing.ramp_foot > 0
    sized = judge.beside_wall(sized, is_walled & ~search.is_restoring & ~has_equality)
    eps = xp.finfo(rise.dtype).eps
    least = xp.minimum(eps * rise, eps**0.5)  # A level below this is 0. Where f is steep, a rise says little of that.
    asked = xp.maximum(sized.tolerance.asked, xp.where(xp.abs(old.incumbent.value) < least, least / judge.agreement, 0))
    weighed = search._replace(
        size=size,
        first_size=xp.where(size > 2 * search.size, size, search.first_size),
        verification=sized._replace(
            model=old.model._replace(factor=factor), tolerance=sized.tolerance._replace(asked=asked)
        ),
    )
    # An objective that is 0 everywhere is how users ask for any feasible point.
    is_zero = (
        (rise == 0) & (search.base.value == 0) & (search.base.violation == 0) & (search.began_outside | has_equality)
    )
    return weighed, {"is_zero": is_zero, "is_walled": sized.is_walled}


def kick(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go away from the incumbent. Kicks come in opposite pairs, and all but the first begin with a new model."""
    verification, widths = search.verification, context.kick_widths(search)
    reach = xp.where(verification.misses % 2 == 0, widths, -widths)
    seed = 64 * search.setbacks + 8 * (verification.misses // 2)
    (cone, is_degenerate), wish = _critical_cone(search, context), random_direction(reach, seed)

    def along_cone(wish: Array) -> Array:
        z = solve_program(cone._replace(normals=cone.normals * reach[None, :]), -wish).z
        return xp.where(norm(z) > 0.05, z, wish)

    move = reach * when(is_degenerate & (verification.misses < 2), along_cone, wish)
    return search._replace(
        here=verification.model,
        age=xp.where(search.has_units, search.age + 1, NO_UNITS),
        kick=move,
        walk=search.walk._replace(is_due=True),
        trial=displace(search.base.x, move, context.settings.box),
    ), {}
