"""What each safeguard of the default method gains: the same runs with it, and with its constant set to turn it off."""

import argparse
import functools
import sys
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

import qnvar_jax as qnvar
from bench import reliability, report, sets
from bench.profiles import ours
from bench.profiles.runs import Run, record
from bench.profiles.scoring import Comparison
from bench.sets.nist import matching_digits
from bench.sets.nonsmooth import SCALABLE
from bench.sets.problem import Objective
from qnvar_jax._methods import sweep
from qnvar_jax._methods.descent import calibration, line_search, noise, probing, stopping

BUDGETS = (25, 100)  # In units of n + 1 evaluations.


class Safeguard(NamedTuple):
    """A constant, the value that turns it off, and the set or the measure on which it shows."""

    module: ModuleType
    constant: str
    off: float
    measure: str


SAFEGUARDS = {
    "Softening": Safeguard(sweep, "SOFTEST", 1, "smooth"),
    "First reach": Safeguard(line_search, "FIRST_REACH", np.inf, "nist"),
    "Resizing": Safeguard(stopping, "OVERSHOOT", np.inf, "fits"),
    "Ridge step": Safeguard(line_search, "UPHILL", -np.inf, "rotated"),
    "Ripple test": Safeguard(noise, "RIPPLE_SLOPE", np.inf, "wild3"),
    "Wide calibration": Safeguard(calibration, "WIDEST_RADIUS", 0, "relative_noise"),
    "Falling noise": Safeguard(noise, "LEAST_SHRINK", 1, "relative_noise"),
    "One-sided probes": Safeguard(probing, "CLEAR_OF_NOISE", np.inf, "absolute_noise"),
    "Turning": Safeguard(sweep, "TURNS_UNDER_NOISE", False, "absolute_noise"),
    "Damping": Safeguard(line_search, "DAMPING", 0, "final values"),
    "Doubt": Safeguard(stopping, "MAX_DOUBT", 0, "claims"),
    "Far side": Safeguard(line_search, "NEAR_ERROR", 0, "claims"),
    "Cancellation": Safeguard(noise, "MOST_CANCELLATION", 0, "crescents"),
}


def _solve_padded(size: int, fun: Objective, x0: np.ndarray, budget: int | None) -> np.ndarray:
    """Pad an unbounded problem with fixed variables, so that a whole set compiles once."""
    reach = np.where(np.arange(size) < x0.size, np.inf, 0)
    return ours.solve(lambda x: fun(x[: x0.size]), np.pad(x0, (0, size - x0.size)), (-reach, reach), budget)[: x0.size]


def _solver_for(problems: list[sets.Problem]) -> Callable[..., np.ndarray]:
    return functools.partial(_solve_padded, max(problem.x0.size for problem in problems))


def _runs(name: str) -> list[Run]:
    problems = sets.load(name)
    solve = _solver_for(problems)

    def solve_briefly(fun: Objective, x0: np.ndarray, *_: object) -> np.ndarray:
        return solve(fun, x0, BUDGETS[-1] * (x0.size + 1))

    return [record(solve_briefly, problem) for problem in problems]


def _fits() -> str:
    problems = sets.load("nist")
    found = [_solver_for(problems)(problem.value, problem.x0, None) for problem in problems]
    return f"{sum(matching_digits(x, each.certified) >= 4 for x, each in zip(found, problems, strict=True))} of 54"


def _final_values() -> str:
    """Return the mean true gap at the returned point, in units of the noise, on a noisy bowl."""

    def noisy(x: jax.Array, key: jax.Array) -> jax.Array:
        return jax.numpy.sum((x - 2) ** 2) + jax.random.normal(key)

    runs = qnvar.minimize_batch(noisy, np.full((200, 5), 10.0), key=jax.random.key(0))
    return f"{np.mean(np.sum((runs.x - 2) ** 2, axis=1)):.2g}"


def _claims() -> str:
    _, is_wrong, is_claimed, is_reached = reliability.claims(reliability.SOLVERS["Sweep"], [20], 100, ("float32",)).T
    return f"{np.sum(is_reached & is_claimed)} right, {np.sum(is_wrong & is_claimed)} wrong"


def _crescents() -> str:
    """Count the float32 runs that converge to 1e-5 of the gap, where terms of size 1 cancel at x = 0."""
    crescent = SCALABLE["chained_crescent_1"].function
    starts = (np.resize([-1.5, 2], 10) * np.random.default_rng(0).uniform(0.7, 1.3, (200, 10))).astype(np.float32)
    runs = qnvar.minimize_batch(lambda x: crescent(x, jax.numpy), starts)
    return f"{np.sum(runs.success & (runs.fun <= 1e-5 * np.array([crescent(x) for x in starts])))} of {len(starts)}"


MEASURES = {"fits": _fits, "final values": _final_values, "claims": _claims, "crescents": _crescents}


def _take(measure: str) -> object:
    jax.clear_caches()
    return MEASURES[measure]() if measure in MEASURES else _runs(measure)


def main(argv: list[str]) -> None:
    """Print one row for each safeguard. A set's cells are the problems solved at each budget."""
    parser = argparse.ArgumentParser(prog="python -m bench safeguards", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first safeguard only")
    chosen = list(SAFEGUARDS.items())[: 1 if parser.parse_args(argv).quick else None]
    if not sets.is_available("smooth"):
        print(f"Skipped: the problems' data are not in {sets.DATA}.")
        return
    jax.config.update("jax_enable_x64", True)
    rows, baseline = [], functools.cache(_take)
    for name, (module, constant, off, measure) in tqdm(chosen):
        cells = [baseline(measure)]
        with mock.patch.object(module, constant, off):
            cells.append(_take(measure))
        if measure not in MEASURES:
            comparison = Comparison(sets.load(measure), dict(zip(("with", "without"), cells, strict=True)))
            cells = [", ".join(str(comparison.solved(side, budget)) for budget in BUDGETS) for side in comparison.runs]
        rows.append([name, measure, *cells])
        tqdm.write("; ".join(map(str, rows[-1])), file=sys.stderr)
    print(report.document({"Safeguards": report.markdown_table(["Safeguard", "Measure", "With", "Without"], rows)}))
