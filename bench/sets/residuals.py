"""The 22 residual functions of More and Wild, SIAM J. Optimization 20(1), 2009.

Each builder takes the numbers of variables and residuals, and returns the function and its standard start.
"""

import json
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import ArrayLike

from bench.sets.problem import DATA

Residuals = Callable[[np.ndarray], np.ndarray]
Definition = tuple[Residuals, ArrayLike]


def _table(key: str) -> np.ndarray:
    return np.array(json.loads((DATA / "more-wild" / "constants.json").read_text())[key])


def _one_to(last: int) -> np.ndarray:
    return np.arange(1.0, last + 1)


def linear_full_rank(n: int, m: int) -> Definition:
    matrix = np.eye(m, n) - 2 / m
    return lambda x: matrix @ x - 1, np.ones(n)


def linear_rank_one(n: int, m: int) -> Definition:
    i, j = _one_to(m), _one_to(n)
    return lambda x: i * (j @ x) - 1, np.ones(n)


def linear_zero_edges(n: int, m: int) -> Definition:
    rows, columns = _one_to(m) - 1, _one_to(n)
    rows[-1] = columns[0] = columns[-1] = 0
    return lambda x: rows * (columns @ x) - 1, np.ones(n)


def rosenbrock(n: int, m: int) -> Definition:
    return lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1]


def helical_valley(n: int, m: int) -> Definition:
    def residuals(x: np.ndarray) -> np.ndarray:
        a, b, c = x
        turns = 0.25 * float(b != 0) if a == 0 else np.arctan(b / a) / (2 * np.pi) + 0.5 * float(a < 0)
        return np.array([10 * (c - 10 * turns), 10 * (np.hypot(a, b) - 1), c])

    return residuals, [-1, 0, 0]


def powell_singular(n: int, m: int) -> Definition:
    def residuals(x: np.ndarray) -> np.ndarray:
        a, b, c, d = x
        return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])

    return residuals, [3, -1, 0, 1]


def freudenstein_roth(n: int, m: int) -> Definition:
    def residuals(x: np.ndarray) -> np.ndarray:
        a, b = x
        return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])

    return residuals, [0.5, -2]


def bard(n: int, m: int) -> Definition:
    y, u = _table("bard_y"), _one_to(m)
    v, w = 16 - u, np.minimum(u, 16 - u)
    return lambda x: y - x[0] - u / (v * x[1] + w * x[2]), np.ones(n)


def kowalik_osborne(n: int, m: int) -> Definition:
    y, v = _table("kowalik_osborne_y"), _table("kowalik_osborne_v")
    return lambda x: y - x[0] * v * (v + x[1]) / (v * (v + x[2]) + x[3]), [0.25, 0.39, 0.415, 0.39]


def meyer(n: int, m: int) -> Definition:
    y, t = _table("meyer_y"), 45 + 5 * _one_to(m)
    return lambda x: x[0] * np.exp(x[1] / (t + x[2])) - y, [0.02, 4000, 250]


def watson(n: int, m: int) -> Definition:
    powers = np.vander(_one_to(29) / 29, n, increasing=True)
    slopes = powers[:, :-1] * _one_to(n - 1)

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.concatenate([slopes @ x[1:] - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1]])

    return residuals, np.full(n, 0.5)


def box_3d(n: int, m: int) -> Definition:
    t = _one_to(m) / 10
    weights = np.exp(-10 * t) - np.exp(-t)
    return lambda x: np.exp(-x[0] * t) - np.exp(-x[1] * t) + weights * x[2], [0, 10, 20]


def jennrich_sampson(n: int, m: int) -> Definition:
    i = _one_to(m)
    return lambda x: 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1]), [0.3, 0.4]


def brown_dennis(n: int, m: int) -> Definition:
    t = _one_to(m) / 5
    exp, sin, cos = np.exp(t), np.sin(t), np.cos(t)
    return lambda x: (x[0] + t * x[1] - exp) ** 2 + (x[2] + x[3] * sin - cos) ** 2, [25, 5, -5, -1]


def chebyquad(n: int, m: int) -> Definition:
    integrals = np.array([0 if i % 2 else 1 / (1 - i**2) for i in range(1, m + 1)])
    return lambda x: chebvander(2 * x - 1, m).sum(axis=0)[1:] / n - integrals, _one_to(n) / (n + 1)


def brown_almost_linear(n: int, m: int) -> Definition:
    return lambda x: np.concatenate([x[:-1] + (x.sum() - (n + 1)), [x.prod() - 1]]), np.full(n, 0.5)


def osborne_1(n: int, m: int) -> Definition:
    y, t = _table("osborne1_y"), 10.0 * np.arange(m)
    return lambda x: y - x[0] - x[1] * np.exp(-x[3] * t) - x[2] * np.exp(-x[4] * t), [0.5, 1.5, 1, 0.01, 0.02]


def osborne_2(n: int, m: int) -> Definition:
    y, t = _table("osborne2_y"), np.arange(m) / 10

    def residuals(x: np.ndarray) -> np.ndarray:
        peaks = np.exp(-x[5:8] * (t[:, None] - x[8:]) ** 2)
        return y - x[0] * np.exp(-x[4] * t) - peaks @ x[1:4]

    return residuals, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5]


def bdqrtic(n: int, m: int) -> Definition:
    bands = np.sum([(k + 1) * np.eye(n - 4, n, k) for k in range(4)], axis=0)
    bands[:, -1] = 5
    return lambda x: np.concatenate([3 - 4 * x[:-4], bands @ x**2]), np.ones(n)


def cube(n: int, m: int) -> Definition:
    return lambda x: np.concatenate([x[:1] - 1, 10 * (x[1:] - x[:-1] ** 3)]), np.full(n, 0.5)


def mancino(n: int, m: int) -> Definition:
    i = _one_to(n)
    ratios, cubes = i[:, None] / i, (i - 50) ** 3

    def residuals(x: np.ndarray) -> np.ndarray:
        v = np.sqrt(x[:, None] ** 2 + ratios)
        angle = np.log(v)
        sin, cos = np.sin(angle), np.cos(angle)
        return 1400 * x + cubes + (v * (sin * (sin**2) ** 2 + cos * (cos**2) ** 2)).sum(axis=1)

    return residuals, -8.710996e-4 * residuals(np.zeros(n))


def heart8(n: int, m: int) -> Definition:
    offsets, powers = np.array([0.69 + 0.044j, 1.57 + 1.31j, 2.65 - 2j, 12.6 - 9.48j]), np.arange(4)

    def residuals(x: np.ndarray) -> np.ndarray:
        a, b, p, q = (complex(x[k], x[k + 2]) for k in (0, 1, 4, 5))
        return (a * p**powers + b * q**powers + offsets).view(float)

    return residuals, [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5]


# In the order of their published numbers.
BUILDERS = (
    linear_full_rank, linear_rank_one, linear_zero_edges, rosenbrock, helical_valley, powell_singular,
    freudenstein_roth, bard, kowalik_osborne, meyer, watson, box_3d, jennrich_sampson, brown_dennis, chebyquad,
    brown_almost_linear, osborne_1, osborne_2, bdqrtic, cube, mancino, heart8,
)  # fmt: skip
