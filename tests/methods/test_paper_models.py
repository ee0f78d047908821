"""The paper's two models as solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax import problems
from tests.helpers import rosenbrock

TIMES = np.linspace(0, 4, 40)


def wave(b):
    return b[0] * jnp.exp(-b[1] * TIMES) * jnp.cos(b[2] * TIMES + b[3]) + b[4]


# Each runs in five variables, of which it may ignore some, so that a method compiles once.
SMALL = [
    (lambda x: rosenbrock(x[:2]), [-1.2, 1, 1, 1, 1]),
    (lambda x: problems.woods(4).fun(x[:4]), [-3, -1, -3, -1, 1]),
    (lambda b: jnp.sum((wave(b) - wave([2, 0.5, 3, 0.4, 1])) ** 2), [1.5, 1, 2.8, 0.5, 0.8]),
]
LARGE = [problems.woods(), problems.sparsqur(), problems.blasting3()]


def small(x, index):
    return jax.lax.switch(index, [fun for fun, _ in SMALL], x)


def large(x, index):
    return jax.lax.switch(index, [problem.fun for problem in LARGE], x)


@pytest.mark.parametrize(
    "step", ["newton", *(pytest.param(rule, marks=pytest.mark.slow) for rule in ("broyden", "bfgs"))]
)
@pytest.mark.parametrize("model", [qnvar.FullModel, qnvar.SimplifiedModel])
def test_every_pair_of_model_and_step_rule_solves_ordinary_problems(model, step):
    for index, (_, x0) in enumerate(SMALL):
        assert qnvar.minimize(small, np.array(x0, float), (index,), method=model(step)).fun <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("method", [qnvar.FullModel(), qnvar.SimplifiedModel("bfgs")], ids=["full", "simplified"])
def test_the_papers_claims_are_met_in_a_hundred_variables(method):
    woods, sparse, blasting = (
        qnvar.minimize(large, LARGE[index].starts[1], (index,), method=method) for index in range(len(LARGE))
    )
    assert max(woods.fun, sparse.fun) <= 5.9e-9
    np.testing.assert_allclose(blasting.x, problems.nearest_blasting3_minimizer(blasting.x), rtol=0, atol=1e-6)


def test_the_papers_own_options_solve_too_but_by_another_path():
    as_in_the_paper = qnvar.FullModel(weights=("identity", [[2, 1], [1, 3]]), adapt_nu=True, solver="gmres")
    first, second = (
        qnvar.minimize_blackbox(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], method=method)
        for method in (qnvar.FullModel(), as_in_the_paper)
    )
    assert max(first.fun, second.fun) <= 1e-8
    assert first.num_evals != second.num_evals


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": "dfp"}, "step must be"),
        ({"weights": "G"}, "weights must be 'hessian'"),
        ({"weights": np.eye(2)}, "a pair"),
        ({"weights": ("hessian", -np.eye(2))}, "positive definite"),
        ({"weights": ("hessian", np.eye(3))}, "2 x 2"),
        ({"nu": 0}, "nu must be positive"),
        ({"solver": "cg"}, "solver must be"),
        ({"max_size": 1}, "Subspace"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        qnvar.make_solver(np.ones(2), method=qnvar.FullModel(**options))
