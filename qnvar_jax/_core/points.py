"""From outputs to points, and which of two points is the better."""

from typing import Any

import jax
from jax import Array

from qnvar_jax._core.method import ConstrainedPoint, FitPoint, Point
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select
from qnvar_jax._math.library import xp
from qnvar_jax._math.region import excess


def objective_of(outputs: Array, settings: Settings) -> Array:
    """Return the value that belongs to the flat outputs along the last axis."""
    if settings.constraints is None:
        return outputs if settings.loss is None else settings.loss(outputs)
    return outputs[..., 0] if settings.loss is None else settings.loss(outputs[..., : settings.loss.layout.size])


def violation_of(outputs: Array, allowance: Array, settings: Settings) -> Array:
    """Return the largest violation along the last axis: 0 if each is within its allowance, and infinity for NaN."""
    assert settings.constraints is not None
    beyond = excess(outputs, *settings.constraints.limits)
    beyond = xp.where(xp.isnan(beyond), xp.inf, beyond)
    return xp.where(xp.all(beyond <= xp.broadcast_to(allowance, beyond.shape), axis=-1), 0, xp.max(beyond, axis=-1))


def as_points(points: Array, wanted: Array, outputs: Array, search: Any, settings: Settings) -> Any:
    """Return the kind of point that suits the run, with a row for each. Those that are not wanted have no value."""
    if settings.constraints is not None:
        outputs = xp.where(wanted[:, None], outputs, xp.nan)
        violations = xp.where(wanted, violation_of(outputs, search.allowance, settings), xp.inf)
        return ConstrainedPoint(points, objective_of(outputs, settings), outputs, violations)
    values = xp.where(wanted, objective_of(outputs, settings), xp.nan)
    return Point(points, values) if settings.loss is None else FitPoint(points, values, outputs)


def ranked(point: Any) -> Any:
    """Read NaN as +inf."""
    return point._replace(value=xp.where(xp.isnan(point.value), xp.inf, point.value))


def best_of(rows: Any) -> Any:
    """Return the lowest row, of those with the least violation."""
    values = ranked(rows).value
    if isinstance(rows, ConstrainedPoint):
        is_least = rows.violation == xp.min(rows.violation)
        values = xp.where(is_least, xp.minimum(values, xp.finfo(values.dtype).max), xp.inf)
    index = xp.argmin(values) if values.size > 1 else 0
    return jax.tree.map(lambda leaf: leaf[index], rows)


def better(new: Any, old: Any) -> Any:
    """Return the point with less violation, or else the lower. The old one wins a tie, and any value beats NaN."""
    is_better = (new.value < old.value) | (xp.isnan(old.value) & ~xp.isnan(new.value))
    if isinstance(new, ConstrainedPoint):
        is_better = xp.where(new.violation == old.violation, is_better, new.violation < old.violation)
    return select(is_better, new, old)


def rejudged(best: Any, search: Any, settings: Settings) -> Any:
    """The allowance follows the scales that the run measures, so the best point can lose its place to the estimate."""
    if settings.constraints is None:
        return best
    violation = violation_of(
        best.outputs, xp.where(best.violation == 0, 2 * search.allowance, search.allowance), settings
    )
    return better(search.estimate, best._replace(violation=xp.where(best.violation < xp.inf, violation, xp.inf)))
