"""Each solver, as a function from a simulation and a seed to the point that it returns at each budget."""

import contextlib
import functools
import io
import warnings
from collections.abc import Callable, Sequence

import numpy as np

import qnvar_jax as qnvar
from bench.noise.simulations import Simulation


def objective(simulation: Simulation, seed: int) -> Callable[[np.ndarray], float]:
    return functools.partial(simulation.draw, random=np.random.default_rng([1, seed]))


def our_results(simulation: Simulation, seed: int, budgets: Sequence[int]) -> list[qnvar.Result]:
    """Our points do not depend on the budget, so one run shows what each would return."""
    fun, results = objective(simulation, seed), []
    run, count = qnvar.AskTell(simulation.start(seed), bounds=(simulation.lower, simulation.upper)), 0
    for budget in budgets:
        while not run.done and count + len(points := run.ask()) <= budget:
            run.tell(map(fun, points))
            count += len(points)
        results.append(run.result)
    return results


def ours(simulation: Simulation, seed: int, budgets: Sequence[int]) -> list[np.ndarray]:
    return [result.x for result in our_results(simulation, seed, budgets)]


def cma_es(simulation: Simulation, seed: int, budgets: Sequence[int]) -> list[np.ndarray]:
    """It works in the unit cube and returns the mean of its distribution, as its manual advises under noise."""
    import cma

    fun, width, found = objective(simulation, seed), simulation.upper - simulation.lower, []
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy((simulation.start(seed) - simulation.lower) / width, 0.2, options)
    for budget in budgets:
        while strategy.countevals + strategy.popsize <= budget:
            points = strategy.ask()
            strategy.tell(points, [fun(simulation.lower + width * each) for each in points])
        found.append(simulation.lower + width * strategy.result.xfavorite)
    return found


def py_bobyqa(simulation: Simulation, seed: int, budgets: Sequence[int]) -> list[np.ndarray]:
    """In its noisy mode. With over 10 variables it keeps 2n + 1 points, as a full quadratic takes minutes."""
    import pybobyqa

    size, box = simulation.centre.size, (simulation.lower, simulation.upper)
    options = {"objfun_has_noise": True, "scaling_within_bounds": True, "npt": 2 * size + 1 if size >= 10 else None}
    np.random.seed(seed)
    with warnings.catch_warnings(action="ignore"):
        return [
            pybobyqa.solve(objective(simulation, seed), simulation.start(seed), bounds=box, maxfun=budget, **options).x
            for budget in budgets
        ]


def py_bads(simulation: Simulation, seed: int, budgets: Sequence[int]) -> list[np.ndarray]:
    """Told that the objective is noisy."""
    from pybads import BADS

    def solve(budget: int) -> np.ndarray:
        options = {"uncertainty_handling": True, "max_fun_evals": budget, "display": "off", "random_seed": seed}
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            box = simulation.lower, simulation.upper
            return np.ravel(
                BADS(objective(simulation, seed), simulation.start(seed), *box, options=options).optimize().x
            )

    return list(map(solve, budgets))


SOLVERS = {"Ours": ours, "CMA-ES": cma_es, "Py-BOBYQA": py_bobyqa, "PyBADS": py_bads}
