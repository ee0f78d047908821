"""The cost of the host loop against COBYQA's, and the gain from parallel workers."""

import argparse
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from bench.report import describe_machine, markdown_table

PARALLEL_SIZE = 16
SLEEP_SECONDS = 0.02


def seconds_per_evaluation(solve: Callable[..., Any], size: int, sleep: float = 0) -> tuple[float, float]:
    """Run on Rosenbrock's function, and return the time for each evaluation: in all, and outside the objective."""
    durations = []

    def fun(x: np.ndarray) -> float:
        start = time.perf_counter()
        if sleep:
            time.sleep(sleep)
        value = optimize.rosen(x)
        durations.append(time.perf_counter() - start)
        return value

    start = time.perf_counter()
    solve(fun, np.resize([-1.2, 1.0], size))
    elapsed = time.perf_counter() - start
    return elapsed / len(durations), (elapsed - sum(durations)) / len(durations)


def overhead_row(size: int, budget: int, repeats: int) -> list[object]:
    """Compare the solvers' own milliseconds for each evaluation."""
    ours = functools.partial(qnvar.minimize_blackbox, max_evals=budget)
    cobyqa = functools.partial(optimize.minimize, method="COBYQA", options={"maxfev": budget})
    costs = [
        1000 * statistics.median(seconds_per_evaluation(solve, size)[1] for _ in range(repeats))
        for solve in (ours, cobyqa)
    ]
    return [size, budget, *costs, costs[0] / costs[1]]


def worker_rows(budget: int) -> list[list[object]]:
    """Time the same run on a sleeping objective, in turn and with four threads."""
    solve = functools.partial(qnvar.minimize_blackbox, max_evals=budget)
    serial, parallel = (
        seconds_per_evaluation(functools.partial(solve, workers=workers), PARALLEL_SIZE, SLEEP_SECONDS)[0]
        for workers in (None, 4)
    )
    return [["none", 1000 * serial, 1.0], [4, 1000 * parallel, serial / parallel]]


def main(argv: list[str]) -> int:
    """Print both tables."""
    parser = argparse.ArgumentParser(prog="python -m bench blackbox", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use small budgets and no repeats")
    budget, repeats = (200, 1) if parser.parse_args(argv).quick else (1000, 3)
    print(describe_machine(), end="\n\n")
    header = ["n", "evaluations", "qnvar_jax, ms each", "COBYQA, ms each", "ratio"]
    print(markdown_table(header, [overhead_row(size, budget, repeats) for size in (10, 50)]))
    print(f"\nAn objective that sleeps {1000 * SLEEP_SECONDS:g} ms, n = {PARALLEL_SIZE}, {budget} evaluations:\n")
    print(markdown_table(["workers", "ms per evaluation", "speed-up"], worker_rows(budget)))
    return 0
