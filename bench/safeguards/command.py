"""``python -m bench safeguards``: the same runs with one safeguard off, or with one number halved or doubled."""

import argparse
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import qnvar_jax as qnvar
from bench import report, sets
from bench.profiles.scoring import Comparison
from bench.safeguards import measures, numbers
from qnvar_jax._methods.surface import method as surface


class Safeguard(NamedTuple):
    """A field of the method, the value that turns it off, and the set, family or measure on which it shows."""

    field: str
    off: float
    measure: str


SAFEGUARDS = {
    "Finite-difference Hessian": Safeguard("max_surveyed", 0, "narrow_valley"),
    "Shortening": Safeguard("policy.calibrator.most_second_difference", np.inf, "cutest_moved"),
    "Leap": Safeguard("policy.calibrator.leap", np.inf, "growth_two_points"),
    "Leap in a fit": Safeguard("policy.fitter.steep", 0, "growth as residuals"),
    "Snap to zero": Safeguard("policy.patience.snaps", False, "zeros"),
    "Creep": Safeguard("policy.patience.creep", 0, "one crescent"),
    "Wall test": Safeguard("policy.sizer.wall_height", np.inf, "flat_wall"),
    "(1 + 1)-CMA-ES": Safeguard("policy.cma_rules.precision", np.inf, "flat_wall"),
    "Doubt": Safeguard("policy.judge.doubt", 0, "creeping"),
    "Self-scaling": Safeguard("policy.least_curvature", 1, "smooth"),
    "First reach": Safeguard("policy.line_search.first_reach", np.inf, "nist"),
    "Ridge step": Safeguard("policy.line_search.uphill", -np.inf, "rotated"),
    "Far side": Safeguard("policy.line_search.near_error", 0, "crescents"),
    "Cancellation": Safeguard("policy.noise_estimator.most_cancellation", 0, "crescents"),
    "Ripple test": Safeguard("policy.noise_estimator.ripple_slope", np.inf, "wild3"),
    "Wide calibration": Safeguard("policy.calibrator.widest_radius", 0, "relative_noise"),
    "Falling noise": Safeguard("policy.noise_estimator.least_shrink", 1, "relative_noise"),
    "One-sided probes": Safeguard("policy.prober.clear_of_noise", np.inf, "absolute_noise"),
    "Turning": Safeguard("policy.turns_under_noise", False, "absolute_noise"),
    "Damping": Safeguard("policy.line_search.damping", 0, "final values"),
}


def _solved(name: str, sides: list[Any], budgets: tuple[int, ...]) -> list[str]:
    comparison = Comparison(measures.problems_of(name), dict(zip(map(str, range(len(sides))), sides, strict=True)))
    return [", ".join(str(comparison.solved(side, budget)) for budget in budgets) for side in comparison.runs]


def _safeguard_rows(only: list[str]) -> Iterator[list[Any]]:
    for name in only or SAFEGUARDS:
        field, off, measure = SAFEGUARDS[name]
        is_set = measure in sets.SET_NAMES
        if is_set and not sets.is_available(measure):
            print(f"Skipped {name}: the set {measure} is not available.", file=sys.stderr)
            continue
        methods = qnvar.Sweep(), measures.replaced(qnvar.Sweep(), field, off)
        cells = [measures.take(method, measure) for method in methods]
        yield [name, measure, *(_solved(measure, cells, measures.BUDGETS) if is_set else cells)]


def main(argv: list[str]) -> None:
    """Print a row for each safeguard, or for each number."""
    parser = argparse.ArgumentParser(prog="python -m bench safeguards", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first row only")
    parser.add_argument("--numbers", action="store_true", help="halve and double each number of the policies")
    parser.add_argument("--only", nargs="+", default=[], help="names of safeguards, or parts of the names of numbers")
    flags = parser.parse_args(argv)
    if not flags.numbers and (unknown := set(flags.only) - set(SAFEGUARDS)):
        parser.error(f"There is no safeguard named {unknown.pop()!r}. Choose from {', '.join(SAFEGUARDS)}.")
    jax.config.update("jax_enable_x64", True)
    surface.MOST_VARIABLES = 0  # The descent meets noise alone, as it does with more variables or under a bare Solver.
    rows = []
    for row in (numbers.rows if flags.numbers else _safeguard_rows)(flags.only):
        rows.append(row)
        print("; ".join(map(str, row)), file=sys.stderr, flush=True)
        if flags.quick:
            break
    title, header = "Safeguards", ["Safeguard", "Measure", "With", "Without"]
    if flags.numbers:
        title, header = "Each number, beside the usual policy", numbers.HEADER
    print(report.document({title: report.markdown_table(header, rows)}))
