"""Run solvers on the families, and count the right answers and the wrong claims."""

import itertools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

import qnvar_jax as qnvar
from bench import report
from bench.reliability import cache
from bench.reliability.families import TOLERANCE, Case, draw
from bench.reliability.forms import FORMS
from bench.reliability.solvers import PEERS, SOLVERS, budget_of

COLUMNS = ["Runs", "Right", "Right and says so", "Wrong successes", "At the lowest minimum", "Median evals / (n + 1)"]


class Verdict(NamedTuple):
    """One run, judged."""

    is_right: bool
    is_claimed: bool
    is_lowest: bool
    cost: float


def judge(solver_name: str, family_name: str, seed: int, dtype: str) -> Verdict:
    """Run a solver on one problem, or look a peer's run up, and judge the point that it returned."""
    case = draw(family_name, seed, dtype)
    outcome = cache.peer_outcome(solver_name, case) if solver_name in PEERS else SOLVERS[solver_name](case)
    return verdict_of(case, np.array(outcome.x), outcome.success, outcome.num_evals / (case.x0.size + 1))


def judge_form(form_name: str, family_name: str, seed: int, dtype: str) -> Verdict | None:
    """Run the default method on a problem in another form, if it has that form."""
    case = draw(family_name, seed, dtype)
    if (posed := FORMS[form_name](case)) is None:
        return None
    result = qnvar.minimize_blackbox(posed.fun, posed.x0, max_evals=budget_of(case), **posed.options)
    x, more = posed.restore(result.x)
    return verdict_of(case, x, bool(result.success), result.num_evals / (posed.x0.size + 1), more)


def verdict_of(case: Case, x: np.ndarray, success: bool, cost: float, more_excess: float = 0) -> Verdict:
    """Judge the end of a run."""
    tolerance = TOLERANCE[case.x0.dtype.name] - more_excess
    return Verdict(case.excess(x) <= tolerance, success, case.global_excess(x) <= tolerance, cost)


def tally(verdicts: Sequence[Verdict]) -> list[int]:
    """Return the cells under `COLUMNS`."""
    return [
        len(verdicts),
        sum(run.is_right for run in verdicts),
        sum(run.is_right and run.is_claimed for run in verdicts),
        sum(run.is_claimed and not run.is_right for run in verdicts),
        sum(run.is_lowest for run in verdicts),
        round(statistics.median(run.cost for run in verdicts)),
    ]


def tables(solver_names: Sequence[str], family_names: Sequence[str], dtypes: Sequence[str], seeds: int) -> str:
    """Return the totals, then a table by family for each dtype and solver."""
    totals, details = [], []
    for dtype, solver_name in itertools.product(dtypes, solver_names):
        title = f"{solver_name} in {dtype}"
        verdicts = {
            name: [judge(solver_name, name, seed, dtype) for seed in range(seeds)]
            for name in tqdm(family_names, desc=title, leave=False)
        }
        totals.append([dtype, solver_name, *tally(list(itertools.chain(*verdicts.values())))])
        rows = [[name, *tally(runs)] for name, runs in verdicts.items()]
        details.append(f"### {title}\n\n{report.markdown_table(['Family', *COLUMNS], rows)}")
    return "\n\n".join([report.markdown_table(["dtype", "Solver", *COLUMNS], totals), *details])


def forms_table(form_names: Sequence[str], family_names: Sequence[str], dtypes: Sequence[str], seeds: int) -> str:
    """Return the totals for each form."""
    rows = []
    for form_name, dtype in itertools.product(form_names, dtypes):
        problems = tqdm(list(itertools.product(family_names, range(seeds))), desc=form_name, leave=False)
        if runs := [run for name, seed in problems if (run := judge_form(form_name, name, seed, dtype))]:
            rows.append([form_name, dtype, *tally(runs)])
    return report.markdown_table(["Form", "dtype", *COLUMNS], rows)
