"""The steps that test a point by kicking the run away from it, where f is no parabola."""

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import is_finite, select
from qnvar_jax._math.box import displace
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import norm
from qnvar_jax._math.scatter import scatter
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.recipe import Given
from qnvar_jax._methods.descent.state import Ray, Search
from qnvar_jax._methods.descent.steps.scaling import along_axes
from qnvar_jax._methods.shared.rays import RAY_MOVES
from qnvar_jax._methods.shared.sizing import Purpose
from qnvar_jax._methods.table import Facts


def audit(search: Search, given: Given) -> tuple[Search, Facts]:
    """Make the base the anchor, unless there is one, and begin to size a kick from it."""
    judge, calibrator, old = given.policy.judge, given.policy.calibrator, search.audit
    is_walled = ~xp.all(search.probes.has_both) | given.policy.patience.is_walled(search.progress)
    fresh = old._replace(
        is_open=xp.bool_(True),
        anchor=_lowest(search, given),
        model=search.model,
        tolerance=search.tolerance,
        misses=xp.int32(0),
    )
    opened = select(old.is_open, old, judge.beside_wall(fresh, is_walled))
    x, value = opened.anchor.x, opened.anchor.value
    window = calibrator.window(value, opened.tolerance.error, judge.kick_rise(opened))
    size = judge.kick_share(opened) / calibrator.radius * search.scales.wide(x)
    at_anchor = search._replace(
        base=opened.anchor, audit=opened, progress=Progress.begin(x, value), is_aimed=xp.bool_(False)
    )
    if search.survey is not None:  # Whatever the kicks find deserves another survey or two.
        at_anchor = at_anchor._replace(survey=search.survey._replace(surveys=xp.int32(1)))
    return along_axes(at_anchor, given, Purpose.KICK, window, size, calibrator.radius), {}


def poll(search: Search, given: Given) -> tuple[Search, Facts]:
    """See whether the probes that sized the kick make it needless."""
    audit = given.policy.judge.beside_wall(search.audit, search.audit.is_walled | (search.sizing.ramp_foot > 0))
    is_zero = audit.tolerance.is_nearly_zero
    margin = xp.maximum(given.policy.judge.margin(audit), xp.where(is_zero, xp.abs(search.base.value), 0))
    is_beaten = given.is_beaten(search, xp.maximum(margin, 3 * search.error))
    return search._replace(audit=audit), {
        "has_lower_probe": (is_zero | given.policy.judge.is_vouched(audit)) & is_beaten,
        "is_zero": is_zero,
        "is_walled": audit.is_walled & (search.ranking is not None),
    }


def kick(search: Search, given: Given) -> tuple[Search, Facts]:
    """Move every variable by about the length of its probe, away from any wall."""
    probes, x, direction = search.probes, search.base.x, scatter(search.base.x, search.seed)
    away = xp.copysign(direction, xp.where(is_finite(probes.ahead), probes.length, -probes.length))
    move = _widths(search, given) * xp.where(probes.has_both, direction, away)
    stride = norm(xp.where(search.is_free, move / row_extent(search.model.factor), 0))
    radius = given.policy.prober.radius(stride, search.model.gradient, search.error)
    return search._replace(
        base=search.base._replace(x=displace(x, move, given.settings.box)),
        probes=probes._replace(radius=xp.where(search.errors.is_noisy, 0.3 * stride, radius)),
    ), {}


def scatter_from_wall(search: Search, given: Given) -> tuple[Search, Facts]:
    """Begin a search by order. It forgets the anchor's value, and so is kicked away by its first draw."""
    assert search.ranking is not None
    x, rise = search.base.x, search.audit.rise
    return search._replace(
        base=search.base._replace(value=xp.full_like(rise, xp.inf)),
        model=Model(xp.zeros_like(x), given.method.first_factor(_widths(search, given))),
        ranking=search.ranking.begin(x, search.ranking.draws, rise),
        audit=search.audit._replace(model=search.model),
    ), {}


def _lowest(search: Search, given: Given) -> Point:
    return select(given.is_beaten(search, 0), given.best, search.base)


def _widths(search: Search, given: Given) -> Array:
    return given.policy.judge.kick_widths(search.audit, search.scales.wide(search.base.x), search.is_free)


def rank(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take a draw of the search by order."""
    assert search.ranking is not None
    ranker, base, tolerance = given.policy.ranker, search.base, search.audit.tolerance
    point = given.point(search)
    point = point._replace(value=ranker.level(search.ranking, point.value, base.value, search.audit.anchor.value))
    ranking, factor = ranker.learn(search.ranking, search.model.factor, search.is_free, base.value, point.value)
    ranked = search._replace(
        base=select(point.value < base.value, point, base),
        model=search.model._replace(factor=factor),
        ranking=ranking,
        num_steps=search.num_steps + ranker.ends_step(ranking, search.is_free),
    )
    return ranked, {
        "is_over": ranker.is_over(ranking, tolerance),
        "is_clear": ranker.is_clear(ranking, search.is_free, ranked.base.value, search.audit),
    }


def compare(search: Search, given: Given) -> tuple[Search, Facts]:
    """Compare the end of a kicked descent with the anchor. Both lie on the floor of any valley, so walk on that way."""
    judge, old, end = given.policy.judge, search.audit, search.base
    is_pinned = given.policy.resolution.is_pinned(end.x - old.anchor.x, search.scales.narrow(end.x))
    is_pinned &= judge.share_left(old, end.x) <= judge.sharp_return
    size = xp.minimum(search.scales.size, search.scales.narrow(end.x))
    support = judge.support(old, end, size, is_pinned, given.settings.is_smooth_fit)
    is_lower = end.value < old.anchor.value
    is_apart = is_lower & (support == 0)  # Otherwise the anchor's model, which may have been measured, still holds.
    lower, higher = select(is_lower, (end, old.anchor), (old.anchor, end))
    compared = search._replace(
        base=lower,
        ray=Ray(lower.x - higher.x, RAY_MOVES, ends_descent=True),
        model=select(is_apart, search.model, old.model),
        origin=xp.where(is_apart, search.origin, old.anchor.x),
        audit=old.with_support(support),
        is_aimed=xp.bool_(False),
    )
    return compared, {"has_two_ends": (end.value < xp.inf) & ~search.is_random}


def review(search: Search, given: Given) -> tuple[Search, Facts]:
    """Go on from the lowest point if it refutes the anchor. Otherwise count a miss."""
    judge, old = given.policy.judge, search.audit
    base = _lowest(search, given)
    margin = xp.maximum(judge.refuting_margin(old), given.policy.gauger.allowance * search.errors.noise)
    is_refuted = base.value < old.anchor.value - margin
    reviewed = search._replace(
        base=base,
        progress=Progress.begin(base.x, base.value)._replace(is_stuck=xp.bool_(True)),
        audit=old._replace(
            is_open=~is_refuted,
            anchor=base,
            misses=old.misses + 1,
            refutations=old.refutations + is_refuted.astype(xp.int32),
        ),
    )
    return reviewed, {
        "is_refuted_in_noise": is_refuted & search.is_random,
        "is_refuted": is_refuted,
        "is_supported": judge.is_supported(old),
        "is_exhausted": reviewed.audit.misses >= judge.most_misses,
    }
