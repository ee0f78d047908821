"""Families that fit a model to data."""

from collections.abc import Callable

import numpy as np
import scipy.special

from bench.reliability import judges
from bench.reliability.case import Case, Formula
from bench.reliability.sampler import Sampler


def _squares(residuals: Callable[[np.ndarray], np.ndarray], floor: float = 0.0) -> Formula:
    return lambda x: floor + (found := residuals(x)) @ found


def another_basin(sample: Sampler) -> Case:
    """a sin(b t + c) through a noisy sine, with a minimum at every side lobe."""
    times = sample.cast(np.linspace(0, 10, 100))
    true_frequency = sample.uniform(2, 4)
    readings = 2 * np.sin(true_frequency * times + sample.uniform(-3, 3)) + 0.1 * sample.normal(100)
    x0 = sample.cast([sample.uniform(0.5, 5), sample.uniform(0.5, 10), sample.uniform(-3, 3)])

    def residuals(x: np.ndarray) -> np.ndarray:
        return x[0] * np.sin(x[1] * times + x[2]) - readings

    # At one frequency the fit is linear, with one minimum, so only the frequency tells the basins apart.
    def basis(frequency: float) -> np.ndarray:
        angles = frequency * times.astype(np.float64)
        return np.column_stack([np.sin(angles), np.cos(angles)])

    def profile(frequency: float) -> float:
        return judges.projection_error(basis(frequency), readings)

    def settle(frequency: float) -> float:
        return judges.walk_downhill(profile, frequency, lambda _: 0.01)

    best = settle(true_frequency)
    sine, cosine = judges.linear_fit(basis(best), readings)
    minimiser = np.array([np.hypot(sine, cosine), best, np.arctan2(cosine, sine)])
    return Case(_squares(residuals), x0, minimiser, polish=lambda x: profile(settle(x[1])), residuals=residuals)


def _linear_case(design: np.ndarray, readings: np.ndarray, x0: np.ndarray) -> Case:
    def residuals(x: np.ndarray) -> np.ndarray:
        return design @ x - readings

    return Case(_squares(residuals), x0, judges.linear_fit(design, readings), residuals=residuals)


def raw_timestamps(sample: Sampler) -> Case:
    """A line over times that are not centred."""
    count, origin = sample.in_turn([5, 30]), sample.log_uniform(*sample.severity((1e6, 2e9), (1e2, 1e4)))
    steps = np.arange(count)
    design = sample.cast(np.column_stack([np.ones(count), round(origin) + steps]))
    readings = sample.cast(sample.uniform(0.5, 2) * steps + 0.3 * (-1.0) ** steps + 0.1 * sample.normal(count))
    return _linear_case(design, readings, sample.cast(sample.in_turn([(0, 0), (1, 1), (-origin, 0)])))


def raw_years(sample: Sampler) -> Case:
    """A parabola over calendar years, which have two digits in float32."""
    count = int(sample.uniform(20, 60))
    years = sample.severity(2020, 99) - np.arange(count)
    centred = np.linspace(1, -1, count)
    trend = np.polyval([sample.uniform(2, 6), sample.uniform(-10, 10), sample.uniform(10, 30)], centred)
    design = sample.cast(np.vander(years, 3, increasing=True))
    return _linear_case(design, sample.cast(trend + sample.normal(count)), sample.cast([sample.in_turn([0, 1])] * 3))


def _growth_case(sample: Sampler, times: np.ndarray, readings: np.ndarray, true_rate: float, floor: float) -> Case:
    def errors(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(x[1] * times) - readings

    def profile(rate: float) -> float:
        exponents = rate * times.astype(np.float64)
        return floor + judges.projection_error(np.exp(exponents - exponents.max())[:, None], readings)

    def settle(rate: float) -> float:
        return judges.walk_downhill(profile, rate, lambda here: 0.1 * max(abs(here), 1 / float(times[-1])))

    best = settle(true_rate)
    (amplitude,) = judges.linear_fit(np.exp(best * times.astype(np.float64))[:, None], readings)
    return Case(
        _squares(errors, floor),
        sample.cast([1, 1]),
        np.array([amplitude, best]),
        polish=lambda x: profile(settle(x[1])),
        residuals=lambda x: np.append(errors(x), floor**0.5),
    )


def growth_two_points(sample: Sampler) -> Case:
    """1 + the squared errors of a exp(k t) at two points, from (1, 1)."""
    last = sample.uniform(*sample.severity((40, 120), (15, 35)))
    times, rate = sample.cast([sample.uniform(0.05, 0.3) * last, last]), sample.uniform(4, 8.5) / last
    return _growth_case(sample, times, sample.uniform(1, 5) * np.exp(rate * times), rate, floor=1.0)


def growth_noisy(sample: Sampler) -> Case:
    """a exp(k t) through 30 to 120 noisy points, from (1, 1). They are a day apart, or a quarter in float32."""
    count = int(sample.uniform(30, 121))
    times = sample.cast(sample.severity(1, 0.25) * np.arange(count))
    rate = sample.uniform(3, 8) / float(times[-1])
    readings = sample.log_uniform(1, 30) * np.exp(rate * times) * (1 + 0.05 * sample.normal(count))
    return _growth_case(sample, times, readings, rate, floor=0.0)


def _predictors(sample: Sampler) -> tuple[np.ndarray, np.ndarray]:
    """Return 200 rows of 8 correlated predictors in unequal units, and their true linear effect."""
    correlation = sample.uniform(0.5, 0.95)
    standard = correlation**0.5 * sample.normal(200, 1) + (1 - correlation) ** 0.5 * sample.normal(200, 8)
    effect = standard @ sample.normal(8)
    return standard * sample.magnitudes(8, 0.3, 3), effect / effect.std()


def logistic(sample: Sampler) -> Case:
    """The negative log likelihood of a logistic regression, from zeros or ones."""
    design, effect = _predictors(sample)
    outcomes = sample.cast(sample.generator.random(200) < scipy.special.expit(1.5 * effect))
    signed = (1 - 2 * outcomes)[:, None] * design

    def moments(score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = scipy.special.expit(score)
        return mean, mean * (1 - mean)

    estimate, hessian = judges.likelihood_fit(design, outcomes, moments)
    x0 = sample.cast([sample.in_turn([0, 1])] * 8)
    return Case(lambda x: np.logaddexp(0, signed @ x).sum(), x0, estimate, hessian=hessian)


def poisson(sample: Sampler) -> Case:
    """The negative log likelihood of a Poisson regression, from zeros or ones."""
    design, effect = _predictors(sample)
    counts = sample.cast(sample.generator.poisson(np.exp(effect)))
    log_factorials = sample.cast(scipy.special.gammaln(counts + 1))

    def formula(x: np.ndarray) -> np.floating:
        score = design @ x
        return (np.exp(score) - counts * score + log_factorials).sum()

    estimate, hessian = judges.likelihood_fit(design, counts, lambda score: (np.exp(score), np.exp(score)))
    return Case(formula, sample.cast([sample.in_turn([0, 1])] * 8), estimate, hessian=hessian)


def _absolute_case(sample: Sampler, is_minimax: bool) -> Case:
    size = sample.size()
    design = sample.normal(10 + 5 * size, size) * sample.magnitudes(size, 0.3, 10)
    design[:, 0] = 1
    readings = design @ (sample.signs(size) * sample.magnitudes(size, 1, 5)) + 0.5 * sample.normal(len(design))
    combine = np.ndarray.max if is_minimax else np.ndarray.sum
    minimiser = judges.piecewise_linear_fit(design, readings, is_minimax)
    return Case(
        lambda x: combine(np.abs(design @ x - readings)),
        sample.cast(np.zeros(size)),
        minimiser,
        residuals=lambda x: design @ x - readings,
        loss="max" if is_minimax else "absolute",
    )


def l1_fit(sample: Sampler) -> Case:
    """The sum of the absolute residuals of a linear model."""
    return _absolute_case(sample, is_minimax=False)


def minimax_fit(sample: Sampler) -> Case:
    """The largest absolute residual of a linear model."""
    return _absolute_case(sample, is_minimax=True)
