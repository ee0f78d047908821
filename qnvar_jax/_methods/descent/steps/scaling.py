"""The steps that begin a descent, by measuring the scale of each variable."""

from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import displace
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.factor import column_extent, row_extent, stretch_columns
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, update_gradient, update_hessian
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.recipe import Context
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.shared.sizing import Purpose, Sizing, Window
from qnvar_jax._methods.table import Facts


def start(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the first value of a descent. Until one is finite, look further and further around the start."""
    point, verification, judge = context.point(search), search.verification, context.policy.judge
    has_value = point.value < xp.inf
    is_lost = ~has_value & ~verification.is_open
    move = (
        judge.share_after(search.retries.astype(point.x.dtype))
        * search.scales.size
        * random_direction(point.x, search.seed)
    )
    base = point._replace(x=xp.where(is_lost, displace(verification.incumbent.x, move, context.settings.box), point.x))
    retries = xp.where(is_lost, search.retries + 1, 0)
    started = search._replace(base=base, progress=Progress.begin(point.x, point.value), retries=retries)
    return started, {
        "has_no_value_anywhere": is_lost & (retries > judge.most_misses),
        "is_lost": is_lost,
        "is_fit_in_wall": search.fit is not None and search.is_fitting & ~has_value,
        "is_refitting": search.fit is not None and search.is_fitting & search.fit.has_swept,
        "is_fitting": search.is_fitting,
        "is_kicked_into_wall": ~has_value,
        "is_all_fixed": ~xp.any(search.is_free),
        "is_calibrated": search.is_calibrated,
    }


def open_calibration(search: Search, context: Context) -> tuple[Search, Facts]:
    """Begin to size the axes at the base."""
    calibrator, value, noise = context.policy.calibrator, search.base.value, search.errors.noise
    window = calibrator.window(value, noise, calibrator.most_second_difference * xp.abs(_height(search)))
    radius = calibrator.first_radius(value, noise)
    opened = along_axes(search, context, Purpose.CALIBRATION, window, search.scales.size, radius)
    return opened._replace(progress=Progress.begin(search.base.x, value)), {}


def _height(search: Search) -> Array:
    """Return the value by which sizes are judged. After an opening it is that at the start, as on a valley's floor
    every probe would look too long."""
    is_opened = (search.num_steps == search.first_step) & (xp.abs(search.scales.height) > xp.abs(search.base.value))
    return xp.where(is_opened, search.scales.height, search.base.value)


def along_axes(
    search: Search, context: Context, purpose: Purpose, window: Window, size: Array, radius: Array | float
) -> Search:
    """Forget the model, and begin a sizing along the axes."""
    model = Model(xp.zeros_like(size), context.method.first_factor(xp.where(search.is_free, size, 0)))
    return begin_sizing(search._replace(model=model, origin=search.base.x), purpose, window, radius)


def begin_sizing(search: Search, purpose: Purpose, window: Window, radius: Array | float) -> Search:
    """Begin a sizing of the present columns."""
    sizing = Sizing.begin(purpose, window, xp.full_like(search.base.x, xp.nan))
    return search._replace(
        sizing=sizing,
        probes=search.probes._replace(radius=xp.full_like(search.probes.radius, radius), is_wanted=search.is_free),
    )


def resize(search: Search, context: Context) -> tuple[Search, Facts]:
    """Stretch the columns whose probes missed the window, and probe those again."""
    policy, probes, x, factor = context.policy, search.probes, search.base.x, search.model.factor
    length, is_for_hessian = xp.abs(probes.length), search.sizing.is_for(Purpose.HESSIAN)
    wide = search.scales.wide(x)
    furthest = xp.where(
        is_for_hessian | search.is_terraced,
        policy.hessian_measurer.longest * wide,
        policy.calibrator.longest * xp.maximum(wide, 1),
    )
    most = xp.where(length < probes.radius, 1, xp.maximum(1 / (length * column_extent(factor, furthest)), 1))
    least = xp.minimum(policy.prober.shortest(x, factor) / length, 1)
    sizing, stretch, wall_height = policy.sizer.resize(search.sizing, probes, least, most)

    # A column that the box or the rounding of x kept from the radius is stretched from the length that it had.
    is_open = (stretch != 1) & ~(is_for_hessian & sizing.is_kinked)
    gain = xp.where(is_open, stretch * length / probes.radius, 1)
    sizing = sizing._replace(expected=sizing.expected * xp.where(is_open, (gain / stretch) ** 2, 1))
    resized = search._replace(
        model=Model(search.model.gradient * gain, stretch_columns(factor, gain)),
        sizing=sizing,
        wall=xp.minimum(search.wall, search.base.value + wall_height / 2),
        probes=probes._replace(is_wanted=xp.where(xp.any(is_open), is_open, search.is_free)),
    )
    return resized, {"is_open": xp.any(is_open), "is_for_hessian": is_for_hessian}


def calibrate(search: Search, context: Context) -> tuple[Search, Facts]:
    """Give the sized axes the units of f: each gets the curvature ``max(|curvature|, |slope|)``.

    The Newton step along a column is then at most one column long, even where f is straight.
    """
    probes, scales, x = search.probes, search.scales, search.base.x
    is_faint, is_first = search.sizing.is_faint(probes), search.sizing.is_for(Purpose.CALIBRATION)
    length = row_extent(search.model.factor)
    slope = xp.where(is_faint, 0, probes.slope)
    stiffness = xp.where(is_faint, 0, xp.maximum(xp.abs(probes.curvature), xp.abs(slope)))
    span = xp.max(stiffness)
    # A variable that f ignores gets its size back, so that it stays where it is.
    ignored = (length / scales.wide(x)) ** 2 * xp.where(span > 0, span, 1)
    model = update_hessian(update_gradient(search.model, slope), xp.where(stiffness > 0, stiffness, ignored))
    is_steep = is_first & context.policy.calibrator.is_steep(search.base.value, context.best.value) & ~search.is_random
    is_steep &= ~search.verification.is_open  # The best point is then the incumbent, and no probe.
    # A stretched probe that changes f on one side only has found the edge of a terrace, and not a slope.
    size = xp.where(
        probes.gentler > 0, length, xp.minimum(length, xp.maximum(scales.size, xp.abs(probes.length) * length))
    )
    measured = scales.with_span(span)._replace(size=xp.where(is_faint, scales.size, size), height=_height(search))
    sized = context.policy.judge.with_kick(
        search.verification, probes, search.sizing, xp.abs(probes.length) * length, scales.wide(x)
    )
    calibrated = search._replace(
        model=model,
        memory=context.method.first_memory(model),
        scales=select(is_first & ~is_steep, measured, scales),
        is_calibrated=~is_steep,
        verification=sized,
        axis_lengths=sized.kick,
        sizing=search.sizing._replace(purpose=xp.int32(Purpose.DESCENT)),
    )
    return calibrated, {"is_for_kick": ~is_first, "is_steep": is_steep, "is_fitting": search.is_fitting}
