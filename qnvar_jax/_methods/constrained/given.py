"""The numbers that are a matter of choice, and what each step is given beside the state."""

import dataclasses
import functools
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import ConstrainedPoint
from qnvar_jax._core.points import objective_of, violation_of
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import Box, active_bounds, project
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul
from qnvar_jax._math.quadratic_program import Terms
from qnvar_jax._math.region import Region, excess, nearest_inside, with_bounds
from qnvar_jax._methods.constrained.state import Progress, Search
from qnvar_jax._methods.descent.parts.line_search import LineSearch
from qnvar_jax._methods.descent.parts.stopping import Judge


@dataclasses.dataclass(frozen=True)
class Policy:
    """The numbers of a descent under constraints.

    Attributes:
        first_step: The first factor makes the objective's own step this share of the sizes.
        first_damping: With a loss, it adds this share of the loss over the sizes.
        reach: A first trial moves no variable by more than this many sizes.
        fade: A size follows a shrinking variable down by this factor at a sweep...
        least_size: ...to this share of its first guess.
        radius: A probe raises the model by this many errors: one-sided, two-sided and under noise.
        widest: It moves no variable by more than this share of its size.
        softest: The least share of the model's curvature along a step that an update keeps.
        penalty: Each is at least this multiple of its multiplier...
        least_penalty: ...and this share of the one that would balance the whole slope of the objective.
        contraction: Corrections go on while each leaves less than this share of the violation.
        most_astray: A trial may add this many spans to a violation.
        wild: If the search keeps less than this share of a long step...
        most_cuts: ...so many times in a row, the factor is forgotten.
        patience: The idle iterations that end a descent, without noise and with it.
        most_setbacks: After so many, the run has stalled.
    """

    line_search: LineSearch = dataclasses.field(default_factory=LineSearch)
    judge: Judge = dataclasses.field(default_factory=Judge)
    first_step: float = 0.5
    first_damping: float = 3e-3
    reach: float = 3
    fade: float = 0.6
    least_size: float = 0.03
    radius: tuple[float, float, float] = (15, 500, 20)
    widest: float = 0.5
    softest: float = 0.1
    penalty: float = 1.5
    least_penalty: float = 0.01
    contraction: float = 0.2
    most_astray: float = 0.5
    wild: float = 0.2
    most_cuts: int = 2
    patience: tuple[int, int] = (5, 20)
    most_setbacks: int = 20


class Given(NamedTuple):
    """What a step knows beside the state.

    Attributes:
        best: The best point evaluated.
        told: The trial point, or the probes as its rows.
    """

    policy: Policy
    settings: Settings
    best: ConstrainedPoint
    told: Any

    @property
    def limits(self) -> Box:
        """Those of the outputs."""
        assert self.settings.constraints is not None
        return self.settings.constraints.limits

    @property
    def region(self) -> Region:
        """The bounds, and then the linear constraints."""
        assert self.settings.constraints is not None
        return with_bounds(self.settings.constraints.linear, self.settings.box, self.best.x)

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
        """Return the objective plus the penalties, or infinity if one of them has no value."""
        value = xp.where(search.is_restoring, 0, objective_of(outputs, self.settings))
        merit = value + dot(search.penalties, self.excess(outputs))
        return xp.where(xp.abs(merit) < xp.inf, merit, xp.inf)

    def terms(self, x: Array, outputs: Array, slopes: Array) -> Terms:
        """Return the outputs as linear functions of a move from x, and then the bounds and the linear rows."""
        region, eps = self.region, xp.finfo(x.dtype).eps
        normals, values = xp.concatenate([slopes, region.matrix]), xp.append(outputs, matmul(region.matrix, x))
        lower, upper = (xp.append(*sides) for sides in zip(self.limits, region[1:], strict=True))
        values, endless = xp.where(xp.abs(values) < xp.inf, values, 0), xp.full_like(values, xp.inf)
        tolerance = xp.where(lower == upper, -1, eps * matmul(xp.abs(normals), xp.abs(x)))
        blur = xp.pad(xp.full_like(outputs, 3 * eps**0.5), (0, len(region.matrix)))
        return Terms(normals, lower - values, upper - values, -endless, endless, tolerance, blur)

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
        """Return the rounding error in each output at the base."""
        terms = xp.abs(search.base.outputs) + matmul(xp.abs(search.here.slopes), xp.abs(search.base.x))
        return xp.where(terms < xp.inf, xp.finfo(terms.dtype).eps * terms, 0)

    def is_noisy(self, search: Search) -> Array:
        """Return whether the Lagrangian errs by far more than its rounding."""
        return search.error > 1e4 * dot(xp.abs(search.here.weights), self.rounding(search))

    def with_errors(self, search: Search) -> Search:
        """Work out the error in the Lagrangian and the allowances, after the base, its model or the noise changed."""
        assert self.settings.constraints is not None
        eps, noise, ctol = xp.finfo(search.size.dtype).eps, search.errors.noise, self.settings.constraints.ctol
        rounding, spans = self.rounding(search), search.spans
        peaks = xp.fmax(search.peaks, spans)
        weighted = xp.abs(search.here.weights) * xp.maximum(rounding, noise)
        error = xp.maximum(xp.sqrt(dot(weighted, weighted)), xp.where(search.is_restoring, 0, self.settings.noise))
        # Noise excuses a violation. A jump that is the same each time excuses only a small one.
        excused = xp.where(search.errors.is_random, 3 * noise, xp.minimum(3 * noise, eps**0.3 * spans))
        default = xp.maximum(xp.minimum(xp.maximum(eps**0.75 * spans, eps * peaks), eps**0.5), excused)
        return search._replace(
            error=error, peaks=peaks, allowance=xp.maximum(xp.where(ctol < 0, default, ctol), 4 * rounding)
        )

    def at(self, search: Search, point: ConstrainedPoint) -> Search:
        """Move the base. If it is feasible and has a value, it may be the new estimate."""
        moved = self.with_errors(search.with_here(point=point))
        point = point._replace(violation=violation_of(point.outputs, moved.allowance, self.settings))
        is_lucky = search.errors.is_random & ~search.audit.is_open
        is_better = (
            (point.violation == 0) & (point.value < xp.inf) & (is_lucky | ~(search.estimate.value < point.value))
        )
        return moved.with_here(point=point)._replace(estimate=select(is_better, point, search.estimate))

    def tolerance(self, search: Search) -> Array:
        """Return the gap that is close enough: what the user allows, or what a move by the last digits is worth."""
        settings, eps = self.settings, xp.finfo(search.size.dtype).eps
        stiffness = xp.min(search.size / row_extent(search.here.factor)) ** 2
        asked = xp.maximum(settings.ftol * xp.abs(search.base.value), settings.fatol)
        asked = xp.maximum(asked, xp.maximum(settings.xtol, eps**0.9) ** 2 * stiffness / 2)
        return xp.where(search.is_restoring, eps**0.5 * self.merit(search, search.base.outputs), asked)

    def fresh_progress(self, search: Search) -> Search:
        """Begin a descent."""
        zeros = Progress(*map(xp.zeros_like, search.progress))
        return search._replace(
            progress=zeros._replace(reach=zeros.reach + self.policy.reach), last_step=0 * search.size
        )
