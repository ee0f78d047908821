"""``python -m bench throughput``, on whatever device JAX finds."""

import argparse
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from bench import report
from bench.equations import equations_table
from bench.fits.speed import rate_table
from bench.throughput import solvers
from bench.throughput.cases import CASES, Case
from bench.throughput.counts import counts_table
from bench.throughput.everyday import everyday_cases
from bench.throughput.first_call import first_call_table
from bench.timing import Timing, measure, measure_plain_call

OURS, JITTED, UNCONFIRMED = "multistart", "In jit", "Unconfirmed"
TINY, SMALL = 5, 10  # Variables.
# Each solver and the starts that it gets on tiny, small and larger problems. The slow ones get fewer, to save time.
SOLVERS = {
    OURS: (solvers.multistart, 1024, 1024, 128),
    JITTED: (solvers.multistart, 1024, 1024, 128),
    UNCONFIRMED: (functools.partial(solvers.multistart, confirm=False), 1024, 1024, 128),
    "BFGS": (solvers.bfgs, 1024, 1024, 128),
    "L-BFGS": (solvers.lbfgs, 1024, 1024, 128),
    "Nelder-Mead": (solvers.nelder_mead, 1024, 128, 0),
    "CMA-ES": (solvers.cma_es, 1024, 128, 8),
    "NEWUOA": (solvers.newuoa, 32, 32, 4),
}
PARTS = ("standard", "everyday", "fits", "equations", "counts", "first-call")
COUNTED = ("Rosenbrock, 2", "Wave fit, 5", "Chained CB3, 10")
DERIVATIVE_FREE = ("Nelder-Mead", "CMA-ES", "NEWUOA")


class Score(NamedTuple):
    """Starts solved per second, and their share. One start at least is credited, to keep ratios finite."""

    rate: float
    share: float
    timing: Timing


def score(name: str, case: Case, dtype: str, times: float = 1) -> Score | None:
    """Run a solver, on so many ``times`` its starts, unless the problem is too large for it."""
    solve, *counts = SOLVERS[name]
    starts = case.starts(round(times * counts[(case.centre.size > TINY) + (case.centre.size > SMALL)]), dtype)
    if len(starts) == 0:
        return None
    if solve is solvers.newuoa:
        began = time.perf_counter()
        timing = Timing((solve(case, starts),), time.perf_counter() - began, 0)
    else:
        timing = (measure_plain_call if name == OURS else measure)(functools.partial(solve, case), starts)
    is_solved = np.asarray(timing.output[0]) <= case.target(np.asarray(jax.jit(jax.vmap(case.loss))(starts), float))
    return Score(max(is_solved.sum(), 1) / timing.seconds, is_solved.mean(), timing)


def over_bare(case: Case, dtype: str, ours: Timing) -> float:
    """Return our time over that of as many bare evaluations, in one ``vmap``."""
    points = case.starts(1024, dtype)
    each = measure(jax.vmap(case.loss), points).seconds / len(points)
    return ours.seconds / (each * int(np.sum(ours.output[1].runs.num_evals)))


def _rate_cell(each: Score | None) -> str:
    return "-" if each is None else f"{each.rate:,.{int(each.rate < 10)}f} ({each.share:.0%})"


def _cost_cell(each: Score | None) -> str:
    if each is None:
        return "-"
    _, _, seconds, peak_bytes = each.timing
    return f"{seconds:.1f}" + ("" if peak_bytes is None else f", {peak_bytes / 2**20:.1f}")


def _ratios(scores: dict[str, Any]) -> list[float]:
    """Return our rate to BFGS's, our rate to the best without gradients, and our compiling to BFGS's, each thrice."""
    ours, bfgs = (scores[OURS], scores[JITTED], scores[UNCONFIRMED]), scores["BFGS"]
    best = max(scores[peer].rate for peer in DERIVATIVE_FREE if scores[peer])
    return [
        *(each.rate / peer for peer in (bfgs.rate, best) for each in ours),
        *(each.timing.compile_seconds / bfgs.timing.compile_seconds for each in ours),
    ]


def sections(names: list[str], dtype: str, times: float) -> dict[str, str]:
    """Return the tables of ratios, of rates and of costs for one dtype."""
    ratios, rates, costs = {}, [], []
    for name in tqdm(names, desc=dtype, leave=False):
        scores = {solver: score(solver, CASES[name], dtype, times) for solver in SOLVERS}
        ratios[name] = _ratios(scores)
        rates.append([name, *map(_rate_cell, scores.values())])
        bare = over_bare(CASES[name], dtype, scores[JITTED].timing)
        costs.append([name, *(_cost_cell(scores[solver]) for solver in list(SOLVERS)[:-1]), bare])
    small = [row for name, row in ratios.items() if CASES[name].centre.size <= SMALL]
    ratios[f"Geometric mean, n up to {SMALL}"] = list(map(report.geometric_mean, zip(*small, strict=True)))
    titles = "Rate to BFGS", "To the best without gradients", "Compiling to BFGS"
    header = ["Problem, n", *(column for title in titles for column in (title, JITTED, UNCONFIRMED))]
    return {
        f"{dtype}: ratios": report.markdown_table(header, [[name, *row] for name, row in ratios.items()]),
        f"{dtype}: starts solved per second (share solved)": report.markdown_table(["Problem, n", *SOLVERS], rates),
        f"{dtype}: seconds to compile, peak MiB": report.markdown_table(
            ["Problem, n", *list(SOLVERS)[:-1], "Time over bare evaluations"], costs
        ),
    }


def everyday_table(cases: dict[str, Case], dtype: str, times: float) -> str:
    """Compare with BFGS alone, on a quarter as many starts."""
    rows = []
    for name, case in tqdm(cases.items(), desc=dtype, leave=False):
        *ours, bfgs = (score(solver, case, dtype, times / 4) for solver in (JITTED, UNCONFIRMED, "BFGS"))
        rates = [each.rate / bfgs.rate for each in ours]
        compiling = [each.timing.compile_seconds / bfgs.timing.compile_seconds for each in ours]
        bare = [over_bare(case, dtype, each.timing) for each in ours]
        rows.append([name, *map(float, (*rates, *compiling, *bare)), _rate_cell(ours[0]), _rate_cell(bfgs)])
    rows.append(["Geometric mean", *map(report.geometric_mean, zip(*(row[1:7] for row in rows), strict=True)), "", ""])
    titles = "Rate to BFGS", "Compiling to BFGS", "Time over bare evaluations"
    header = ["Problem, n", *(column for title in titles for column in (title, UNCONFIRMED)), "Our rate", "BFGS's"]
    return report.markdown_table(header, rows)


def main(argv: list[str]) -> None:
    """Print the tables for both dtypes."""
    parser = argparse.ArgumentParser(prog="python -m bench throughput", description="Time batches against peers.")
    parser.add_argument("--quick", action="store_true", help="the first problem of each part only")
    parser.add_argument("--dtypes", nargs="+", choices=("float64", "float32"), default=("float64", "float32"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--times", type=float, default=1, help="so many times the starts, to fill an accelerator")
    flags = parser.parse_args(argv)
    last = 1 if flags.quick else None
    for dtype in flags.dtypes:
        jax.config.update("jax_enable_x64", dtype == "float64")
        score("BFGS", next(iter(CASES.values())), dtype)  # A first call in a process also imports and warms up.
        found = sections(list(CASES)[:last], dtype, flags.times) if "standard" in flags.parts else {}
        if "everyday" in flags.parts:
            cases = dict(list(everyday_cases().items())[:last])
            found[f"{dtype}: everyday objectives"] = everyday_table(cases, dtype, flags.times)
        if "fits" in flags.parts and dtype == "float64":
            found[f"{dtype}: fits a second"] = rate_table(flags.quick)
        if "equations" in flags.parts and dtype == flags.dtypes[0]:
            found["Equations"] = equations_table()
        if "counts" in flags.parts and dtype == flags.dtypes[0]:
            found[f"{dtype}: ours / unconfirmed / BFGS's"] = counts_table(
                {name: CASES[name] for name in COUNTED[:last]}, dtype
            )
        print(f"Device: {jax.devices()[0].device_kind}.", report.document(found), flush=True)
    if "first-call" in flags.parts and jax.default_backend() == "cpu":  # An accelerator serves one process at a time.
        print(first_call_table())
