"""The steps that begin and end a descent: of f, or of the violation alone. A kick and a return confirm either."""

from typing import Any

from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import displace
from qnvar_jax._math.branching import when
from qnvar_jax._math.gram_schmidt import conjugate
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import compose, dot, matmul, norm
from qnvar_jax._math.quadratic_program import Terms, solve_program
from qnvar_jax._math.scatter import scatter
from qnvar_jax._methods.constrained.gauging import begin_gauge
from qnvar_jax._methods.constrained.given import Given
from qnvar_jax._methods.constrained.state import Audit, Search
from qnvar_jax._methods.descent.parts.stopping import Judge, rough_gap
from qnvar_jax._methods.table import Facts

MOST_RETRIES = 6


def start(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take the first outputs of a descent. The objective may lack a value where a constraint is broken."""
    point, audit = given.told, search.audit
    has_value = xp.abs(point.value) < xp.inf
    is_lost = ~(point.violation < xp.inf) | (~has_value & (point.violation == 0))
    started = given.fresh_progress(given.at(search, point._replace(value=xp.where(has_value, point.value, xp.inf))))
    started = select(is_lost, search, started).with_audit(retries=xp.where(is_lost, audit.retries + 1, 0))
    is_first = ~is_lost & ~audit.is_open & has_value
    return begin_gauge(started, is_due=is_first), {
        "has_no_value_anywhere": is_lost & ~audit.is_open & (audit.retries >= MOST_RETRIES),
        "is_walled_in": is_lost & (audit.retries >= MOST_RETRIES),
        "is_lost": is_lost,
        "is_first": is_first,
        "must_switch": xp.where(search.is_restoring, point.violation == 0, ~has_value),
    }


def switch(search: Search, given: Given) -> tuple[Search, Facts]:
    """Set f aside, or take it up again. Either begins with a new model."""
    is_new = search.is_restoring & (search.audit.anchor.point.violation > 0)
    is_restoring, here = ~search.is_restoring, search.here
    multipliers = xp.pad(search.is_own & ~is_restoring, (0, here.multipliers.size - here.weights.size))
    switched = search.with_here(multipliers=multipliers.astype(search.size.dtype), normals=0 * here.normals)
    switched = switched._replace(is_restoring=is_restoring, age=-xp.ones_like(search.age))
    setbacks = search.audit.setbacks + (is_restoring & ~search.audit.is_open).astype(xp.int32)
    switched = switched.with_audit(level=xp.where(is_new, xp.inf, search.audit.level), setbacks=setbacks)
    return given.fresh_progress(switched), {"is_restoring": is_restoring}


def review(search: Search, given: Given) -> tuple[Search, Facts]:
    """Weigh the end of a descent against the anchor, and against the best point."""
    audit, judge, is_random = search.audit, given.policy.judge, search.errors.is_random
    best = select(is_random, search.estimate, given.best)
    has_feasible = (best.violation == 0) & (best.value < xp.inf)
    end, level, is_outside = _end(search, given, best, has_feasible)
    distance = xp.abs(search.base.x - audit.anchor.point.x)
    left = xp.max(xp.where(audit.kick > 0, distance / (_growth(search, given) * audit.kick), 0))
    own_margin = _margin(search, given)
    margin = xp.where(audit.is_open, _widened(audit, judge, left), own_margin)

    is_beaten = has_feasible & (best.value < xp.minimum(level, audit.level) - margin)
    is_beaten &= ~is_random | (xp.minimum(level, audit.level) == xp.inf)
    is_lower = (level < audit.level - margin) & ~is_beaten
    support = _support(search, judge, level - audit.level, margin, left, given.is_noisy(search))
    support = xp.where(_critical_cone(search, given)[1], xp.minimum(support, 0.5), support)
    support = xp.where(support > 0, audit.support + support, xp.where(has_feasible, 0, audit.support))
    setbacks = audit.setbacks + (is_beaten | (is_lower & audit.is_open)).astype(xp.int32)

    missed = audit._replace(misses=audit.misses + 1, support=support, setbacks=setbacks)
    anchored = missed._replace(anchor=search.here._replace(point=end), level=level, margin=own_margin)
    reviewed = search._replace(audit=select(is_lower, anchored._replace(misses=0 * setbacks, support=0 * left), missed))
    back = given.fresh_progress(given.at(reviewed.with_audit(level=xp.full_like(level, xp.inf)), best))
    back = back._replace(is_restoring=xp.bool_(False), age=-xp.ones_like(search.age))
    must_restore = is_outside & (audit.setbacks < given.policy.most_setbacks // 2)
    is_exhausted = (missed.misses >= judge.most_misses) | ~audit.is_open
    return select(must_restore, search, select(is_beaten, back, reviewed)), {
        "must_restore": must_restore,
        "is_hopeless": (setbacks > given.policy.most_setbacks) | (is_outside & ~has_feasible),
        "is_beaten": is_beaten,
        "is_lower": is_lower,
        "is_infeasible": is_exhausted & (support > 0) & (best.violation > 0),
        "is_supported": has_feasible & (support >= 1),
        "is_exhausted": is_exhausted,
    }


def _end(search: Search, given: Given, best: Any, has_feasible: Array) -> tuple[Any, Array, Array]:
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
    level = xp.where(is_following | has_feasible, level, given.merit(search, base.outputs))
    return end, level, is_following & (end.violation > 0)


def _margin(search: Search, given: Given) -> Array:
    """Return the gap within which two levels are the same. A point may be lower by using up its allowances."""
    excused = dot(xp.abs(search.here.weights), xp.where(search.is_own | search.is_restoring, 0, search.allowance))
    return given.policy.judge.agreement * xp.maximum(given.tolerance(search), 3 * search.error) + 2 * excused


def _widened(audit: Audit, judge: Judge, left: Array) -> Array:
    """Return the anchor's margin, which is wider for a descent that is back in its place, and for a level of 0."""
    undone = xp.where(left <= judge.loose_return, xp.minimum(judge.undone * audit.rise, rough_gap(audit.level)), 0)
    least = xp.finfo(left.dtype).eps * audit.rise
    return xp.maximum(xp.maximum(audit.margin, undone), xp.where(xp.abs(audit.level) < least, least, 0))


def _support(search: Search, judge: Judge, height: Array, margin: Array, left: Array, is_noisy: Array) -> Array:
    """Return how much an end speaks for the anchor, if it is this much higher and this share of its kick is left."""
    audit, is_sharp, is_near = search.audit, left <= judge.sharp_return, left <= judge.loose_return
    spare = xp.where(is_near, xp.minimum(rough_gap(audit.level), 0.01 * audit.rise), 0)
    is_resolved = is_sharp | ~is_noisy | (search.error <= xp.finfo(left.dtype).eps ** 0.3 * xp.abs(audit.level))
    agrees = audit.is_open & (height >= -margin) & (height <= xp.maximum(margin, spare)) & is_resolved
    return xp.where(agrees, xp.where(is_sharp, 1, xp.where(is_near, 0.5, xp.full_like(left, 0.34))), 0)


def _critical_cone(search: Search, given: Given) -> tuple[Terms, Array]:
    """Return the moves from the anchor that keep to the limits that hold it, and whether it touches any other.

    If it does, f may fall on one side of that limit only, and no slope shows it.
    """
    point, slopes, _, multipliers, _ = search.audit.anchor
    terms, least = given.terms(point.x, point.outputs, slopes), xp.finfo(point.x.dtype).eps ** 0.3
    spans, is_own = matmul(xp.abs(terms.normals), search.size), (terms.upper == xp.inf) & (terms.lower == -xp.inf)
    is_holding = (xp.abs(multipliers) * spans > least * xp.max(xp.abs(multipliers) * spans)) & ~is_own
    is_touching = (xp.minimum(-terms.lower, terms.upper) < least * spans) & (terms.lower < terms.upper)
    lower, upper = xp.minimum(terms.lower, 0), xp.maximum(terms.upper, 0)
    cone = terms._replace(lower=xp.where(is_holding, 0, lower), upper=xp.where(is_holding, 0, upper))
    return cone, xp.any(is_touching & ~is_holding) & (point.violation == 0)


def _growth(search: Search, given: Given) -> Array:
    """Return how many times longer than the first the present kick is."""
    judge = given.policy.judge
    return xp.minimum(judge.kick_growth ** search.audit.misses.astype(search.size.dtype), 2 / judge.first_kick)


def size_kick(search: Search, given: Given) -> tuple[Search, Facts]:
    """Ask for a point along each axis, as far as a first kick goes. Those that showed nothing go further."""
    audit, x = search.audit, search.audit.anchor.point.x
    is_first = audit.retries == 0
    kick = xp.where(is_first, given.policy.judge.first_kick * search.size, audit.kick)
    search = search._replace(here=audit.anchor)
    points = given.inside(search, displace(x[None, :], xp.diag(kick), given.settings.box))
    is_wanted = (is_first | search.sweeps.is_wanted) & xp.any(points != x[None, :], axis=1)
    sweeps = search.sweeps._replace(ahead=points, is_wanted=is_wanted)
    sized = search._replace(sweeps=sweeps).with_audit(kick=kick, rises=xp.where(is_first, 0, audit.rises))
    sized = sized.with_audit(retries=xp.where(xp.any(is_wanted), audit.retries, 0))
    return sized, {"is_open": xp.any(is_wanted)}


def poll(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take those points. A size that was far too small grows, and no direction stays stiffer than its axis shows."""
    audit, sweeps, (base, slopes, factor, *_) = search.audit, search.sweeps, search.here
    weights, eps = search.here.weights, xp.finfo(base.x.dtype).eps
    changes = xp.where(weights[None, :] != 0, given.told.outputs - base.outputs[None, :], 0)
    seen = matmul(xp.abs(changes), xp.abs(weights))
    is_faint = sweeps.is_wanted & (seen <= xp.minimum(eps**-0.6 * search.error, eps**0.4 * xp.abs(audit.level)))
    has_room = audit.kick < xp.maximum(search.size, 1)
    has_room &= (
        True if given.settings.box is None else 100 * audit.kick < given.settings.box.upper - given.settings.box.lower
    )
    is_open = is_faint & has_room & (audit.retries < MOST_RETRIES)
    surprise = xp.abs(matmul(changes - compose(sweeps.ahead - base.x[None, :], slopes.T), weights))
    rises = xp.where(sweeps.is_wanted & (seen < xp.inf), xp.maximum(surprise, 1e-4 * seen), audit.rises)
    kick = xp.where(is_open, 100 * audit.kick, audit.kick)

    is_ignored = is_faint & ~is_open & (seen == 0)
    kick = xp.where(is_ignored, given.policy.judge.first_kick * search.size, kick)
    softer = xp.where(rises > 0, 0.3 * kick / xp.sqrt(2 * rises), 0)
    factor = conjugate(xp.concatenate([factor, xp.diag(softer)], axis=1), kick.size, 2 * kick.size, 0)[1].T
    is_over, size = ~xp.any(is_open), xp.maximum(search.size, kick / given.policy.judge.first_kick)
    polled = search._replace(sweeps=sweeps._replace(is_wanted=is_open))
    polled = polled.with_audit(kick=kick, rises=rises, retries=xp.where(is_over, 0, audit.retries + 1))
    first_size = xp.where(size > 2 * search.size, size, search.first_size)
    done = polled.with_audit(anchor=audit.anchor._replace(factor=factor))._replace(size=size, first_size=first_size)
    return select(is_over, done, polled), {"is_open": ~is_over}


def kick(search: Search, given: Given) -> tuple[Search, Facts]:
    """Go away from the anchor, or from a start without a value. Kicks come in opposite pairs.

    All but the first begin with a new model.
    """
    audit, retries = search.audit, search.audit.retries.astype(search.size.dtype)
    lost = xp.minimum(given.policy.judge.first_kick * 3**retries, 2) * search.size
    reach = xp.where(audit.is_open, _growth(search, given) * audit.kick * (-0.7) ** retries, lost)
    reach = xp.where(audit.misses % 2 == 0, reach, -reach)
    seed = 64 * audit.setbacks + 8 * (audit.misses // 2) + xp.where(audit.is_open, audit.retries // 2, audit.retries)
    is_restoring = xp.where(audit.is_open, audit.anchor.point.violation > 0, search.is_restoring)
    is_stale = (audit.misses > 0) | (is_restoring != search.is_restoring)
    kicked = search._replace(
        here=audit.anchor, is_restoring=is_restoring, age=xp.where(is_stale | ~audit.is_open, -1, search.age + 1)
    )
    (cone, is_degenerate), wish = _critical_cone(search, given), scatter(reach, seed)

    def along_cone(wish: Array) -> Array:
        z = solve_program(cone._replace(normals=cone.normals * reach[None, :]), -wish).z
        return xp.where(norm(z) > 0.05, z, wish)

    move = reach * when(is_degenerate & (audit.misses < 2), along_cone, wish)
    return kicked._replace(trial=displace(kicked.base.x, move, given.settings.box)), {}
