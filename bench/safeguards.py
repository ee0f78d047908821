"""What each safeguard of the default method gains: the same runs with it, and with its number set to turn it off."""

import argparse
import dataclasses
import functools
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import qnvar_jax as qnvar
from bench import report, sets
from bench.profiles.runs import Run, record
from bench.profiles.scoring import Comparison
from bench.reliability.families import FAMILIES, TOLERANCE, draw
from bench.sets.nonsmooth import SCALABLE
from bench.sets.problem import Objective

BUDGETS = (25, 100)  # In units of n + 1 evaluations.
SEEDS = 20


class Safeguard(NamedTuple):
    """A field of the method, the value that turns it off, and the set, family or measure on which it shows."""

    field: str
    off: float
    measure: str


SAFEGUARDS = {
    "Survey": Safeguard("max_surveyed", 0, "narrow_valley"),
    "Shortening": Safeguard("policy.calibrator.most_bend", np.inf, "cutest_moved"),
    "Leap": Safeguard("policy.calibrator.leap", np.inf, "growth_two_points"),
    "Wall test": Safeguard("policy.sizer.wall_height", np.inf, "flat_wall"),
    "Search by order": Safeguard("policy.ranker.precision", np.inf, "flat_wall"),
    "Doubt": Safeguard("policy.judge.doubt", 0, "creeping"),
    "Softening": Safeguard("policy.softest", 1, "smooth"),
    "First reach": Safeguard("policy.line_search.first_reach", np.inf, "nist"),
    "Ridge step": Safeguard("policy.line_search.uphill", -np.inf, "rotated"),
    "Far side": Safeguard("policy.line_search.near_error", 0, "crescents"),
    "Cancellation": Safeguard("policy.gauger.most_cancellation", 0, "crescents"),
    "Ripple test": Safeguard("policy.gauger.ripple_slope", np.inf, "wild3"),
    "Wide calibration": Safeguard("policy.calibrator.widest_radius", 0, "relative_noise"),
    "Falling noise": Safeguard("policy.gauger.least_shrink", 1, "relative_noise"),
    "One-sided probes": Safeguard("policy.prober.clear_of_noise", np.inf, "absolute_noise"),
    "Turning": Safeguard("policy.turns_under_noise", False, "absolute_noise"),
    "Damping": Safeguard("policy.line_search.damping", 0, "final values"),
}


def _replace(holder: Any, path: str, value: float) -> Any:
    name, _, rest = path.partition(".")
    return dataclasses.replace(holder, **{name: _replace(getattr(holder, name), rest, value) if rest else value})


def _solve(method: qnvar.Sweep | qnvar.Subspace, fun: Objective, x0: np.ndarray, budget: int) -> qnvar.Result:
    return qnvar.minimize_blackbox(fun, x0, opening=False, method=method, max_evals=budget * (x0.size + 1))


def _problems(name: str) -> list[sets.Problem]:
    """Load the problems without bounds. Those of CUTEst that are held out guide no choice, and are left out."""
    is_cutest = name.startswith("cutest")
    return [each for each in sets.load(name) if each.bounds is None and not (is_cutest and each.held_out)]


def _runs(method: qnvar.Sweep, name: str) -> list[Run]:
    return [record(lambda fun, x0, *_: _solve(method, fun, x0, BUDGETS[-1]), problem) for problem in _problems(name)]


def _family(method: qnvar.Sweep, name: str) -> str:
    """Count the runs that confirm the lowest minimum, and give the median cost."""
    cases = [draw(name, seed) for seed in range(SEEDS)]
    runs = [(case, _solve(method, case.fun, case.x0, 1000)) for case in cases]
    count = sum(run.success and case.global_excess(run.x) <= TOLERANCE["float64"] for case, run in runs)
    return f"{count} of {SEEDS} at {np.median([run.num_evals / (case.x0.size + 1) for case, run in runs]):.0f}"


def _final_values(method: qnvar.Sweep) -> str:
    """Return the mean true gap at the returned point, in units of the noise, on a noisy bowl."""

    def noisy(x: jax.Array, key: jax.Array) -> jax.Array:
        return jax.numpy.sum((x - 2) ** 2) + jax.random.normal(key)

    runs = qnvar.minimize_batch(noisy, np.full((200, 5), 10.0), key=jax.random.key(0), method=method)
    return f"{np.mean(np.sum((runs.x - 2) ** 2, axis=1)):.2g}"


def _crescents(method: qnvar.Sweep) -> str:
    """Count the float32 runs that converge to 1e-5 of the gap, where terms of size 1 cancel at x = 0."""
    crescent = SCALABLE["chained_crescent_1"].function
    starts = (np.resize([-1.5, 2], 10) * np.random.default_rng(0).uniform(0.7, 1.3, (200, 10))).astype(np.float32)
    runs = qnvar.minimize_batch(lambda x: crescent(x, jax.numpy), starts, method=method)
    return f"{np.sum(runs.success & (runs.fun <= 1e-5 * np.array([crescent(x) for x in starts])))} of {len(starts)}"


def _creeping(method: qnvar.Sweep) -> str:
    """Count the wrong successes of `Subspace`, with this policy, in valleys that it can only creep along."""
    cases, subspace = [draw("raw_timestamps", seed) for seed in range(40)], qnvar.Subspace(policy=method.policy)
    runs = [(case, _solve(subspace, case.fun, case.x0, 1000)) for case in cases]
    return f"{sum(run.success and case.excess(run.x) > TOLERANCE['float64'] for case, run in runs)} of 40 wrong"


MEASURES = {"creeping": _creeping, "final values": _final_values, "crescents": _crescents}


@functools.cache
def _take(method: qnvar.Sweep, measure: str) -> Any:
    if measure in MEASURES:
        return MEASURES[measure](method)
    return _family(method, measure) if measure in FAMILIES else _runs(method, measure)


def main(argv: list[str]) -> None:
    """Print one row for each safeguard. A set's cells are the problems solved at each budget."""
    parser = argparse.ArgumentParser(prog="python -m bench safeguards", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first safeguard only")
    parser.add_argument("--only", nargs="+", choices=SAFEGUARDS, default=list(SAFEGUARDS))
    flags = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in tqdm(flags.only[:1] if flags.quick else flags.only):
        field, off, measure = SAFEGUARDS[name]
        is_set = measure in sets.SET_NAMES
        if is_set and not sets.is_available(measure):
            tqdm.write(f"Skipped {name}: the set {measure} is not available.", file=sys.stderr)
            continue
        cells = [_take(method, measure) for method in (qnvar.Sweep(), _replace(qnvar.Sweep(), field, off))]
        if is_set:
            comparison = Comparison(_problems(measure), dict(zip(("with", "without"), cells, strict=True)))
            cells = [", ".join(str(comparison.solved(side, budget)) for budget in BUDGETS) for side in comparison.runs]
        rows.append([name, measure, *cells])
        tqdm.write("; ".join(map(str, rows[-1])), file=sys.stderr)
    print(report.document({"Safeguards": report.markdown_table(["Safeguard", "Measure", "With", "Without"], rows)}))
