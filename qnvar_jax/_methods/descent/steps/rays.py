"""The steps that walk along a ray, by the values alone, where no model says how far to go."""

from qnvar_jax._math.arrays import select
from qnvar_jax._math.library import xp
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.recipe import Context
from qnvar_jax._methods.descent.state import Ray, Search
from qnvar_jax._methods.shared.rays import LEAP_MOVES, RAY_MOVES
from qnvar_jax._methods.table import Facts


def snap(search: Search, context: Context) -> tuple[Search, Facts]:
    """Try the shrunken variables at exactly 0. Near a minimum of 0 there, no relative tolerance would ever be met."""
    x, value = search.base.x, search.base.value
    scales = search.scales._replace(snap_level=xp.finfo(x.dtype).eps ** 0.5 * xp.abs(value))
    return search._replace(ray=Ray(scales.to_origin(x), 1, ends_descent=False), scales=scales), {}


def follow_best(search: Search, context: Context) -> tuple[Search, Facts]:
    """Go to the lowest probe, and begin a ray that leads on the same way."""
    moves = xp.where(search.is_calibrated, RAY_MOVES, xp.full_like(search.num_steps, LEAP_MOVES))
    ray = Ray(3 * (context.best.x - search.base.x), moves, ends_descent=search.is_calibrated)
    return search._replace(base=context.best, ray=ray, is_aimed=xp.bool_(False)), {}


def follow_ray(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a point of the ray, and go on while f falls."""
    ray, point = search.ray, context.told
    is_lower = point.value < search.base.value - search.error
    base = select(is_lower, point, search.base)
    progress = Progress.begin(base.x, base.value)._replace(has_moved=search.progress.has_moved)
    followed = search._replace(
        base=base,
        ray=ray._replace(move=3 * ray.move, moves_left=ray.moves_left - 1),
        progress=select(is_lower, progress, search.progress),
    )
    return followed, {
        "is_falling": is_lower & (ray.moves_left > 1),
        "is_verifying": search.verification.is_open & ray.ends_descent,
        "is_calibrated": search.is_calibrated,
    }
