"""Each solver, run until its budget is spent or it has reached every target. The peers are restarted as need be."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from bench.search.problems import GAPS, Problem


class _Done(BaseException):
    """Ends a run from inside its objective."""


class Recorder:
    """Keeps the true value of each evaluation, or infinity if that breaks a constraint."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.budget, self.values = problem, budget, []

    def __call__(self, x: Any) -> float:
        x, problem = np.asarray(x, float), self.problem
        value = float(problem.fun(x))
        is_feasible = problem.limits is None or np.max(problem.limits(x)) <= 1e-6
        self.values.append(value if is_feasible and not np.isnan(value) else np.inf)
        if len(self.values) >= self.budget or self.values[-1] <= problem.minimum + GAPS[-1] * problem.unit:
            raise _Done
        return value

    def on_grid(self, counts: Any) -> float:
        """Take whole variables as counts of steps from the lower bound, and put a steep price on any violation."""
        x = self.point(counts)
        violation = 0 if self.problem.limits is None else np.maximum(self.problem.limits(x), 0).sum()
        return self(x) + 1e3 * self.problem.unit * violation

    def point(self, counts: Any) -> np.ndarray:
        steps = self.problem.steps
        return np.where(steps > 0, self.problem.lower + np.round(counts) * steps, counts)

    @property
    def grid_box(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper, steps = self.problem.lower, self.problem.upper, self.problem.steps
        return np.where(steps > 0, 0, lower), np.where(
            steps > 0, np.round((upper - lower) / np.where(steps > 0, steps, 1)), upper
        )


def run(solver: Callable[[Recorder, int], Any], problem: Problem, budget: int) -> np.ndarray:
    """Return the lowest value after each evaluation."""
    recorder = Recorder(problem, budget)
    with contextlib.suppress(_Done), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for seed in itertools.count(1):
            solver(recorder, seed)
    return np.minimum.accumulate(recorder.values)


def ours(fun: Recorder, seed: int, uses_residuals: bool = False) -> None:
    problem, options = fun.problem, {"loss": "squares"} if uses_residuals else {}
    if problem.limits is not None:
        options["constraints"] = qnvar.Constraint(problem.limits, upper=0)

    def residuals(x: np.ndarray) -> np.ndarray:
        fun(x)
        return problem.residuals(x)

    box, x0 = qnvar.Bounds(problem.lower, problem.upper), (problem.lower + problem.upper) / 2
    options |= {"search": "global", "seed": seed, "step": problem.steps, "max_evals": fun.budget - len(fun.values)}
    qnvar.minimize_blackbox(residuals if uses_residuals else fun, x0, bounds=box, **options)


def differential_evolution(fun: Recorder, seed: int) -> Any:
    if fun.problem.steps is None:
        return optimize.differential_evolution(fun, optimize.Bounds(*fun.problem[1:3]), rng=seed)
    return optimize.differential_evolution(
        fun.on_grid, optimize.Bounds(*fun.grid_box), rng=seed, integrality=fun.problem.steps > 0
    )


def dual_annealing(fun: Recorder, seed: int) -> None:
    optimize.dual_annealing(fun, optimize.Bounds(*fun.problem[1:3]), rng=seed)


def direct(fun: Recorder, seed: int) -> None:
    """It draws nothing, so a second run is the form that is not locally biased."""
    limits = {"maxfun": fun.budget, "maxiter": fun.budget, "vol_tol": 0, "len_tol": 1e-12, "eps": 1e-8}
    optimize.direct(fun, optimize.Bounds(*fun.problem[1:3]), locally_biased=seed == 1, **limits)


def cma_es(fun: Recorder, seed: int) -> None:
    """BIPOP-CMA-ES, with its own handling of integers where there are any."""
    import cma

    steps, random = fun.problem.steps, np.random.default_rng(seed)
    lower, upper = fun.problem[1:3] if steps is None else fun.grid_box
    options = {"CMA_stds": upper - lower, "seed": seed, "verbose": -9, "verb_log": 0}
    if steps is not None:
        options["integer_variables"] = np.flatnonzero(steps).tolist()
    options["bounds"] = [lower.tolist(), upper.tolist()]
    objective = fun if steps is None else fun.on_grid
    cma.fmin2(
        objective,
        lambda: lower + random.uniform(0.1, 0.9, lower.size) * (upper - lower),
        0.2,
        options,
        restarts=9,
        bipop=True,
    )


def nomad(fun: Recorder, seed: int) -> None:
    """Its quadratic models are off, as with them a run takes minutes."""
    import PyNomad

    (lower, upper), is_done = fun.grid_box, False

    def blackbox(point: Any) -> bool:
        nonlocal is_done
        try:
            value = 0.0 if is_done else fun.on_grid([point.get_coord(index) for index in range(point.size())])
        except _Done:
            is_done, value = True, 0.0
        point.setBBO(repr(-1e300 if is_done else float(value)).encode())
        return True

    is_whole, start = fun.problem.steps > 0, np.random.default_rng(seed).uniform(lower, upper)
    kinds = " ".join("I" if each else "R" for each in is_whole)
    parameters = [
        "BB_OUTPUT_TYPE OBJ",
        f"BB_INPUT_TYPE ( {kinds} )",
        f"MAX_BB_EVAL {fun.budget - len(fun.values)}",
        f"SEED {seed}",
    ]
    parameters += [
        "DISPLAY_DEGREE 0",
        "MAX_EVAL 1000000",
        "QUAD_MODEL_SEARCH no",
        "DIRECTION_TYPE ORTHO 2N",
        "EVAL_QUEUE_SORT DIR_LAST_SUCCESS",
    ]
    PyNomad.optimize(
        blackbox, np.where(is_whole, np.round(start), start).tolist(), lower.tolist(), upper.tolist(), parameters
    )
    if is_done:
        raise _Done


GLOBAL = {
    "Ours": ours,
    "Differential evolution": differential_evolution,
    "Dual annealing": dual_annealing,
    "DIRECT": direct,
    "BIPOP-CMA-ES": cma_es,
}
MIXED = {"Ours": ours, "Differential evolution": differential_evolution, "CMA-ES": cma_es, "NOMAD": nomad}
