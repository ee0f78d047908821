"""``python -m bench intervals``: how often intervals hold the truth, and what they cost beside lmfit and SciPy."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from bench import report

LEVEL = 0.9
PEERS_FITS = 10  # lmfit is timed on so many of the data sets.


class Case(NamedTuple):
    """A model over an array namespace, where it is read, its true parameters and the size of the noise."""

    model: Callable[..., Any]
    times: np.ndarray
    truth: list[float]
    noise: float

    def readings(self, count: int) -> np.ndarray:
        errors = np.random.default_rng(0).normal(0, self.noise, (count, self.times.size))
        return self.model(np, self.times, *self.truth) + errors

    def fit(self, readings: np.ndarray, **options: Any) -> qnvar.CurveFit:
        return qnvar.curve_fit(functools.partial(self.model, jnp), self.times, readings, self.truth, **options)


CASES = {
    "Saturation, 2": Case(lambda xp, t, a, b: a * t / (b + t), np.geomspace(0.2, 8, 12), [3, 1.5], 0.15),
    "Decay, 3": Case(lambda xp, t, a, b, c: a * xp.exp(-b * t) + c, np.linspace(0, 4, 20), [2, 0.9, 0.3], 0.1),
    "Peak, 4": Case(
        lambda xp, t, a, b, c, d: a * xp.exp(-(((t - b) / c) ** 2)) + d, np.linspace(0, 4, 30), [2, 2, 0.6, 1], 0.2
    ),
}


def _cases(is_quick: bool) -> list[tuple[str, Case]]:
    return list(CASES.items())[: 1 if is_quick else None]


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def _with_lmfit(case: Case, readings: np.ndarray) -> int:
    """Fit one data set and find its intervals. Return the evaluations that those took."""
    import lmfit

    calls = []

    def residuals(parameters: Any) -> np.ndarray:
        calls.append(None)
        return case.model(np, case.times, *parameters.valuesdict().values()) - readings

    minimizer = lmfit.Minimizer(residuals, lmfit.create_params(**dict(zip("abcd", case.truth, strict=False))))
    result = minimizer.minimize()
    calls.clear()
    with warnings.catch_warnings(action="ignore"):
        lmfit.conf_interval(minimizer, result, sigmas=[LEVEL])
    return len(calls)


def _covered(case: Case, found: qnvar.Intervals) -> str:
    shares = np.mean((found.lower <= case.truth) & (case.truth <= found.upper), axis=0)
    return f"{shares.min():.1%} to {shares.max():.1%}"


def profile_table(is_quick: bool) -> str:
    """Fit 1,000 data sets and find their profiles in one call."""
    rows = []
    for name, case in _cases(is_quick):
        readings = case.readings(50 if is_quick else 1000)
        solve = functools.partial(case.fit, readings, intervals="profile", level=LEVEL)
        first, (fits, seconds) = _timed(solve)[1], _timed(solve)
        counts, theirs = _timed(lambda: [_with_lmfit(case, each) for each in readings[:PEERS_FITS]])  # noqa: B023
        ours = [case.fit(each, intervals="profile", level=LEVEL).intervals.num_evals for each in readings[:PEERS_FITS]]
        gain = theirs / PEERS_FITS * len(readings) / seconds
        rows.append(
            [
                name,
                _covered(case, fits.intervals),
                f"{np.mean(ours):.0f} / {np.mean(counts):.0f}",
                gain,
                first - seconds,
            ]
        )
    header = ["Model, n", "Hold the truth", "Evaluations, ours / lmfit's", "Times lmfit's speed", "Seconds to compile"]
    return report.markdown_table(header, rows)


def _with_scipy(case: Case, readings: np.ndarray, count: int) -> None:
    model = functools.partial(case.model, np)
    fitted = optimize.curve_fit(model, case.times, readings, case.truth)[0]
    curve = model(case.times, *fitted)
    for errors in np.random.default_rng(0).choice(readings - curve, (count, readings.size)):
        optimize.curve_fit(model, case.times, curve + errors, fitted)


def bootstrap_table(is_quick: bool) -> str:
    """Time 1,000 refits of one fit. The coverage is over 500 data sets, with 200 refits each."""
    rows = []
    for name, case in _cases(is_quick):
        readings = case.readings(20 if is_quick else 500)
        fit, model = case.fit(readings[0]), functools.partial(case.model, jnp)

        def residuals(x: Any, own: Any, model: Any = model, times: Any = case.times) -> Any:
            return own - model(times, *x)

        solve = functools.partial(qnvar.bootstrap, residuals, fit, readings[0], level=LEVEL, loss="squares")
        first, seconds = _timed(solve)[1], min(_timed(solve)[1] for _ in range(3))
        theirs = _timed(functools.partial(_with_scipy, case, readings[0], 1000))[1]
        found = case.fit(readings, intervals="bootstrap", level=LEVEL, num_samples=200).intervals
        rows.append([name, _covered(case, found), theirs / seconds, first - seconds])
    return report.markdown_table(["Model, n", "Hold the truth", "Times SciPy's speed", "Seconds to compile"], rows)


TABLES = {"profile": ("Profiles at 90%", profile_table), "bootstrap": ("The bootstrap at 90%", bootstrap_table)}


def main(argv: list[str]) -> None:
    """Print the tables."""
    report.print_tables("intervals", "Find confidence intervals.", TABLES, ("jax", "scipy", "lmfit"), argv)
