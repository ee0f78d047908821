"""Problems in a box: bbob's, and fits and designs of our own. No minimum lies at the centre."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from bench.sets import nist

MULTIMODAL = (3, 4, *range(15, 25))
GAPS = np.array([1, 1e-2, 1e-5])  # A problem counts once for each of these that is reached.
TIMES = np.linspace(0, 10, 60)


class Problem(NamedTuple):
    """An objective and its box. Its gaps are in this ``unit``, and its ``steps`` are 0 for the real variables."""

    fun: Callable[[np.ndarray], float]
    lower: np.ndarray
    upper: np.ndarray
    minimum: float
    unit: float = 1
    residuals: Callable[[np.ndarray], np.ndarray] | None = None
    steps: np.ndarray | None = None
    limits: Callable[[np.ndarray], np.ndarray] | None = None  # Constraints, each at most 0.


def _instance(function: int, size: int, first: int) -> int:
    """Give each function and size another of the instances from 1 to 15: odd ones from 1, and even ones from 2."""
    return first + 2 * ((function + size) % 7)


def bbob(sizes: Iterable[int], first: int) -> list[Problem]:
    import cocoex

    found = (cocoex.BareProblem("bbob", f, n, _instance(f, n, first)) for n in sizes for f in MULTIMODAL)
    return [
        Problem(each, *(np.full(each.dimension, side) for side in (-5.0, 5.0)), each.best_value()) for each in found
    ]


def bbob_mixint(sizes: Iterable[int], first: int) -> list[Problem]:
    """Its 24 functions, of whose variables four fifths are whole. The lowest values are those of bbob, rescaled."""
    import cocoex

    problems = []
    for size, function in itertools.product(sizes, range(1, 25)):
        instance = _instance(function, size, first)
        suite = cocoex.Suite(
            "bbob-mixint", f"instances: {instance}", f"dimensions: {size} function_indices: {function}"
        )
        each, scale = suite.get_problem(0), _MIXINT_SCALES[function - 1]
        minimum = scale * cocoex.BareProblem("bbob", function, size, instance).best_value()
        steps = (np.arange(size) < each.number_of_integer_variables).astype(float)
        problems.append(
            Problem(lambda x, each=each, _=suite: each(x), each.lower_bounds, each.upper_bounds, minimum, steps=steps)
        )
    return problems


_MIXINT_SCALES = 10.0 ** np.array([0, -3, -1, -1, 0, -2, 0, -2, -2, -3, -2, -4, -1, 0, -1, 0, 1, 0, 1, -1, 0, 0, 1, -1])


def _fit(model: Callable[..., Any], truth: list[float], box: list[tuple[float, float]]) -> Problem:
    data = model(TIMES, *truth)

    def residuals(x: np.ndarray) -> np.ndarray:
        return model(TIMES, *x) - data

    return Problem(
        lambda x: np.sum(residuals(x) ** 2),
        *np.transpose(box).astype(float),
        0,
        0.03 * data.size * np.var(data),
        residuals,
    )


def _peaks(t: np.ndarray, *x: float) -> np.ndarray:
    height, place, width = np.reshape(x, (-1, 3)).T
    return np.exp(-(((t[:, None] - place) / width) ** 2)) @ height


def _film(t: np.ndarray, thickness: float, index: float, loss: float) -> np.ndarray:
    """The reflectance of a film on glass, over wavelengths from 0.4 to 0.8."""
    top, bottom = (1 - index) / (1 + index), (index - 1.5) / (index + 1.5)
    echo = bottom * np.exp((4j * np.pi * index * thickness - loss) / (0.4 + t / 25))
    return np.abs((top + echo) / (1 + top * echo)) ** 2


def _ranges(t: np.ndarray, *x: float) -> np.ndarray:
    """The summed signal of two sources, along a winding track."""
    track = np.column_stack([t * np.cos(2 * t), t * np.sin(2 * t)]) / 2
    return sum(
        weight / (0.3 + np.sum((track - place) ** 2, axis=1))
        for weight, place in zip((1, 0.6), np.reshape(x, (2, 2)), strict=True)
    )


def _distances(x: np.ndarray, dimensions: int) -> np.ndarray:
    points = x.reshape(-1, dimensions)
    first, second = np.triu_indices(len(points), 1)
    return np.linalg.norm(points[first] - points[second], axis=1)


def _lennard_jones(x: np.ndarray) -> float:
    inverse = 1 / (_distances(np.append([0, 0], x), 2) ** 6 + 1e-3)
    return np.sum(inverse * (inverse - 2))


def _side_lobe(x: np.ndarray) -> float:
    """The highest side lobe of a symmetric array of antennas, with these spacings."""
    angles = np.linspace(0.16, 1, 150)
    return np.max(np.abs(np.cos(2 * np.pi * np.outer(angles, np.cumsum(x) - x[0] / 2)).mean(axis=1)))


_SITES = np.random.default_rng(0).normal(size=(8, 1, 2)) * 3 + np.random.default_rng(1).normal(size=(8, 6, 2)) * 0.5


def _depots(x: np.ndarray) -> float:
    return np.linalg.norm(_SITES.reshape(-1, 1, 2) - x.reshape(-1, 2), axis=2).min(axis=1).mean()


def _design(fun: Callable[[np.ndarray], float], size: int, lower: float, upper: float, unit: float) -> Problem:
    """Its minimum is the lowest value that any solver finds."""
    return Problem(fun, np.full(size, float(lower)), np.full(size, float(upper)), -np.inf, unit)


def applied() -> dict[str, Problem]:
    """Return twelve fits and designs. Every other one, from the second, is held out."""
    turn = (-np.pi, np.pi)
    return {
        "Tone": _fit(lambda t, a, w, p: a * np.sin(w * t + p), [2, 9.3, 1], [(0, 5), (0.1, 14), turn]),
        "Ringing": _fit(
            lambda t, a, d, w, p: a * np.exp(-d * t) * np.cos(w * t + p),
            [3, 0.2, 4.1, -2],
            [(0, 9), (0, 2), (0.1, 15), turn],
        ),
        "Two tones": _fit(
            lambda t, a, v, b, w: a * np.sin(v * t) + b * np.cos(w * t), [2, 1.7, 1, 7.9], [(0, 5), (0.1, 10)] * 2
        ),
        "Chirp": _fit(lambda t, a, w, r: a * np.sin((w + r * t) * t), [1.5, 1.2, 0.33], [(0, 5), (0, 6), (0, 0.5)]),
        "Three peaks": _fit(_peaks, [3, 1.5, 0.4, 1, 2.6, 0.3, 2, 8, 0.6], [(0, 5), (0, 10), (0.1, 2)] * 3),
        "Film": _fit(_film, [1.9, 2.2, 0.1], [(0.05, 3), (1.2, 2.6), (0, 1)]),
        "Two sources": _fit(_ranges, [3, -1.5, -2, 2.5], [(-5, 5)] * 4),
        "Modulation": _fit(
            lambda t, a, w, b, v: a * np.sin(w * t + b * np.sin(v * t)),
            [1, 4.2, 1.4, 0.9],
            [(0, 3), (0, 6), (0, 4), (0, 3)],
        ),
        "Six atoms in a plane": _design(_lennard_jones, 10, -2, 2.5, 0.3),
        "Five points in a square": _design(lambda x: -_distances(x, 2).min(), 10, 0, 1, 0.05),
        "Four depots": _design(_depots, 8, -9, 7, 0.1),
        "Ten antennas": _design(_side_lobe, 5, 0.3, 1.5, 0.03),
    }


def nist_boxes() -> dict[str, Problem]:
    """Return NIST's fits, each in a box from a tenth to ten times its second start."""
    sets = [nist.read(name) for name in nist.MODELS]
    return {
        each.name: Problem(
            each.rss,
            *np.sort([each.starts[1] / 10, each.starts[1] * 10], axis=0),
            each.certified_rss,
            max(each.certified_rss, 1e-15),
            each.residuals,
        )
        for each in sets
    }


def rotated(seed: int) -> Problem:
    """Return a convex problem with 4 to 10 variables, half of them whole. Odd seeds give a cone at the grid's scale."""
    random, size = np.random.default_rng(seed), 4 + 2 * (seed // 2 % 4)
    half, mixing = size // 2, np.linalg.qr(random.normal(size=(size, size)))[0] * np.geomspace(1, 30, size)
    hessian, centre = mixing @ mixing.T, random.uniform(-6, 6, size)
    shape = (lambda q: np.sqrt(1 + q)) if seed % 2 else (lambda q: 1 + q)
    near = np.array(list(itertools.product(range(-6, 7), repeat=half))) + np.round(centre[:half]) - centre[:half]
    least = np.min(np.sum(near @ np.linalg.inv(np.linalg.inv(hessian)[:half, :half]) * near, axis=1))
    box = np.full(size, -20.0), np.full(size, 25.0)
    return Problem(
        lambda x: shape((x - centre) @ hessian @ (x - centre)), *box, shape(least), steps=1.0 * (np.arange(size) < half)
    )


def _vessel_limits(x: np.ndarray) -> np.ndarray:
    shell, head, radius, length = x
    return np.array(
        [0.0193 * radius - shell, 0.00954 * radius - head, 1 - np.pi * radius**2 * (length + 4 * radius / 3) / 1296e3]
    )


def _reducer(x: np.ndarray) -> float:
    width, module, teeth, *lengths, first, second = x
    gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = 7.4777 * (first**3 + second**3) + 0.7854 * (lengths[0] * first**2 + lengths[1] * second**2)
    return gears - 1.508 * width * (first**2 + second**2) + shafts


def _reducer_limits(x: np.ndarray) -> np.ndarray:
    (width, module, teeth), lengths, diameters = x[:3], x[3:5], x[5:]
    gears = [
        27 / (width * module**2 * teeth),
        397.5 / (width * (module * teeth) ** 2),
        module * teeth / 40,
        5 * module / width,
        width / (12 * module),
    ]
    bending = 1.93 * lengths**3 / (module * teeth * diameters**4)
    stresses = np.sqrt((745 * lengths / (module * teeth)) ** 2 + [16.9e6, 157.5e6]) / ([110, 85] * diameters**3)
    return np.concatenate([gears, bending, stresses, ([1.5, 1.1] * diameters + 1.9) / lengths]) - 1


def classics() -> dict[str, Problem]:
    """Return Sandgren's pressure vessel and gear train, and Golinski's speed reducer."""

    def vessel(x: np.ndarray) -> float:
        return 0.6224 * x[0] * x[2] * x[3] + 1.7781 * x[1] * x[2] ** 2 + x[0] ** 2 * (3.1661 * x[3] + 19.84 * x[2])

    vessel_box = np.array([[0.0625, 0.0625, 10, 10], [6.1875, 6.1875, 200, 200]])
    reducer_box = np.array([[2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]])
    return {
        "Pressure vessel": Problem(
            vessel, *vessel_box, 6059.714, 6000, None, np.array([0.0625, 0.0625, 0, 0]), _vessel_limits
        ),
        "Speed reducer": Problem(_reducer, *reducer_box, 2994.471, 3000, None, np.eye(7)[2], _reducer_limits),
        "Gear train": Problem(
            lambda x: (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2,
            np.full(4, 12.0),
            np.full(4, 60.0),
            2.7e-12,
            1e-7,
            None,
            np.ones(4),
        ),
    }
