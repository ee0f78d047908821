"""Verification: what counts as evidence of a minimum, for the descent, for fits and under constraints alike.

Where no finite-difference Hessian confirms a point, it becomes the incumbent, and a new descent begins a kick away from
it. That descent speaks for the incumbent if it comes back to the same value, and refutes it if it ends lower.
`Judge.is_supported` decides success by kicks; `hessian_measurement.decide` decides it at a smooth minimum.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.library import xp
from qnvar_jax._methods.shared.probing import Probes
from qnvar_jax._methods.shared.sizing import Sizing


class Tolerance(NamedTuple):
    """The gaps in f that count as none.

    Attributes:
        asked: By the options.
        error: By the error in f.
        coarsest: The most that an error excuses, unless x is known to nearly all its digits.
        is_zero: Whether f has fallen to 0, as nearly as its error shows.
        is_nearly_zero: Whether it has come as near as a descent can at a kink.
    """

    asked: Array
    error: Array
    coarsest: Array
    is_zero: Array
    is_nearly_zero: Array

    @classmethod
    def none(cls, x: Array) -> "Tolerance":
        zero, no = scalar_like(x, 0), scalar_like(x, False, bool)
        return cls(asked=zero, error=zero, coarsest=zero, is_zero=no, is_nearly_zero=no)

    def allowing(self, errors: float, is_pinned: Array | bool = False) -> Array:
        """Return the gap allowed: ``max(asked, min(errors * error, coarsest))``. A pinned x lifts the coarsest."""
        spare = errors * self.error
        return xp.maximum(self.asked, xp.where(is_pinned, spare, xp.minimum(spare, self.coarsest)))


class Verification(NamedTuple):
    """The descents from kicks around one point.

    Attributes:
        is_open: Whether there is such a point.
        is_walled: Whether it is taken to be against a wall.
        incumbent: That point: the lowest at which a descent has settled.
        model: Whatever the machine knows of f there.
        tolerance: The tolerance there.
        kick: The size of the present kick in each variable; 0 for those that f ignores.
        rise: The most that it raises f by along one variable.
        refutations: How many earlier incumbents a kick has refuted.
        misses: The kicks that have neither confirmed nor refuted the incumbent.
        support: How much the last of them, in a row, speak for it.
    """

    is_open: Array
    is_walled: Array
    incumbent: Point
    model: Any
    tolerance: Tolerance
    kick: Array
    rise: Array
    refutations: Array
    misses: Array
    support: Array

    @classmethod
    def none(cls, incumbent: Point, model: Any) -> "Verification":
        x = incumbent.x
        zero, count, no = scalar_like(x, 0), scalar_like(x, 0, xp.int32), scalar_like(x, False, bool)
        return cls(
            is_open=no,
            is_walled=no,
            incumbent=incumbent,
            model=model,
            tolerance=Tolerance.none(x),
            kick=xp.zeros_like(x),
            rise=zero,
            refutations=count,
            misses=count,
            support=zero,
        )

    def with_support(self, gain: Array) -> "Verification":
        """Add what one more kick says for the incumbent. One that says nothing cancels those before it."""
        return self._replace(support=xp.where(gain > 0, self.support + gain, 0))


@dataclasses.dataclass(frozen=True)
class Judge:
    """How far a kick goes, and what counts as a return.

    Attributes:
        first_kick: The first kick moves each variable by at most this share of its size...
        kick_growth: ...and each later one by this many times more.
        agreement: Two descents agree within this many tolerances...
        undone: ...or within this share of the rise that the kick caused.
        sharp_return: One descent that ends at the incumbent's value confirms it if only this share of the kick is left.
        loose_return: Two in a row do if this share is left, as one may be chance. On a flat floor it takes three.
        hessian_support: A finite-difference Hessian that found flat directions counts for this much, so that one kick
            completes it.
        doubt: After two refutations this much more is needed, as a creeping run sooner or later returns by chance.
        most_misses: Kicks until the run has stalled. The last are as long as the variables are large.
    """

    first_kick: float = 0.01
    kick_growth: float = 6
    agreement: float = 10
    undone: float = 1e-7
    sharp_return: float = 3e-3
    loose_return: float = 0.1
    hessian_support: float = 0.8
    doubt: float = 0.6
    most_misses: int = 5

    def kick_share(self, verification: Verification) -> Array:
        """Return the most that the next kick may move a variable, as a share of its size."""
        level = verification.misses.astype(verification.rise.dtype) + verification.is_walled.astype(
            verification.rise.dtype
        )
        return self.share_after(level)

    def share_after(self, tries: Array) -> Array:
        """Return that share after so many shorter kicks."""
        return xp.minimum(self.first_kick * self.kick_growth**tries, 2)

    def kick_widths(self, verification: Verification, size: Array, is_free: Array) -> Array:
        """Return the sized kick, in which the variables that showed nothing also have their share."""
        return xp.where(
            is_free, xp.where(verification.kick > 0, verification.kick, self.kick_share(verification) * size), 0
        )

    def kick_rise(self, verification: Verification) -> Array:
        """Return the most that the next kick may raise f by along one variable.

        For the first, that is ``eps^-0.7`` tolerances, or by default ``eps^0.1 |f|``. It grows as the kick squared.
        """
        gap = xp.maximum(verification.tolerance.asked, verification.tolerance.error)
        return gap * xp.finfo(gap.dtype).eps ** -0.7 * (self.kick_share(verification) / self.first_kick) ** 2

    def is_vouched(self, verification: Verification) -> Array:
        """Return whether a finite-difference Hessian, or as much other evidence, speaks for the incumbent."""
        return verification.support >= self.hessian_support

    def is_supported(self, verification: Verification) -> Array:
        """Return whether the kicks so far confirm the incumbent."""
        return verification.support >= xp.where(
            verification.refutations > 1, 1 + self.doubt, xp.ones_like(verification.support)
        )

    def share_left(self, verification: Verification, x: Array) -> Array:
        """Return the largest share of its kick by which a variable is away from the incumbent."""
        return xp.max(xp.where(verification.kick > 0, xp.abs(x - verification.incumbent.x) / verification.kick, 0))

    def margin(self, verification: Verification, is_pinned: Array | bool = False) -> Array:
        """Return the difference within which a value is the incumbent's."""
        tolerance = verification.tolerance
        return xp.maximum(self.agreement * tolerance.asked, tolerance.allowing(3 * self.agreement, is_pinned))

    def undone_margin(self, verification: Verification) -> Array:
        """Return the difference from the incumbent at which a descent that is back in its place need go no further."""
        return xp.maximum(
            self.margin(verification),
            xp.minimum(self.undone * verification.rise, rough_gap(verification.incumbent.value)),
        )

    def refuting_margin(self, verification: Verification) -> Array:
        """Return by how much a point must be lower to refute the incumbent. After a return, polishing it does not."""
        return xp.where(verification.support >= 1, self.undone_margin(verification), self.margin(verification))

    def with_kick(
        self, verification: Verification, probes: Probes, sizing: Sizing, lengths: Array, size: Array
    ) -> Verification:
        """Take a kick that probes of these lengths have sized. Beside a ramp they were shortened in vain."""
        is_ramp = sizing.ramp_foot > 0
        kick = xp.where(sizing.is_faint(probes), 0, xp.where(is_ramp, self.kick_share(verification) * size, lengths))
        rise = xp.max(xp.where(verification.is_walled, xp.minimum(probes.reach, probes.gentler), probes.reach))
        return verification._replace(kick=kick, rise=xp.where(is_ramp, sizing.ramp_foot, rise))

    def beside_wall(self, verification: Verification, is_walled: Array) -> Verification:
        """Say whether the incumbent is against a wall, where a search by the order of values is less precise."""
        at_wall = xp.where(is_walled, rough_gap(verification.incumbent.value) / self.agreement, 0)
        tolerance = verification.tolerance._replace(asked=xp.maximum(verification.tolerance.asked, at_wall))
        return verification._replace(is_walled=is_walled, tolerance=tolerance)

    def support(
        self, verification: Verification, end: Point, size: Array, is_pinned: Array | bool, is_smooth: bool = False
    ) -> Array:
        """Return how much the end of a kicked descent speaks for the incumbent: 1 is enough, and 0 is nothing.

        Where f ought to be smooth, as in least squares, a loose return hints at a narrow valley, and counts for less.
        """
        left, margin = self.share_left(verification, end.x), self.margin(verification, is_pinned)
        is_sharp = left <= self.sharp_return
        is_near = left <= self.loose_return
        excess = end.value - verification.incumbent.value
        # A descent can stall just short of a kink, which says nothing against a lower point beside it.
        spare = xp.where(is_near, xp.minimum(rough_gap(end.value), 0.01 * verification.rise), 0)
        is_resolved = (verification.tolerance.error <= margin) & (verification.rise > 2 * margin)
        agrees = is_resolved & (excess >= -self.undone_margin(verification)) & (excess <= xp.maximum(margin, spare))
        # Equal values far apart show a flat floor. Those a hair apart show nothing, unless a Hessian has vouched.
        is_long = xp.all((verification.kick == 0) | (verification.kick > 0.01 * self.kick_share(verification) * size))
        on_floor = xp.where(is_long | self.is_vouched(verification), 0.34, xp.zeros_like(left))
        return xp.where(agrees, xp.where(is_sharp, 1, xp.where(is_near, 0.34 if is_smooth else 0.5, on_floor)), 0)


def is_random(change: Array, rounding: Array) -> Array:
    """Return whether two values at one point differ by more than the order of a sum's terms could explain."""
    return change > 1e3 * rounding


def coarsest_gap(size: Array) -> Array:
    """Return the most that errors may excuse in a value of this size: 2e-5 of it in float64, 2e-3 in float32."""
    return (2e-5 if size.dtype == xp.float64 else 2e-3) * size


def rough_gap(value: Array) -> Array:
    """Return the gap that is allowed where descents end less precisely: 5e-7 of f in float64, 2e-3 in float32."""
    return xp.finfo(value.dtype).eps ** 0.4 * xp.abs(value)
