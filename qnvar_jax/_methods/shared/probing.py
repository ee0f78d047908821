"""Finite differences along the columns of the factor: forward ones for slopes, and central ones for curvatures too."""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnvar_jax._math.active_set import column_room
from qnvar_jax._math.arrays import is_finite, scalar_like
from qnvar_jax._math.box import Box
from qnvar_jax._math.factor import column_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, norm


class Probes(NamedTuple):
    """The latest sweep. All but the first two fields have an entry for each column.

    Attributes:
        radius: The length of a probe in z, where the box and the rounding of x allow it.
        is_two_sided: Whether the sweep also went backward.
        is_wanted: Which columns are probed. The others keep what they last showed.
        length: The signed length of the forward probe.
        ahead: The change in f there, or infinity if it has no finite value.
        behind: The same for the backward probe.
        slope: The slope at the base, or 0 where none was measured or it leads into a wall.
        curvature: That of the parabola through three values.
    """

    radius: Array
    is_two_sided: Array
    is_wanted: Array
    length: Array
    ahead: Array
    behind: Array
    slope: Array
    curvature: Array

    @classmethod
    def none(cls, is_free: Array, x: Array) -> "Probes":
        zeros = xp.zeros_like(x)
        return cls(
            radius=scalar_like(x, 0),
            is_two_sided=scalar_like(x, False, bool),
            is_wanted=is_free & (zeros == 0),
            length=zeros,
            ahead=zeros,
            behind=zeros,
            slope=zeros,
            curvature=zeros,
        )

    @property
    def has_both(self) -> Array:
        """Whether both probes had a finite value."""
        return is_finite(self.ahead) & is_finite(self.behind)

    @property
    def has_either(self) -> Array:
        return is_finite(self.ahead) | is_finite(self.behind)

    @property
    def reach(self) -> Array:
        """The largest finite change in f."""
        return xp.maximum(*(xp.where(is_finite(side), xp.abs(side), 0) for side in (self.ahead, self.behind)))

    @property
    def gentler(self) -> Array:
        """The smaller change in f."""
        return xp.minimum(xp.abs(self.ahead), xp.abs(self.behind))

    @property
    def second_difference(self) -> Array:
        """Half of ``f(x + h) - 2 f(x) + f(x - h)``: the part of the change that is due to curvature."""
        return xp.where(self.has_both, xp.abs(self.curvature) * self.length * self.length / 2, 0)


class Offsets(NamedTuple):
    """The signed length of the forward and of the backward probe along each column."""

    ahead: Array
    behind: Array


@dataclasses.dataclass(frozen=True)
class Prober:
    """How long the probes of a descent are, and what is believed of them.

    Attributes:
        share_of_step: Without noise, probes are this share of the last step, so that they seldom straddle a kink.
        noisy_share_of_step: In heavy noise they are at least this share of it.
        clear_of_noise: One-sided probes will do while a step gains this many times the noise for each variable.
        least_digits: A probe moves some variable by at least this many units in its last digit.
        most_surprise: One sweep changes a curvature by at most this factor, as a kink can fake any.
    """

    share_of_step: float = 1e-4
    noisy_share_of_step: float = 0.1
    clear_of_noise: float = 200
    least_digits: float = 30
    most_surprise: float = 16

    def radius(self, stride: Array, gradient: Array, error: Array) -> Array:
        """Return a radius well inside a step of length ``stride``, yet long enough for slopes to show."""
        # At a kink the balanced radius would straddle the ridge. A slope g errs by error / h, so this h gives it a
        # quarter of all digits.
        resolving = xp.finfo(error.dtype).eps ** -0.25 * error / xp.maximum(stride, norm(gradient))
        return xp.maximum(self.share_of_step * stride, xp.fmin(balanced_radius(error), resolving))

    def wide_radius(self, stride: Array, error: Array, is_random: Array, failures: Array) -> Array:
        """Return the radius in heavy noise. Steps average random noise away, but not the bias of wide probes."""
        wide = xp.where(is_random, 1.5 * balanced_radius(error), 2 * balanced_radius(error))
        wide = wide / xp.sqrt(xp.sqrt(1 + failures.astype(error.dtype)))
        return xp.maximum(self.noisy_share_of_step * stride, wide)

    def shortest(self, x: Array, factor: Array) -> Array:
        """Return the shortest length along each column that the rounding of x allows."""
        share = column_extent(factor, xp.maximum(xp.abs(x), xp.finfo(x.dtype).tiny ** 0.5))
        return self.least_digits * xp.finfo(x.dtype).eps / xp.where(share > 0, share, 1)

    def offsets(self, radius: Array, x: Array, factor: Array, box: Box | None) -> Offsets:
        """Return where the probes go. If a bound leaves one side too little room, both go to the other."""
        radius = xp.maximum(radius, self.shortest(x, factor))
        if box is None:
            return Offsets(radius, -radius)
        ahead, behind = (xp.minimum(radius, column_room(x, sign * factor, box)) for sign in (1, -1))
        longer, shorter = xp.where(ahead >= behind, ahead, -behind), xp.where(ahead >= behind, -behind, ahead)
        return Offsets(longer, xp.where(2 * xp.abs(shorter) >= xp.abs(longer), shorter, longer / 2))

    def trusted_curvature(self, probes: Probes, error: Array) -> Array:
        """Return the measured curvatures, held positive and near the model's. They are 1 where probes cannot tell.

        The second difference ``(f(h) - 2 f(0) + f(-h)) / h^2`` errs by up to ``4 error / h^2``, which is the blur.
        """
        blur = 4 * error / (probes.length * probes.length)
        held = xp.clip(xp.maximum(xp.abs(probes.curvature), blur), 1 / self.most_surprise, self.most_surprise)
        trusted = xp.where(probes.is_two_sided & probes.has_both & (blur <= 1), held, 1)
        return xp.where(probes.is_wanted, xp.where(probes.has_either, trusted, self.most_surprise), 1)


def balanced_radius(error: Array) -> Array:
    """Return the radius at which the model's curvature stands just clear of the error.

    A difference over h errs by about ``2 error / h`` from the values, and by up to ``h / 2`` from a curvature near 1.
    The sum is least at ``h = 2 sqrt(error)``.
    """
    return 3 * xp.sqrt(error)


def read_ahead(probes: Probes, offsets: Offsets, change: Array, is_sizing: Array) -> Probes:
    """Take the forward probes. With two values on a column, the model's own curvature of 1 stands in.

    So the slope is ``(f(h) - f(0)) / h - h / 2``.
    """
    rate = change / offsets.ahead
    has_slope = _is_usable(rate, is_sizing)
    change = xp.where(has_slope, change, xp.inf)
    slope = xp.where(has_slope & (change != 0), rate - offsets.ahead / 2, 0)
    return _where_wanted(probes, length=offsets.ahead, ahead=change, behind=change, slope=slope)._replace(
        is_two_sided=xp.zeros_like(probes.is_two_sided)
    )


def read_behind(probes: Probes, offsets: Offsets, change: Array, is_sizing: Array) -> Probes:
    """Take the backward probes, and pass a parabola through the three values. Beside a wall, one side must do.

    For the difference quotients q at the offsets h, the curvature is ``2 (q1 - q2) / (h1 - h2)``, and the slope is
    ``q1 - curvature h1 / 2``.
    """
    first, second = probes.ahead / offsets.ahead, change / offsets.behind
    has_first, has_second = is_finite(first), _is_usable(second, is_sizing)
    has_both = has_first & has_second

    curvature = xp.where(
        has_both, 2 * (first - second) / (offsets.ahead - offsets.behind), (~is_sizing).astype(first.dtype)
    )
    side = xp.where(has_first, offsets.ahead, offsets.behind)
    slope = xp.where(has_first, first, second) - curvature * side / 2
    faces_wall = ~has_both & (slope * side > 0)
    slope = xp.where((has_first | has_second) & ~faces_wall, slope, 0)
    behind = xp.where(has_second, change, xp.inf)
    return _where_wanted(probes, behind=behind, slope=slope, curvature=curvature)._replace(
        is_two_sided=xp.ones_like(probes.is_two_sided)
    )


def shows_curvature(step: Array, gradient_change: Array, radius: Array, error: Array) -> Array:
    """Return whether the gradient changed along a step by more than errors in f explain.

    That is ``s.y / |s| > 3 error / radius``, as each slope errs by about ``error / radius``.
    """
    rise = dot(step, gradient_change)
    return (rise / norm(step) > 3 * error / radius) & (rise > 1e-6 * dot(step, step))


def _is_usable(rate: Array, is_sizing: Array) -> Array:
    """A descent squares its slopes, which have the units of the root of f. Before the sizing they have those of f."""
    return is_finite(rate * xp.where(is_sizing, 1e3, rate))


def _where_wanted(probes: Probes, **fields: Array) -> Probes:
    return probes._replace(
        **{name: xp.where(probes.is_wanted, new, getattr(probes, name)) for name, new in fields.items()}
    )
