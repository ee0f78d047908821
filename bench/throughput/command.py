"""``python -m bench throughput``, on whatever device JAX finds."""

import argparse
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from bench import report
from bench.throughput import solvers
from bench.throughput.cases import CASES, Case
from bench.timing import Timing, measure, measure_plain_call

OURS, JITTED = "multistart", "In jit"
TINY, SMALL = 5, 10  # Variables.
# Each solver and the starts that it gets on tiny, small and larger problems. The slow ones get fewer, to save time.
SOLVERS = {
    OURS: (solvers.multistart, 1024, 1024, 128),
    JITTED: (solvers.multistart, 1024, 1024, 128),
    "BFGS": (solvers.bfgs, 1024, 1024, 128),
    "L-BFGS": (solvers.lbfgs, 1024, 1024, 128),
    "Nelder-Mead": (solvers.nelder_mead, 1024, 128, 0),
    "CMA-ES": (solvers.cma_es, 1024, 128, 8),
    "NEWUOA": (solvers.newuoa, 32, 32, 4),
}
DERIVATIVE_FREE = ("Nelder-Mead", "CMA-ES", "NEWUOA")


class Score(NamedTuple):
    """Starts solved per second, and their share. One start at least is credited, to keep ratios finite."""

    rate: float
    share: float
    timing: Timing


def score(name: str, case: Case, dtype: str) -> Score | None:
    """Run a solver, unless the problem is too large for it."""
    solve, *counts = SOLVERS[name]
    starts = case.starts(counts[(case.centre.size > TINY) + (case.centre.size > SMALL)], dtype)
    if len(starts) == 0:
        return None
    if solve is solvers.newuoa:
        began = time.perf_counter()
        timing = Timing((solve(case, starts),), time.perf_counter() - began, 0)
    else:
        timing = (measure_plain_call if name == OURS else measure)(functools.partial(solve, case), starts)
    is_solved = np.asarray(timing.output[0]) <= case.target(np.array([case.fun(start, np) for start in starts]))
    return Score(max(is_solved.sum(), 1) / timing.seconds, is_solved.mean(), timing)


def floor_share(case: Case, dtype: str, ours: Timing) -> float:
    """Return the share of our time that as many bare evaluations would take, in one ``vmap``."""
    points = case.starts(4096, dtype)
    each = measure(jax.vmap(case.loss), points).seconds / len(points)
    return each * int(np.sum(ours.output[1].runs.num_evals)) / ours.seconds


def _rate_cell(each: Score | None) -> str:
    return "-" if each is None else f"{each.rate:,.{int(each.rate < 10)}f} ({each.share:.0%})"


def _cost_cell(each: Score | None) -> str:
    if each is None:
        return "-"
    _, _, seconds, peak_bytes = each.timing
    return f"{seconds:.1f}" + ("" if peak_bytes is None else f", {peak_bytes / 2**20:.1f}")


def _ratios(scores: dict[str, Any]) -> list[float]:
    """Return our rate to BFGS's, our rate to the best without gradients, and our compiling to BFGS's, each twice."""
    ours, bfgs = (scores[OURS], scores[JITTED]), scores["BFGS"]
    best = max(scores[peer].rate for peer in DERIVATIVE_FREE if scores[peer])
    return [
        *(each.rate / peer for peer in (bfgs.rate, best) for each in ours),
        *(each.timing.compile_seconds / bfgs.timing.compile_seconds for each in ours),
    ]


def sections(names: list[str], dtype: str) -> dict[str, str]:
    """Return the tables of ratios, of rates and of costs for one dtype."""
    ratios, rates, costs = {}, [], []
    for name in tqdm(names, desc=dtype, leave=False):
        scores = {solver: score(solver, CASES[name], dtype) for solver in SOLVERS}
        ratios[name] = _ratios(scores)
        rates.append([name, *map(_rate_cell, scores.values())])
        floor = floor_share(CASES[name], dtype, scores[JITTED].timing)
        costs.append([name, *(_cost_cell(scores[solver]) for solver in list(SOLVERS)[:-1]), f"{floor:.0%}"])
    small = [row for name, row in ratios.items() if CASES[name].centre.size <= SMALL]
    ratios[f"Geometric mean, n up to {SMALL}"] = list(map(report.geometric_mean, zip(*small, strict=True)))
    header = [
        "Problem, n",
        "Rate to BFGS",
        JITTED,
        "To the best without gradients",
        JITTED,
        "Compiling to BFGS",
        JITTED,
    ]
    return {
        f"{dtype}: ratios": report.markdown_table(header, [[name, *row] for name, row in ratios.items()]),
        f"{dtype}: starts solved per second (share solved)": report.markdown_table(["Problem, n", *SOLVERS], rates),
        f"{dtype}: seconds to compile, peak MiB": report.markdown_table(
            ["Problem, n", *list(SOLVERS)[:-1], "Bare evaluations"], costs
        ),
    }


def main(argv: list[str]) -> None:
    """Print the tables for both dtypes."""
    parser = argparse.ArgumentParser(prog="python -m bench throughput", description="Time batches against peers.")
    parser.add_argument("--quick", action="store_true", help="the first problem only")
    parser.add_argument("--dtypes", nargs="+", choices=("float64", "float32"), default=("float64", "float32"))
    flags = parser.parse_args(argv)
    for dtype in flags.dtypes:
        jax.config.update("jax_enable_x64", dtype == "float64")
        for name in (OURS, "BFGS"):  # A first call in a process also imports and warms up.
            score(name, next(iter(CASES.values())), dtype)
        found = sections(list(CASES)[: 1 if flags.quick else None], dtype)
        print(f"Device: {jax.devices()[0].device_kind}.", report.document(found), flush=True)
