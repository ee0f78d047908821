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


MODELS = {  # The model, the number of points, the centre of the true parameters and the start.
    "Decay, 3": (_decay, 32, [2, 0.8, 0.5], [1, 1, 1]),
    "Peak, 4": (_peak, 100, [3, 2, 0.6, 1], [2, 2, 1, 0.5]),
    "Wave, 5": (_wave, 200, [2, 0.5, 3, 0.4, 1], [1.5, 1, 2.8, 0.5, 0.8]),
}


def _ours(residuals: Callable[..., Any], starts: Any, readings: Any) -> Any:
    fits = qnvar.minimize_batch(residuals, starts, readings, args_axes=0, loss="squares")
    return fits.fun, fits


def _levenberg_marquardt(residuals: Callable[..., Any], starts: Any, readings: Any) -> Any:
    import optimistix

    def solve(x0: Any, own: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        x = optimistix.least_squares(residuals, solver, x0, own, throw=False).value
        return jnp.sum(residuals(x, own) ** 2), x

    return jax.vmap(solve)(starts, readings)


def rate_table(is_quick: bool) -> str:
    """Each fit has its own noisy data. It counts if it ends within 1e-6 of the lower of the two solvers' values."""
    rows, generator = [], np.random.default_rng(0)
    for name, (model, count, centre, start) in list(MODELS.items())[: 1 if is_quick else None]:
        times, truths = np.linspace(0, 4, count), centre * generator.uniform(0.8, 1.2, (NUM_FITS, len(centre)))
        readings = jax.vmap(model, (0, None))(truths, times) + 0.05 * generator.normal(size=(NUM_FITS, count))
        inputs = np.tile(np.array(start, float), (NUM_FITS, 1)), readings

        def residuals(b: Any, own: Any, model: Any = model, times: Any = times) -> Any:
            return model(b, times) - own

        timings = [measure(functools.partial(solve, residuals), *inputs) for solve in (_ours, _levenberg_marquardt)]
        lowest = np.fmin(*(timing.output[0] for timing in timings))
        ours, peer = (np.sum(timing.output[0] <= lowest * (1 + 1e-6)) / timing.seconds for timing in timings)
        compiling = "{:.1f} / {:.1f}".format(*(timing.compile_seconds for timing in timings))
        rows.append([name, count, float(ours / peer), f"{ours:,.0f}", f"{peer:,.0f}", compiling])
    rows.append(["Geometric mean", "", report.geometric_mean(row[2] for row in rows), "", "", ""])
    return report.markdown_table(
        ["Model, n", "Points", "Ratio", "Ours", "Levenberg-Marquardt", "Seconds to compile"], rows
    )


def _large_fit(count: int) -> list[object]:
    _, _, truth, start = MODELS["Wave, 5"]
    times = np.linspace(0, 4, count)
    readings = np.asarray(_wave(np.array(truth), times)) + 0.05 * np.random.default_rng(0).normal(size=count)
    fit = qnvar.curve_fit(lambda t, *b: _wave(b, t), times, readings, start)
    return [f"{count:,}", f"{qnvar.Status(int(fit.status)).name} after {fit.num_evals} evaluations"]


def memory_table(is_quick: bool) -> str:
    """Fit the wave in a process of its own, and read that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row = pool.submit(with_costs, _large_fit, 10**4 if is_quick else 10**6).result()
    return report.markdown_table(["Points", "Outcome", "Seconds", "Peak MiB"], [row])
