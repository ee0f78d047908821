"""The speed of a batch of fits, and the memory of a large one."""

import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qnvar_jax as qnvar
from bench import report
from bench.scaling import with_costs
from bench.timing import measure

NUM_FITS = 1024


def _decay(b: Any, t: Any) -> Any:
    return b[0] * jnp.exp(-b[1] * t) + b[2]


def _peak(b: Any, t: Any) -> Any:
    return b[0] * jnp.exp(-(((t - b[1]) / b[2]) ** 2)) + b[3]


def _wave(b: Any, t: Any) -> Any:
    return b[0] * jnp.exp(-b[1] * t) * jnp.cos(b[2] * t + b[3]) + b[4]


def _two_tones(b: Any, t: Any) -> Any:
    return b[0] * jnp.sin(b[1] * t) + b[2] * jnp.cos(b[3] * t)


MODELS = {  # The model, the number of points, the centre of the true parameters, and the start or how far off it is.
    "Decay, 3": (_decay, 32, [2, 0.8, 0.5], [1, 1, 1]),
    "Peak, 4": (_peak, 100, [3, 2, 0.6, 1], [2, 2, 1, 0.5]),
    "Wave, 5": (_wave, 200, [2, 0.5, 3, 0.4, 1], [1.5, 1, 2.8, 0.5, 0.8]),
    "Wave from 40% off, 5": (_wave, 64, [2, 0.5, 3, 0.4, 1], 0.4),
    "Two tones from 40% off, 4": (_two_tones, 64, [2, 1.2, 1, 3.1], 0.4),
}


def _ours(residuals: Callable[..., Any], starts: Any, readings: Any, confirm: bool = True) -> Any:
    fits = qnvar.minimize_batch(residuals, starts, readings, args_axes=0, loss="squares", confirm=confirm)
    return fits.fun, fits


def _levenberg_marquardt(residuals: Callable[..., Any], starts: Any, readings: Any) -> Any:
    import optimistix

    def solve(x0: Any, own: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        x = optimistix.least_squares(residuals, solver, x0, own, throw=False).value
        return jnp.sum(residuals(x, own) ** 2), x

    return jax.vmap(solve)(starts, readings)


def rate_table(is_quick: bool) -> str:
    """Each fit has its own noisy data. It counts if it ends within 1e-6 of the lowest of the solvers' values."""
    rows, generator = [], np.random.default_rng(0)
    for name, (model, count, centre, start) in list(MODELS.items())[: 1 if is_quick else None]:
        times, truths = np.linspace(0, 4, count), centre * generator.uniform(0.8, 1.2, (NUM_FITS, len(centre)))
        readings = jax.vmap(model, (0, None))(truths, times) + 0.05 * generator.normal(size=(NUM_FITS, count))
        off = 1 + np.max(start) * generator.uniform(-1, 1, truths.shape)
        starts = truths * off if np.isscalar(start) else np.tile(np.array(start, float), (NUM_FITS, 1))

        def residuals(b: Any, own: Any, model: Any = model, times: Any = times) -> Any:
            return model(b, times) - own

        solvers = _ours, functools.partial(_ours, confirm=False), _levenberg_marquardt
        timings = [measure(functools.partial(solve, residuals), starts, readings) for solve in solvers]
        lowest = np.fmin.reduce([timing.output[0] for timing in timings])
        *ours, peer = (np.sum(timing.output[0] <= lowest * (1 + 1e-6)) / timing.seconds for timing in timings)
        compiling = " / ".join(f"{timing.compile_seconds:.1f}" for timing in timings)
        rows.append([name, count, *(float(rate / peer) for rate in ours), f"{peer:,.0f}", compiling])
    means = (report.geometric_mean(row[column] for row in rows) for column in (2, 3))
    header = ["Model, n", "Points", "Rate to Levenberg-Marquardt", "Unconfirmed", "Its rate", "Seconds to compile"]
    return report.markdown_table(header, [*rows, ["Geometric mean", "", *means, "", ""]])


def _large_fit(count: int) -> list[object]:
    _, _, truth, start = MODELS["Wave, 5"]
    times = np.linspace(0, 4, count)
    readings = np.asarray(_wave(np.array(truth), times)) + 0.05 * np.random.default_rng(0).normal(size=count)
    fit = qnvar.curve_fit(lambda t, *b: _wave(b, t), times, readings, start)
    return [f"{count:,}", f"{fit.status_name} after {fit.num_evals} evaluations"]


def memory_table(is_quick: bool) -> str:
    """Fit the wave in a process of its own, and read that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row = pool.submit(with_costs, _large_fit, 10**4 if is_quick else 10**6).result()
    return report.markdown_table(["Points", "Outcome", "Seconds", "Peak MiB"], [row])
