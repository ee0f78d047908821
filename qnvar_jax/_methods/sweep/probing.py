"""One sweep: a probe along each column of the factor, and the rank-one updates that follow."""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.arrays import select, when
from qnvar_jax._core.method import Request
from qnvar_jax._core.settings import Settings
from qnvar_jax._math.active_set import room
from qnvar_jax._math.model import Model, update_factor, update_gradient, update_hessian
from qnvar_jax._math.products import dot, norm
from qnvar_jax._methods.sweep.state import BACKWARD, FORWARD, Search

CALIBRATION_RADIUS = 0.01
CALIBRATION_SWEEPS = 8


def probe_radius(search: Search, step: Array) -> Array:
    """Return a radius well inside the last step, yet long enough that errors in f do not swamp the slopes."""
    length = norm(step)
    balanced = 3 * jnp.sqrt(search.error)
    # At a kink the balanced radius would straddle the ridge, so take only what resolves the slope.
    exact = jnp.maximum(1e-4 * length, jnp.fmin(balanced, 1e3 * search.error / length))
    return jnp.where(search.noise > 0, jnp.maximum(0.1 * length, 2 * balanced), exact)


def probes(search: Search, settings: Settings) -> Request:
    """Return one point along each column; a fixed variable's column is zero and needs none."""
    offset = jnp.where(search.phase == FORWARD, *_offsets(search, settings))
    points = search.base.x[None, :] + offset[:, None] * search.model.factor.T
    return Request(points, (search.size > 0) | (jnp.arange(offset.size) == jnp.argmax(search.size)))


def learn(search: Search, values: Array, settings: Settings) -> tuple[Search, Array]:
    """Update the model from a sweep. Also return whether it is ready for a step, or wants another sweep."""
    is_backward = search.phase == BACKWARD
    change = jnp.where(search.size > 0, values - search.base.value, 0)
    forward = jnp.where(is_backward, search.forward, change)
    ahead, behind = _offsets(search, settings)
    first, second = forward / ahead, jnp.where(is_backward, change / behind, jnp.inf)
    has_first, has_second = jnp.isfinite(first * first), jnp.isfinite(second * second)
    has_both = has_first & has_second

    # A parabola through three values; with two, the model's own curvature of 1 stands in.
    is_calibrating = search.calibrations > 0
    assumed = jnp.where(is_calibrating, 0, jnp.ones_like(first))
    curvature = jnp.where(has_both, 2 * (first - second) / (ahead - behind), assumed)
    side = jnp.where(has_first, ahead, behind)
    slope = jnp.where(has_first, first, second) - curvature * side / 2
    faces_wall = is_backward & ~has_both & (slope * side > 0)
    slope = jnp.where((has_first | has_second) & ~faces_wall & (search.size > 0), slope, 0)
    model = update_gradient(search.model, slope)

    reach = jnp.maximum(jnp.abs(forward), jnp.abs(change))
    blur = 4 * search.error / jnp.abs(ahead * behind)
    measured = jnp.where(has_both, jnp.clip(jnp.maximum(jnp.abs(curvature), blur), 1 / 16, 16), 1)
    measured = jnp.where(has_first | has_second, jnp.where(blur > 1, 1, measured), 16)
    measured = jnp.where(search.size > 0, measured, 1)

    is_walled = ~jnp.all(jnp.isfinite(forward + change))
    is_in_doubt = (search.failures > 0) & jnp.all(search.last_step == 0)
    wants_backward = ~is_backward & (is_calibrating | is_in_doubt | (search.noise > 0) | is_walled)
    learned = when(
        ~wants_backward & ~is_calibrating,
        lambda search: search._replace(model=_correct_curvature(search, model, measured)),
        search,
    )
    learned = when(
        ~wants_backward & is_calibrating,
        lambda search: _calibrate(search, model, curvature, reach, has_first | has_second),
        learned,
    )
    phase = jnp.where(wants_backward, BACKWARD, jnp.full_like(search.phase, FORWARD))
    learned = learned._replace(phase=phase, forward=change, is_walled=is_walled)
    return learned, ~wants_backward & (learned.calibrations == 0)


def _correct_curvature(search: Search, model: Model, measured: Array) -> Model:
    """Make the rank-one G updates along the columns, then the factor update along the last step."""
    step, gradient_change = search.last_step, model.gradient - search.model.gradient
    along_step = dot(step, gradient_change) / dot(step, step)
    # BFGS is slow to unlearn curvature that is too high, so what one step shows is partly assumed of all.
    is_too_stiff = (along_step > 0) & (along_step < 1) & (search.phase == FORWARD)
    curvature = jnp.where(is_too_stiff, jnp.sqrt(jnp.maximum(along_step, 0.25)), measured)
    stretch = 1 / jnp.sqrt(curvature)
    is_above_noise = dot(step, gradient_change) * search.radius > 3 * search.error * norm(step)
    gradient_change = jnp.where(is_above_noise & (along_step > 1e-6), gradient_change * stretch, 0)
    return update_factor(update_hessian(model, curvature), step / stretch, gradient_change)


def _calibrate(search: Search, model: Model, curvature: Array, reach: Array, is_finite: Array) -> Search:
    """Give the columns the units of f, once every probe is long enough to show and short enough to be finite."""
    eps = jnp.finfo(reach.dtype).eps
    is_free = search.size > 0
    visible = jnp.maximum(eps**0.65 * jnp.abs(search.base.value), 10 * search.noise)
    is_faint = is_free & (reach <= visible)
    length = jnp.max(jnp.abs(model.factor), axis=1)
    # A start that is tiny by accident hides the variable's size, so halfway through try a size of 1.
    wider = jnp.where(search.calibrations == CALIBRATION_SWEEPS // 2, jnp.maximum(20, 1 / length), 20)
    resize = jnp.where(is_faint, wider, jnp.where(is_free & ~is_finite, 1 / 20, jnp.ones_like(reach)))
    is_done = jnp.all(resize == 1) | (search.calibrations == 1)

    stiffness = jnp.maximum(jnp.abs(curvature), jnp.abs(model.gradient))
    span = jnp.max(jnp.where(is_faint, 0, stiffness))
    # A variable that f ignores gets its first size back, so that it stays where it is.
    ignored = (length / search.local_size) ** 2 * jnp.where(span > 0, span, 1)
    model = update_hessian(model, jnp.where(is_faint | (stiffness == 0), ignored, stiffness))
    size = jnp.where(is_faint | (search.num_steps > 0), search.size, jnp.maximum(search.size, length))
    done = search.put(model=model, size=size, calibrations=0, audit=search.audit._replace(span=span))
    resized = Model(search.model.gradient, search.model.factor * resize[None, :])
    return select(is_done, done, search.put(model=resized, calibrations=search.calibrations - 1))


def _offsets(search: Search, settings: Settings) -> tuple[Array, Array]:
    """Return the signed length of the forward and of the backward probe along each column."""
    x, factor = search.base.x, search.model.factor
    share = jnp.max(jnp.abs(factor) / jnp.where(search.size > 0, search.local_size, 1)[:, None], axis=0)
    radius = jnp.maximum(search.radius, 30 * jnp.finfo(x.dtype).eps / jnp.where(share > 0, share, 1))
    if settings.box is None:
        return radius, -radius
    ahead, behind = (jnp.minimum(radius, jnp.min(room(x, sign * factor, settings.box), axis=0)) for sign in (1, -1))
    longer, shorter = jnp.where(ahead >= behind, ahead, -behind), jnp.where(ahead >= behind, -behind, ahead)
    return longer, jnp.where(2 * jnp.abs(shorter) >= jnp.abs(longer), shorter, longer / 2)
