"""The test problems of Li, Xie and Zhang (arXiv 2504.02832), with their starts and true solutions.

Each function returns a `Problem`. Equal arguments give the same objective, so compiled solvers are reused.

Example:
    >>> from qnvar_jax import problems
    >>> problem = problems.rosenbrock(4)
    >>> problem.starts.shape
    (3, 4)
    >>> float(problem.fun(problem.minimizers[0])) == problem.minimum
    True
"""

from qnvar_jax.problems._blasting import blasting1, blasting2, blasting3, nearest_blasting3_minimizer
from qnvar_jax.problems._nonsmooth import capped_l1, capped_l1_penalty, p1, p2, p3, p4
from qnvar_jax.problems._problem import Problem
from qnvar_jax.problems._schroedinger import SchroedingerProblem, schroedinger
from qnvar_jax.problems._smooth import dixmaana, powell, rosenbrock, sparsqur, woods

__all__ = [
    "Problem",
    "SchroedingerProblem",
    "blasting1",
    "blasting2",
    "blasting3",
    "capped_l1",
    "capped_l1_penalty",
    "dixmaana",
    "nearest_blasting3_minimizer",
    "p1",
    "p2",
    "p3",
    "p4",
    "powell",
    "rosenbrock",
    "schroedinger",
    "sparsqur",
    "woods",
]
