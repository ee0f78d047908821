"""Noise estimation: the error in a value of f, be it rounding, noise or a ripple, from single points beside the base.

It has the purpose of More and Wild's ECnoise (2011), but takes one or two points in the place of a table of
differences. It first moves x in its later digits. If f changes by more than any slope explains, that is noise.
Otherwise the error is the change in f over the shortest move that changes it: it moves the last digit of x, and then
goes further and further while f stays level, as f does when it is rounded to a few digits.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.factor import times
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import norm
from qnvar_jax._methods.shared import evidence


class Errors(NamedTuple):
    """What is known of the error in a value near the base.

    Attributes:
        rounding: The error as last measured, if it is too small to be noise.
        cancellation: The rounding of larger terms that cancel in f, as seen by the line searches.
        noise: Any larger error, or 0 if none has been seen.
        measured_noise: The noise as last measured. Since then it has been assumed to fall with ``|f|``.
        is_random: Whether values at one point vary.
        is_ripple: Whether the noise is a smooth ripple, which is ignored only until progress ends.
    """

    rounding: Array
    cancellation: Array
    noise: Array
    measured_noise: Array
    is_random: Array
    is_ripple: Array

    @classmethod
    def none(cls, x: Array, known_noise: Array) -> "Errors":
        zero, no = scalar_like(x, 0), scalar_like(x, False, bool)
        return cls(
            rounding=zero, cancellation=zero, noise=zero + known_noise, measured_noise=zero, is_random=no, is_ripple=no
        )

    @property
    def is_noisy(self) -> Array:
        return self.noise > 0

    def at(self, value: Array) -> Array:
        """Return the error in a value of this size."""
        last_digit = xp.finfo(value.dtype).eps * xp.abs(value)
        return xp.maximum(xp.maximum(self.noise, last_digit), xp.maximum(self.rounding, self.cancellation))


class NoiseEstimate(NamedTuple):
    """A measurement of the error that is under way. Between two, all is 0.

    Attributes:
        is_fine: Whether it is past its first move.
        rung: The change in f that the model expects of the next move; 0 to move the last digit of x alone.
        was_level: Whether f has stayed level at some rung.
        sample: What the first side showed, once the other side is being tried; at the end, the outcome.
    """

    is_fine: Array
    rung: Array
    was_level: Array
    sample: Array

    @classmethod
    def ready(cls, x: Array) -> "NoiseEstimate":
        zero, no = scalar_like(x, 0), scalar_like(x, False, bool)
        return cls(is_fine=no, rung=zero, was_level=no, sample=zero)


class NoiseProbe(NamedTuple):
    """One point of a noise estimate.

    Attributes:
        change: The size of the change in f.
        is_rough: Whether that is far more than a slope explains.
        has_room: Whether the move was short beside the sizes of the variables.
        finest: The least change worth looking for.
    """

    change: Array
    is_rough: Array
    has_room: Array
    finest: Array


@dataclasses.dataclass(frozen=True)
class NoiseEstimator:
    """How errors are measured and forecast.

    Attributes:
        rung_ratio: Each move aims at this many times the change in f that the last one did.
        surprise: A sample this many times the expected error may be a wall, so the other side must show it too.
        allowance: A difference of this many times the noise counts as real.
        ripple_slope: A slope that the calibration missed, as a share of its span, shows a ripple.
        ripple_failures: After this many failed searches, the ripple is followed into its hollow.
        most_cancellation: A bump counts as cancellation up to this many units in the last digit of the span.
        least_shrink: Noise is often relative, so it is assumed to fall with ``|f|``, down to this share in a step.
    """

    rung_ratio: float = 16
    surprise: float = 30
    allowance: float = 3
    ripple_slope: float = 0.015
    ripple_failures: int = 6
    most_cancellation: float = 10
    least_shrink: float = 0

    def nudge(self, noise_estimate: NoiseEstimate, x: Array, size: Array, model: Model, direction: Array) -> Array:
        """Return the next move of a noise estimate. The first goes by the least that each variable's scale may be."""
        # The model changes by |g| h + h^2 / 2 over a length h, which is about the rung at this length.
        eps, length = xp.finfo(x.dtype).eps, noise_estimate.rung / (norm(model.gradient) + xp.sqrt(noise_estimate.rung))
        along_model = xp.where(noise_estimate.rung > 0, times(model.factor, direction * (length / norm(direction))), 0)
        first = xp.where(
            noise_estimate.is_fine, 0, eps**0.7 * xp.minimum(xp.where(x == 0, 1, xp.abs(x)), xp.minimum(size, 1))
        )
        move = xp.maximum(first, 2 * eps * xp.abs(x)) * direction + along_model
        return xp.where(noise_estimate.sample > 0, -move, move)

    def is_rough(self, change: Array, scale: Array) -> Array:
        """Return whether the change at a first move is far more than slopes explain, if f varies by ``scale``."""
        return change > 100 * xp.finfo(change.dtype).eps ** 0.7 * scale

    def climb(self, noise_estimate: NoiseEstimate, probe: NoiseProbe, error: Array) -> tuple[NoiseEstimate, Array]:
        """Take a probe. Return the new state, and whether it is the last. Its sample is then 0 if none was found.

        The rungs begin just below the expected ``error``. If the first already changes f, they go down instead.
        """
        change, is_rough, has_room, finest = probe
        is_first_side, is_climbing = noise_estimate.sample == 0, (change == 0) & has_room
        is_refining = is_first_side & ~noise_estimate.is_fine & ~is_rough
        is_descending = (
            is_first_side & (noise_estimate.rung > finest) & ~noise_estimate.was_level & (change > 4 * finest)
        )
        is_open = is_climbing | is_refining | is_descending
        is_turning = is_first_side & ~is_open & (change > self.surprise * error)

        first_rung = xp.maximum(xp.maximum(error / self.rung_ratio**2, finest / 4), xp.finfo(error.dtype).tiny)
        higher = xp.where(noise_estimate.rung > 0, self.rung_ratio * noise_estimate.rung, first_rung)
        is_done = ~is_open & ~is_turning
        outcome = xp.where(is_first_side, change, xp.minimum(change, noise_estimate.sample))
        so_far = xp.where(is_turning, change, noise_estimate.sample)
        climbed = NoiseEstimate(
            is_fine=noise_estimate.is_fine | is_open,
            rung=xp.where(
                is_climbing,
                higher,
                xp.where(is_descending, noise_estimate.rung / self.rung_ratio**3, noise_estimate.rung),
            ),
            was_level=noise_estimate.was_level | (is_climbing & (noise_estimate.rung > 0)),
            sample=xp.where(is_done, xp.where(outcome < xp.inf, outcome, 0), so_far),
        )
        return climbed, is_done

    def with_sample(self, errors: Errors, sample: Array, is_rough: Array, known_noise: Array) -> Errors:
        """Take the sample of a noise estimate, or 0 for none."""
        is_noise = errors.is_random | ((sample > 0) & ~errors.is_ripple & (errors.is_noisy | is_rough))
        # A surprisingly large sample shows that the noise did not fall with |f| after all.
        expected = xp.where(sample > 4 * errors.noise, xp.maximum(errors.measured_noise, errors.noise), errors.noise)
        averaged = xp.where(errors.is_noisy, 0.6 * expected + 0.4 * sample, sample)
        noise = xp.maximum(xp.where(is_noise, averaged, errors.noise), known_noise)
        # One sample can be small by chance, so it lowers an earlier estimate only part of the way.
        rounding = xp.where(sample > 0, xp.clip(errors.rounding, sample, 8 * sample), errors.rounding)
        return errors._replace(rounding=xp.where(noise > 0, 0, rounding), noise=noise, measured_noise=noise)

    def with_repeat(self, errors: Errors, change: Array, value: Array, known_noise: Array) -> Errors:
        """Take the size of the change between two values at one point."""
        is_random = errors.is_random | evidence.is_random(change, xp.finfo(value.dtype).eps * xp.abs(value))
        sample = xp.where(is_random, change, 0)
        return self.with_sample(errors._replace(is_random=is_random), sample, is_random, known_noise)

    def with_close_slope(self, errors: Errors, missed_slope: Array, span: Array, width: float) -> Errors:
        """Take how far the slope close up is from the one across probes of ``width``, all in units of the sizes."""
        is_ripple = (missed_slope > self.ripple_slope * span) & ~errors.is_noisy
        noise = xp.where(is_ripple, width * xp.minimum(missed_slope, width * span), errors.noise)
        return errors._replace(noise=noise, measured_noise=noise, is_ripple=is_ripple)

    def with_bump(self, errors: Errors, bump: Array, expected_fall: Array, share: Array, span: Array) -> Errors:
        """Take a bump on a line, over a move of this ``share`` of the sizes.

        It is an error if the move is too short for curvature to show, and it rivals the expected fall, yet is as small
        as the rounding of the span. A noise estimate misses that error where x and f both tend to 0 while some terms of
        f do not.
        """
        eps, least = xp.finfo(bump.dtype).eps, xp.maximum(0.1 * xp.abs(expected_fall), errors.cancellation)
        is_error = (share < eps**0.35) & (bump > least) & (bump < self.most_cancellation * eps * span)
        return errors._replace(cancellation=xp.where(is_error, bump, errors.cancellation))

    def after_move(
        self,
        errors: Errors,
        ratio: Array,
        has_failed: Array | bool = False,
        failures: Array | int = 0,
        is_known: Array | bool = False,
    ) -> Errors:
        """Forecast the errors after f has changed by ``ratio``. ``is_known`` if it is still above an earlier low."""
        shrink = xp.maximum(xp.fmin(xp.abs(ratio), 1), self.least_shrink)
        root = xp.sqrt(shrink)  # In f = |r|^2, a fixed error in r gives an error in f of 2 sqrt(f) times it.
        fading = xp.where(errors.is_ripple & has_failed, 0.3 * shrink, shrink)
        is_faded = errors.is_ripple & (failures >= self.ripple_failures)
        return errors._replace(
            rounding=errors.rounding * root,
            cancellation=errors.cancellation * xp.where(is_known, 1, root),
            noise=xp.where(is_faded, 0, errors.noise * fading),
            is_ripple=errors.is_ripple & ~is_faded,
        )
