"""The steps that begin and end a descent: of f, or of the violation alone. A kick and a return confirm either."""

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import displace
from qnvar_jax._math.composite import conjugate
from qnvar_jax._math.products import compose, dot, matmul
from qnvar_jax._math.scatter import scatter
from qnvar_jax._methods.constrained.given import Given
from qnvar_jax._methods.constrained.state import Search
from qnvar_jax._methods.constrained.sweeping import begin_gauge
from qnvar_jax._methods.descent.parts.stopping import rough_gap
from qnvar_jax._methods.table import Facts

MOST_RETRIES = 6


def start(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take the first outputs of a descent. The objective may lack a value where a constraint is broken."""
    point, audit = given.told, search.audit
    has_value = jnp.abs(point.value) < jnp.inf
    is_lost = ~(point.violation < jnp.inf) | (~has_value & (point.violation == 0))
    started = given.fresh_progress(given.at(search, point._replace(value=jnp.where(has_value, point.value, jnp.inf))))
    started = select(is_lost, search, started).with_audit(retries=jnp.where(is_lost, audit.retries + 1, 0))
    is_first = ~is_lost & ~audit.is_open & has_value
    return begin_gauge(started, given, is_due=is_first), {
        "has_no_value_anywhere": is_lost & ~audit.is_open & (audit.retries >= MOST_RETRIES),
        "is_walled_in": is_lost & (audit.retries >= MOST_RETRIES),
        "is_lost": is_lost,
        "is_first": is_first,
        "must_switch": jnp.where(search.is_restoring, point.violation == 0, ~has_value),
    }


def switch(search: Search, given: Given) -> tuple[Search, Facts]:
    """Set f aside, or take it up again. Either begins with a new model."""
    is_new = search.is_restoring & search.audit.is_open & ~(search.audit.anchor.point.violation == 0)
    is_restoring, here = ~search.is_restoring, search.here
    multipliers = jnp.pad(search.is_own & ~is_restoring, (0, here.multipliers.size - here.weights.size))
    switched = search.with_here(multipliers=multipliers.astype(search.size.dtype), normals=0 * here.normals)
    switched = switched._replace(is_restoring=is_restoring, age=-jnp.ones_like(search.age))
    setbacks = search.audit.setbacks + (is_restoring & ~search.audit.is_open).astype(jnp.int32)
    switched = switched.with_audit(level=jnp.where(is_new, jnp.inf, search.audit.level), setbacks=setbacks)
    # Where rounding or a kink left a descent just outside, the point that is found inside is its end.
    return given.fresh_progress(switched), {"is_restoring": is_restoring}


def review(search: Search, given: Given) -> tuple[Search, Facts]:
    """Weigh the end of a descent against the anchor, and against the best point."""
    audit, judge, base, best = search.audit, given.policy.judge, search.base, given.best
    eps, is_random = jnp.finfo(base.x.dtype).eps, search.errors.is_random
    best = select(is_random, search.estimate, best)
    has_feasible = (best.violation == 0) & (best.value < jnp.inf)
    is_outside = (base.violation > 0) & ~search.is_restoring
    is_stranded = has_feasible & (search.is_restoring | is_outside)

    level = jnp.where(search.is_restoring, given.merit(search, base.outputs), base.value)
    excused = jnp.where(search.is_restoring, 0, dot(jnp.abs(search.here.weights), jnp.where(search.is_own, 0, search.allowance)))
    own_margin = judge.agreement * jnp.maximum(given.tolerance(search), 3 * search.error) + 2 * excused
    # A descent can stop a hair from its best point, on the wrong side of a ridge or of a limit.
    is_beside = has_feasible & ~is_random & (search.share(best.x - base.x) < eps**0.25) & (is_stranded | (best.value < level))
    is_beside &= ~search.is_restoring
    end = select(is_beside & ~(audit.is_open & (best.value >= audit.level - audit.margin)), best, base)
    level = jnp.where(is_beside, jnp.where(audit.is_open, jnp.maximum(best.value, jnp.minimum(end.value, audit.level)), best.value), jnp.where(is_stranded, jnp.inf, level))

    left = jnp.max(jnp.where(audit.kick > 0, jnp.abs(base.x - audit.anchor.point.x) / (_growth(search, given) * audit.kick), 0))
    is_sharp, is_near, excess = left <= judge.sharp_return, left <= judge.loose_return, level - audit.level
    margin = jnp.where(audit.is_open, audit.margin, own_margin)
    margin = jnp.maximum(margin, jnp.where(is_near & audit.is_open, jnp.minimum(judge.undone * audit.rise, rough_gap(audit.level)), 0))
    margin = jnp.maximum(margin, jnp.where(audit.is_open & (jnp.abs(audit.level) < eps * audit.rise), eps * audit.rise, 0))
    is_beaten = has_feasible & ~is_random & (best.value < jnp.minimum(level, audit.level) - margin)
    is_beaten |= is_stranded & ~audit.is_open & ~is_beside
    must_restore = is_outside & ~is_beside & (audit.setbacks < given.policy.most_setbacks // 2)
    is_lower = (level < jnp.inf) & (~audit.is_open | (excess < -margin)) & ~is_beaten

    spare = jnp.where(is_near, jnp.minimum(rough_gap(level), 0.01 * audit.rise), 0)
    is_resolved = is_sharp | (search.error <= eps**0.3 * jnp.abs(level)) | ~given.is_noisy(search)
    agrees = (excess >= -margin) & (excess <= jnp.maximum(margin, spare)) & is_resolved
    support = jnp.where(agrees, audit.support + jnp.where(is_sharp, 1, jnp.where(is_near, 0.5, jnp.full_like(left, 0.34))), 0)
    support = jnp.where(search.is_restoring & ~has_feasible, jnp.maximum(support, audit.support), support)
    setbacks = audit.setbacks + (is_beaten | (is_lower & audit.is_open)).astype(jnp.int32)
    missed = audit._replace(misses=audit.misses + 1, support=support, setbacks=setbacks)
    anchor = search.here._replace(point=end)
    anchored = audit._replace(anchor=anchor, level=level, margin=own_margin, misses=0 * setbacks, support=0 * level, setbacks=setbacks)
    reviewed = search._replace(audit=select(is_lower, anchored, missed))
    back = given.fresh_progress(given.at(reviewed.with_audit(level=jnp.full_like(level, jnp.inf)), best))
    back = back._replace(is_restoring=jnp.bool_(False), age=-jnp.ones_like(search.age))
    is_judged, is_exhausted = ~is_beaten & ~is_lower & audit.is_open, missed.misses >= judge.most_misses
    return select(must_restore, search, select(is_beaten, back, reviewed)), {
        "must_restore": must_restore,
        "is_hopeless": (setbacks > given.policy.most_setbacks) | (is_outside & ~has_feasible),
        "is_beaten": is_beaten,
        "is_lower": is_lower,
        "is_infeasible": is_judged & ~has_feasible & is_exhausted & (support > 0) & (best.violation > 0),
        "is_supported": is_judged & has_feasible & (support >= 1),
        "is_exhausted": is_exhausted | ~audit.is_open,
    }


def _growth(search: Search, given: Given) -> Array:
    """Return how many times longer than the first the present kick is."""
    judge = given.policy.judge
    return jnp.minimum(judge.kick_growth ** search.audit.misses.astype(search.size.dtype), 2 / judge.first_kick)


def size_kick(search: Search, given: Given) -> tuple[Search, Facts]:
    """Ask for a point along each axis, as far as a first kick goes. Those that showed nothing go further."""
    audit, x = search.audit, search.audit.anchor.point.x
    is_first = audit.retries == 0
    kick = jnp.where(is_first, given.policy.judge.first_kick * search.size, audit.kick)
    search = search._replace(here=audit.anchor)
    points = jax.lax.map(lambda move: given.inside(search, displace(x, move, given.settings.box)), jnp.diag(kick))
    is_wanted = (is_first | search.sweeps.is_wanted) & jnp.any(points != x[None, :], axis=1)
    sweeps = search.sweeps._replace(ahead=points, is_wanted=is_wanted, far_side=jnp.where(is_first, 0, search.sweeps.far_side))
    sized = search._replace(sweeps=sweeps).with_audit(kick=kick, retries=jnp.where(jnp.any(is_wanted), audit.retries, 0))
    return sized, {"is_open": jnp.any(is_wanted)}


def poll(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take those points. A size that was far too small grows, and no direction stays stiffer than its axis shows."""
    audit, sweeps, (base, slopes, factor, *_) = search.audit, search.sweeps, search.here
    weights, eps = search.here.weights, jnp.finfo(base.x.dtype).eps
    changes = jnp.where(weights[None, :] != 0, given.told.outputs - base.outputs[None, :], 0)
    seen = matmul(jnp.abs(changes), jnp.abs(weights))
    is_faint = sweeps.is_wanted & (seen <= jnp.minimum(eps**-0.6 * search.error, eps**0.4 * jnp.abs(audit.level)))
    has_room = audit.kick < jnp.maximum(search.size, 1)
    has_room &= True if given.settings.box is None else 100 * audit.kick < given.settings.box.upper - given.settings.box.lower
    is_open = is_faint & has_room & (audit.retries < MOST_RETRIES)
    surprise = jnp.abs(matmul(changes - compose(sweeps.ahead - base.x[None, :], slopes.T), weights))
    rises = jnp.where(sweeps.is_wanted & (seen < jnp.inf), jnp.maximum(surprise, 1e-4 * seen), sweeps.far_side)
    kick = jnp.where(is_open, 100 * audit.kick, audit.kick)

    is_ignored = is_faint & ~is_open & (seen == 0)
    kick = jnp.where(is_ignored, given.policy.judge.first_kick * search.size, kick)
    softer = jnp.where(rises > 0, 0.3 * kick / jnp.sqrt(2 * rises), 0)
    factor = conjugate(jnp.concatenate([factor, jnp.diag(softer)], axis=1), kick.size, 2 * kick.size, 0)[1].T
    is_over, size = ~jnp.any(is_open), jnp.maximum(search.size, kick / given.policy.judge.first_kick)
    polled = search._replace(sweeps=sweeps._replace(is_wanted=is_open, far_side=rises))
    polled = polled.with_audit(kick=kick, rise=jnp.max(rises), retries=jnp.where(is_over, 0, audit.retries + 1))
    first_size = jnp.where(size > 2 * search.size, size, search.first_size)
    done = polled.with_audit(anchor=audit.anchor._replace(factor=factor))._replace(size=size, first_size=first_size)
    return select(is_over, done, polled), {"is_open": ~is_over}


def kick(search: Search, given: Given) -> tuple[Search, Facts]:
    """Go away from the anchor, or from a start without a value. A later kick begins with a new model."""
    audit, retries = search.audit, search.audit.retries.astype(search.size.dtype)
    lost = jnp.minimum(given.policy.judge.first_kick * 3**retries, 2) * search.size
    reach = jnp.where(audit.is_open, _growth(search, given) * audit.kick * (-0.7) ** retries, lost)
    seed = 64 * search.num_steps + 8 * audit.misses + jnp.where(audit.is_open, audit.retries // 2, audit.retries)
    is_restoring = jnp.where(audit.is_open, audit.anchor.point.violation > 0, search.is_restoring)
    is_stale = (audit.misses > 0) | (is_restoring != search.is_restoring)
    kicked = search._replace(here=audit.anchor, is_restoring=is_restoring, age=jnp.where(is_stale | ~audit.is_open, -1, search.age + 1))
    return kicked._replace(trial=displace(kicked.base.x, reach * scatter(reach, seed), given.settings.box)), {}
