"""Objectives of the kinds that users bring, most of which miss the CPU's single kernel. Each has the minimum 0."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from bench.throughput.cases import Case

RANDOM = np.random.default_rng(0)
TIMES = np.linspace(0, 5, 4000)
PREDICTORS = RANDOM.normal(size=(60, 4))
INPUTS, MIXING = RANDOM.normal(size=(32, 3)), RANDOM.normal(size=(3, 8))
DISTANCES = np.abs(np.subtract.outer(*[np.linspace(0, 4, 12)] * 2))
SAMPLES = RANDOM.normal(size=12)


def _fit(model: Callable[[Any], Any], truth: list[float], centre: list[float]) -> Case:
    """Return least squares on what the model gives at the truth."""
    with jax.enable_x64(True):
        data = np.asarray(model(jnp.array(truth)))
    return Case(lambda b, _: jnp.sum((model(b) - data) ** 2), np.array(centre))


def _two_decays(b: Any) -> Any:
    return b[0] * jnp.exp(-b[1] * TIMES) + b[2] * jnp.exp(-b[3] * TIMES)


def _trimmed(b: Any, _: Any) -> Any:
    """Least trimmed squares, on data of which a sixth are far off."""
    readings = PREDICTORS @ np.array([1, -2, 0.5, 3]) + 50 * (np.arange(60) % 6 == 0)
    return jnp.sum(jnp.sort((PREDICTORS @ b - readings) ** 2)[:45])


def _two_layers(b: Any) -> Any:
    return jnp.tanh(INPUTS @ b.reshape(3, 3) / 2) @ MIXING


def _whitened(b: Any) -> Any:
    """Samples, whitened by the covariance of a Gaussian process."""
    covariance = b[0] ** 2 * jnp.exp(-((DISTANCES / b[1]) ** 2)) + b[2] ** 2 * jnp.eye(12)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(covariance), SAMPLES, lower=True)


def _predation(time: Any, populations: Any, b: Any) -> Any:
    prey, predators = populations
    return jnp.stack([prey * (b[0] - b[1] * predators), predators * (b[2] * prey - b[3])])


def _by_scan(b: Any) -> Any:
    def midpoint_step(populations: Any, _: None) -> Any:
        populations += 0.05 * _predation(0, populations + 0.025 * _predation(0, populations, b), b)
        return populations, populations

    return jax.lax.scan(midpoint_step, jnp.array([2, 1], b.dtype), length=100)[1]


def _by_diffrax(b: Any) -> Any:
    options = {
        "saveat": diffrax.SaveAt(ts=jnp.linspace(0, 5, 20)),
        "stepsize_controller": diffrax.PIDController(rtol=1e-6, atol=1e-6),
        "max_steps": 256,
        "throw": False,
    }
    start = jnp.array([2, 1], b.dtype)
    return diffrax.diffeqsolve(diffrax.ODETerm(_predation), diffrax.Tsit5(), 0, 5, 0.1, start, b, **options).ys


def everyday_cases() -> dict[str, Case]:
    """Return the cases by name."""
    weights = np.random.default_rng(1).uniform(0.5, 1.5, 9) * np.array([1, -1, 1, 1, 1, -1, -1, 1, 1])
    rates, guess = [1.1, 0.9, 0.8, 1.2], [1.0, 1.0, 1.0, 1.0]
    return {
        "4,000 points, 4": _fit(_two_decays, [2, 3, 1, 0.4], [1.5, 2, 1.5, 0.5]),
        "Sort, 4": Case(_trimmed, np.array([1.5, -1.5, 1, 2])),
        "Matrix products, 9": _fit(_two_layers, list(weights), list(np.sign(weights))),
        "Cholesky, 3": _fit(_whitened, [1.5, 1.2, 0.3], [1.0, 1.0, 0.4]),
        "ODE by scan, 4": _fit(_by_scan, rates, guess),
        "ODE by diffrax, 4": _fit(_by_diffrax, rates, guess),
    }
