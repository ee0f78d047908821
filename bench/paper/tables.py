"""The paper's tables, as Markdown."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

import qnvar_jax as qnvar
from bench.paper.claims import Experiment
from bench.paper.solvers import Outcome, ours
from bench.report import markdown_table
from qnvar_jax import paper, problems

Outcomes = Mapping[str, Sequence[Outcome]]  # For each solver, one outcome a start.
MU_CLAIMS = {1e-1: 1.87e-3, 1e-2: 2.73e-6, 1e-3: 7.36e-10}


def errors(problem: problems.Problem, x: np.ndarray) -> tuple[float, float]:
    """Return the errors in f and in x. Those of the unbounded problem are against the nearest local minimiser."""
    if not np.isfinite(x).all():
        return np.inf, np.inf
    value = float(problem.fun(x))
    if problem.minimum == -np.inf:
        nearest = problems.nearest_blasting3_minimizer(x)
        return abs(value - float(problem.fun(nearest))), float(np.abs(x - nearest).max())
    distance = problem.error(x) if isinstance(problem, problems.SchroedingerProblem) else problem.distance(x)
    return abs(value - problem.minimum), distance


def every_run(results: Sequence[tuple[Experiment, Outcomes]]) -> str:
    """One row for each problem, start and solver, after one for the paper's claim."""
    rows: list[list[object]] = []
    for (problem, claimed_errors, claimed_seconds, _), outcomes in results:
        for start in range(3):
            label = [problem.name, f"IG{start + 1}"]
            rows.append([*label, "The paper's claim", claimed_errors[start], "", "", claimed_seconds[start], ""])
            for name, runs in outcomes.items():
                rows.append([*label, name, *errors(problem, runs[start].x), *runs[start][1:]])
    header = ["Problem", "Start", "Solver", "Error in f", "Error in x", "Evaluations", "Seconds", "Ending"]
    return markdown_table(header, rows)


def summary(results: Sequence[tuple[Experiment, Outcomes]]) -> str:
    """The largest error in f over the starts, and the default method's largest share of the paper's seconds."""
    rows = []
    for (problem, claimed_errors, claimed_seconds, _), outcomes in results:
        cells = [
            f"{max(errors(problem, run.x)[0] for run in runs):.0e}" + "*" * any(run.ending == "CAPPED" for run in runs)
            for runs in outcomes.values()
        ]
        share = max(run.seconds / claim for run, claim in zip(outcomes["Sweep"], claimed_seconds, strict=True))
        rows.append([problem.name, f"{max(claimed_errors):.0e}", *cells, f"{share:.2g}"])
    return markdown_table(["Problem", "Claim", *results[0][1], "Time share"], rows)


def residuals_along_run(experiment: Experiment, x0: np.ndarray) -> paper.Residuals:
    """Return E1 and E2 after each step of the default method, with exact slopes."""
    fun = experiment.problem.fun
    result = qnvar.minimize_blackbox(jax.jit(fun), x0, history=1002, max_steps=1000, opening=False)
    iterates, values = result.history.x, result.history.fun
    slopes = np.sum(np.diff(iterates, axis=0) * jax.jit(jax.vmap(jax.grad(fun)))(iterates[1:]), axis=1)
    residuals = paper.residuals(iterates, values, slopes)
    return paper.Residuals(*(np.asarray(rows[: max(int(result.num_steps), 1)]) for rows in residuals))


def residual_table(results: Sequence[tuple[Experiment, Sequence[paper.Residuals]]]) -> str:
    """E1 and E2 at the paper's step counts, or at the last step of a run that ended sooner."""
    rows = []
    for experiment, runs in results:
        for start, (e1, e2, length) in enumerate(runs, start=1):
            for step in sorted({min(step, len(e1)) for step in experiment.steps}):
                at_step = (float(column[step - 1]) for column in (e1, e2, length))
                rows.append([experiment.problem.name, f"IG{start}", step, *at_step])
    return markdown_table(["Problem", "Start", "Step", "E1", "E2", "Longest step of the window"], rows)


def sparse_table() -> str:
    """P4 and its relaxations within [0, 1]: the single runs from the paper's starts, and 256 starts at once."""
    starts = qnvar.sample_starts(jax.random.key(0), (np.zeros(2), np.ones(2)), 256)
    rows = []
    for problem, claim in [(problems.p4(), ""), *((problems.capped_l1(mu), claim) for mu, claim in MU_CLAIMS.items())]:
        runs = qnvar.minimize_batch(problem.fun, np.vstack([problem.starts, starts]), bounds=(0, 1))
        values, best = np.asarray(runs.fun), 3 + np.argmin(runs.fun[3:])
        singles = ", ".join(f"{value:.3g}" for value in values[:3])
        reached = int(np.sum(values[3:] < 1 + 1e-9))
        rows.append([problem.name, claim, singles, float(values[best]), reached, problem.distance(runs.x[best])])
    header = ["Problem", "Claimed largest x", "f from IG1 to IG3", "Best f", "Starts that reach it", "Error in x"]
    return markdown_table(header, rows)


def variant_table(size: int) -> str:
    """The options of the two models, on Rosenbrock's function from IG3. The time is the least of five runs."""
    rules, models = ("newton", "broyden", "bfgs"), (qnvar.FullModel, qnvar.SimplifiedModel)
    variants = [(model, {"step": rule}) for model in models for rule in rules]
    variants += [(model, {"weights": "identity"}) for model in models]
    variants += [(qnvar.FullModel, {"adapt_nu": True}), (qnvar.FullModel, {"solver": "gmres"})]
    problem, rows = problems.rosenbrock(size), []
    for model, options in variants:
        repeats = [ours(model(**options), problem, problem.starts[2]) for _ in range(5)]
        run = min(repeats, key=lambda run: run.seconds)
        name = f"{model.__name__}({', '.join(f'{key}={value!r}' for key, value in options.items())})"
        rows.append([f"`{name}`", f"{errors(problem, run.x)[0]:.0e}", *run[1:]])
    return markdown_table([f"n = {size}", "Error in f", "Evaluations", "Seconds", "Status"], rows)
