"""Levenberg-Marquardt with a finite-difference Jacobian: its state, and how the Jacobian and the damping are updated.

A step minimises ``loss(r + J' d)`` plus a damping, which for squares is the damped Gauss-Newton step. Ours differs from
MINPACK's in three ways. Broyden's update corrects the Jacobian after each step, so that several steps can follow one
sweep of differences. A rank-one secant term stands for the residuals' own curvature, as in NL2SOL. And a poor step gets
a second-order correction before the damping is raised.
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
        is_leading: Whether their Jacobian chooses the steps. Afterwards the descent goes on with the loss alone.
        jacobian: Transposed, with a row for each variable.
        moves: The moves in x of the last sweep, a row each...
        changes: ...and the changes in the residuals over them.
        multipliers: The slope of the loss in each residual, as the last step foresaw it.
        size: The distance over which each variable now matters.
        sensitivity: The length of its row of the Jacobian, or NaN before the first sweep.
        rounding: The length of the vector of rounding errors in the residuals.
        roughness: That of any noise in them, as a share of their own length.
        damping: A step d pays ``damping |d / size|^2 / 2``...
        secant_term: ...and ``(secant_term . d)^2 / 2``, for the residuals' own curvature.
        imbalance: What the last step left of the slope of the loss, as a share of its terms.
        sweeps: How many have been made.
        age: The moves of the base since the last.
        hides_faint: Whether the Jacobian leaves out a direction so faint that it may be an error of the probes.
        trusts_faint: Whether such directions are kept, as they are once the others predict no reduction.
        is_corrected: Whether the step under way is a second try, corrected by what the first showed.
        failures: The steps in a row from the base that failed.
        idle: The sweeps in a row that followed almost no fall.
        record: The lowest value at a sweep.
    """

    is_leading: Array
    jacobian: Array
    moves: Array
    changes: Array
    multipliers: Array
    size: Array
    sensitivity: Array
    rounding: Array
    roughness: Array
    damping: Array
    secant_term: Array
    imbalance: Array
    sweeps: Array
    age: Array
    hides_faint: Array
    trusts_faint: Array
    is_corrected: Array
    failures: Array
    idle: Array
    record: Array

    @classmethod
    def begin(cls, size: Array, count: int) -> "Fit":
        zeros, zero, no = xp.zeros_like(size), scalar_like(size, 0), scalar_like(size, False, bool)
        rows, square, none = xp.repeat(zeros[:, None], count, axis=1), xp.diag(zeros), scalar_like(size, 0, xp.int32)
        return cls(
            is_leading=~no,
            jacobian=rows,
            moves=square,
            changes=rows,
            multipliers=rows[0],
            size=size,
            sensitivity=zeros + xp.nan,
            rounding=zero,
            roughness=zero,
            damping=zero,
            secant_term=zeros,
            imbalance=zero,
            sweeps=none,
            age=none,
            hides_faint=no,
            trusts_faint=no,
            is_corrected=no,
            failures=none,
            idle=none,
            record=zero + xp.inf,
        )

    @property
    def has_swept(self) -> Array:
        return self.sweeps > 0

    @property
    def is_fresh(self) -> Array:
        """Whether the Jacobian was measured at the base."""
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
        relax: The damping's factor after a step that gains most of its predicted reduction. One that gains it all earns
            more.
        tighten: Its factor after a failure.
        correct_below: A step that gains less than this share is tried again, with a second-order correction.
        fast: While a step leaves less than this share of the loss, the next needs no sweep.
        most_exact: Nor do so many steps after a sweep, while each gains just what it predicted.
        steep: If the residuals are exponential over this share of a size, the descent's leap comes first. Steps would
            shrink an amplitude by many orders, and leave the rate wrong.
        least_angle: A move shows curvature if its cosine with the change in slope is above this.
        most_failures: Without noise, and with it, where they call for a new sweep and not for the end.
        doubt: After a failure, a predicted reduction must be this many times the least that is worth a step.
        unbalanced: A step that predicts no reduction and leaves this imbalance was held back by the damping.
        balanced_power: A kink is confirmed only if the imbalance is below this power of ``eps``.
        slow: A sweep is idle after a fall below this share of the loss.
        most_idle: Without noise, and with it, as steps then average the noise.
        most_sweeps: A fit that needs more is creeping along a valley that measured scales serve better.
        most_kicks: After so many kicks that each led lower, the descent of the loss alone takes over.
        least_pivot_power: The Jacobian confirms a kink only if each row is independent to this power of its error.
    """

    balance: float = 2.5
    widest: float = 0.15
    first_damping: float = 3e-3
    relax: float = 0.25
    tighten: float = 6
    correct_below: float = 0.5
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
        """Return the length of each probe, as a share of the size. Until measured, a size changes all of r.

        Over a share h, a difference errs by ``hidden / h`` from the errors and by about h from curvature. The two
        balance at ``h = sqrt(hidden)``, where ``hidden`` is the error in r over the change that a whole size causes.
        """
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
        """Take a new Jacobian from the probes along the axes at x, which is ``travel`` away from the last sweep."""
        jacobian = _forward_differences(moves, changes)
        # The secant term is y / sqrt(travel . y), for y = (J_new - J_old) multipliers.
        turn = matmul(jacobian - _forward_differences(fit.moves, fit.changes), fit.multipliers)
        rise, unit = dot(travel, turn), xp.where(fit.size > 0, fit.size, 1)
        shows_curvature = fit.has_swept & (rise > self.least_angle * norm(travel / unit) * norm(turn * unit))
        sensitivity, eps = xp.sqrt(xp.sum(jacobian * jacobian, axis=1)), xp.finfo(x.dtype).eps
        faintest = xp.min(xp.where(sensitivity > 0, sensitivity * xp.abs(xp.diagonal(moves)), xp.inf))
        blur = xp.clip(2 * rounding_of(residuals, jacobian, xp.abs(x)) / faintest, 10 * eps, 2 * eps**0.45)
        clear = xp.where(fit.trusts_faint, jacobian, without_false_rank(jacobian, blur))
        return fit._replace(
            jacobian=clear,
            hides_faint=xp.any(clear != jacobian),
            moves=moves,
            changes=changes,
            sensitivity=sensitivity,
            rounding=rounding_of(residuals, jacobian, xp.maximum(xp.abs(x), LEAST_SIZE * fit.size)),
            secant_term=xp.where(shows_curvature & is_finite(rise), turn / xp.sqrt(rise), 0),
            sweeps=fit.sweeps + 1,
            age=xp.zeros_like(fit.age),
            failures=xp.zeros_like(fit.failures),
        )

    def after_step(self, fit: Fit, move: Array, surprise: Array, ratio: Array) -> Fit:
        """Make Broyden's update after a step, and change the damping by the ratio of actual to predicted reduction."""
        when_good = xp.clip(10 * xp.abs(1 - ratio), 1e-3, self.relax)
        when_poor = xp.where((ratio > 0.25) | ~fit.is_fresh, 1, xp.full_like(ratio, 2))
        return fit._replace(
            jacobian=fit.jacobian + broyden_change(move, surprise, fit.size).T,
            damping=fit.damping * xp.where(ratio > 0.7, when_good, when_poor),
            age=fit.age + 1,
            failures=xp.zeros_like(fit.failures),
        )

    def after_failure(self, fit: Fit, move: Array, predicted: Array) -> Fit:
        """Raise the damping, at least until this move would have paid a twentieth of its predicted reduction.

        A failure with an old Jacobian says nothing of the damping.
        """
        share = move / xp.where(fit.size > 0, fit.size, 1)
        raised = xp.fmax(self.tighten * fit.damping, 0.1 * predicted / dot(share, share))
        return fit._replace(damping=xp.where(fit.is_fresh, raised, fit.damping), failures=fit.failures + 1)

    def imbalance(self, fit: Fit, multipliers: Array, is_held: Array) -> Array:
        """Return the largest slope of the loss in a variable that no bound holds, as a share of its terms.

        That is ``|J_j . multipliers| / (|J_j| |multipliers|)``: for squares, the cosine of MINPACK's gradient test.
        """
        terms = fit.sensitivity * norm(multipliers)
        return xp.max(xp.where(is_held | (terms == 0), 0, xp.abs(matmul(fit.jacobian, multipliers)) / terms))

    def is_exponential(self, fit: Fit, move: Array, before: Array, after: Array) -> Array:
        """Return whether a short step that was to remove the residuals left about 1 / e of them.

        If ``r = exp(k x)``, the Gauss-Newton step is ``-1 / k`` from any x, and so always leaves ``r / e``.
        """
        left, foreseen = dot(after, before) / dot(before, before), before + matmul(move, fit.jacobian)
        is_short = xp.all(xp.abs(move) <= self.steep * fit.size)
        return is_short & (norm(foreseen) < 0.1 * norm(before)) & (left > 0.33) & (left < 0.45)

    def limit(self, limits: tuple[int, int], fit: Fit) -> Array:
        """Pick the limit that suits the noise."""
        return xp.where(fit.roughness > 0, limits[1], xp.full_like(fit.idle, limits[0]))


def rounding_of(residuals: Array, jacobian: Array, magnitudes: Array) -> Array:
    """Return the length of the rounding errors in residuals whose terms have this Jacobian and these variables."""
    return xp.finfo(residuals.dtype).eps * norm(xp.abs(residuals) + matmul(magnitudes, xp.abs(jacobian)))


def _forward_differences(moves: Array, changes: Array) -> Array:
    """Return the Jacobian from probes along the axes. A probe without finite residuals gives none."""
    jacobian = changes / xp.diagonal(moves)[:, None]
    return xp.where(is_finite(xp.sum(jacobian * jacobian, axis=1))[:, None], jacobian, 0)
