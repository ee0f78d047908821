"""The active (1 + 1)-CMA-ES, with the handling of constraints of Arnold and Hansen (2012).

It uses only the order of the values, so it serves at walls, where slopes say nothing of where to go. It draws one point
at a time from the factor, and moves there if that is lower. Each outcome stretches the factor by rank one: along the
moves that won, and against those that lost badly or hit a wall. Our draws come from a hash, and are not normal.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.directions import spread
from qnvar_jax._math.factor import times
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, outer
from qnvar_jax._methods.shared.evidence import Tolerance, Verification


class CmaState(NamedTuple):
    """A (1 + 1)-CMA-ES under way.

    Attributes:
        draws: How many points have been drawn in the whole run.
        since_wall: How many since one hit a wall.
        win_rate: The recent share of draws that won.
        path: The fading sum of the winning draws.
        wall_normal: The fading mean of the draws that hit a wall.
        typical: The recent size of a finite change in f.
        ancestors: The values of the last few winners, oldest first.
    """

    draws: Array
    since_wall: Array
    win_rate: Array
    path: Array
    wall_normal: Array
    typical: Array
    ancestors: Array

    @classmethod
    def begin(cls, x: Array, draws: Array, typical: Array) -> "CmaState":
        zeros, zero = xp.zeros_like(x), scalar_like(x, 0)
        return cls(
            draws=draws,
            since_wall=xp.zeros_like(draws),
            win_rate=zero + 0.15,
            path=zeros,
            wall_normal=zeros,
            typical=typical,
            ancestors=xp.repeat(zero + xp.inf, 5),
        )

    def draw(self, is_free: Array) -> Array:
        """Return the next step, in z."""
        return xp.where(is_free, spread(self.path, self.draws), 0)


@dataclasses.dataclass(frozen=True)
class CmaRules:
    """How the factor learns from the order of values. The other rates are those of the published method.

    Attributes:
        win_rate: Steps grow while more than this share of the draws win.
        wall_shrink: A wall shortens the factor across it by this share, divided by n + 2.
        clear_draws: The wall is left behind after this many draws for each variable have missed it.
        precision: It ends when typical changes are this share of the gap that is allowed at a wall.
        steep: A draw that rises by this many typical changes has met a ramp, which counts as a wall.
    """

    win_rate: float = 0.15
    wall_shrink: float = 0.25
    clear_draws: int = 20
    precision: float = 1e-2
    steep: float = 30

    def level(self, cma: CmaState, value: Array, lowest: Array, incumbent: Array) -> Array:
        """Return the value of a draw, or infinity on a ramp. Until there is a ``lowest``, the incumbent's stands in."""
        rise = value - xp.where(lowest < xp.inf, lowest, incumbent)
        return xp.where(rise < self.steep * cma.typical, value, xp.inf)

    def is_over(self, cma: CmaState, tolerance: Tolerance) -> Array:
        """Return whether the draws no longer change f by enough to matter."""
        return ~(cma.typical > xp.maximum(self.precision * tolerance.asked, tolerance.error))

    def is_clear(self, cma: CmaState, is_free: Array, lowest: Array, verification: Verification) -> Array:
        """Return whether the wall has been left behind. Above the incumbent, a descent would only run into it again."""
        has_left = cma.since_wall >= self.clear_draws * (xp.sum(is_free, dtype=xp.int32) + 1)
        return has_left & (lowest < verification.incumbent.value)

    def ends_step(self, cma: CmaState, is_free: Array) -> Array:
        """Return 1 after every n + 1 draws, which count as an iteration, and else 0."""
        return (cma.draws % (xp.sum(is_free, dtype=xp.int32) + 1) == 0).astype(xp.int32)

    def learn(self, cma: CmaState, factor: Array, is_free: Array, old: Array, new: Array) -> tuple[CmaState, Array]:
        """Take the values before and after a draw. Return the new state and factor."""
        draw, count = cma.draw(is_free), xp.sum(is_free, dtype=factor.dtype)
        is_wall, has_won = new == xp.inf, new < old
        has_lost_badly = ~is_wall & (new > cma.ancestors[0])

        fade = 1 / (count + 2)
        path = xp.where(has_won, (1 - 2 * fade) * cma.path + 2 * xp.sqrt(fade * (1 - fade)) * draw, cma.path)
        wall_normal = xp.where(is_wall, (1 - fade) * cma.wall_normal + fade * draw, cma.wall_normal)
        win_rate = xp.where(is_wall, cma.win_rate, (11 * cma.win_rate + has_won.astype(fade.dtype)) / 12)
        growth = xp.exp((win_rate - self.win_rate) / ((1 - self.win_rate) * (1 + count / 2)))

        # The covariance becomes (1 - weight) I + weight v v', for the path or, with a negative weight, for the draw.
        direction = xp.where(is_wall, wall_normal, xp.where(has_won, path, draw))
        square = dot(direction, direction)
        penalty = xp.minimum(0.4 / (count**1.6 + 1), 1 / xp.maximum(2 * square - 1, 1e-9))
        weight = xp.where(has_won, 2 / (count**2 + 6), xp.where(has_lost_badly, -penalty, 0))
        along = xp.where(is_wall, 1 - self.wall_shrink * fade, xp.sqrt(1 + weight / (1 - weight) * square))
        overall = xp.where(is_wall, 1, growth * xp.sqrt(1 - weight))
        factor = overall * (factor + outer(times(factor, direction), direction * ((along - 1) / square)))

        change = xp.abs(new - old)
        learned = CmaState(
            draws=cma.draws + 1,
            since_wall=xp.where(is_wall, 0, cma.since_wall + 1),
            win_rate=win_rate,
            path=path,
            wall_normal=wall_normal,
            typical=xp.where(change < xp.inf, 0.9 * cma.typical + 0.1 * change, 0.999 * cma.typical),
            ancestors=xp.where(has_won, xp.append(cma.ancestors[1:], new), cma.ancestors),
        )
        return learned, factor
