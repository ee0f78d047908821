"""The test that earns CONVERGED: two descents from different points must end at the same value.

When a descent settles, the next begins from a point kicked away from the lowest so far. The first kick is short and
keeps the model: at a smooth minimum f rises as the model says, and a few steps lead back to the same point. If
they do not, there is a kink, a saddle or a flat direction, and a longer kick starts a descent with a new model.
"""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.arrays import select, when
from qnvar_jax._core.method import Point
from qnvar_jax._core.settings import Settings
from qnvar_jax._core.status import Status
from qnvar_jax._math.box import project
from qnvar_jax._math.factor import diagonal_like, times
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import norm
from qnvar_jax._methods.descent.calibration import CALIBRATION_RADIUS, CALIBRATION_SWEEPS
from qnvar_jax._methods.descent.line_search import predicted_fall
from qnvar_jax._methods.descent.state import START, Search

AGREEMENT = 10  # Two descents agree within this many tolerances.
RISE_UNDONE = 1e-6  # Or within this share of the rise that the kick caused.
NEAR_RISE = 1e4  # The short kick raises the model by this many tolerances.
NEAR_STEPS = 8
MAX_MISSES = 5


def tolerance(search: Search, settings: Settings) -> Array:
    """Return the gap in f that counts as none."""
    resolution = jnp.where(search.noise > 0, 0, search.audit.resolution)
    # Round a degenerate minimum of value 0, neither of the relative tolerances is ever met.
    floor = jnp.maximum(settings.fatol, jnp.minimum(search.audit.span, 1) * settings.xtol**2)
    return jnp.maximum(jnp.maximum(settings.ftol * jnp.abs(search.base.value), floor), resolution)


def is_spent(search: Search, settings: Settings) -> Array:
    """Return whether the model promises nothing more. At a kink it promises too little, hence the margin."""
    is_small = jnp.all(jnp.abs(search.line.end - search.base.x) <= 0.01 * settings.xtol * search.local_size)
    floor = jnp.where(search.noise > 0, 0, search.error)
    return is_small | ~(predicted_fall(search) > jnp.maximum(0.03 * tolerance(search, settings), floor))


def scatter(search: Search) -> Array:
    """Return a direction with entries of size 1/2 to 1, which differs from one descent to the next."""
    seed = (8 * search.num_steps + search.audit.misses).astype(jnp.uint32)
    bits = (jnp.arange(1, search.size.size + 1, dtype=jnp.uint32) + seed * 7919) * jnp.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(2246822519)
    uniform = (bits >> 12).astype(search.size.dtype) / 2**20
    return jnp.where(uniform < 0.5, uniform - 1, uniform)


def displaced(x: Array, move: Array, settings: Settings) -> Array:
    """Return ``x + move``, with the move reversed in each variable that it would take out of the box."""
    if settings.box is None:
        return x + move
    return project(jnp.where(project(x + move, settings.box) == x + move, x + move, x - move), settings.box)


def judge(search: Search, settings: Settings) -> Search:
    """Compare a settled descent with the anchor. End the run, or kick off another descent."""
    audit, base, gap = search.audit, search.base, tolerance(search, settings)
    rise = jnp.nan_to_num(audit.kicked.value - audit.anchor.value, posinf=0, neginf=0)
    margin = jnp.maximum(AGREEMENT * gap, RISE_UNDONE * jnp.minimum(rise, audit.span))
    is_progress = base.value < audit.anchor.value - jnp.maximum(margin, 3 * search.noise)
    agrees = jnp.abs(base.value - audit.anchor.value) <= margin
    was_uphill = rise > 2 * margin

    unit = search.unit
    came_back = norm((base.x - audit.anchor.x) / unit) <= 0.05 * norm((audit.kicked.x - audit.anchor.x) / unit)
    is_smooth = came_back & (search.num_steps - audit.kicked_at <= NEAR_STEPS)
    # If even the short kick left f as it was, f moves in jumps. Treat them as noise, sized by the calibration.
    is_terraced = audit.is_near & (audit.kicked.value == audit.anchor.value)
    noise = jnp.where(is_terraced, 0.1 * CALIBRATION_RADIUS**2 * audit.span, search.noise)
    is_clear = ~search.is_walled & (noise <= gap)
    is_confirmed = (agrees & was_uphill & is_clear & (is_smooth | ~audit.is_near)) | jnp.all(search.size == 0)

    misses = jnp.where(is_progress, 0, audit.misses + jnp.where(audit.is_near, 0, 1).astype(audit.misses.dtype))
    anchor = select(base.value < audit.anchor.value, base, audit.anchor)
    is_stalled = misses >= MAX_MISSES
    status = jnp.where(is_stalled, int(Status.STALLED), search.status)
    status = jnp.where(is_stalled & (anchor.value == jnp.inf), int(Status.NONFINITE_START), status)
    status = jnp.where(is_confirmed, int(Status.CONVERGED), status)

    is_near = is_progress & ~audit.is_near & (noise == 0) & (gap > 0)
    judged = search._replace(
        noise=noise,
        status=status,
        audit=audit._replace(anchor=anchor, misses=misses, is_near=is_near, kicked_at=search.num_steps),
    )
    return when(
        status == int(Status.RUNNING), lambda search: _kick(search._replace(base=anchor), gap, settings), judged
    )


def _kick(search: Search, gap: Array, settings: Settings) -> Search:
    audit, direction = search.audit, scatter(search)
    near_radius = jnp.sqrt(2 * NEAR_RISE * gap)
    near = times(search.model.factor, direction * near_radius / norm(direction))
    size = jnp.clip(0.1 * search.size, search.local_size, 100 * search.local_size)
    share = jnp.clip(1e3 * settings.xtol, 1e-3, 0.03) * 6 ** audit.misses.astype(gap.dtype)
    share = jnp.where(audit.anchor.value == jnp.inf, 3 * share, share)
    x = displaced(search.base.x, jnp.where(audit.is_near, near, jnp.minimum(share, 2) * size * direction), settings)
    fresh = Model(
        jnp.zeros_like(x), diagonal_like(search.model.factor, size * jnp.clip(share / CALIBRATION_RADIUS, 1, 30))
    )
    return search.put(
        base=Point(x, search.base.value),
        model=select(audit.is_near, search.model, fresh),
        phase=START,
        radius=jnp.where(audit.is_near, 0.01 * near_radius, CALIBRATION_RADIUS),
        calibrations=jnp.where(audit.is_near, search.calibrations * 0, CALIBRATION_SWEEPS),
        last_step=0,
        failures=0,
        is_settled=False,
    )
