"""Families with a region that is out of reach: walls, bounds and domains."""

import numpy as np

from bench.reliability.case import Case
from bench.reliability.sampler import Sampler


def _wall_case(sample: Sampler, size: int, curvature: float, overshoot: float) -> Case:
    """A bowl whose centre lies ``overshoot`` beyond a wall. The wall is a plane or a sphere through y = 0."""
    beyond = sample.in_turn([1e10, np.inf, np.nan])
    matrix, contact = sample.stretch(size, sample.log_uniform(1, 5)), sample.normal(size)
    normal = sample.direction(size)
    centre, floor = overshoot * normal, 0.0 if overshoot > 0 else 0.3

    def is_allowed(y: np.ndarray) -> bool:
        return normal @ y + curvature / 2 * (y @ y) <= 0

    def formula(x: np.ndarray) -> np.floating:
        y = matrix @ (x - contact)
        # The judge puts the wall exactly where the solver meets it, rounding included.
        if not is_allowed(y if x.dtype == sample.dtype else matrix @ (sample.cast(x) - contact)):
            return x.dtype.type(beyond)
        return floor + (y - centre) @ (y - centre)

    inverse = np.linalg.inv(matrix.astype(np.float64))
    x0 = sample.cast(contact + inverse @ (0.5 * sample.direction(size) - sample.uniform(0.8, 1.2) * normal))
    return Case(formula, x0, contact + inverse @ (min(overshoot, 0) * normal))


def flat_wall(sample: Sampler) -> Case:
    """The minimum is on a plane, beyond which f is 1e10, infinite or NaN."""
    return _wall_case(sample, sample.size(), 0.0, sample.uniform(0.3, 1))


def curved_wall(sample: Sampler) -> Case:
    """The minimum is on the inside or the outside of a sphere."""
    size, side = sample.size(at_least=2), sample.in_turn([1, -1])
    return _wall_case(sample, size, side * sample.uniform(0.3, 0.9), sample.uniform(0.3, 0.7))


def near_wall(sample: Sampler) -> Case:
    """The minimum is just short of a flat or a curved wall."""
    clearance = sample.log_uniform(sample.severity(1e-6, 1e-4), 1e-2)
    return _wall_case(sample, sample.size(), sample.in_turn([0.0, 0.7]), -clearance)


def active_bounds(sample: Sampler) -> Case:
    """A bowl in variables of 1e-6 to 1e6, every other one on a bound. Some boxes are far too wide, or open."""
    size = sample.size()
    units, sides = sample.magnitudes(size, 1e-6, 1e6), sample.signs(size)
    is_active = np.arange(size) % 2 == 0
    minimiser = units * sample.normal(size) * sample.in_turn([1, ~is_active])  # Or with the active bounds at 0.
    matrix, slopes = sample.stretch(size, 10) / units, is_active * sides * sample.magnitudes(size, 0.01, 100) / units
    near = minimiser - sides * units * ~is_active * sample.magnitudes(size, 0.01, 1)
    far = minimiser + sides * units * sample.in_turn([3, 1e6, np.inf])

    def formula(x: np.ndarray) -> np.floating:
        y = matrix @ (x - minimiser)
        return 1 + slopes @ (x - minimiser) + y @ y

    x0 = minimiser + sides * units * sample.magnitudes(size, 0.5, 2)
    return Case(formula, x0, minimiser, bounds=(np.minimum(near, far), np.maximum(near, far)))


def nan_domain(sample: Sampler) -> Case:
    """Logarithms or square roots without bounds, with a minimum that is near the edge of their domain."""
    size, kind = sample.size(), sample.in_turn(["rates", "roots", "shares"])
    best, weights = sample.magnitudes(size, 1e-5, 0.1), sample.magnitudes(size, 1, 10)
    ones = sample.cast(np.ones(size))
    if kind == "rates":
        return Case(lambda x: weights @ (x / best - np.log(x / best)), ones, best)
    if kind == "roots":
        return Case(lambda x: weights @ (x / best - 2 * np.sqrt(x / best)), ones, best)
    counts = np.ceil(1000 * best)
    shares = counts.astype(np.float64) / (counts.sum() + 1000)
    return Case(lambda x: -(counts @ np.log(x) + 1000 * np.log(1 - x.sum())), 0.9 * ones / size, shares)
