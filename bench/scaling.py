"""Time and memory as the number of starts, the budget and the number of variables grow."""

import argparse
import functools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from bench import report
from bench.timing import measure

CUT = 1e-8  # Of the starting gap.


@functools.cache
def _centre(size: int) -> np.ndarray:
    return np.cos(np.arange(size))


def coupled(x: Any, xp: Any = jnp) -> Any:
    """A well-conditioned, coupled function that is not quadratic, with minimum 0."""
    y = x - _centre(x.size)
    return xp.sum(xp.sqrt(1 + y**2) - 1 + y**2 / 4) + xp.sum((y[1:] - y[:-1] + y[:-1] ** 2 / 10) ** 2)


def _starts(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 3, (count, size))


def batch_table(shapes: list[tuple[int, int, int]]) -> str:
    """Compile and run `multistart` for each number of starts, number of variables and budget."""
    rows, timings = [], []
    for count, size, budget in [shapes[0], *shapes]:  # The first call in a process also imports and warms up.
        timings.append(
            measure(lambda x, most=budget: qnvar.multistart(coupled, x, max_evals=most), _starts(count, size))
        )
        rows.append([count, size, budget, timings[-1].compile_seconds, f"{count / timings[-1].seconds:,.0f}"])
    return report.markdown_table(["Starts", "n", "max_evals", "Seconds to compile", "Starts per second"], rows[1:])


def iteration_table(sizes: list[int]) -> str:
    """Time the dense method on an objective that is itself one pass over the probes, and fit the power of n."""
    costs = []
    for size in sizes:
        weights, x0 = np.geomspace(1, 1e6, size), _starts(1, size)[0]

        def solve(x0: Any, max_steps: Any, weights: Any = weights) -> Any:
            return qnvar.minimize(lambda x: jnp.sum(weights * x**2) ** 2, x0, max_steps=max_steps).num_steps

        timing = measure(solve, x0, 100)
        costs.append(1e6 * timing.seconds / int(timing.output))
    powers = ["", *map(float, np.diff(np.log(costs)) / np.diff(np.log(sizes)))]
    rows = zip(sizes, map(round, costs), powers, strict=True)
    return report.markdown_table(["n", "Microseconds an iteration", "Power of n"], rows)


def _many_starts(count: int) -> list[object]:
    runs = qnvar.multistart(coupled, _starts(count, 5)).runs
    return [f"multistart, {count:,} starts, n = 5", f"{float(np.mean(runs.success)):.1%} converged"]


def _subspace(size: int) -> list[object]:
    x0 = _starts(1, size)[0]
    result = qnvar.minimize(coupled, x0, method=qnvar.Subspace(), max_evals=100 * size, history=100, compiled=True)
    is_cut = np.asarray(result.history.fun) <= CUT * coupled(x0, np)
    reached = f"{int(result.history.num_evals[np.argmax(is_cut)]) / size:.0f} n" if is_cut.any() else "never"
    ending = f"{result.status_name} after {int(result.num_evals) / size:.0f} n"
    return [f"Subspace, n = {size:,}", f"{CUT:g} after {reached} evaluations; {ending}"]


def _lbfgsb(size: int) -> list[object]:
    x0 = _starts(1, size)[0]
    target = CUT * coupled(x0, np)

    def stop_at_target(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    options = {"maxfun": 100 * size, "ftol": 0, "gtol": 0}
    found = optimize.minimize(coupled, x0, (np,), method="L-BFGS-B", callback=stop_at_target, options=options)
    reached = f"{found.nfev / size:.0f} n" if found.fun <= target else "never"
    return [f"SciPy L-BFGS-B, n = {size:,}", f"{CUT:g} after {reached} evaluations, and stopped there"]


def with_costs(job: Callable[[int], list[object]], argument: int) -> list[object]:
    """Add the seconds and the peak MiB of this process to the row that a job returns."""
    jax.config.update("jax_enable_x64", True)
    began, row = time.perf_counter(), job(argument)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return [*row, round(time.perf_counter() - began), round(peak)]


def memory_table(count: int, size: int) -> str:
    """Run each large job in a process of its own, and read that process's peak memory."""
    jobs = [(_many_starts, count), (_subspace, size), (_lbfgsb, size)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(with_costs, *zip(*jobs, strict=True)))
    return report.markdown_table(["Job", "Outcome", "Seconds", "Peak MiB"], rows)


def main(argv: list[str]) -> None:
    """Print the three tables."""
    parser = argparse.ArgumentParser(prog="python -m bench scaling", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    is_quick = parser.parse_args(argv).quick
    jax.config.update("jax_enable_x64", True)
    shapes = [(1024, 5, 10**3), (10240, 5, 10**3), (1024, 5, 10**7), (1024, 20, 10**3), (1024, 100, 10**3)]
    sections = {
        "Large jobs": memory_table(*((10**4, 300) if is_quick else (10**6, 10**4))),
        "Batches": batch_table(shapes[: 2 if is_quick else None]),
        "The dense method's own cost": iteration_table([30, 60] if is_quick else [30, 100, 300]),
    }
    print(report.document(sections))
