"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, each from two starts.

A model takes the parameters ``b``, the predictor ``x`` and the array namespace ``xp`` (``numpy`` or ``jax.numpy``).
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bench.sets.nonsmooth import Array
from bench.sets.problem import DATA, Problem, is_held_out


def _saturation(b: Array, x: Array, xp: ModuleType) -> Array:
    return b[0] * (1 - xp.exp(-b[1] * x))


def _chwirut(b: Array, x: Array, xp: ModuleType) -> Array:
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b: Array, x: Array, xp: ModuleType) -> Array:
    def cycle(period: Array, cosine: Array, sine: Array) -> Array:
        angle = 2 * np.pi / period * x
        return cosine * xp.cos(angle) + sine * xp.sin(angle)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


def _gauss(b: Array, x: Array, xp: ModuleType) -> Array:
    peaks = b[2] * xp.exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * xp.exp(-(((x - b[6]) / b[7]) ** 2))
    return b[0] * xp.exp(-b[1] * x) + peaks


def _cubic_ratio(b: Array, x: Array, xp: ModuleType) -> Array:
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _lanczos(b: Array, x: Array, xp: ModuleType) -> Array:
    return b[0] * xp.exp(-b[1] * x) + b[2] * xp.exp(-b[3] * x) + b[4] * xp.exp(-b[5] * x)


MODELS: dict[str, Callable[[Array, Array, ModuleType], Array]] = {
    "Bennett5": lambda b, x, xp: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x, xp: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x, xp: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x, xp: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, xp: b[0] + b[1] * xp.exp(-b[3] * x) + b[2] * xp.exp(-b[4] * x),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x, xp: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, xp: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, xp: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, xp: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x, xp: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubic_ratio,
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """One regression: its observations, its two starts (one a row) and its certified solution."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    certified_rss: float
    certified_errors: np.ndarray

    def rss(self, parameters: Array, xp: ModuleType = np) -> Array:
        """The residual sum of squares, in the dtype of the parameters."""
        return (self.residuals(parameters, xp) ** 2).sum()

    def residuals(self, parameters: Array, xp: ModuleType = np) -> Array:
        """The observations less the model."""
        x, y = xp.asarray(self.x, dtype=parameters.dtype), xp.asarray(self.y, dtype=parameters.dtype)
        return y - MODELS[self.name](parameters, x, xp)


def read(name: str) -> Dataset:
    """Read the file of one of ``MODELS``."""
    lines = (DATA / "nist" / f"{name}.dat").read_text().splitlines()
    summary, observations = lines[40:60], lines[60:]
    parameters = np.loadtxt([line.partition("=")[2] for line in summary if "=" in line]).T.copy()
    rss = next(float(line.partition(":")[2]) for line in summary if line.startswith("Residual Sum of Squares"))
    columns = np.loadtxt(observations).T.copy()
    x, y = (columns[1:], np.log(columns[0])) if name == "Nelson" else (columns[1], columns[0])
    return Dataset(name, x, y, parameters[:2], parameters[2], rss, certified_errors=parameters[3])


def matching_digits(parameters: np.ndarray, certified: np.ndarray) -> float:
    """The number of digits to which the worst parameter agrees with its certified value."""
    with np.errstate(divide="ignore"):
        return float(-np.log10(np.max(np.abs(np.asarray(parameters) / certified - 1))))


def problems() -> list[Problem]:
    """Build the 54 fits. The two starts of a regression are held out together."""
    return [
        Problem(
            name=f"{dataset.name}_{number}",
            x0=start,
            function=dataset.rss,
            minimum=dataset.certified_rss,
            certified=dataset.certified,
            held_out=is_held_out(index),
            residuals=dataset.residuals,
        )
        for index, dataset in enumerate(map(read, MODELS))
        for number, start in enumerate(dataset.starts, start=1)
    ]
