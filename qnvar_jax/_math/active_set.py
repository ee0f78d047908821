"""The factored model inside a box: probes that fit, and a Newton step along the projected path."""

from jax import Array

from qnvar_jax._math.box import Box
from qnvar_jax._math.branching import repeat_while
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, turn
from qnvar_jax._math.products import dot, matmul, norm, outer


def room(x: Array, move: Array, box: Box) -> Array:
    """Return the multiple of ``move`` at which each variable meets a bound."""
    return xp.where(move == 0, xp.inf, xp.where(move > 0, box.upper - x, x - box.lower) / xp.abs(move))


def column_room(x: Array, factor: Array, box: Box) -> Array:
    """Return the multiple of each column of a factor that fits in the box."""
    if factor.ndim == 1:
        return room(x, factor, box)
    return xp.min(room(x[:, None], factor, Box(box.lower[:, None], box.upper[:, None])), axis=0)


def pin(model: Model, step: Array, x: Array, radius: Array, box: Box) -> tuple[Model, Array, Array]:
    """Give each variable within ``radius`` of a bound a column of its own, so that no other probe moves it.

    One Householder reflection of the other columns does it for one variable, in O(n^2). That keeps ``G``, but for
    the coupling between pinned variables, which is dropped.

    Returns:
        The model, the last ``step`` in the new columns without its part along the pinned ones, and which those are.
    """
    is_near = xp.minimum(x - box.lower, box.upper - x) < radius * row_extent(model.factor)
    index = xp.arange(x.size)

    def is_shared(factor: Array) -> Array:
        return is_near & (xp.count_nonzero(factor, axis=1) > 1)

    def is_pinned(factor: Array) -> Array:
        return xp.any((factor != 0) & (is_near & ~is_shared(factor))[:, None], axis=0)

    def pin_one(carry: tuple[Model, Array, Array]) -> tuple[Model, Array, Array]:
        model, step, count = carry
        variable = xp.argmax(is_shared(model.factor))
        row = xp.where(is_pinned(model.factor), 0, model.factor[variable])
        own = xp.argmax(xp.abs(row))
        (gradient, factor), step = turn(model, step, row, own)
        factor = xp.where((index == variable)[:, None] & (index != own)[None, :], 0, factor)
        return Model(gradient, factor), step, count + 1

    model, step, _ = repeat_while(
        lambda carry: xp.any(is_shared(carry[0].factor)) & (carry[2] < x.size),
        pin_one,
        (model, step, xp.zeros_like(x[0], dtype=xp.int32)),
        trips=x.size,
    )
    pinned = is_pinned(model.factor)
    return model, xp.where(pinned, 0, step), pinned


def projected_newton_step(model: Model, x: Array, box: Box) -> tuple[Array, Array]:
    """Follow the Newton step to a bound, hold that variable there, and go on towards the minimiser over the rest.

    No bound is released again, so the end need not be the minimiser over the box.

    Returns:
        The whole step in ``z``, and its end in ``x``, with each variable that met a bound exactly on it.
    """
    is_blocked = column_room(x, model.factor * -xp.sign(model.gradient)[None, :], box) == 0
    index = xp.arange(x.size)

    def follow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, end, rest, free, _ = carry
        move = matmul(free, rest)
        limits = room(end, move, box)
        variable = xp.argmin(limits)
        share = xp.minimum(limits[variable], 1)
        end = xp.where(limits <= share, xp.where(move > 0, box.upper, box.lower), end + share * move)
        normal = free[variable] / xp.max(xp.abs(free[variable]))
        normal = normal / norm(normal)
        free = xp.where((index == variable)[:, None], 0, free - outer(matmul(free, normal), normal))
        onward = (1 - share) * (rest - dot(rest, normal) * normal)
        return step + share * rest, xp.clip(end, *box), onward, free, share < 1  # Each bound empties a row of free.

    rest = xp.where(is_blocked, 0, -model.gradient)
    free = xp.where(is_blocked[None, :], 0, model.factor)
    start: tuple[Array, ...] = (xp.zeros_like(x), x, rest, free, xp.any(rest != 0))
    step, end, *_ = repeat_while(lambda carry: carry[-1], follow, start, trips=x.size + 1)
    return step, end
