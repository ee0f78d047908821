"""The measures. Each takes a method and returns a cell of a table, or the runs on a set."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

import qnvar_jax as qnvar
from bench import sets
from bench.profiles.runs import Run, record
from bench.reliability.families import FAMILIES, TOLERANCE, draw
from bench.reliability.forms import FORMS
from bench.sets.nonsmooth import SCALABLE
from bench.sets.problem import Objective

BUDGETS = (25, 100)  # In units of n + 1 evaluations.
SEEDS = 20


def replaced(holder: Any, path: str, value: Any) -> Any:
    """Return a copy of a dataclass with another value in the field at this dotted path."""
    name, _, rest = path.partition(".")
    return dataclasses.replace(holder, **{name: replaced(getattr(holder, name), rest, value) if rest else value})


def _solve(method: Any, fun: Objective, x0: np.ndarray, budget: int, **options: Any) -> qnvar.Result:
    return qnvar.minimize_blackbox(fun, x0, opening=False, method=method, max_evals=budget * (x0.size + 1), **options)


def problems_of(name: str) -> list[sets.Problem]:
    """Load the problems without bounds. Those of CUTEst that are held out guide no choice, and are left out."""
    if name == "quick":
        return [each for part in ("smooth", "nondiff", "relative_noise") for each in problems_of(part)[::6]]
    is_cutest = name.startswith("cutest")
    return [each for each in sets.load(name) if each.bounds is None and not (is_cutest and each.held_out)]


@functools.cache
def runs(method: qnvar.Sweep, name: str, budget: int = BUDGETS[-1]) -> list[Run]:
    return [record(lambda fun, x0, *_: _solve(method, fun, x0, budget), problem) for problem in problems_of(name)]


def verdicts(method: qnvar.Sweep, form: str, cases: list[Any], budget: int) -> np.ndarray:
    """Return for each case whether it succeeds at its lowest minimum, whether it succeeds wrongly, and its cost."""
    rows = []
    for case in cases:
        if posed := FORMS[form](case):
            run, most = _solve(method, posed.fun, posed.x0, budget, **posed.options), TOLERANCE[case.x0.dtype.name]
            x, more = posed.restore(run.x)
            is_right = run.success and case.global_excess(x) + more <= most
            is_wrong = run.success and not is_right and case.excess(x) + more > most
            rows.append([is_right, is_wrong, run.num_evals / (x.size + 1)])
    return np.array(rows, float)


def _family(method: qnvar.Sweep, name: str, form: str = "plain") -> str:
    """Count the runs that confirm the lowest minimum, and give the median cost."""
    found = verdicts(method, form, [draw(name, seed) for seed in range(SEEDS)], 1000)
    return f"{found[:, 0].sum():.0f} of {SEEDS} at {np.median(found[:, 2]):.0f}"


def _zeros(method: qnvar.Sweep) -> str:
    """Count the runs that confirm a minimum of 0 at the origin, and those that end at exactly 0."""
    random, found = np.random.default_rng(0), []
    for power in (1, 2, 4):
        for size in (2, 3, 5, 8):
            mixing, x0 = np.eye(size) + 0.3 * random.normal(size=(size, size)), random.normal(size=size)
            run = _solve(method, functools.partial(lambda a, p, x: np.sum(np.abs(a @ x) ** p), mixing, power), x0, 1000)
            found.append([run.success, run.fun == 0, run.num_evals / (size + 1)])
    successes, zeros, _ = np.sum(found, axis=0)
    return f"{successes:.0f} of {len(found)} at {np.median(found, axis=0)[2]:.0f}, {zeros:.0f} at exactly 0"


def _final_values(method: qnvar.Sweep) -> str:
    """Return the mean true gap on a noisy bowl, in noises."""

    random, x0 = np.random.default_rng(0), np.full(20, 10.0)
    ends = [_solve(method, lambda x: np.sum((x - 2) ** 2) + random.normal(), x0, 200).x for _ in range(SEEDS)]
    return f"{np.mean(np.sum((np.array(ends) - 2) ** 2, axis=1)):.2g}"


def _crescents(method: qnvar.Sweep, size: int = 10, dtype: str = "float32") -> str:
    """Count the runs that converge to 1e-5 of the gap, where terms of size 1 cancel at x = 0."""
    crescent = SCALABLE["chained_crescent_1"].function
    starts = (np.resize([-1.5, 2], size) * np.random.default_rng(0).uniform(0.7, 1.3, (200, size))).astype(dtype)
    found = qnvar.minimize_batch(lambda x: crescent(x, jax.numpy), starts, method=method)
    return f"{np.sum(found.success & (found.fun <= 1e-5 * np.array([crescent(x) for x in starts])))} of {len(starts)}"


def _creeping(method: qnvar.Sweep) -> str:
    """Count the wrong successes of `Subspace`, with this policy, in valleys that it can only creep along."""
    cases, subspace = [draw("raw_timestamps", seed) for seed in range(SEEDS)], qnvar.Subspace(policy=method.policy)
    found = [(case, _solve(subspace, case.fun, case.x0, 1000)) for case in cases]
    return f"{sum(run.success and case.excess(run.x) > TOLERANCE['float64'] for case, run in found)} of {SEEDS} wrong"


MEASURES = {
    "creeping": _creeping,
    "final values": _final_values,
    "crescents": _crescents,
    "one crescent": functools.partial(_crescents, size=2, dtype="float64"),
    "zeros": _zeros,
    "growth as residuals": functools.partial(_family, name="growth_noisy", form="residuals"),
}


@functools.cache
def take(method: qnvar.Sweep, measure: str) -> Any:
    if measure in MEASURES:
        return MEASURES[measure](method)
    return _family(method, measure) if measure in FAMILIES else runs(method, measure)
