"""Families whose shape is simple, and whose units, origin or precision are awkward."""

import dataclasses

import numpy as np

from bench.reliability.case import Case
from bench.reliability.sampler import Sampler


def bowl(matrix: np.ndarray, centre: np.ndarray, x0: np.ndarray, gain: float = 1.0) -> Case:
    """gain (1 + |matrix (x - centre)|^2)."""

    def formula(x: np.ndarray) -> np.floating:
        y = matrix @ (x - centre)
        return gain * (1 + y @ y)

    return Case(formula, x0, centre)


def _plain_bowl(sample: Sampler, gain: float = 1.0) -> Case:
    centre = sample.normal(sample.size())
    return bowl(sample.stretch(centre.size, sample.log_uniform(3, 30)), centre, sample.start_near(centre), gain)


def far_origin(sample: Sampler) -> Case:
    """A peak or a bowl, 1 to 100 wide, at 1e6 to 1e9 (1e3 to 1e5 in float32). The start is about a width away."""
    size, is_peak = sample.size(), sample.in_turn([True, False])
    centre = sample.magnitudes(size, *sample.severity((1e6, 2e9), (1e3, 1e5)))
    matrix = sample.stretch(size, 3) / sample.log_uniform(3, 100)
    x0 = sample.cast(centre + np.linalg.solve(matrix, sample.uniform(0.5, 1.5) * sample.direction(size)))

    def peak(x: np.ndarray) -> np.floating:
        y = matrix @ (x - centre)
        return -np.exp(-(y @ y))

    return Case(peak, x0, centre) if is_peak else bowl(matrix, centre, x0)


def few_digits(sample: Sampler) -> Case:
    """A bowl read back from 5 to 9 printed digits (4 to 6 in float32), and judged by its exact values."""
    case = _plain_bowl(sample, gain=sample.log_uniform(1, 1000))
    digits = sample.in_turn(sample.severity((5, 6, 7, 8, 9), (4, 5, 6)))
    return dataclasses.replace(case, observed=lambda x: x.dtype.type(f"{case.formula(x):.{digits - 1}e}"))


def float32_inside(sample: Sampler) -> Case:
    """A bowl that is computed in float32, whatever the dtype of its argument and its value."""
    centre = sample.normal(sample.size()).astype(np.float32)
    matrix = sample.stretch(centre.size, sample.log_uniform(3, 100)).astype(np.float32)
    case = bowl(matrix, centre, sample.start_near(centre), gain=sample.log_uniform(0.1, 100))
    return dataclasses.replace(case, observed=lambda x: x.dtype.type(case.formula(x.astype(np.float32))))


def mixed_units(sample: Sampler) -> Case:
    """A bowl in variables of 1e-9 to 1e9, from ones or zeros."""
    size = sample.size()
    units = sample.magnitudes(size, 1e-9, 1e9)
    centre = units * sample.signs(size) * sample.magnitudes(size, 1, 3)
    return bowl(sample.stretch(size, 10) / units, centre, sample.cast([sample.in_turn([1, 0])] * size))


def huge_offset(sample: Sampler) -> Case:
    """A bowl plus or minus up to 1e10 (1e4 in float32). It is judged without that, or the start would be right."""
    case = _plain_bowl(sample)
    offset = sample.in_turn([1, -1]) * sample.log_uniform(*sample.severity((1e5, 1e10), (1e2, 1e4)))
    return dataclasses.replace(case, observed=lambda x: offset + case.formula(x))


def scaled_values(sample: Sampler) -> Case:
    """A bowl times 1e-30 or 1e30."""
    return _plain_bowl(sample, gain=sample.in_turn([1e-30, 1e30]))


def huge_start(sample: Sampler) -> Case:
    """A start where f is 1e40 (1e30 in float32), on an exponential, a sixth power or a parabola."""
    size, height = sample.size(), sample.severity(1e40, 1e30)
    shape, reach = sample.in_turn(
        [
            (lambda y: np.cosh(y).sum(), np.log(height)),
            (lambda y: (1 + y @ y) ** 3, height ** (1 / 6)),
            (lambda y: 1 + y @ y, height**0.5),
        ]
    )
    matrix, centre, direction = sample.stretch(size, 10), sample.normal(size), sample.direction(size)
    x0 = sample.cast(centre + reach * direction / np.abs(matrix @ direction).max())
    return Case(lambda x: shape(matrix @ (x - centre)), x0, centre)
