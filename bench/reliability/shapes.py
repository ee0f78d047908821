"""Families whose difficulty is the shape of f: valleys, kinks, flats and saddles."""

import numpy as np

from bench.reliability.case import Case
from bench.reliability.sampler import Sampler
from bench.reliability.scales import bowl


def narrow_valley(sample: Sampler) -> Case:
    """A rotated bowl with a condition number of 1e6 to 1e15 (1e3 to 1e8 in float32)."""
    centre = sample.normal(sample.size(at_least=2))
    condition = sample.log_uniform(*sample.severity((1e6, 1e15), (1e3, 1e8)))
    return bowl(sample.stretch(centre.size, condition**0.5), centre, sample.start_near(centre))


def curved_valley(sample: Sampler) -> Case:
    """A valley along a parabola or around a sphere, with sides 1e2 to 1e6 times as stiff (to 1e4 in float32)."""
    size, stiffness = sample.size(at_least=2), sample.log_uniform(1e2, sample.severity(1e6, 1e4))
    rotation, centre = sample.stretch(size), sample.normal(size)

    def parabola(y: np.ndarray) -> np.floating:
        across = y[1:] - y[0] ** 2
        return 1 + y[0] ** 2 + stiffness * (across @ across)

    def sphere(y: np.ndarray) -> np.floating:
        return 1 + y @ y + stiffness * (y @ y + 2 * y[0]) ** 2

    shape = sample.in_turn([parabola, sphere])
    y0 = sample.normal(size)
    y0[0] = -sample.uniform(1, 2)
    return Case(lambda x: shape(rotation @ (x - centre)), centre + rotation.T @ y0, centre)


def scaled_kinks(sample: Sampler) -> Case:
    """A sum or a maximum of kinks with slopes up to 1e6 apart (1e3 in float32), rotated or along the axes."""
    size, ratio = sample.size(at_least=2), sample.log_uniform(10, sample.severity(1e6, 1e3))
    combine = sample.in_turn([np.ndarray.sum, np.ndarray.max])
    matrix = sample.in_turn([sample.stretch(size, ratio), sample.cast(np.diag(np.geomspace(1, ratio, size)))])
    centre = sample.normal(size)
    return Case(lambda x: 1 + combine(np.abs(matrix @ (x - centre))), sample.start_near(centre), centre)


def flat_directions(sample: Sampler) -> Case:
    """Redundant parameters: f sees only some combinations, ignores a variable, or sees two through their product."""
    size, kind = sample.size(at_least=2), sample.in_turn(["combinations", "unused", "product"])
    centre = sample.signs(size) * sample.magnitudes(size, 0.5, 3)
    if kind == "combinations":
        matrix = sample.stretch(size, 10)[size // 2 :]
        return bowl(matrix, centre, sample.start_near(centre) + matrix[0] / np.linalg.norm(matrix[0]) * 4)
    matrix = sample.stretch(size - 1, 10)
    if kind == "unused":
        return bowl(np.insert(matrix, 0, 0, axis=1), centre, centre + np.insert(sample.direction(size - 1), 0, 1))

    def formula(x: np.ndarray) -> np.floating:
        y = matrix @ (np.concatenate([x[:1] * x[1:2], x[2:]]) - 4 * centre[1:])
        return 1 + y @ y

    return Case(formula, sample.cast(np.ones(size)), np.concatenate([[1], 4 * centre[1:]]))


def quartic(sample: Sampler) -> Case:
    """A minimum without curvature, in all directions or in half of them."""
    size = sample.size()
    powers = sample.cast(np.resize(sample.in_turn([[4], [4, 2]]), size))
    matrix, centre = sample.stretch(size, sample.log_uniform(1, 30)), sample.normal(size)
    return Case(lambda x: 1 + (np.abs(matrix @ (x - centre)) ** powers).sum(), sample.start_near(centre), centre)


def saddle_start(sample: Sampler) -> Case:
    """A start with no gradient, between two equal wells. The way down is often too narrow for any axis."""
    size, depth = sample.size(), sample.log_uniform(0.1, 10)
    matrix = sample.stretch(size, sample.log_uniform(1, 30)) / sample.log_uniform(0.3, 3)
    x0 = sample.in_turn([0, 1]) * sample.normal(size)

    def formula(x: np.ndarray) -> np.floating:
        y = matrix @ (x - x0)
        return 1 + depth * (y[0] ** 2 - 1) ** 2 + y[1:] @ y[1:]

    return Case(formula, x0, x0 + np.linalg.inv(matrix.astype(np.float64))[:, 0])
