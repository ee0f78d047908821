"""``python -m bench throughput``, on whatever device JAX finds."""

import argparse
import functools
import time
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from bench import report
from bench.throughput import solvers
from bench.throughput.cases import CASES, Case
from bench.timing import Timing, measure

OURS = "multistart"
SMALL = 10  # Variables.
# Each solver and the starts that it gets on small and on larger problems. The slow ones get fewer, to save time.
SOLVERS = {
    OURS: (solvers.multistart, 1024, 128),
    "BFGS": (solvers.bfgs, 1024, 128),
    "L-BFGS": (solvers.lbfgs, 1024, 128),
    "Nelder-Mead": (solvers.nelder_mead, 128, 0),
    "CMA-ES": (solvers.cma_es, 128, 8),
    "NEWUOA": (solvers.newuoa, 32, 4),
}
DERIVATIVE_FREE = ("Nelder-Mead", "CMA-ES", "NEWUOA")


class Score(NamedTuple):
    """Starts solved per second, and their share. One start at least is credited, to keep ratios finite."""

    rate: float
    share: float
    timing: Timing


def score(name: str, case: Case, dtype: str) -> Score | None:
    """Run a solver, unless the problem is too large for it."""
    solve, on_small, on_large = SOLVERS[name]
    starts = case.starts(on_small if case.centre.size <= SMALL else on_large, dtype)
    if len(starts) == 0:
        return None
    if solve is solvers.newuoa:
        began = time.perf_counter()
        timing = Timing((solve(case, starts),), time.perf_counter() - began, 0, 0)
    else:
        timing = measure(functools.partial(solve, case), starts)
    is_solved = np.asarray(timing.output[0]) <= case.target(np.array([case.fun(start, np) for start in starts]))
    return Score(max(is_solved.sum(), 1) / timing.seconds, is_solved.mean(), timing)


def floor_share(case: Case, dtype: str, ours: Timing) -> float:
    """Return the share of our time that as many bare evaluations would take, in one ``vmap``."""
    points = case.starts(4096, dtype)
    each = measure(jax.vmap(case.loss), points).seconds / len(points)
    return each * int(np.sum(ours.output[1].runs.num_evals)) / ours.seconds


def sections(names: list[str], dtype: str) -> dict[str, str]:
    """Return the tables of rates and of costs for one dtype."""
    rates, costs, ratios = [], [], []
    for name in tqdm(names, desc=dtype, leave=False):
        case = CASES[name]
        scores = {solver: score(solver, case, dtype) for solver in SOLVERS}
        ours, bfgs = scores[OURS], scores["BFGS"]
        lead = ours.rate / max(scores[peer].rate for peer in DERIVATIVE_FREE if scores[peer])
        cells = [
            f"{each.rate:,.{int(each.rate < 10)}f} ({each.share:.0%})" if each else "-" for each in scores.values()
        ]
        rates.append([name, *cells, ours.rate / bfgs.rate, lead])
        timings = [each and each.timing for solver, each in scores.items() if solver != "NEWUOA"]
        cells = [f"{each.compile_seconds:.1f}, {each.peak_bytes / 2**20:.1f}" if each else "-" for each in timings]
        compile_ratio = ours.timing.compile_seconds / bfgs.timing.compile_seconds
        costs.append([name, *cells, compile_ratio, f"{floor_share(case, dtype, ours.timing):.0%}"])
        if case.centre.size <= SMALL:
            ratios.append((ours.rate / bfgs.rate, compile_ratio))
    rate_ratio, compile_ratio = map(report.geometric_mean, zip(*ratios, strict=True))
    rates.append([f"Geometric mean, n up to {SMALL}", *[""] * len(SOLVERS), rate_ratio, ""])
    costs.append([f"Geometric mean, n up to {SMALL}", *[""] * (len(SOLVERS) - 1), compile_ratio, ""])
    return {
        f"{dtype}: starts solved per second (share solved)": report.markdown_table(
            ["Problem, n", *SOLVERS, "To BFGS", "To the best without gradients"], rates
        ),
        f"{dtype}: seconds to compile, peak MiB": report.markdown_table(
            ["Problem, n", *list(SOLVERS)[:-1], "Compiling, to BFGS", "Bare evaluations"], costs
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
        score(OURS, next(iter(CASES.values())), dtype)  # The first call in a process also imports and warms up.
        found = sections(list(CASES)[: 1 if flags.quick else None], dtype)
        print(f"Device: {jax.devices()[0].device_kind}.", report.document(found), flush=True)
