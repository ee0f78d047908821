"""Starts solved per second by `multistart`, beside NEWUOA in a Python loop and vmapped BFGS with autodiff."""

import argparse
import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import nlopt
import numpy as np
import optimistix
from tqdm import tqdm

import qnvar_jax as qnvar
from bench import report
from bench.sets.nonsmooth import SCALABLE

SOLVED_BELOW = 1e-6  # Of the starting gap.
TIMES = np.linspace(0, 4, 40)


class Case(NamedTuple):
    """An objective over an array namespace, the centre of its starts and its minimum."""

    fun: Callable[[Any, Any], Any]
    centre: np.ndarray
    minimum: float = 0


def _rosenbrock(x: Any, xp: Any) -> Any:
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _damped_wave(b: Any, xp: Any) -> Any:
    return b[0] * xp.exp(-b[1] * TIMES) * xp.cos(b[2] * TIMES + b[3]) + b[4]


WAVE = _damped_wave([2, 0.5, 3, 0.4, 1], np)
GROWTH = 3 * (1 - np.exp(-0.7 * TIMES))
CASES = {
    "Rosenbrock, 2": Case(_rosenbrock, np.array([-1.2, 1])),
    "Rosenbrock, 10": Case(_rosenbrock, np.full(10, 0.5)),
    "Crescent, 2": Case(SCALABLE["chained_crescent_1"].function, np.array([-1.5, 2])),
    "Chained CB3, 10": Case(SCALABLE["chained_cb3_2"].function, np.full(10, 2.0), 18),
    "Growth fit, 2": Case(lambda b, xp: xp.sum((b[0] * (1 - xp.exp(-b[1] * TIMES)) - GROWTH) ** 2), np.array([2, 1.0])),
    "Wave fit, 5": Case(lambda b, xp: xp.sum((_damped_wave(b, xp) - WAVE) ** 2), np.array([1.5, 1, 2.8, 0.5, 0.8])),
}


def _compiled(solve: Callable[[Any], Any], starts: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the final values, the best of three run times and the time to trace and compile."""
    began = time.perf_counter()
    run = jax.jit(solve).lower(starts).compile()
    compiling, seconds = time.perf_counter() - began, []
    for _ in range(3):
        began = time.perf_counter()
        values = np.asarray(run(starts))
        seconds.append(time.perf_counter() - began)
    return values, min(seconds), compiling


def _multistart(case: Case, starts: np.ndarray) -> tuple[np.ndarray, float, float]:
    return _compiled(lambda starts: qnvar.multistart(lambda x: case.fun(x, jnp), starts).runs.fun, starts)


def _bfgs(case: Case, starts: np.ndarray) -> tuple[np.ndarray, float, float]:
    def solve(x0: Any) -> Any:
        solver = optimistix.BFGS(rtol=1e-8, atol=1e-8)
        found = optimistix.minimise(lambda x, _: case.fun(x, jnp), solver, x0, max_steps=1000, throw=False)
        return case.fun(found.value, jnp)

    return _compiled(jax.vmap(solve), starts)


def _newuoa(case: Case, starts: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Run the first 32 starts only, as a loop's rate does not depend on their number."""
    began, values = time.perf_counter(), []
    for start in starts[:32]:
        solver = nlopt.opt(nlopt.LN_NEWUOA, start.size)
        solver.set_min_objective(lambda x, _: float(case.fun(x, np)))
        solver.set_xtol_rel(1e-8)
        solver.set_maxeval(500 * (start.size + 1))
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(start)
        values.append(solver.last_optimum_value())
    return np.array(values), time.perf_counter() - began, 0


def main(argv: list[str]) -> None:
    """Print each solver's rate, share solved and compile time, and our ratios to the peers."""
    parser = argparse.ArgumentParser(prog="python -m bench throughput", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first problem only")
    names = list(CASES)[: 1 if parser.parse_args(argv).quick else None]
    jax.config.update("jax_enable_x64", True)
    rows, ratios = [], []
    for name in tqdm(names, leave=False):
        case = CASES[name]
        starts = case.centre * np.random.default_rng(0).uniform(0.7, 1.3, (1024, case.centre.size))
        gaps = np.array([case.fun(start, np) for start in starts]) - case.minimum
        rates, cells = [], []
        for solver in (_multistart, _newuoa, _bfgs):
            values, seconds, compiling = solver(case, starts)
            is_solved = values - case.minimum <= SOLVED_BELOW * gaps[: len(values)]
            rates.append(max(is_solved.sum(), 1) / seconds)  # One is credited at least, to keep the ratios finite.
            cells.append(f"{rates[-1]:,.0f} ({is_solved.mean():.0%}" + (f", {compiling:.1f} s)" if compiling else ")"))
        ratios.append([rates[0] / rates[1], rates[0] / rates[2]])
        rows.append([name, *cells, *ratios[-1]])
    rows.append(["Geometric mean", "", "", "", *map(report.geometric_mean, zip(*ratios, strict=True))])
    print("Starts solved per second (share solved, compile time).", report.describe_machine(), jax.default_backend())
    print(report.markdown_table(["Problem, n", "multistart", "NEWUOA", "BFGS", "To NEWUOA", "To BFGS"], rows))
