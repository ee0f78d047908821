"""A small quadratic program, solved exactly by a dual active set method after Goldfarb and Idnani.

    minimise   linear.z + |z|^2 / 2 + sum h_i(a_i.z)

Each ``h_i`` is 0 between two limits, and has the slopes ``below`` and ``above`` beyond them. Infinite slopes make it a
constraint. A pass moves one multiplier while the active rows stay on their limits, and costs O(n^2 + rows n).
Against cycling it ends after ``3 rows + 4 n`` passes, with the point that it then has.
"""

from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.branching import repeat_while
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul, norm, outer

NO_ROW = -1
ALWAYS_ACTIVE = -1  # As a tolerance. No point meets it, so the row becomes active at once, as an equality should.


class Terms(NamedTuple):
    """The rows ``a_i`` and their terms. A scalar serves all rows.

    Attributes:
        tolerance: How far a limit may be missed, or `ALWAYS_ACTIVE`.
        blur: The relative error in a row. Rows that are dependent but for that count as dependent.
    """

    normals: Array
    lower: Array
    upper: Array
    below: Any = -xp.inf
    above: Any = xp.inf
    tolerance: Any = 0
    blur: Any = 0


class Solution(NamedTuple):
    """The minimiser; multipliers with ``z + linear + sum multiplier_i a_i = 0``; and the active rows, or `NO_ROW`."""

    z: Array
    multipliers: Array
    active: Array


class _Slots(NamedTuple):
    """The active rows, their limits, the range of their multipliers, and the transpose of their pseudo-inverse."""

    row: Array
    target: Array
    least: Array
    most: Array
    normals: Array
    duals: Array


class _Pass(NamedTuple):
    """The point, and the row to mend next: which, and the sign in which its multiplier moves."""

    z: Array
    multipliers: Array
    slots: _Slots
    is_open: Array
    row: Array
    sign: Array
    passes: Array


def solve_program(terms: Terms, linear: Array, first: Array | None = None) -> Solution:
    """Start from ``first`` multipliers, each 0 or at an end. A constraint that conflicts with others is left broken."""
    length = xp.sum(xp.abs(terms.normals), axis=1)
    is_used, size = (length > 0) & (length < xp.inf), linear.size
    length = xp.where(is_used, length, 1)
    terms = Terms(
        normals=xp.where(is_used[:, None], terms.normals / length[:, None], 0),
        lower=terms.lower / length,
        upper=terms.upper / length,
        below=terms.below * length,
        above=terms.above * length,
        tolerance=terms.tolerance / length,
        blur=terms.blur + xp.full_like(length, 10 * size * xp.finfo(length.dtype).eps),
    )
    multipliers, zeros = xp.zeros_like(length) if first is None else first * length, xp.zeros_like(linear)
    z, none = -linear - matmul(multipliers, terms.normals), scalar_like(linear, NO_ROW, xp.int32)
    slots = _Slots(
        row=xp.repeat(none[None], size),
        target=zeros,
        least=zeros,
        most=zeros,
        normals=xp.diag(zeros),
        duals=xp.diag(zeros),
    )
    most = 3 * length.size + 4 * size
    last = repeat_while(
        lambda at: (at.row >= 0) & (at.passes < most),
        lambda at: _choose(terms, _mend(terms, at)),
        _choose(
            terms,
            _Pass(z=z, multipliers=multipliers, slots=slots, is_open=is_used, row=none, sign=zeros[0], passes=none),
        ),
        trips=most,
    )
    return Solution(last.z, last.multipliers / length, last.slots.row)


def _choose(terms: Terms, at: _Pass) -> _Pass:
    """Keep to the row in hand, or pick the one that is furthest from where its multiplier says that it lies."""
    values, multipliers = matmul(terms.normals, at.z), at.multipliers
    over = xp.where(multipliers < terms.above, values - xp.where(multipliers < 0, terms.lower, terms.upper), -xp.inf)
    under = xp.where(multipliers > terms.below, xp.where(multipliers > 0, terms.upper, terms.lower) - values, -xp.inf)
    miss = xp.maximum(over, under) - terms.tolerance - xp.where(terms.tolerance < 0, 0, terms.blur.min() * norm(at.z))
    miss = xp.where(at.is_open & (miss > 0), miss, 0)
    worst = xp.argmax(miss).astype(xp.int32)
    sign = xp.where(over[worst] > under[worst], 1, -xp.ones_like(at.sign))
    return at._replace(
        row=xp.where(at.row >= 0, at.row, xp.where(miss[worst] > 0, worst, NO_ROW)),
        sign=xp.where(at.row >= 0, at.sign, sign),
        passes=at.passes + 1,
    )


def _mend(terms: Terms, at: _Pass) -> _Pass:
    """Move a multiplier until its row meets its limit, or until it or an active one comes to an end of its range."""
    z, multipliers, slots, is_open, row, sign, _ = at
    normal, lower, upper, below, above, _, blur = (xp.take(each, row, 0, mode="clip") for each in terms)
    own, is_own = xp.take(multipliers, row, mode="clip"), xp.arange(is_open.size, dtype=xp.int32) == row
    is_upper, is_equality = xp.where(own == 0, sign > 0, own > 0), lower == upper
    target = xp.where(is_upper, upper, lower)
    least, most = xp.where(is_upper & ~is_equality, 0, below), xp.where(is_upper | is_equality, above, 0)

    # The normal is a combination of the active ones, plus a rest that is orthogonal to them.
    shares = matmul(slots.duals, normal)
    shares = shares + matmul(slots.duals, normal - matmul(shares, slots.normals))
    rest = normal - matmul(shares, slots.normals)
    is_in_slot = slots.row[:, None] == xp.arange(is_open.size, dtype=xp.int32)[None, :]
    held, held_blur = (xp.sum(xp.where(is_in_slot, each[None, :], 0), axis=1) for each in (multipliers, terms.blur))
    blur = blur + dot(xp.abs(shares), held_blur)
    is_free = (norm(rest) > xp.minimum(blur, 0.01)) & xp.any(slots.row < 0)

    end, rate = xp.where(sign > 0, most, least), xp.where(is_free | (xp.abs(shares) > blur), -sign * shares, 0)
    ends = xp.where(rate > 0, slots.most, slots.least)
    blocks = xp.where(rate == 0, xp.inf, xp.maximum((ends - held) / rate, 0))
    to_limit = xp.where(is_free, xp.maximum(sign * (dot(normal, z) - target), 0) / dot(rest, rest), xp.inf)
    to_end, blocker = sign * (end - own), xp.argmin(blocks)
    length = xp.minimum(xp.minimum(to_limit, to_end), blocks[blocker])
    is_hopeless = ~(length < xp.inf)
    joins, is_spent = ~is_hopeless & (length == to_limit), ~is_hopeless & (length == to_end) & (length < to_limit)
    leaves = (xp.arange(z.size) == blocker) & ~(is_hopeless | joins | is_spent)
    length = xp.where(is_hopeless, 0, length)

    held = xp.where(leaves, ends, held + length * rate)
    moved = xp.where(xp.any(is_in_slot, 0), xp.sum(xp.where(is_in_slot, held[:, None], 0), axis=0), multipliers)
    is_open = (is_open | xp.any(is_in_slot & leaves[:, None], axis=0)) & ~(is_own & (joins | is_hopeless))
    enters = (xp.arange(z.size) == xp.argmin(slots.row)) & joins
    slots = _exchange(
        slots,
        enters,
        leaves,
        _Slots(row=row, target=target, least=least, most=most, normals=normal, duals=rest / dot(rest, rest)),
        shares,
    )
    z = z - xp.where(is_free, sign * length, 0) * rest
    return at._replace(
        z=z + matmul(slots.target - matmul(slots.normals, z), slots.duals),
        multipliers=xp.where(is_own, xp.where(is_spent, end, own + sign * length), moved),
        slots=slots,
        is_open=is_open,
        row=xp.where(xp.any(leaves), row, NO_ROW),
    )


def _exchange(slots: _Slots, enters: Array, leaves: Array, new: _Slots, shares: Array) -> _Slots:
    """Fill or empty at most one slot. Either changes the pseudo-inverse by rank one."""
    old = xp.sum(xp.where(leaves[:, None], slots.duals, 0), axis=0)
    weights = xp.where(xp.any(leaves), matmul(slots.duals, old) / dot(old, old), xp.where(xp.any(enters), shares, 0))
    slots = slots._replace(duals=slots.duals - outer(weights, xp.where(xp.any(enters), new.duals, old)))

    def update(each: Array, entry: Array, blank: int) -> Array:
        is_in, is_out = (flags.reshape(-1, *[1] * entry.ndim) for flags in (enters, leaves))
        return xp.where(is_in, entry[None], xp.where(is_out, blank, each))

    return _Slots(*map(update, slots, new, (NO_ROW, 0, 0, 0, 0, 0)))
