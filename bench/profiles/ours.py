"""The default method of qnvar_jax, with no option set but the bounds and the budget. Its runs are never cached."""

import numpy as np

from bench.sets import Problem
from bench.sets.nist import matching_digits
from bench.sets.problem import Box, Objective

NAME = "qnvar"


def solve(
    fun: Objective, x0: np.ndarray, bounds: Box | None, budget: int | None, seed: int = 0, opening: bool = True
) -> np.ndarray:
    """Minimise in float64, like the peers, and return the best point. The method takes no seed."""
    import jax

    import qnvar_jax

    with jax.enable_x64(True):
        limit = {} if budget is None else {"max_evals": budget}
        box = None if bounds is None else qnvar_jax.Bounds(*bounds)
        return np.asarray(qnvar_jax.minimize_blackbox(fun, x0, bounds=box, opening=opening, **limit).x)


def fit_digits(problem: Problem, opening: bool) -> float:
    """The certified digits that a NIST fit matches when the budget, too, is left at its default."""
    assert problem.certified is not None
    return matching_digits(solve(problem.value, problem.x0, None, None, opening=opening), problem.certified)
