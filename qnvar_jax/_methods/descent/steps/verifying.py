"""The steps that test a point by kicking the run away from it, where f is no parabola."""

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import is_finite, select
from qnvar_jax._math.box import displace
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import norm
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.recipe import Context
from qnvar_jax._methods.descent.state import Ray, Search
from qnvar_jax._methods.descent.steps.scaling import along_axes
from qnvar_jax._methods.shared.rays import RAY_MOVES
from qnvar_jax._methods.shared.sizing import Purpose
from qnvar_jax._methods.table import Facts


def begin_verification(search: Search, context: Context) -> tuple[Search, Facts]:
    """Make the base the incumbent, unless there is one, and begin to size a kick from it."""
    judge, calibrator, old = context.policy.judge, context.policy.calibrator, search.verification
    is_walled = ~xp.all(search.probes.has_both) | context.policy.patience.is_walled(search.progress)
    fresh = old._replace(
        is_open=xp.bool_(True),
        incumbent=_lowest(search, context),
        model=search.model,
        tolerance=search.tolerance,
        misses=xp.int32(0),
    )
    opened = select(old.is_open, old, judge.beside_wall(fresh, is_walled))
    x, value = opened.incumbent.x, opened.incumbent.value
    window = calibrator.window(value, opened.tolerance.error, judge.kick_rise(opened))
    size = judge.kick_share(opened) / calibrator.radius * search.scales.wide(x)
    at_incumbent = search._replace(
        base=opened.incumbent, verification=opened, progress=Progress.begin(x, value), is_aimed=xp.bool_(False)
    )
    if search.hessian is not None:  # Whatever the kicks find deserves another Hessian or two.
        at_incumbent = at_incumbent._replace(hessian=search.hessian._replace(attempts=xp.int32(1)))
    return along_axes(at_incumbent, context, Purpose.KICK, window, size, calibrator.radius), {}


def poll(search: Search, context: Context) -> tuple[Search, Facts]:
    """See whether the probes that sized the kick make it needless."""
    verification = context.policy.judge.beside_wall(
        search.verification, search.verification.is_walled | (search.sizing.ramp_foot > 0)
    )
    is_zero = verification.tolerance.is_nearly_zero
    margin = xp.maximum(context.policy.judge.margin(verification), xp.where(is_zero, xp.abs(search.base.value), 0))
    is_beaten = context.is_beaten(search, xp.maximum(margin, 3 * search.error))
    return search._replace(verification=verification), {
        "has_lower_probe": (is_zero | context.policy.judge.is_vouched(verification)) & is_beaten,
        "is_zero": is_zero,
        "is_walled": verification.is_walled & (search.cma is not None),
    }


def kick(search: Search, context: Context) -> tuple[Search, Facts]:
    """Move every variable by about the length of its probe, away from any wall."""
    probes, x, direction = search.probes, search.base.x, random_direction(search.base.x, search.seed)
    away = xp.copysign(direction, xp.where(is_finite(probes.ahead), probes.length, -probes.length))
    move = _widths(search, context) * xp.where(probes.has_both, direction, away)
    stride = norm(xp.where(search.is_free, move / row_extent(search.model.factor), 0))
    radius = context.policy.prober.radius(stride, search.model.gradient, search.error)
    return search._replace(
        base=search.base._replace(x=displace(x, move, context.settings.box)),
        probes=probes._replace(radius=xp.where(search.errors.is_noisy, 0.3 * stride, radius)),
    ), {}


def start_cma(search: Search, context: Context) -> tuple[Search, Facts]:
    """Begin a (1 + 1)-CMA-ES. It forgets the incumbent's value, and so is kicked away by its first draw."""
    assert search.cma is not None
    x, rise = search.base.x, search.verification.rise
    return search._replace(
        base=search.base._replace(value=xp.full_like(rise, xp.inf)),
        model=Model(xp.zeros_like(x), context.method.first_factor(_widths(search, context))),
        cma=search.cma.begin(x, search.cma.draws, rise),
        verification=search.verification._replace(model=search.model),
    ), {}


def _lowest(search: Search, context: Context) -> Point:
    return select(context.is_beaten(search, 0), context.best, search.base)


def _widths(search: Search, context: Context) -> Array:
    return context.policy.judge.kick_widths(search.verification, search.scales.wide(search.base.x), search.is_free)


def take_draw(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a draw of the (1 + 1)-CMA-ES."""
    assert search.cma is not None
    cma_rules, base, tolerance = context.policy.cma_rules, search.base, search.verification.tolerance
    point = context.point(search)
    point = point._replace(
        value=cma_rules.level(search.cma, point.value, base.value, search.verification.incumbent.value)
    )
    cma, factor = cma_rules.learn(search.cma, search.model.factor, search.is_free, base.value, point.value)
    drawn = search._replace(
        base=select(point.value < base.value, point, base),
        model=search.model._replace(factor=factor),
        cma=cma,
        num_steps=search.num_steps + cma_rules.ends_step(cma, search.is_free),
    )
    return drawn, {
        "is_over": cma_rules.is_over(cma, tolerance),
        "is_clear": cma_rules.is_clear(cma, search.is_free, drawn.base.value, search.verification),
    }


def compare(search: Search, context: Context) -> tuple[Search, Facts]:
    """Compare the end of a kicked descent with the incumbent. Both lie on any valley's floor, so walk on that way."""
    judge, old, end = context.policy.judge, search.verification, search.base
    is_pinned = context.policy.resolution.is_pinned(end.x - old.incumbent.x, search.scales.narrow(end.x))
    is_pinned &= judge.share_left(old, end.x) <= judge.sharp_return
    size = xp.minimum(search.scales.size, search.scales.narrow(end.x))
    support = judge.support(old, end, size, is_pinned, context.settings.is_smooth_fit)
    is_lower = end.value < old.incumbent.value
    is_apart = is_lower & (support == 0)  # Otherwise the incumbent's model, which may have been measured, still holds.
    lower, higher = select(is_lower, (end, old.incumbent), (old.incumbent, end))
    compared = search._replace(
        base=lower,
        ray=Ray(lower.x - higher.x, RAY_MOVES, ends_descent=True),
        model=select(is_apart, search.model, old.model),
        origin=xp.where(is_apart, search.origin, old.incumbent.x),
        verification=old.with_support(support),
        is_aimed=xp.bool_(False),
    )
    return compared, {"has_two_ends": (end.value < xp.inf) & ~search.is_random}


def review(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go on from the lowest point if it refutes the incumbent. Otherwise count a miss."""
    judge, old = context.policy.judge, search.verification
    base = _lowest(search, context)
    margin = xp.maximum(judge.refuting_margin(old), context.policy.noise_estimator.allowance * search.errors.noise)
    is_refuted = base.value < old.incumbent.value - margin
    reviewed = search._replace(
        base=base,
        progress=Progress.begin(base.x, base.value)._replace(is_stuck=xp.bool_(True)),
        verification=old._replace(
            is_open=~is_refuted,
            incumbent=base,
            misses=old.misses + 1,
            refutations=old.refutations + is_refuted.astype(xp.int32),
        ),
    )
    return reviewed, {
        "is_refuted_in_noise": is_refuted & search.is_random,
        "is_refuted": is_refuted,
        "is_supported": judge.is_supported(old),
        "is_exhausted": reviewed.verification.misses >= judge.most_misses,
    }
