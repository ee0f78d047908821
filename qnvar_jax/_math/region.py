"""The geometry of linear constraints: the nearest point inside them, and probes that stay inside."""

from typing import NamedTuple

from jax import Array

from qnvar_jax._math.box import Box, project
from qnvar_jax._math.branching import when
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul, norm, outer
from qnvar_jax._math.quadratic_program import Terms, solve_program

ROUNDING = 4  # A point lies inside if it misses no limit by more than this many roundings of the row's terms.


class Region(NamedTuple):
    """The points with ``lower <= matrix x <= upper``."""

    matrix: Array
    lower: Array
    upper: Array

    def rounding(self, magnitude: Array) -> Array:
        """Return the error in each row for variables of this magnitude."""
        return ROUNDING * xp.finfo(magnitude.dtype).eps * matmul(xp.abs(self.matrix), magnitude)

    def holds(self, x: Array, magnitude: Array) -> Array:
        """Return whether x is inside, but for the rounding of variables of this magnitude."""
        return xp.all(excess(matmul(self.matrix, x), self.lower, self.upper) <= self.rounding(magnitude))


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """Return how far each value lies beyond its limits. NaN stays, unless there are no limits."""
    lower, upper = xp.broadcast_to(lower, values.shape), xp.broadcast_to(upper, values.shape)
    below, above = xp.where(lower == -xp.inf, 0, lower - values), xp.where(upper == xp.inf, 0, values - upper)
    return xp.maximum(xp.maximum(below, above), 0)


def with_bounds(region: Region | None, box: Box | None, x: Array) -> Region:
    """Put a row for each variable before the others."""
    ones = xp.ones_like(x)
    bounds = Region(xp.diag(ones), *(box or (-xp.inf * ones, xp.inf * ones)))
    return bounds if region is None else Region(*map(xp.concatenate, zip(bounds, region, strict=True)))


def nearest_inside(x: Array, region: Region, units: Array) -> Array:
    """Project x on a region that begins with its bounds, in each row of ``units`` in turn until it is inside."""
    box = Box(region.lower[: x.size], region.upper[: x.size])

    def in_unit(x: Array, unit: Array) -> tuple[Array, None]:
        def projected(x: Array) -> Array:
            values, tolerance = matmul(region.matrix, x), region.rounding(xp.abs(x)) / 2
            terms = Terms(region.matrix * unit[None, :], region.lower - values, region.upper - values)
            found = solve_program(terms._replace(tolerance=tolerance), xp.zeros_like(x))
            return onto_bounds(x + unit * found.z, found.multipliers[: x.size], box)

        return when(~region.holds(x, xp.abs(x)), projected, x), None

    return xp.scan(in_unit, project(x, box), units)[0]


def onto_bounds(x: Array, multipliers: Array, box: Box) -> Array:
    """Put each variable exactly on the bound that holds it."""
    return xp.where(multipliers > 0, box.upper, xp.where(multipliers < 0, box.lower, project(x, box)))


def room(terms: Terms, z: Array) -> Array:
    """Return the multiple of z at which it meets a limit. The origin must be within them."""
    rates = matmul(terms.normals, z)
    is_clear = xp.abs(rates) > 100 * xp.finfo(z.dtype).eps * norm(z) * xp.sum(xp.abs(terms.normals), axis=1)
    return xp.min(xp.where(is_clear, xp.where(rates > 0, terms.upper, terms.lower) / rates, xp.inf))


def spanning_directions(terms: Terms, preference: Array) -> Array:
    """Return rows within the limits and the unit ball that span all such points. Equalities leave rows of zeros.

    Each is the projection of a direction that is orthogonal to those before, or of its opposite. Directions near the
    axes with the largest ``preference`` go first, with its sign. If no limit is within reach, the axes will do.
    """
    eps = xp.finfo(preference.dtype).eps

    def find(unspanned: Array, _: None) -> tuple[Array, Array]:
        axis = xp.argmax(xp.diagonal(unspanned) * xp.abs(preference))
        wish = xp.sign(preference[axis]) * unspanned[axis] / norm(unspanned[axis])

        def improve(found: Array, side: Array) -> tuple[Array, None]:
            def projected(found: Array) -> Array:
                z = solve_program(terms, xp.where(side == 0, -found / norm(found), -side * wish)).z
                return xp.where((side == 0) | (xp.abs(dot(z, wish)) > xp.abs(dot(found, wish))), z, found)

            is_due = xp.where(side == 0, (norm(found) > 100 * eps) & (norm(found) < 0.7), norm(found) < 0.8)
            return when(is_due, projected, found), None

        # Each side in turn, and then what was found at full length.
        found = xp.scan(improve, xp.zeros_like(wish), xp.array([1, -1, 0], wish.dtype))[0]
        new = matmul(unspanned, found)
        is_new = (norm(found) > eps**0.5) & (norm(new) > eps**0.4 * norm(found))
        new = xp.where(is_new, new / norm(new), wish)
        return unspanned - outer(new, new), xp.where(is_new, found, 0)

    def search(axes: Array) -> Array:
        return xp.scan(find, xp.abs(axes), length=preference.size)[1]

    reach = xp.sum(xp.abs(terms.normals), axis=1)
    return when(~xp.all((terms.lower <= -reach) & (reach <= terms.upper)), search, xp.diag(xp.sign(preference)))
