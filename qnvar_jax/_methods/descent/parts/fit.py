"""The descent of a fit, while the slopes of its residuals lead the way.

One sweep along the axes gives the slope of every residual. A step minimises the loss of that linear model plus a
quadratic term, which is a damping and the curvature that the last move showed. After each step a rank-one update
corrects the slopes, so that several steps can follow one sweep.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnvar_jax._math.arrays import is_finite, scalar_like
from qnvar_jax._math.box import Box
from qnvar_jax._math.jacobian import broyden_change, without_false_rank
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul, norm
from qnvar_jax._methods.shared.scales import LEAST_SIZE


class Fit(NamedTuple):
    """What is known of the residuals.

    Attributes:
        is_leading: Whether their slopes choose the steps. Afterwards the descent goes on with the loss alone.
        slopes: A row for each variable. Afterwards, the residuals at the forward probes of a sweep.
        moves: The moves in x of the last sweep, a row each...
        changes: ...and the changes in the residuals over them.
        forward: The forward probes of a later sweep.
        multipliers: The slope of the loss in each residual, as the last step foresaw it.
        size: The distance over which each variable now matters.
        sensitivity: The length of its row of slopes, or NaN before the first sweep.
        rounding: The length of the vector of rounding errors in the residuals.
        roughness: That of any noise in them, as a share of their own length.
        damping: The curvature of the quadratic term, over the sizes.
        bend: The term also has ``(bend . move)^2 / 2``.
        imbalance: What the last step left of the slope of the loss, as a share of its terms.
        sweeps: How many have been made.
        age: The moves of the base since the last.
        hides_faint: Whether the slopes leave out a direction so faint that it may be an error of the probes.
        trusts_faint: Whether such directions are kept, as they are once the others promise nothing.
        is_bent: Whether the step under way is a second try, corrected by what the first showed.
        failures: The steps in a row from the base that failed.
        idle: The sweeps in a row that followed almost no fall.
        record: The lowest value at a sweep.
    """

    is_leading: Array
    slopes: Array
    moves: Array
    changes: Array
    forward: Array
    multipliers: Array
    size: Array
    sensitivity: Array
    rounding: Array
    roughness: Array
    damping: Array
    bend: Array
    imbalance: Array
    sweeps: Array
    age: Array
    hides_faint: Array
    trusts_faint: Array
    is_bent: Array
    failures: Array
    idle: Array
    record: Array

    @classmethod
    def begin(cls, size: Array, count: int) -> "Fit":
        zeros, zero, no = xp.zeros_like(size), scalar_like(size, 0), scalar_like(size, False, bool)
        rows, square, none = xp.repeat(zeros[:, None], count, axis=1), xp.diag(zeros), scalar_like(size, 0, xp.int32)
        measured = rows, square, rows, square, rows[0], size, zeros + xp.nan, zero, zero
        return cls(~no, *measured, zero, zeros, zero, none, none, no, no, no, none, none, zero + xp.inf)

    @property
    def has_swept(self) -> Array:
        return self.sweeps > 0

    @property
    def is_fresh(self) -> Array:
        """Whether the slopes were measured at the base."""
        return self.age == 0

    def error(self, residuals: Array) -> Array:
        """Return the length of the vector of errors in these residuals."""
        return xp.maximum(self.rounding, self.roughness * norm(residuals))


@dataclasses.dataclass(frozen=True)
class Fitter:
    """How a fit probes, how its damping changes, and when it hands over.

    Attributes:
        balance: A probe is this many times the geometric mean of the size and the move that the errors hide...
        widest: ...and at most this share of the size.
        first_damping: As a share of the loss.
        relax: The damping's factor after a step that gains most of its promise. One that gains it all earns more.
        tighten: Its factor after a failure.
        bend_below: A step that gains less than this share is tried again, corrected for how the residuals bent.
        fast: While a step leaves less than this share of the loss, the next needs no sweep.
        most_exact: Nor do so many steps after a sweep, while each gains just what it promised.
        steep: If the residuals are exponential over this share of a size, the descent's leap comes first. Steps would
            shrink an amplitude by many orders, and leave the rate wrong.
        least_angle: A move shows curvature if its cosine with the change in slope is above this.
        most_failures: Without noise, and with it, where they call for a new sweep and not for the end.
        doubt: After a failure, a promise must be this many times the least that is worth a step.
        unbalanced: A step that promises nothing and leaves this imbalance was held back by the damping.
        balanced_power: A kink is confirmed only if the imbalance is below this power of ``eps``.
        slow: A sweep is idle after a fall below this share of the loss.
        most_idle: Without noise, and with it, as steps then average the noise.
        most_sweeps: A fit that needs more is creeping along a valley that measured scales serve better.
        most_kicks: That may each lead lower, before the descent of the loss alone takes over.
        least_pivot_power: Slopes confirm a kink only if each row is independent to this power of their own error.
    """

    balance: float = 2.5
    widest: float = 0.15
    first_damping: float = 3e-3
    relax: float = 0.25
    tighten: float = 6
    bend_below: float = 0.5
    fast: float = 0.8
    most_exact: int = 4
    steep: float = 0.1
    least_angle: float = 0.01
    most_failures: tuple[int, int] = (8, 3)
    doubt: float = 30
    unbalanced: float = 0.03
    balanced_power: float = 0.4
    slow: float = 1e-6
    most_idle: tuple[int, int] = (6, 20)
    most_sweeps: int = 60
    most_kicks: int = 3
    least_pivot_power: float = 0.5

    def shares(self, fit: Fit, residuals: Array) -> Array:
        """Return the length of each probe, as a share of the size. Until measured, a size changes all of r."""
        eps = xp.finfo(residuals.dtype).eps
        unknown = xp.maximum(fit.roughness, 8 * eps)
        hidden = xp.where(fit.has_swept, fit.error(residuals) / (fit.sensitivity * fit.size), unknown)
        return xp.fmin(self.balance * xp.sqrt(xp.maximum(hidden, eps)), self.widest)

    def lengths(self, fit: Fit, x: Array, residuals: Array, signs: Array, box: Box | None) -> Array:
        """Return the signed length of each probe. In noise the sides vary, so that the bias of wide probes does."""
        lengths = self.shares(fit, residuals) * fit.size * xp.where(fit.roughness > 0, xp.sign(signs), 1)
        if box is None:
            return lengths
        is_inside = (box.lower <= x + lengths) & (x + lengths <= box.upper)
        return xp.where(is_inside, lengths, -lengths)

    def after_sweep(self, fit: Fit, x: Array, travel: Array, residuals: Array, moves: Array, changes: Array) -> Fit:
        """Take the probes along the axes at x, which is ``travel`` away from the last sweep."""
        slopes = _slopes(moves, changes)
        # What the new slopes and the old make of the same multipliers shows the curvature along the way.
        turn = matmul(slopes - _slopes(fit.moves, fit.changes), fit.multipliers)
        rise, unit = dot(travel, turn), xp.where(fit.size > 0, fit.size, 1)
        shows_curvature = fit.has_swept & (rise > self.least_angle * norm(travel / unit) * norm(turn * unit))
        sensitivity, eps = xp.sqrt(xp.sum(slopes * slopes, axis=1)), xp.finfo(x.dtype).eps
        faintest = xp.min(xp.where(sensitivity > 0, sensitivity * xp.abs(xp.diagonal(moves)), xp.inf))
        blur = xp.clip(2 * rounding_of(residuals, slopes, xp.abs(x)) / faintest, 10 * eps, 2 * eps**0.45)
        clear = xp.where(fit.trusts_faint, slopes, without_false_rank(slopes, blur))
        return fit._replace(
            slopes=clear,
            hides_faint=xp.any(clear != slopes),
            moves=moves,
            changes=changes,
            sensitivity=sensitivity,
            rounding=rounding_of(residuals, slopes, xp.maximum(xp.abs(x), LEAST_SIZE * fit.size)),
            bend=xp.where(shows_curvature & is_finite(rise), turn / xp.sqrt(rise), 0),
            sweeps=fit.sweeps + 1,
            age=xp.zeros_like(fit.age),
            failures=xp.zeros_like(fit.failures),
        )

    def after_step(self, fit: Fit, move: Array, surprise: Array, ratio: Array) -> Fit:
        """Take a step that gained this ``ratio`` of its promise: the least change that gives each slope along it."""
        when_good = xp.clip(10 * xp.abs(1 - ratio), 1e-3, self.relax)
        when_poor = xp.where((ratio > 0.25) | ~fit.is_fresh, 1, xp.full_like(ratio, 2))
        return fit._replace(
            slopes=fit.slopes + broyden_change(move, surprise, fit.size).T,
            damping=fit.damping * xp.where(ratio > 0.7, when_good, when_poor),
            age=fit.age + 1,
            failures=xp.zeros_like(fit.failures),
        )

    def after_failure(self, fit: Fit, move: Array, promise: Array) -> Fit:
        """Raise the damping, at least to where it would have told on this move. Old slopes say nothing of it."""
        share = move / xp.where(fit.size > 0, fit.size, 1)
        raised = xp.fmax(self.tighten * fit.damping, 0.1 * promise / dot(share, share))
        return fit._replace(damping=xp.where(fit.is_fresh, raised, fit.damping), failures=fit.failures + 1)

    def imbalance(self, fit: Fit, multipliers: Array, is_held: Array) -> Array:
        """Return the largest slope of the loss in a variable that no bound holds, as a share of its terms."""
        terms = fit.sensitivity * norm(multipliers)
        return xp.max(xp.where(is_held | (terms == 0), 0, xp.abs(matmul(fit.slopes, multipliers)) / terms))

    def is_exponential(self, fit: Fit, move: Array, before: Array, after: Array) -> Array:
        """Return whether a short step that was to remove the residuals left about 1 / e of them."""
        left, foreseen = dot(after, before) / dot(before, before), before + matmul(move, fit.slopes)
        is_short = xp.all(xp.abs(move) <= self.steep * fit.size)
        return is_short & (norm(foreseen) < 0.1 * norm(before)) & (left > 0.33) & (left < 0.45)

    def limit(self, limits: tuple[int, int], fit: Fit) -> Array:
        """Pick the limit that suits the noise."""
        return xp.where(fit.roughness > 0, limits[1], xp.full_like(fit.idle, limits[0]))


def rounding_of(residuals: Array, slopes: Array, magnitudes: Array) -> Array:
    """Return the length of the rounding errors in residuals whose terms have these slopes and variables."""
    return xp.finfo(residuals.dtype).eps * norm(xp.abs(residuals) + matmul(magnitudes, xp.abs(slopes)))


def _slopes(moves: Array, changes: Array) -> Array:
    """Return the slopes from probes along the axes. A probe without finite residuals gives none."""
    slopes = changes / xp.diagonal(moves)[:, None]
    return xp.where(is_finite(xp.sum(slopes * slopes, axis=1))[:, None], slopes, 0)
