"""The finite-difference Hessian, as evidence of a smooth minimum and to repair the model.

Once the columns are sized, each in turn is the pivot, and is probed together with those that are left. That gives its
coupling to them, which a rank-one change of the factor removes: Cholesky's elimination, done as the differences arrive.
A last sweep along the new columns, at another length, must then show the curvatures that were predicted.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnvar_jax._math.arrays import is_finite, scalar_like
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, decouple


class FiniteDifferenceHessian(NamedTuple):
    """A finite-difference Hessian under way. Its vectors have an entry for each column.

    Attributes:
        rise: The rise in f at which it measures.
        curvature: The curvature along each column, less what the eliminated columns explain.
        is_held: Whether a bound holds the column, so that its coupling does not matter.
        is_left: Whether its coupling to some others is still to be measured.
        can_pivot: Whether it is left, and clear of the bounds, so that it can be mixed into the others.
        is_complete: Whether every coupling of this pass was removed.
        is_verified: Whether the last sweep showed the curvatures that a complete pass predicted.
        has_flat: Whether some column showed nothing in the last sweep.
        passes: How many times the couplings have been measured here.
        attempts: The Hessians begun since f last fell far. One that meets a lower point before it is done counts three.
        value: The value at the first of them.
    """

    rise: Array
    curvature: Array
    is_held: Array
    is_left: Array
    can_pivot: Array
    is_complete: Array
    is_verified: Array
    has_flat: Array
    passes: Array
    attempts: Array
    value: Array

    @classmethod
    def none(cls, x: Array) -> "FiniteDifferenceHessian":
        zero, count, no = scalar_like(x, 0), scalar_like(x, 0, xp.int32), xp.zeros_like(x, bool)
        return cls(
            rise=zero,
            curvature=xp.zeros_like(x),
            is_held=no,
            is_left=no,
            can_pivot=no,
            is_complete=count > 0,
            is_verified=count > 0,
            has_flat=count > 0,
            passes=count,
            attempts=count,
            value=zero + xp.inf,
        )

    @property
    def is_pivot(self) -> Array:
        """Which column is now probed together with the others."""
        return xp.arange(self.can_pivot.size) == xp.argmax(self.can_pivot)

    @property
    def is_partner(self) -> Array:
        """Which columns the pivot is probed with. There are none once the pass is over."""
        return self.is_left & ~self.is_pivot & xp.any(self.can_pivot)


@dataclasses.dataclass(frozen=True)
class HessianMeasurer:
    """How far a finite-difference Hessian probes, and how long it persists.

    Attributes:
        above_tolerance: It measures at a rise of this many tolerances...
        above_error: ...and of this many errors, so that curvatures have two digits or more.
        longest: A probe moves no variable by more than this many sizes. A column that shows nothing then is flat.
        least_passes: Passes before a mismatch shows that f is no parabola, in float64 and in float32, where each is
            less precise.
        most_passes: Passes while each uncovers softer directions, by about three orders.
        most_attempts: The count at which other evidence is sought...
        far_fall: ...unless f has meanwhile fallen by this share of itself.
    """

    above_tolerance: float = 30
    above_error: float = 150
    longest: float = 1.5
    least_passes: tuple[int, int] = (2, 4)
    most_passes: int = 7
    most_attempts: int = 3
    far_fall: float = 1e-3

    def begin(
        self, hessian: FiniteDifferenceHessian, value: Array, tolerance: Array, error: Array
    ) -> FiniteDifferenceHessian:
        """Begin a finite-difference Hessian at a point of this value."""
        clear = self.above_error * error
        # Near 0 the error grows as sqrt(f), as in a sum of squares. So rise = clear sqrt(rise / f), or clear^2 / f.
        clear = clear * xp.maximum(1, clear / xp.maximum(xp.abs(value), error))
        rise = xp.fmax(self.above_tolerance * tolerance, clear)
        is_far = value < hessian.value - xp.maximum(rise, self.far_fall * xp.abs(value))
        count, value = xp.where(is_far, 1, hessian.attempts + 1), xp.where(is_far, value, hessian.value)
        no = xp.zeros_like(hessian.is_held)
        return hessian._replace(rise=rise, is_held=no, passes=xp.zeros_like(count), attempts=count, value=value)

    def has_patience(self, hessian: FiniteDifferenceHessian, is_zero: Array) -> Array:
        """Return whether another pass is worth its cost. A value of 0 needs no more than one."""
        least = self.least_passes[0 if hessian.rise.dtype == xp.float64 else 1]
        most = xp.where(hessian.is_complete, least, self.most_passes)
        return (hessian.passes < most) & ~(is_zero & (hessian.passes > 0))

    def eliminate(
        self, hessian: FiniteDifferenceHessian, model: Model, lengths: Array, change: Array, blur: Array
    ) -> tuple[FiniteDifferenceHessian, Model]:
        """Take the changes in f at the pivot and each partner together, and make the partners conjugate to it.

        For the pivot p and a partner j, ``H_pj = (df(p + j) - df(p) - df(j)) / (h_p h_j)``. Column j then loses the
        share ``H_pj / H_pp`` of column p, and its curvature becomes ``H_jj - H_pj^2 / H_pp``.
        """
        is_pivot, is_partner, curvature = hessian.is_pivot, hessian.is_partner, hessian.curvature

        def of_pivot(entries: Array) -> Array:
            return xp.sum(xp.where(is_pivot, entries, 0))

        alone = lengths * (model.gradient + lengths * curvature / 2)
        excess = xp.where(is_partner, change - alone - of_pivot(alone), 0)
        coupling = xp.where(is_partner & ~(xp.abs(excess) <= blur), excess / (lengths * of_pivot(lengths)), 0)
        # A curvature errs by about blur / rise. A pivot that is not clear of that is too uncertain to eliminate with.
        is_firm = of_pivot(curvature) > xp.minimum(10 * blur / hessian.rise, 0.1)
        is_usable = is_firm & is_finite(coupling)
        # At a minimum H_pj^2 <= H_pp H_jj, so no share is half as large as this.
        # If f is a saddle or no parabola, the last sweep will tell.
        most = 2 * xp.rsqrt(of_pivot(curvature))
        shares = xp.where(is_usable, xp.clip(coupling / of_pivot(curvature), -most, most), 0)
        eliminated = hessian._replace(
            curvature=curvature - shares * shares * of_pivot(curvature),
            is_left=hessian.is_left & ~is_pivot,
            can_pivot=hessian.can_pivot & ~is_pivot,
            is_complete=hessian.is_complete & xp.all(is_usable | (coupling == 0)),
        )
        return eliminated, decouple(model, is_pivot.astype(shares.dtype), shares)
