"""The simulations. Each draws its own randomness, and has a formula for its mean that no solver sees."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

Random = np.random.Generator


class Simulation(NamedTuple):
    """One draw, its mean, the box and the centre of the starts."""

    draw: Callable[[np.ndarray, Random], float]
    mean: Callable[[np.ndarray], float]
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray

    def start(self, seed: int) -> np.ndarray:
        shares = np.random.default_rng(seed).uniform(-0.08, 0.08, self.centre.size)
        return np.clip(self.centre + shares * (self.upper - self.lower), self.lower, self.upper)


def _boxed(draw: Callable, mean: Callable, size: int, lower: float, upper: float, centre: float) -> Simulation:
    return Simulation(draw, mean, *(np.full(size, each, float) for each in (lower, upper, centre)))


def newsvendor(size: int) -> Simulation:
    """Stock for exponential demands, over 30 days. A shortage costs nine times a surplus, so the minimum is skewed."""
    demand = np.linspace(4, 10, size)

    def draw(x: np.ndarray, random: Random) -> float:
        left = x - random.exponential(demand, (30, size))
        return np.maximum(left, -9 * left).sum(axis=1).mean()

    return _boxed(draw, lambda x: np.sum(x - demand + 10 * demand * np.exp(-x / demand)), size, 0, 60, 40)


def queues(size: int) -> Simulation:
    """The speeds of M/M/1 servers: the times of 40 customers, plus the cost of speed. Slow ones are far noisier."""
    arrivals = np.linspace(0.5, 0.9, size)
    return _boxed(
        lambda x, random: np.sum(random.gamma(40, 1 / (40 * (x - arrivals))) + x),
        lambda x: np.sum(1 / (x - arrivals) + x),
        *(size, 1, 6, 4.5),
    )


def minibatch(size: int) -> Simulation:
    """The squared error of a linear model with correlated predictors, on 50 fresh cases."""
    random = np.random.default_rng(size)
    mixing = np.linalg.qr(random.normal(size=(size, size)))[0] * np.geomspace(0.3, 2, size)
    truth = random.uniform(-1, 1, size)

    def draw(x: np.ndarray, random: Random) -> float:
        return np.mean((random.normal(size=(50, size)) @ ((x - truth) @ mixing) + random.normal(size=50)) ** 2)

    return _boxed(draw, lambda x: 1 + np.sum(((x - truth) @ mixing) ** 2), size, -4, 4, 1.5)


def tolerances() -> Simulation:
    """A curved valley in two settings, each of which is made with an error. Twenty parts are measured."""

    def draw(x: np.ndarray, random: Random) -> float:
        a, b = (x + 0.15 * random.normal(size=(20, 2))).T
        return np.mean((1 - a) ** 2 + 5 * (b - a * a) ** 2)

    def mean(x: np.ndarray) -> float:
        (a, b), variance = x, 0.15**2
        return (1 - a) ** 2 + 6 * variance + 5 * ((b - a * a - variance) ** 2 + 4 * a * a * variance + 2 * variance**2)

    return _boxed(draw, mean, 2, -2, 2.5, -0.8)


def prices(size: int) -> Simulation:
    """Less the profit from 400 customers, who choose among the products by a logit model."""
    appeal = np.linspace(3, 5, size)

    def shares(x: np.ndarray) -> np.ndarray:
        return special.softmax(np.append(appeal - x, 0))

    return _boxed(
        lambda x, random: -(x - 1) @ random.multinomial(400, shares(x))[:-1] / 400,
        lambda x: -(x - 1) @ shares(x)[:-1],
        *(size, 1, 9, 2.5),
    )


def heavy_tails(size: int) -> Simulation:
    """A rotated bowl with straight sides, and Student's noise with three degrees of freedom."""
    turn = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0] * np.geomspace(0.5, 2, size)

    def mean(x: np.ndarray) -> float:
        return np.sum(np.sqrt(1 + ((x - 1) @ turn) ** 2))

    return _boxed(lambda x, random: mean(x) + 0.15 * random.standard_t(3), mean, size, -5, 8, 4)


def portfolio(size: int) -> Simulation:
    """The exponential loss of holdings, on 200 scenarios. Some assets are best not held, so bounds are active."""
    gains, risks = np.linspace(-0.1, 0.4, size), np.linspace(0.3, 0.5, size)

    def draw(x: np.ndarray, random: Random) -> float:
        returns = gains + risks * random.normal(size=(200, size)) + 0.1 * random.normal(size=(200, 1))
        return np.mean(0.5 * (returns @ x - gains @ x) ** 2 - returns @ x)

    return _boxed(draw, lambda x: (risks**2 @ x**2 + 0.01 * x.sum() ** 2) / 2 - gains @ x, size, 0, 5, 3)


def replacement(size: int) -> Simulation:
    """The ages at which 200 parts of each kind are replaced. A failure before that, by Weibull's law, costs ten."""
    lives = np.linspace(2, 5, size)

    def chance(x: np.ndarray) -> np.ndarray:
        return -np.expm1(-((x / lives) ** 2.5))

    return _boxed(
        lambda x, random: np.sum((1 + 10 * random.binomial(200, chance(x)) / 200) / x),
        lambda x: np.sum((1 + 10 * chance(x)) / x),
        *(size, 0.2, 2.5, 2),
    )


TUNED = {
    "Tolerances, 2": tolerances(),
    "Queues, 3": queues(3),
    "Newsvendor, 4": newsvendor(4),
    "Prices, 4": prices(4),
    "Heavy tails, 5": heavy_tails(5),
    "Portfolio, 6": portfolio(6),
    "Minibatch, 10": minibatch(10),
    "Queues, 20": queues(20),
}
HELD_OUT = {"Replacement, 4": replacement(4), "Newsvendor, 2": newsvendor(2), "Heavy tails, 12": heavy_tails(12)}
SIMULATIONS = TUNED | HELD_OUT


@functools.cache
def minimum(name: str) -> float:
    """Return the lowest mean in the box."""
    simulation = SIMULATIONS[name]
    box = optimize.Bounds(simulation.lower, simulation.upper)
    options = {"ftol": 1e-15, "gtol": 1e-9}
    return min(
        optimize.minimize(simulation.mean, simulation.start(seed), bounds=box, options=options).fun for seed in range(3)
    )
