"""The first sweeps of a descent, which find the scale of each variable."""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select
from qnvar_jax._math.factor import row_extent, stretch_columns
from qnvar_jax._math.model import Model, update_gradient, update_hessian
from qnvar_jax._methods.descent.probing import Measurement
from qnvar_jax._methods.descent.state import Search

CALIBRATION_RADIUS = 0.03
WIDEST_RADIUS = 0.3
CALIBRATION_SWEEPS = 8


def first_size(x: Array, settings: Settings) -> Array:
    """Return the user's scale, else ``|x|``, else 1; never more than the box is wide."""
    has_size = jnp.abs(x) > jnp.finfo(x.dtype).tiny ** 0.5
    size = jnp.where(has_size, jnp.abs(x), 1) if settings.scale is None else jnp.zeros_like(x) + settings.scale
    return size if settings.box is None else jnp.minimum(size, settings.box.upper - settings.box.lower)


def first_radius(search: Search) -> Array:
    """Return a radius, as a share of each size, at which a curvature like ``|f|`` would show above the noise."""
    wide = jnp.minimum(3 * jnp.sqrt(search.errors.noise / jnp.abs(search.base.value)), WIDEST_RADIUS)
    return jnp.fmax(wide, search.radius)


def calibrate(search: Search, measured: Measurement) -> Search:
    """Give the columns the units of f, once every probe is long enough to show and short enough to be finite."""
    model, curvature, reach = update_gradient(search.model, measured.slope), measured.curvature, measured.reach
    eps = jnp.finfo(reach.dtype).eps
    is_free = search.is_free
    visible = jnp.maximum(eps**0.65 * jnp.abs(search.base.value), 10 * search.errors.noise)
    is_faint = is_free & (reach <= visible)
    length = row_extent(model.factor)
    # A start that is tiny by accident hides the variable's size, so halfway through try a size of 1.
    wider = jnp.where(search.calibrations == CALIBRATION_SWEEPS // 2, jnp.maximum(20, 1 / length), 20)
    resize = jnp.where(is_faint, wider, jnp.where(is_free & ~measured.has_slope, 1 / 20, jnp.ones_like(reach)))
    is_done = jnp.all(resize == 1) | (search.calibrations == 1)

    stiffness = jnp.maximum(jnp.abs(curvature), jnp.abs(model.gradient))
    span = jnp.max(jnp.where(is_faint, 0, stiffness))
    # A variable that f ignores gets its first size back, so that it stays where it is.
    ignored = (length / search.local_size) ** 2 * jnp.where(span > 0, span, 1)
    model = update_hessian(model, jnp.where(is_faint | (stiffness == 0), ignored, stiffness))
    size = jnp.where(is_faint | (search.num_steps > 0), search.size, jnp.maximum(search.size, length))
    done = search.put(model=model, size=size, calibrations=0, audit=search.audit._replace(span=span))
    resized = Model(search.model.gradient, stretch_columns(search.model.factor, resize))
    return select(is_done, done, search.put(model=resized, calibrations=search.calibrations - 1))
