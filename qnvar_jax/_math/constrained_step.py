"""The SQP subproblem: minimise the objective's model plus ``|z|^2 / 2``, with each constraint linearised."""

from typing import NamedTuple

from jax import Array

from qnvar_jax._math.composite import LEVEL_UNIT
from qnvar_jax._math.gram_schmidt import squares_model
from qnvar_jax._math.library import xp
from qnvar_jax._math.losses import Loss
from qnvar_jax._math.products import compose, matmul
from qnvar_jax._math.quadratic_program import NO_ROW, Solution, Terms, solve_program


class Step(NamedTuple):
    """A move in z, a multiplier for each row with the objective's own first, and the active rows."""

    z: Array
    multipliers: Array
    active: Array


def attainable(terms: Terms, unit: Array, prices: Array) -> Array:
    """Return a move in x that lowers the violation as far as its prices can pay for, over these units."""
    scaled = terms._replace(normals=terms.normals * unit[None, :], below=-prices, above=prices)
    return unit * solve_program(scaled, xp.zeros_like(unit)).z


def constrained_step(terms: Terms, factor: Array, loss: Loss | None, outputs: Array, shift: Array) -> Step:
    """Add the objective and ``|z + shift|^2 / 2`` to terms in x, and minimise over ``x + factor z``.

    The first rows of the terms are the slopes of the objective's ``outputs``, and have no limits.
    """
    terms, count = terms._replace(normals=compose(terms.normals, factor)), outputs.size
    slopes, rest = terms.normals[:count], len(terms.normals) - count
    if loss is None:
        z, multipliers, active = solve_program(terms, slopes[0] + shift)
        return Step(z, multipliers + xp.pad(xp.ones_like(outputs), (0, rest)), active)
    if not loss.is_smooth:
        z, multipliers, active = (_largest if loss.name == "max" else _summed)(terms, loss, outputs, shift)
        return Step(z, multipliers, xp.where(active < count, NO_ROW, active))
    weights = 2 * loss.weights(outputs)[0]
    model = squares_model(slopes.T * xp.sqrt(weights)[None, :], xp.sqrt(weights) * outputs, shift)
    z, multipliers, active = solve_program(terms._replace(normals=compose(terms.normals, model.factor)), model.gradient)
    z = matmul(model.factor, z)
    return Step(z, multipliers + xp.pad(weights * (outputs + matmul(slopes, z)), (0, rest)), active)


def _summed(terms: Terms, loss: Loss, residuals: Array, shift: Array) -> Solution:
    """Each residual is a term with its kink at 0."""
    below, above = (xp.full_like(residuals, side) for side in loss.slopes)
    first = xp.pad(xp.where(residuals > 0, above, below), (0, len(terms.normals) - residuals.size))
    return solve_program(_with_first_rows(terms, -residuals, -residuals, below, above), shift, first)


def _largest(terms: Terms, loss: Loss, residuals: Array, shift: Array) -> Solution:
    """One more variable, with almost no damping, is a level that no residual may pass on either side."""
    value, count, endless = loss(residuals), residuals.size, xp.full_like(residuals, xp.inf)
    unit = LEVEL_UNIT * xp.sqrt(xp.maximum(value, xp.finfo(value.dtype).tiny ** 0.5))
    column = xp.pad(xp.full_like(residuals, -unit), (0, len(terms.normals) - count))
    terms = _with_first_rows(terms, -endless, value - residuals, -endless, endless)
    terms = terms._replace(normals=xp.concatenate([terms.normals, column[:, None]], axis=1))
    mirror = Terms(*(each[:count] for each in terms))
    mirror = mirror._replace(normals=mirror.normals * xp.append(-xp.ones_like(shift), 1)[None], upper=value + residuals)
    both = Terms(*map(xp.concatenate, zip(terms, mirror, strict=True)))
    z, multipliers, active = solve_program(both, xp.append(shift, unit))
    multipliers = multipliers[:-count] - xp.pad(multipliers[-count:], (0, column.size - count))
    active = xp.where((active < count) | (active >= column.size), NO_ROW, active)
    of_level = xp.argmin(active)  # Some slot holds the level.
    return Solution(z[:-1], multipliers, xp.where(xp.arange(shift.size) == of_level, active[-1], active[:-1]))


def _with_first_rows(terms: Terms, *new: Array) -> Terms:
    """Replace their limits and slopes."""
    pairs = zip(Terms._fields[1:5], new, terms[1:5], strict=True)
    return terms._replace(**{name: xp.concatenate([first, old[first.size :]]) for name, first, old in pairs})
