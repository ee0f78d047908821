"""Each named number of the two policies, halved and doubled.

A number is tried on one problem from each reliability family and on a quick evaluation set, in the form that uses it.
"""

import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import qnvar_jax as qnvar
from bench import report, sets
from bench.constraints import evaluations
from bench.constraints import problems as constrained_problems
from bench.constraints import runs as constrained_runs
from bench.fits import runs as fit_runs
from bench.profiles.scoring import Comparison
from bench.reliability.case import Case
from bench.reliability.families import FAMILIES, draw
from bench.safeguards import measures
from bench.sets import cutest
from qnvar_jax._methods.constrained.method import Constrained

HEADER = ["Number", "Factor", "More right", "More wrong", "Times the evaluations", "More solved", "Runs changed"]
FAMILY_BUDGET, SET_BUDGET = 600, 25  # In units of n + 1 evaluations.


class Trial(NamedTuple):
    """How the numbers of one optimiser are tried.

    Attributes:
        method: The optimiser, with its usual numbers.
        form: The form in which the families are posed.
        cases: Draws those problems.
        source: The set whose data the quick set needs.
        lead: Gives how many more problems of the quick set a changed method solves than the usual one.
    """

    method: Any
    form: str
    cases: Callable[[], list[Case]]
    source: str
    lead: Callable[[Any, Any], int]


def _each_family() -> list[Case]:
    return [draw(name, 0, "float32" if index % 3 == 0 else "float64") for index, name in enumerate(FAMILIES)]


def _fits() -> list[Case]:
    cases = (draw(name, seed, "float32" if seed == 0 else "float64") for seed in range(4) for name in FAMILIES)
    return [case for case in cases if case.residuals is not None]


def _lead(problems: list[sets.Problem], usual: list[Any], changed: list[Any]) -> int:
    comparison = Comparison(problems, {"usual": usual, "changed": changed})
    return comparison.solved("changed", SET_BUDGET) - comparison.solved("usual", SET_BUDGET)


def _descent_lead(*methods: qnvar.Sweep) -> int:
    """On every sixth of More and Wild's problems: smooth, with kinks and with noise."""
    return _lead(measures.problems_of("quick"), *(measures.runs(method, "quick", SET_BUDGET) for method in methods))


@functools.cache
def _fit_runs(method: qnvar.Sweep) -> list[tuple[sets.Problem, Any]]:
    solve = functools.partial(fit_runs.ours, method=method)
    return [
        (problem, fit_runs.record(solve, problem, loss, noise, SET_BUDGET))
        for first, (loss, noise) in enumerate((("squares", 0), ("absolute", 0), ("squares", 1e-3)))
        for problem in fit_runs.load_fits(loss, with_cutest=False)["More-Wild"][first::3]
    ]


def _fit_lead(*methods: qnvar.Sweep) -> int:
    """On More and Wild's problems as residuals: a third each with squares, absolute values and noise."""
    problems = [problem for problem, _ in _fit_runs(methods[0])]
    return _lead(problems, *([run for _, run in _fit_runs(method)] for method in methods))


@functools.cache
def _constrained_problems() -> list[sets.Problem]:
    names, forms = cutest.CONSTRAINED, constrained_problems.FORMS
    chosen = (constrained_problems.load(form, names[4 * index :: 12]) for index, form in enumerate(forms))
    return [problem for problem in itertools.chain(*chosen) if not problem.held_out]


@functools.cache
def _constrained_runs(method: Constrained) -> list[constrained_runs.Record]:
    solve = functools.partial(constrained_runs.ours, method=method)
    return [constrained_runs.record(solve, problem, SET_BUDGET) for problem in _constrained_problems()]


def _constrained_lead(*methods: Constrained) -> int:
    """On a quarter of CUTEst's constrained problems that are not held out: smooth, with kinks and with noise."""
    lead = 0
    for problem, usual, changed in zip(_constrained_problems(), *map(_constrained_runs, methods), strict=True):
        costs = functools.partial(evaluations.costs, problem, {"usual": usual, "changed": changed})
        lead += np.sum(costs("changed") <= SET_BUDGET) - np.sum(costs("usual") <= SET_BUDGET)
    return int(lead)


TRIALS = {
    "descent": Trial(qnvar.Sweep(), "plain", _each_family, "smooth", _descent_lead),
    "fit": Trial(qnvar.Sweep(), "residuals", _fits, "smooth", _fit_lead),
    "constrained": Trial(Constrained(), "active", _each_family, "cutest", _constrained_lead),
}


def numbers() -> Iterator[tuple[str, str, Any]]:
    """Yield the name of a trial, and the path and the value of a number. Shared parts are tried in the descent."""
    for path, value in _numbers_in(qnvar.Sweep().policy):
        yield "fit" if path.startswith("fitter") else "descent", path, value
    yield from (("constrained", path, value) for path, value in _numbers_in(Constrained().policy) if "." not in path)


def _numbers_in(holder: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in vars(holder).items():
        if dataclasses.is_dataclass(value):
            yield from _numbers_in(value, f"{prefix}{name}.")
        elif value and not isinstance(value, bool):
            yield prefix + name, value


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(_scaled(each, factor) for each in value)
    return max(round(value * factor), 1) if isinstance(value, int) and value < 100 else value * factor


@functools.cache
def _verdicts(name: str, method: Any) -> np.ndarray:
    return measures.verdicts(method, TRIALS[name].form, TRIALS[name].cases(), FAMILY_BUDGET)


def rows(only: list[str]) -> Iterator[list[Any]]:
    """Yield a row for each number whose name holds one of these parts, and for each factor."""
    missing = {name: sets.why_unavailable(trial.source) for name, trial in TRIALS.items()}
    for name in filter(missing.get, missing):
        print(f"Skipped the quick set for {name}: {missing[name]}.", file=sys.stderr)
    for name, path, value in numbers():
        if only and not any(part in f"{name}: {path}" for part in only):
            continue
        trial = TRIALS[name]
        for factor in (0.5, 2):
            method = measures.replaced(trial.method, f"policy.{path}", _scaled(value, factor))
            usual, changed = _verdicts(name, trial.method), _verdicts(name, method)
            right, wrong, _ = np.sum(changed - usual, axis=0)
            cost = report.geometric_mean(changed[:, 2] / usual[:, 2])
            lead = "-" if missing[name] else trial.lead(trial.method, method)
            num_changed = np.any(changed != usual, axis=1).sum()
            yield [f"{name}: {path}", factor, int(right), int(wrong), cost, lead, int(num_changed)]
