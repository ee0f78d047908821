"""The steps that begin a descent: of f, or of the violation alone."""

from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import displace
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.library import xp
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.noise_estimation import begin_noise_estimate
from qnvar_jax._methods.constrained.state import NO_UNITS, Search
from qnvar_jax._methods.shared.sizing import Purpose
from qnvar_jax._methods.table import Facts

MOST_RETRIES = 6


def start(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the first outputs of a descent. The objective may lack a value where a constraint is broken."""
    point, is_open = context.told, search.verification.is_open
    has_value = xp.abs(point.value) < xp.inf
    is_lost = ~(point.violation < xp.inf) | (~has_value & (point.violation == 0))
    started = context.fresh_progress(context.at(search, point._replace(value=xp.where(has_value, point.value, xp.inf))))
    started = started._replace(
        first_value=xp.where(xp.isnan(search.first_value) & has_value, point.value, search.first_value),
        began_outside=search.began_outside | ((point.violation > 0) & ~is_open),
    )
    started = select(is_lost, search, started)._replace(retries=xp.where(is_lost, search.retries + 1, 0))
    is_first = ~is_lost & ~is_open & has_value
    return begin_noise_estimate(started, context, is_due=is_first), {
        "has_no_value_anywhere": is_lost & ~is_open & (search.retries >= MOST_RETRIES),
        "is_walled_in": is_lost & (search.retries >= MOST_RETRIES),
        "is_lost": is_lost,
        "is_leaping": search.poll.sizing.is_for(Purpose.CALIBRATION) & ~search.is_calibrated & has_value,
        "is_first": is_first,
        "must_switch": xp.where(search.is_restoring, point.violation == 0, ~has_value),
    }


def retry(search: Search, context: Context) -> tuple[Search, Facts]:
    """After a start without a value, try further around the first, or a shorter kick on the other side."""
    x, retries = search.base.x, search.retries.astype(search.size.dtype)
    around = (
        xp.minimum(context.policy.judge.first_kick * 3**retries, 2) * search.size * random_direction(x, search.retries)
    )
    other = context.kick_widths(search) * random_direction(x, search.retries // 2)
    kick = (-0.7) ** retries * xp.where(search.retries < 2, search.kick, other)
    return search._replace(
        trial=displace(x, xp.where(search.verification.is_open, kick, around), context.settings.box)
    ), {}


def switch(search: Search, context: Context) -> tuple[Search, Facts]:
    """Set f aside, or take it up again. Either begins with a new model."""
    is_new = search.is_restoring & (search.verification.model.point.violation > 0)
    is_restoring, here = ~search.is_restoring, search.here
    multipliers = xp.pad(search.is_own & ~is_restoring, (0, here.multipliers.size - here.weights.size))
    switched = search.with_here(multipliers=multipliers.astype(search.size.dtype), normals=0 * here.normals)._replace(
        is_restoring=is_restoring,
        age=xp.full_like(search.age, NO_UNITS),
        setbacks=search.setbacks + (is_restoring & ~search.verification.is_open).astype(xp.int32),
    )
    switched = switched.with_verification(is_open=search.verification.is_open & ~is_new)
    return context.fresh_progress(switched), {"is_restoring": is_restoring}
