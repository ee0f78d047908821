"""Sending the method away from its best point, and bringing it home."""

from typing import Any

from jax import Array

from qnvar_jax._core.method import Point, unknown_point
from qnvar_jax._core.points import better
from qnvar_jax._core.runaway.lookout import MOST_TRIES, Lookout, Order, is_feasible, patience
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import project
from qnvar_jax._math.library import xp


def far_side(x: Array, last: Array) -> Array:
    """Return the point at -s / 4 on the curve through two milestones, where s is the largest variable that grew.

    A variable that grows is taken as ``u s + c``, one that vanishes as ``w / s``, and any other as constant. If s
    grew m times, the first goes to ``x - 1.25 (x - last) / (1 - 1 / m)`` and the second to ``-4 x``. The valley is
    wider there than at -s, and easier to follow.
    """
    growth = xp.abs(x) / xp.abs(last)
    most = xp.max(xp.where(xp.abs(x) == xp.max(xp.where(growth > 1.2, xp.abs(x), 0)), growth, 0))
    reflected = x - 1.25 * (x - last) / (1 - 1 / most)
    return xp.where(growth > most**0.5, reflected, xp.where(growth < most**-0.25, -4 * x, x))


def sent_away(lookout: Lookout, x: Array, best: Any, num_evals: Array, settings: Settings) -> tuple[Lookout, Order]:
    """Keep the best point as the home, and have the method begin at x in ignorance of it."""
    x = project(xp.where(xp.abs(x) < xp.inf, x, best.x), settings.box)
    deadline = num_evals + patience(settings).away * (x.size + 1)
    sent = lookout._replace(home=best, deadline=deadline, tries=lookout.tries + 1, test=0 * lookout.test)
    return sent, Order(xp.ones_like(lookout.has_crossed), x, unknown_point(x, xp.nan, settings))


def while_away(lookout: Lookout, search: Any, best: Any, num_evals: Array, settings: Settings) -> tuple[Lookout, Order]:
    """Stay once a lower point is found. Come home if time is up, or if it is worse here than at the start."""
    has_won = is_feasible(best) & (best.value < lookout.home.value - search.error)
    is_hopeless = lookout.has_crossed & is_feasible(best) & ~(best.value < lookout.start.value)
    has_lost = ~has_won & ((num_evals >= lookout.deadline) | (search.status != int(Status.RUNNING)) | is_hopeless)
    fresh = Lookout.begin(lookout.start.x, settings)
    won = fresh._replace(
        start=lookout.start,
        reach=xp.maximum(fresh.reach, xp.abs(best.x)),
        milestone=Point(*best[:2]),
        streak=xp.where(lookout.has_crossed, lookout.streak, 0),
        since=num_evals,
        tries=lookout.tries,
        has_crossed=lookout.has_crossed,
    )
    home = better(best, lookout.home)
    returned = lookout._replace(
        home=fresh.home, level=fresh.level, tries=xp.where(lookout.has_crossed, lookout.tries, MOST_TRIES)
    )
    order = Order(has_lost, home.x, select(has_lost, home, best))
    return select(has_won, won, select(has_lost, returned, lookout)), order
