"""Everyday curve fits from a start of ones, beside SciPy's ``curve_fit``."""

import warnings
from collections.abc import Callable
from typing import NamedTuple
from zlib import crc32

import numpy as np
import scipy.optimize

import qnvar_jax as qnvar
from bench import report


class Curve(NamedTuple):
    """A model, the range of its times, and the range of each true parameter."""

    model: Callable[..., np.ndarray]
    times: tuple[float, float]
    ranges: list[tuple[float, float]]


CURVES = {
    "decay": Curve(lambda t, a, b, c: a * np.exp(-b * t) + c, (0, 5), [(1, 50), (0.2, 3), (-5, 20)]),
    "slow decay": Curve(lambda t, a, b, c: a * np.exp(-b * t) + c, (0, 100), [(1, 500), (0.005, 0.1), (0, 50)]),
    "growth": Curve(lambda t, a, b, c: a * np.exp(-b * t) + c, (0, 2), [(0.5, 5), (-1.5, -0.3), (-2, 2)]),
    "rise": Curve(lambda t, a, b: a * (1 - np.exp(-b * t)), (0, 20), [(5, 500), (0.05, 1)]),
    "power": Curve(lambda t, a, b, c: a * t**b + c, (0.5, 10), [(0.5, 10), (0.3, 2.5), (-5, 5)]),
    "falling power": Curve(lambda t, a, b, c: a * t**b + c, (0.5, 10), [(0.5, 10), (-2, -0.3), (-5, 5)]),
    "saturation": Curve(lambda t, v, k: v * t / (k + t), (0.1, 50), [(1, 200), (0.5, 40)]),
    "Hill": Curve(lambda t, v, k, h: v * t**h / (k**h + t**h), (0.1, 10), [(1, 100), (0.5, 5), (0.7, 4)]),
    "logistic": Curve(lambda t, a, k, m: a / (1 + np.exp(-k * (t - m))), (0, 10), [(1, 100), (0.5, 3), (2, 8)]),
    "Gompertz": Curve(lambda t, a, b, c: a * np.exp(-b * np.exp(-c * t)), (0, 10), [(1, 100), (1, 8), (0.3, 1.5)]),
    "Gaussian": Curve(
        lambda t, a, m, s, c: a * np.exp(-(((t - m) / s) ** 2) / 2) + c, (-4, 6), [(1, 30), (-1, 3), (0.4, 2), (0, 5)]
    ),
    "Lorentzian": Curve(lambda t, a, m, w: a / (1 + ((t - m) / w) ** 2), (-5, 8), [(1, 100), (-1, 4), (0.3, 2)]),
    "Arrhenius": Curve(lambda t, a, e: a * np.exp(-e / t), (1, 6), [(2, 500), (1, 12)]),
    "logarithm": Curve(lambda t, a, b, c: a * np.log(t + b) + c, (0, 20), [(1, 20), (0.2, 8), (-10, 10)]),
    "hyperbola": Curve(lambda t, a, b, c: a / (t + b) + c, (0, 10), [(1, 50), (0.3, 6), (-3, 3)]),
    "stretched": Curve(lambda t, a, s, h: a * np.exp(-((t / s) ** h)), (0.1, 12), [(1, 100), (1, 6), (0.5, 2)]),
}
NUM_POINTS, NOISE = 30, 0.01  # The noise is a share of the range of the readings.


def draw(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times, the readings and the true parameters."""
    curve, generator = CURVES[name], np.random.default_rng([crc32(name.encode()), seed])
    times, truth = np.linspace(*curve.times, NUM_POINTS), generator.uniform(*np.transpose(curve.ranges))
    exact = curve.model(times, *truth)
    return times, exact + NOISE * np.ptp(exact) * generator.normal(size=NUM_POINTS), truth


def judge(name: str, seed: int) -> tuple[bool, bool, qnvar.Result]:
    """Return whether ours is right, whether SciPy's is, and our fit.

    A fit is right if it agrees with the one from the true parameters: to 1e-6 in the sum of squares, and to a tenth of
    a standard error in the magnitude of each parameter, as widths have no sign.
    """
    model, (times, readings, truth) = CURVES[name].model, draw(name, seed)

    def is_right(x: np.ndarray) -> bool:
        squares = [np.sum((model(times, *each) - readings) ** 2) for each in (x, best)]
        is_near = np.all(np.abs(np.abs(x) - np.abs(best)) <= 0.1 * np.sqrt(np.diag(covariance)))
        return bool(squares[0] <= squares[1] * (1 + 1e-6) and is_near)

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        best, covariance = scipy.optimize.curve_fit(model, times, readings, truth, ftol=1e-14, xtol=1e-14)
        fit = qnvar.curve_fit(model, times, readings, np.ones(truth.size))
        try:
            peer = scipy.optimize.curve_fit(model, times, readings)[0]
        except RuntimeError:  # Its budget ran out.
            peer = np.nan * truth
        return is_right(fit.x), is_right(peer), fit


def table(seeds: int) -> str:
    """Count the right fits of each model, and those that only one of the two gets right."""
    rows = []
    for name in CURVES:
        ours, peer, fits = zip(*(judge(name, seed) for seed in range(seeds)), strict=True)
        ours, peer = np.array([ours, peer])
        costs = [fit.num_evals / (fit.x.size + 1) for fit in fits if fit.status == qnvar.Status.DIVERGED]
        claims = np.array([fit.success for fit in fits])
        counts = [ours, peer, ours & ~peer, peer & ~ours, claims & ~ours]
        rows.append([name, seeds, *(int(each.sum()) for each in counts), len(costs), round(max(costs, default=0))])
    totals = np.array([row[1:] for row in rows])
    rows.append(["All", *totals[:, :-1].sum(axis=0), totals[:, -1].max()])
    header = ["Model", "Fits", "Ours right", "SciPy right", "Ours alone", "SciPy alone", "Success elsewhere"]
    return report.markdown_table([*header, "Diverged", "Their most evaluations / (n + 1)"], rows)
