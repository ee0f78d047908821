"""One point beside the base, to tell how finely f resolves and whether it is noisy."""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.arrays import select
from qnvar_jax._core.method import Point
from qnvar_jax._core.settings import Settings
from qnvar_jax._methods.descent import stopping
from qnvar_jax._methods.descent.state import FORWARD, GAUGE, LINE, REPEAT, Search


def trial(search: Search, settings: Settings) -> Array:
    """Return a point within the tolerance of the base for a gauge, and otherwise the base itself."""
    nudge = settings.xtol * search.local_size * stopping.scatter(search)
    is_nudged = (search.phase == GAUGE) & ~search.is_random
    return jnp.where(is_nudged, stopping.displaced(search.base.x, nudge, settings), search.base.x)


def read(search: Search, gauge: Point, settings: Settings) -> Search:
    """Read the change next to the base as resolution or as noise. New noise is measured again at the base itself."""
    change = jnp.where(gauge.value < jnp.inf, jnp.abs(gauge.value - search.base.value), 0)
    eps = jnp.finfo(change.dtype).eps
    is_repeat, was_noisy = search.phase == REPEAT, search.noise > 0
    is_rough = _is_rough(search, change, settings)
    is_random = search.is_random | (is_repeat & (change > 1e3 * eps * jnp.abs(gauge.value)))
    noise = jnp.where(was_noisy, 0.6 * search.noise + 0.4 * change, jnp.where(is_rough, change, 0))
    noise = jnp.where(is_repeat & ~is_random, search.noise, jnp.maximum(noise, settings.noise))
    is_first = search.line.tries == 0
    wants_repeat = ~is_repeat & ~is_random & (noise > 0) & (~was_noisy | (search.num_steps == 0) & is_first)
    gauged = search._replace(
        base=select(is_random & (gauge.value < jnp.inf), gauge, search.base),
        rounding=jnp.where(noise > 0, 0, change * (eps / settings.xtol)),
        noise=noise,
        is_random=is_random,
        audit=search.audit._replace(resolution=jnp.where(is_repeat, search.audit.resolution, change)),
    )
    is_settled = search.is_settled | (is_first & stopping.is_spent(gauged, settings))
    resumes_line = is_first & ~is_settled
    phase = jnp.where(resumes_line, LINE, jnp.full_like(search.phase, FORWARD))
    return gauged._replace(phase=jnp.where(wants_repeat, REPEAT, phase), is_settled=is_settled)


def _is_rough(search: Search, change: Array, settings: Settings) -> Array:
    """Return whether f changed more over the tolerance in x than any slope or rounding explains."""
    growth = jnp.max(search.local_size / jnp.where(search.size > 0, search.size, 1))
    explained = 100 * settings.xtol * (search.audit.span * jnp.maximum(growth, 1) ** 2 + jnp.abs(search.base.value))
    return change > explained
