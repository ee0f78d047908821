"""How long a user waits for one answer in a new process, beside the first call of optimistix's BFGS."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qnvar_jax as qnvar
from bench import report

TIMES = np.linspace(0, 4, 200)


def _rosenbrock(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _wave(t: Any, height: Any, decay: Any, frequency: Any, phase: Any, floor: Any, xp: Any = jnp) -> Any:
    return height * xp.exp(-decay * t) * xp.cos(frequency * t + phase) + floor


def _fit(x0: np.ndarray, **options: Any) -> Any:
    readings = _wave(TIMES, 2, 0.5, 3, 0.4, 1, np) + 0.05 * np.random.default_rng(0).normal(size=TIMES.size)
    return qnvar.curve_fit(_wave, TIMES, readings, [1.5, 1, 2.8, 0.5, 0.8], **options)


def _bfgs(x0: np.ndarray) -> Any:
    import optimistix

    return optimistix.minimise(_for_optimistix, optimistix.BFGS(rtol=1e-8, atol=1e-8), x0, max_steps=10_000)


def _for_optimistix(x: Any, _: None) -> Any:
    return _rosenbrock(x)


CALLS: dict[str, Callable[..., Any]] = {
    "BFGS": _bfgs,
    "minimize": lambda x0, **options: qnvar.minimize(_rosenbrock, x0, **options),
    "curve_fit": _fit,
    "minimize, in a ball": lambda x0, **options: qnvar.minimize(
        _rosenbrock, x0, constraints=qnvar.Constraint(lambda x: x @ x, upper=0.4 * x0.size), **options
    ),
    "minimize_blackbox": lambda x0: qnvar.minimize_blackbox(_rosenbrock, x0, (np,)),
}
_ON_THE_HOST_ONLY = ("BFGS", "minimize_blackbox")


def _two_calls(name: str, size: int, options: dict[str, Any]) -> list[float]:
    import optimistix  # noqa: F401 - imports are not timed.

    jax.config.update("jax_enable_x64", True)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready(CALLS[name](np.full(size, -1.0), **options))
        seconds.append(time.perf_counter() - began)
    return seconds


def _in_new_processes(repeats: int, *call: Any) -> list[float]:
    """Return the median time of the first call, and of the second."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = [pool.submit(_two_calls, *call).result() for _ in range(repeats)]
    return list(map(statistics.median, zip(*runs, strict=True)))


def table(is_quick: bool) -> str:
    """A quick run leaves out n = 50 and the compiled solver, and makes no repeats."""
    rows, peer = [], {}
    cases = [(name, 5) for name in CALLS] + [(name, 50) for name in ("BFGS", "minimize") if not is_quick]
    for name, size in cases:
        first, second = _in_new_processes(1 if is_quick else 3, name, size, {})
        has_compiled = not is_quick and name not in _ON_THE_HOST_ONLY
        compiled = _in_new_processes(1, name, size, {"compiled": True}) if has_compiled else ["", ""]
        rows.append([name, size, first, first / peer.setdefault(size, first), second, *compiled])
    header = ["Call", "n", "First call", "Times BFGS's", "Second call", "First, compiled=True", "Second, compiled=True"]
    return report.markdown_table(header, rows)


def main(argv: list[str]) -> None:
    """Print the table."""
    report.print_tables("startup", __doc__, {"calls": ("Seconds for a call", table)}, ("jax", "optimistix"), argv)
