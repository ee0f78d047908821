"""What the portfolio has found and spent, whose turn is next, and when it stops."""

import dataclasses
import enum
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.descents import Descents
from qnvar_jax._core.runaway.lookout import is_feasible
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.settings import Origin, Settings
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.box import Box, project
from qnvar_jax._math.library import xp
from qnvar_jax._searches import cutting
from qnvar_jax._searches.portfolio.draws import mixed, uniform
from qnvar_jax._searches.portfolio.evolution import Evolution
from qnvar_jax._searches.portfolio.proposals import Axes, Restart, Start, hop

KEPT = 100  # Ends of descents.
ENOUGH_HITS = 10  # Without a budget, the search stops once so many independent starts have found the best value...
LEAST_EVALUATIONS = 1000  # ...or after this many n evaluations...
PATIENCE = 3  # ...and this many times as many as it took to find it.
LIMIT = 50  # Of a descent that is behind, in units of n + 1. One that is ahead gets more as the search goes on.
SLOW = 0.1  # A descent on a scalar is given up if it has lately gained less than this share of its gap to the best.
SETTLED = 0.03  # One that predicts less than this share of that gap has reached a minimum.
NEAR = 2e-3  # Within this share of the box of the best point, a restart has found it again.
SAMPLES = (3, 1, 8, 0)  # The sizes of the restarts' samples in turn, in units of n.
HEAD_STARTS = (0, 10, 25, 40)  # The evaluations that each arm waits for, in units of n.
SHARES = (1, 1, 1, 1.5)


class Arm(enum.IntEnum):
    """The ways to choose a start. With a loss or constraints, only the first two are used."""

    RESTART = 0
    HOP = 1
    AXES = 2
    EVOLUTION = 3


class Finish(NamedTuple):
    """Where a descent has ended, and what it began with.

    Attributes:
        predicted_reduction: What its next step might still have gained: 0 if it had ended, and infinity if unknown.
        noise: That in its value, if values vary.
        extent: How far a rise of 1/2 moves each variable, by its model.
    """

    x: Array
    value: Array
    violation: Array
    first_value: Array
    predicted_reduction: Array
    noise: Array
    extent: Array

    @classmethod
    def of(cls, state: State) -> "Finish":
        best = state.answer
        value, violation = xp.where(xp.isnan(best.value), xp.inf, best.value), getattr(best, "violation", 0 * best.x[0])
        predicted = xp.where(state.search.line.predicted_reduction > 0, state.search.line.predicted_reduction, xp.inf)
        predicted = xp.where(
            state.search.is_confirming | (~state.is_running & (state.status != int(Status.MAX_EVALS))), 0, predicted
        )
        return cls(
            x=best.x,
            value=value,
            violation=violation,
            first_value=state.lookout.start.value,
            predicted_reduction=predicted,
            noise=xp.where(state.search.is_random, state.search.error, 0),
            extent=state.search.precision.extent,
        )


class Ledger(NamedTuple):
    """The state of the portfolio.

    Attributes:
        best: The best end of a descent.
        depth: The least that an independent start has lain above that. Values within a millionth of this tie.
        used: The evaluations so far...
        found_at: ...and when the best value was found.
        spent: Those of each arm...
        shares: ...and what it may spend, in proportion.
        is_varied: Whether descents have ended at different values. Until then, or enough hits, only restarts are made.
        evolution: None if only the first two arms are used.
    """

    seed: Array
    best: Finish
    depth: Array
    used: Array
    found_at: Array
    spent: Array
    shares: Array
    is_varied: Array
    descents: Descents
    evolution: Evolution | None

    @classmethod
    def begin(cls, seed: Array, x: Array, settings: Settings) -> "Ledger":
        count = scalar_like(x, 0, xp.int32)
        endless = scalar_like(x, xp.inf)
        rows = xp.repeat(xp.nan * x[None], KEPT, axis=0)
        arms = len(Arm) if settings.loss is None and settings.constraints is None else 2
        return cls(
            seed=mixed(seed, 0),
            best=Finish(
                x=x,
                value=endless,
                violation=endless,
                first_value=endless,
                predicted_reduction=endless,
                noise=0 * x[0],
                extent=x,
            ),
            depth=endless,
            used=count,
            found_at=count,
            spent=0 * x[0] + x.size * xp.asarray(HEAD_STARTS[:arms], x.dtype),
            shares=0 * x[0] + xp.asarray(SHARES[:arms], x.dtype),
            is_varied=count > 0,
            descents=Descents(
                x=rows,
                fun=rows[:, 0],
                reach=rows,
                has_settled=rows[:, 0] > 0,
                num_descents=count,
                num_starts=count,
                num_hits=count,
            ),
            evolution=Evolution.begin(mixed(seed, 1), x) if arms > 2 else None,
        )

    @property
    def next_arm(self) -> Array:
        """The one that has spent the least for its share."""
        is_open = self.is_varied | (self.descents.num_hits >= ENOUGH_HITS)
        return xp.where(is_open, xp.argmin(self.spent / self.shares).astype(xp.int32), int(Arm.RESTART))

    @property
    def has_had_enough(self) -> Array:
        is_stale = (self.used >= LEAST_EVALUATIONS * self.best.x.size) & (self.used // PATIENCE >= self.found_at)
        return (self.descents.num_hits >= ENOUGH_HITS) | is_stale

    @property
    def rival(self) -> Array:
        """The value that a descent must beat."""
        return xp.where(self.best.violation == 0, self.best.value, xp.inf)

    def turned(self) -> "Ledger":
        """Draw a new seed for the next turn."""
        return self._replace(seed=mixed(self.seed, 0))

    def sample(self, settings: Settings) -> Restart:
        """Begin a restart. Under constraints values alone do not rank the starts, so it takes the first."""
        count = xp.asarray(SAMPLES, xp.int32)[self.descents.num_starts % len(SAMPLES)]
        return Restart.begin(mixed(self.seed, 1), self._ratios(settings), count * int(settings.constraints is None))

    def hop(self, settings: Settings) -> Start:
        """Hop from the best point. The two others are drawn from the kept ends, each as the best of a few."""
        dtype, values = self.depth.dtype, xp.nan_to_num(self.descents.fun, nan=xp.inf, posinf=xp.inf)
        count = xp.sum(values < xp.inf, dtype=dtype)  # The kept ends fill the first rows.
        picks = (uniform(mixed(self.seed, 2), (2, 3), dtype) * count).astype(xp.int32)
        others = [
            xp.nan_to_num(to_cube(self.descents.x[row[xp.argmin(values[row])]], settings))
            for row in (picks[0], picks[1])
        ]
        return hop(mixed(self.seed, 1), to_cube(self.best.x, settings), xp.stack(others), self._ratios(settings))

    def axes(self, settings: Settings) -> Axes:
        return Axes.begin(mixed(self.seed, 1), to_cube(self.best.x, settings))

    def is_over(self, state: State, pace: cutting.Pace, arm: Any, settings: Settings) -> Array:
        """Return whether a descent has given what it can."""
        is_back = (
            _is_near(state.best.x, self.best.x, settings) & (state.best.value >= self.rival) & is_feasible(state.best)
        )
        limit = LIMIT * (self.best.x.size + 1)
        limit = xp.where(cutting.is_ahead(state, self.rival), xp.clip(self.used, limit // 2, 4 * limit), limit)
        is_slow = self.evolution is not None and pace.gain < SLOW * (state.best.value - self.rival)
        return cutting.is_over(state, self.rival, limit) | is_slow | (is_back & (arm == int(Arm.RESTART)))

    def with_cost(self, arm: Any, cost: Any) -> "Ledger":
        is_own = xp.arange(self.spent.size, dtype=xp.int32) == arm
        return self._replace(
            used=self.used + cost, spent=self.spent + xp.where(is_own, xp.maximum(cost, 1), 0).astype(self.spent.dtype)
        )

    def with_end(self, arm: Any, end: Finish, settings: Settings) -> "Ledger":
        """Take the end of a descent. The first is from the user's start, which is no independent one."""
        old, record, eps = self.best, self.descents, xp.finfo(self.depth.dtype).eps
        is_better = xp.where(end.violation == old.violation, end.value < old.value, end.violation < old.violation)
        best, is_independent = select(is_better, end, old), (arm == int(Arm.RESTART)) & (record.num_descents > 0)
        above = end.first_value - best.value
        depth = xp.where(is_independent & (above > 0) & (above < self.depth), above, self.depth)
        tie = xp.where(depth < xp.inf, xp.maximum(1e-6, 100 * eps) * depth, 0) + eps**0.55 * xp.abs(best.value)
        tie = xp.maximum(tie, 4 * xp.minimum(end.noise, old.noise))
        is_same = (xp.abs(end.value - old.value) <= tie) | _is_near(end.x, old.x, settings)
        is_same &= (end.violation == 0) & (old.violation == 0) & (end.value < xp.inf)
        is_new = is_better & ~is_same
        is_hit = is_independent & (is_same | is_new) & (end.violation == 0) & (end.value < xp.inf)
        counted = _with_row(record, end, best.value, xp.where(depth < xp.inf, depth, above), settings)._replace(
            num_descents=record.num_descents + 1,
            num_starts=record.num_starts + xp.asarray(is_independent).astype(xp.int32),
            num_hits=xp.where(is_new, 0, record.num_hits) + is_hit.astype(xp.int32),
        )
        # The search along the axes pays only where f is nearly a sum of one term for each variable.
        is_axes = (xp.arange(self.shares.size, dtype=xp.int32) == arm) & (arm == int(Arm.AXES))
        return self._replace(
            best=best,
            depth=depth,
            found_at=xp.where(is_new, self.used, self.found_at),
            shares=xp.where(is_axes, xp.where(is_new, SHARES[Arm.AXES], self.shares / 3), self.shares),
            is_varied=self.is_varied | (~is_same & (record.num_descents > 0)),
            descents=counted,
        )

    def _ratios(self, settings: Settings) -> Array:
        """In half of the turns, variables with bounds of one sign and a factor of ten apart go by their logarithm."""
        lower, upper = _box(settings)
        ratios = upper / lower
        is_wide = ((ratios >= 10) | (ratios <= 0.1)) & (ratios > 0) & (ratios < xp.inf)
        return xp.where(is_wide & (mixed(self.seed, 3) % 2 == 0), ratios, 1)


def to_cube(x: Array, settings: Settings) -> Array:
    lower, upper = _box(settings)
    return xp.where(upper > lower, (x - lower) / (upper - lower), 0.5)


def to_box(points: Array, settings: Settings) -> Array:
    lower, upper = (xp.broadcast_to(side, points.shape) for side in _box(settings))
    return project((1 - points) * lower + points * upper, settings.box)


def reserve(budget: Any, size: int) -> Any:
    """Return the evaluations that are kept back to confirm the best point."""
    least = 40 + (size + 1) * (size + 24) // 2  # Two line searches that fail, a few sweeps and a Hessian.
    return xp.maximum(xp.minimum(xp.clip(budget // 10, least, 300 * (size + 1)), budget // 4), 1)


def local_solver(solver: Solver, x: Array, size: Array, origin: Origin | None) -> Solver:
    """Return the solver of a descent from x, whose variables have this share of the box as their size."""
    lower, upper = _box(settings := solver.settings)
    scale = xp.where(upper > lower, size * (upper - lower), 1)
    scale = xp.where((lower > 0) | (upper < 0), xp.minimum(scale, xp.maximum(xp.abs(x), 1e-3 * scale)), scale)
    scale = scale if settings.scale is None or solver.chart.is_log else xp.fmin(settings.scale, scale)
    return dataclasses.replace(solver, settings=settings._replace(scale=scale, origin=origin))


def origin_of(best: Finish) -> Origin:
    """The run that confirms must know how far f has fallen, to tell a value of 0."""
    return Origin(
        best.x, xp.where(best.first_value < xp.inf, best.first_value, xp.nan), scalar_like(best.x, 0, xp.int32)
    )


def _box(settings: Settings) -> Box:
    assert settings.box is not None
    return settings.box


def _is_near(x: Array, other: Array, settings: Settings) -> Array:
    lower, upper = _box(settings)
    return xp.all(
        xp.abs(x - other)
        <= NEAR * xp.where((lower > 0) | (upper < 0), xp.minimum(upper - lower, 3 * xp.abs(other)), upper - lower)
    )


def _with_row(record: Descents, end: Finish, lowest: Array, depth: Array, settings: Settings) -> Descents:
    """Keep an end in the place of the worst. One that was cut short is as far off as its gap to the best allowed."""
    lower, upper = _box(settings)
    reach = xp.minimum(0.2 * end.extent * xp.sqrt(end.value - lowest + 1e-4 * depth), 0.05 * (upper - lower))
    reach = xp.fmax(reach, 2 * NEAR * (upper - lower))
    values = xp.nan_to_num(record.fun, nan=xp.inf, posinf=xp.inf)
    is_kept = (xp.arange(KEPT) == xp.argmax(values)) & (end.value < xp.max(values)) & (end.violation == 0)
    return record._replace(
        x=xp.where(is_kept[:, None], end.x[None, :], record.x),
        has_settled=xp.where(is_kept, end.predicted_reduction <= SETTLED * (end.value - lowest), record.has_settled),
        fun=xp.where(is_kept, end.value, record.fun),
        reach=xp.where(is_kept[:, None], reach[None, :], record.reach),
    )
