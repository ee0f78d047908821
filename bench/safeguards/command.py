"""``python -m bench safeguards``: the same runs with one safeguard off, or with one number halved or doubled."""

import argparse
import dataclasses
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import qnvar_jax as qnvar
from bench import report, sets
from bench.profiles.scoring import Comparison
from bench.reliability.families import FAMILIES, draw
from bench.safeguards import measures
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


def _replace(holder: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    return dataclasses.replace(holder, **{name: _replace(getattr(holder, name), rest, value) if rest else value})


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
        cells = [measures.take(method, measure) for method in (qnvar.Sweep(), _replace(qnvar.Sweep(), field, off))]
        yield [name, measure, *(_solved(measure, cells, measures.BUDGETS) if is_set else cells)]


def _numbers(holder: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of each number of a policy that halving would change."""
    for name, value in vars(holder).items():
        if dataclasses.is_dataclass(value):
            yield from _numbers(value, f"{path}.{name}")
        elif value and not isinstance(value, bool):
            yield f"{path}.{name}", value


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(_scaled(each, factor) for each in value)
    return max(round(value * factor), 1) if isinstance(value, int) and value < 100 else value * factor


def _number_rows(only: list[str]) -> Iterator[list[Any]]:
    """A fit's numbers are tried on the families that are fits, and the others also on every sixth of three sets."""
    cases = [draw(name, 0, "float32" if index % 3 == 0 else "float64") for index, name in enumerate(FAMILIES)]
    fits = [case for seed in range(3) for name in FAMILIES if (case := draw(name, seed)).residuals is not None]

    def cell(method: qnvar.Sweep, is_fit: bool) -> str:
        found = measures.verdicts(method, *(("residuals", fits) if is_fit else ("plain", cases)), budget=150)
        text = f"{found[:, 0].sum():.0f} / {found[:, 1].sum():.0f} / {report.geometric_mean(found[:, 2]):.1f}"
        if is_fit or not sets.is_available("smooth"):
            return text
        return f"{text} / {_solved('quick', [measures.runs(method, 'quick', 25)], (25,))[0]}"

    yield ["As they are", cell(qnvar.Sweep(), False), f"Fits: {cell(qnvar.Sweep(), True)}"]
    for path, value in _numbers(qnvar.Sweep().policy, "policy"):
        if not only or any(part in path for part in only):
            methods = (_replace(qnvar.Sweep(), path, _scaled(value, factor)) for factor in (0.5, 2))
            yield [path.removeprefix("policy."), *(cell(method, "fitter" in path) for method in methods)]


def main(argv: list[str]) -> None:
    """Print a row for each safeguard, or for each number."""
    parser = argparse.ArgumentParser(prog="python -m bench safeguards", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first row only")
    parser.add_argument("--numbers", action="store_true", help="halve and double each number of the policy")
    parser.add_argument("--only", nargs="+", default=[], help="names of safeguards, or parts of the names of numbers")
    flags = parser.parse_args(argv)
    if not flags.numbers and (unknown := set(flags.only) - set(SAFEGUARDS)):
        parser.error(f"There is no safeguard named {unknown.pop()!r}. Choose from {', '.join(SAFEGUARDS)}.")
    jax.config.update("jax_enable_x64", True)
    surface.MOST_VARIABLES = 0  # The descent meets noise alone, as it does with more variables or under a bare Solver.
    rows = []
    for row in (_number_rows if flags.numbers else _safeguard_rows)(flags.only):
        rows.append(row)
        print("; ".join(row), file=sys.stderr, flush=True)
        if flags.quick:
            break
    title, header = "Safeguards", ["Safeguard", "Measure", "With", "Without"]
    if flags.numbers:
        title, header = "Right / wrong / evaluations in n + 1 / problems solved", ["Number", "Halved", "Doubled"]
    print(report.document({title: report.markdown_table(header, rows)}))
