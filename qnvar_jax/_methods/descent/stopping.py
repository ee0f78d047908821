"""The test that earns CONVERGED: two descents from different points must end at the same value.

When a descent settles, the next begins from a point kicked away from the lowest so far. If f looks smooth there, the
first kick is short and keeps the model, and a few steps lead back to the same point. If they do not, there is a kink,
a saddle or a flat direction, and a longer kick starts a descent with a new model.
"""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select, when
from qnvar_jax._math.box import displace
from qnvar_jax._math.factor import diagonal_like, row_extent, times
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import norm
from qnvar_jax._methods.descent.calibration import CALIBRATION_SWEEPS
from qnvar_jax._methods.descent.line_search import predicted_fall
from qnvar_jax._methods.descent.state import START, Search

AGREEMENT = 10  # Two descents agree within this many tolerances.
RISE_UNDONE = 1e-6  # Or within this share of the rise that the kick caused.
NEAR_RISE = 1e3  # The short kick raises the model by this many tolerances.
NEAR_STEPS = 8
RESTART_RADIUS = 0.01
OVERSHOOT = 1
MAX_MISSES = 5
MAX_DOUBT = 2


def tolerance(search: Search, settings: Settings) -> Array:
    """Return the gap in f that counts as none."""
    # The tolerance stays about as far above cancellation as it does above the rounding of x.
    blurred = 0.3 * search.errors.cancellation * (settings.xtol / jnp.finfo(search.size.dtype).eps)
    from_x = jnp.where(search.is_noisy, 0, jnp.maximum(search.audit.resolution, blurred))
    # Round a degenerate minimum of value 0, neither of the relative tolerances is ever met.
    floor = jnp.maximum(settings.fatol, jnp.minimum(search.audit.span, 1) * settings.xtol**2)
    return jnp.maximum(jnp.maximum(settings.ftol * jnp.abs(search.base.value), floor), from_x)


def resolution(search: Search, change: Array, settings: Settings) -> Array:
    """Return the gap in f that the tolerance in x stands for, given the change in f at a gauge.

    That change comes from the stiffest direction. A loose tolerance at a smooth minimum can hold in the softest too.
    """
    is_loose = settings.xtol > jnp.finfo(change.dtype).eps ** 0.5
    softest = (settings.xtol / jnp.max(row_extent(search.model.factor) / search.unit)) ** 2 / 2
    return jnp.where(is_loose & _looks_smooth(search, change, settings), jnp.minimum(change, softest), change)


def is_spent(search: Search, settings: Settings) -> Array:
    """Return whether the model promises nothing more. At a kink it promises too little, hence the tenth."""
    is_small = jnp.all(jnp.abs(search.line.end - search.base.x) <= 0.01 * settings.xtol * search.local_size)
    gap = tolerance(search, settings)
    undone = _undone(search, gap)
    is_back = jnp.abs(search.base.value - search.audit.anchor.value) < undone
    least = jnp.where(search.is_noisy, 0, jnp.maximum(search.error, jnp.where(is_back, 0.1 * undone, 0)))
    # The descent after a short kick is stricter than the first, and so can refute it.
    is_first = (search.audit.anchor.value == jnp.inf) & _looks_smooth(search, search.audit.resolution, settings)
    return is_small | ~(predicted_fall(search) > jnp.maximum(jnp.where(is_first, gap, 0.1 * gap), least))


def is_overdue(search: Search) -> Array:
    """Return whether the descent after a short kick has neither come back nor beaten the anchor in time."""
    audit = search.audit
    return audit.is_near & (search.num_steps - audit.kicked_at >= NEAR_STEPS) & (search.base.value > audit.anchor.value)


def shrink_sizes(search: Search) -> Search:
    """Give up a descent whose small kick raised f by more than the whole span, and size the next kick by ``|x|``.

    That happens when a variable has shrunk by many orders and still matters, as an amplitude may.
    """
    audit, magnitude = search.audit, jnp.abs(search.audit.anchor.x)
    has_shrunk = (magnitude > 0) & (magnitude < 1e-3 * search.local_size)
    is_overshot = (_rise(search) > OVERSHOOT * audit.span) & (audit.misses == 0) & jnp.any(has_shrunk)
    size = jnp.where(is_overshot & has_shrunk, 10 * magnitude, search.size)
    return search._replace(size=size, is_settled=search.is_settled | is_overshot)


def scatter(search: Search) -> Array:
    """Return a direction with entries of size 1/2 to 1, which differs from one descent to the next."""
    seed = (8 * search.num_steps + search.audit.misses).astype(jnp.uint32)
    bits = (jnp.arange(1, search.size.size + 1, dtype=jnp.uint32) + seed * 7919) * jnp.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(2246822519)
    uniform = (bits >> 12).astype(search.size.dtype) / 2**20
    return jnp.where(uniform < 0.5, uniform - 1, uniform)


def judge(search: Search, settings: Settings, doubt_at_kinks: int) -> Search:
    """Compare a settled descent with the anchor. End the run, or kick off another descent."""
    audit, base, gap = search.audit, search.base, tolerance(search, settings)
    margin = jnp.maximum(AGREEMENT * gap, _undone(search, gap))
    is_progress = base.value < audit.anchor.value - jnp.maximum(margin, 3 * search.errors.noise)
    # If the kick left f as it was, f moves in jumps. Treat them as noise.
    is_level = audit.kicked.value == audit.anchor.value
    noise = jnp.where(
        is_level & ~is_progress,
        jnp.maximum(0.1 * RESTART_RADIUS**2 * audit.span, search.errors.noise),
        search.errors.noise,
    )

    agrees = (jnp.abs(base.value - audit.anchor.value) <= margin) & (_rise(search) > 2 * margin)
    supports = agrees & ~search.is_walled & (noise <= gap) & (~audit.is_near | _came_back(search))
    is_smooth = _looks_smooth(search, audit.resolution, settings) & (noise == 0) & (gap > 0)
    # A run that creeps from one false stop to the next would sooner or later agree with itself by chance.
    raised = jnp.where(audit.anchor.value < jnp.inf, jnp.minimum(audit.doubt + 1, MAX_DOUBT), 0)
    raised = jnp.where(is_smooth, raised, jnp.maximum(raised, doubt_at_kinks))
    doubt = jnp.where(is_progress, raised, audit.doubt - supports.astype(jnp.int32))
    # On terraces so wide that a long kick changes nothing, equal values prove nothing.
    doubt = jnp.where(is_level & ~audit.is_near & ~is_progress, 2 * MAX_MISSES, doubt)
    is_confirmed = (supports & (doubt <= 0)) | ~jnp.any(search.is_free)

    misses = jnp.where(is_progress, 0, audit.misses + (~audit.is_near).astype(jnp.int32))
    anchor = select(base.value < audit.anchor.value, base, audit.anchor)
    status = jnp.where(misses >= MAX_MISSES, int(Status.STALLED), search.status)
    status = jnp.where((misses >= MAX_MISSES) & (anchor.value == jnp.inf), int(Status.NONFINITE_START), status)
    status = jnp.where(is_confirmed, int(Status.CONVERGED), status)

    audit = audit._replace(
        anchor=anchor,
        kicked_at=search.num_steps,
        is_near=is_progress & ~audit.is_near & is_smooth,
        misses=misses,
        doubt=doubt,
    )
    judged = search._replace(errors=search.errors._replace(noise=noise), audit=audit, status=status)
    return when(
        status == int(Status.RUNNING), lambda search: _kick(search._replace(base=anchor), gap, settings), judged
    )


def _looks_smooth(search: Search, change: Array, settings: Settings) -> Array:
    """Over the tolerance in x, f changes to first order at a kink and to second order at a smooth minimum."""
    span = search.audit.span * jnp.minimum(search.growth, 1)  # The tolerance in x shrinks with the variables.
    second_order = settings.xtol * jnp.sqrt(settings.xtol) * span
    return change <= second_order + settings.ftol * jnp.abs(search.base.value)


def _rise(search: Search) -> Array:
    return jnp.nan_to_num(search.audit.kicked.value - search.audit.anchor.value, posinf=0, neginf=0)


def _undone(search: Search, gap: Array) -> Array:
    """Return the difference from the anchor at which the kick counts as undone. A violent kick earns no more."""
    most = jnp.maximum(1e3 * gap, 100 * jnp.finfo(gap.dtype).eps * search.audit.span)
    return jnp.minimum(RISE_UNDONE * jnp.minimum(_rise(search), search.audit.span), most)


def _came_back(search: Search) -> Array:
    """Return whether a few steps undid the kick, measured both by the variables' sizes and by the model."""
    audit, extent = search.audit, jnp.where(search.is_free, row_extent(search.model.factor), 1)
    left, kick = search.base.x - audit.anchor.x, audit.kicked.x - audit.anchor.x
    by_size, by_model = (norm(left / unit) <= 0.05 * norm(kick / unit) for unit in (search.unit, extent))
    return by_size & by_model & (search.num_steps - audit.kicked_at <= NEAR_STEPS)


def _kick(search: Search, gap: Array, settings: Settings) -> Search:
    audit, direction = search.audit, scatter(search)
    along = times(search.model.factor, direction / norm(direction))
    near_radius = jnp.minimum(jnp.sqrt(2 * NEAR_RISE * gap), 0.1 / search.share_of_size(along))

    size = jnp.clip(0.1 * search.size, search.local_size, 100 * search.local_size)
    share = jnp.clip(1e3 * settings.xtol, 1e-3, 0.03) * 6 ** audit.misses.astype(gap.dtype)
    share = jnp.where(audit.anchor.value == jnp.inf, 3 * share, share)
    move = jnp.where(audit.is_near, near_radius * along, jnp.minimum(share, 2) * size * direction)
    widths = size * jnp.clip(share / RESTART_RADIUS, 1, 30)
    fresh = Model(jnp.zeros_like(size), diagonal_like(search.model.factor, widths))
    return search.put(
        base=Point(displace(search.base.x, move, settings.box), search.base.value),
        model=select(audit.is_near, search.model, fresh),
        phase=START,
        radius=jnp.where(audit.is_near, 0.01 * near_radius, RESTART_RADIUS),
        calibrations=jnp.where(audit.is_near, search.calibrations * 0, CALIBRATION_SWEEPS),
        last_step=0,
        failures=0,
        is_settled=False,
    )
