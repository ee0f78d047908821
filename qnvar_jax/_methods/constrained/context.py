"""What each step knows beside the state, and the quantities that several steps work out from the two."""

import functools
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import ConstrainedPoint
from qnvar_jax._core.points import objective_of, violation_of
from qnvar_jax._inputs.constraints import NO_CTOL
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import Box, active_bounds, project
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import compose, dot, matmul, vast_norm
from qnvar_jax._math.quadratic_program import ALWAYS_ACTIVE, Terms
from qnvar_jax._math.region import Region, excess, nearest_inside, with_bounds
from qnvar_jax._methods.constrained.policy import Policy
from qnvar_jax._methods.constrained.state import Progress, Search


class Context(NamedTuple):
    """What a step knows beside the state.

    Attributes:
        best: The best point evaluated.
        told: The trial point, or the probes as its rows.
        slack: By how much the limits of the outputs are widened.
    """

    policy: Policy
    settings: Settings
    best: ConstrainedPoint
    told: Any
    slack: Array | float = 0

    @property
    def limits(self) -> Box:
        """Those of the outputs."""
        assert self.settings.constraints is not None
        lower, upper = self.settings.constraints.limits
        return Box(lower - self.slack, upper + self.slack)

    @property
    def region(self) -> Region:
        """The bounds, and then the linear constraints."""
        assert self.settings.constraints is not None
        return with_bounds(self.settings.constraints.linear, self.settings.box, self.best.x)

    @property
    def ctol(self) -> Array:
        """The user's tolerance, or `NO_CTOL`."""
        assert self.settings.constraints is not None
        return self.settings.constraints.ctol

    @property
    def is_free(self) -> Array:
        """Which variables the box leaves room."""
        box = self.settings.box
        return (
            xp.ones_like(self.best.x, bool) if box is None else xp.full_like(self.best.x, box.lower < box.upper, bool)
        )

    @property
    def num_own(self) -> int:
        """How many outputs are the objective's."""
        return 1 if self.settings.loss is None else self.settings.loss.layout.size

    def excess(self, outputs: Array) -> Array:
        """Return the violation of each output."""
        return excess(outputs, *self.limits)

    def is_feasible(self, search: Search, outputs: Array) -> Array:
        return violation_of(outputs, search.allowance, self.settings) == 0

    def merit(self, search: Search, outputs: Array) -> Array:
        """Return the l1 merit ``f + sum penalty_i violation_i``, or infinity if a term has no value."""
        value = xp.where(search.is_restoring, 0, objective_of(outputs, self.settings))
        merit = value + dot(search.penalties, self.excess(outputs))
        return xp.where(xp.abs(merit) < xp.inf, merit, xp.inf)

    def terms(self, x: Array, outputs: Array, jacobian: Array) -> Terms:
        """Return the outputs as linear functions of a move from x, and then the bounds and the linear rows."""
        region, eps = self.region, xp.finfo(x.dtype).eps
        normals, values = xp.concatenate([jacobian, region.matrix]), xp.append(outputs, matmul(region.matrix, x))
        lower, upper = (xp.append(*sides) for sides in zip(self.limits, region[1:], strict=True))
        values, endless = xp.where(xp.abs(values) < xp.inf, values, 0), xp.full_like(values, xp.inf)
        tolerance = xp.where(lower == upper, ALWAYS_ACTIVE, eps * matmul(xp.abs(normals), xp.abs(x)))
        blur = xp.pad(xp.full_like(outputs, 3 * eps**0.5), (0, len(region.matrix)))
        return Terms(
            normals=normals,
            lower=lower - values,
            upper=upper - values,
            below=-endless,
            above=endless,
            tolerance=tolerance,
            blur=blur,
        )

    def inside(self, search: Search, points: Array) -> Array:
        """Undo what rounding has added to the linear rows, for each row of points. Failing that, give the base."""
        assert self.settings.constraints is not None
        x, size, box = search.base.x[None, :], search.size[None, :], self.settings.box
        points = xp.where(xp.all(xp.abs(points) < xp.inf, axis=1, keepdims=True), points, x)
        if box is not None:  # A variable on a bound stays exactly there.
            distances = xp.abs(points - x)
            is_leak = distances < xp.finfo(x.dtype).eps ** 0.6 * xp.max(distances / size, axis=1, keepdims=True) * size
            points = xp.where(is_leak & (active_bounds(search.base.x, box) != 0)[None, :], x, points)
        if self.settings.constraints.linear is None:
            return project(points, box)
        return xp.map(functools.partial(self._inside_rows, search, self.region), points)

    def _inside_rows(self, search: Search, region: Region, point: Array) -> Array:
        x = search.base.x
        unit = xp.maximum(search.size, xp.abs(point))
        units = xp.stack([xp.where(active_bounds(point, self.settings.box) == 0, unit, 0), unit, unit])
        point = nearest_inside(point, region, units)
        return xp.where(region.holds(point, 2 * xp.maximum(xp.abs(point), xp.abs(x))), point, x)

    def rounding(self, search: Search) -> Array:
        """Return the rounding error in each output c at the base: ``eps (|c| + |J| |x|)``."""
        terms = xp.abs(search.base.outputs) + matmul(xp.abs(search.here.jacobian), xp.abs(search.base.x))
        return xp.where(terms < xp.inf, xp.finfo(terms.dtype).eps * terms, 0)

    def is_noisy(self, search: Search) -> Array:
        """Return whether the Lagrangian errs by far more than its rounding."""
        return search.error > 1e4 * dot(xp.abs(search.here.weights), self.rounding(search))

    def with_errors(self, search: Search) -> Search:
        """Work out the error in the Lagrangian and the allowances, after the base, its model or the noise changed.

        The outputs err independently, so the Lagrangian errs by ``sqrt(sum (multiplier_i error_i)^2)``.
        """
        eps, noise, ctol = xp.finfo(search.size.dtype).eps, search.errors.noise, self.ctol
        rounding, spans, peaks = self.rounding(search), search.spans, search.peaks
        weighted = xp.abs(search.here.weights) * xp.maximum(rounding, noise)
        error = xp.maximum(vast_norm(weighted), xp.where(search.is_restoring, 0, self.settings.noise))
        # Random noise excuses a violation. A jump does not, and neither does the slope that it fakes.
        believed = xp.where(spans > 10 * peaks, 10 * peaks / spans, 1)
        default = xp.minimum(xp.maximum(eps**0.75 * believed * spans, eps * peaks), xp.minimum(eps**0.5, 2.5e-4))
        default = xp.maximum(default, xp.where(search.errors.is_random, 3 * noise, 0))
        return search._replace(
            error=error, allowance=xp.maximum(xp.where(ctol == NO_CTOL, default, ctol), 4 * believed * rounding)
        )

    def lagrangian(self, search: Search, outputs: Array, weights: Array) -> Array:
        """Return ``f + sum weight_i c_i`` over the constraints, for outputs along the last axis."""
        value = xp.where(search.is_restoring, 0, objective_of(outputs, self.settings))
        weights = xp.broadcast_to(xp.where(search.is_own, 0, weights), outputs.shape)
        return value + xp.sum(xp.where(weights == 0, 0, weights * outputs), axis=-1)

    def foreseen(self, search: Search, points: Array) -> Array:
        """Return the outputs that the Jacobian predicts, for each row of points."""
        return search.base.outputs[None, :] + compose(points - search.base.x[None, :], search.here.jacobian.T)

    def is_wall(self, search: Search, points: Array, outputs: Array) -> Array:
        """Return at which points f has no value, though no constraint is broken, or by its slopes would be."""
        is_inside = self.is_feasible(search, xp.where(xp.abs(outputs) < xp.inf, outputs, self.foreseen(search, points)))
        return ~(objective_of(outputs, self.settings) < xp.inf) & is_inside & ~search.is_restoring

    def kick_widths(self, search: Search) -> Array:
        """Return the size of the kick in each variable."""
        return self.policy.judge.kick_widths(search.verification, search.size, self.is_free)

    def at(self, search: Search, point: ConstrainedPoint) -> Search:
        """Move the base. If it is feasible and has a value, it may be the new estimate."""
        moved = self.with_errors(search.with_here(point=point))
        point = point._replace(violation=violation_of(point.outputs, moved.allowance, self.settings))
        is_lucky = search.errors.is_random & ~search.verification.is_open
        is_better = (
            (point.violation == 0) & (point.value < xp.inf) & (is_lucky | ~(search.estimate.value < point.value))
        )
        return moved.with_here(point=point)._replace(estimate=select(is_better, point, search.estimate))

    def tolerance(self, search: Search) -> Array:
        """Return the gap that is close enough: what the user allows, or what a move by the last digits is worth.

        By the model, a move of a share s of the sizes is worth at least ``stiffness s^2 / 2``. Here s is ``xtol``, or
        ``eps^0.9``.
        """
        settings, eps = self.settings, xp.finfo(search.size.dtype).eps
        stiffness = xp.min(search.size / row_extent(search.here.factor)) ** 2
        asked = xp.maximum(settings.ftol * xp.abs(search.base.value), settings.fatol)
        # The model may have its stiffness from where f was far larger.
        last_digits = xp.minimum(eps**1.8 * stiffness / 2, eps**0.7 * xp.minimum(search.fall, 1))
        asked = xp.maximum(asked, xp.maximum(settings.xtol**2 * stiffness / 2, last_digits))
        return xp.where(search.is_restoring, eps**0.5 * self.merit(search, search.base.outputs), asked)

    def fresh_progress(self, search: Search) -> Search:
        """Begin a descent."""
        zeros = Progress(*map(xp.zeros_like, search.progress))
        return search._replace(
            progress=zeros._replace(reach=zeros.reach + self.policy.reach), last_step=0 * search.size
        )
