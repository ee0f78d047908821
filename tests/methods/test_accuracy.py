"""The default method on the paper's problems and on box-constrained least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnvar_jax as qnvar
from qnvar_jax import problems

pytestmark = pytest.mark.slow

NAMES = ["woods", "rosenbrock", "powell", "sparsqur", "dixmaana", "blasting1", "blasting2", "p1", "p2", "p3"]


@pytest.mark.parametrize("name", NAMES)
def test_paper_problem_ends_at_a_listed_minimum(name):
    problem = getattr(problems, name)()
    for start in problem.starts:
        result = qnvar.minimize(problem.fun, start)
        assert result.success
        assert min(abs(result.fun - minimum) for minimum in (problem.minimum, *problem.local_minima)) <= 1e-9


def test_the_accelerators_form_ends_at_the_same_minima():
    problem = problems.blasting1()
    runs = qnvar.minimize_batch(problem.fun, problem.starts, branchless=True)
    gaps = np.abs(np.asarray(runs.fun)[:, None] - np.array([problem.minimum, *problem.local_minima])[None, :])
    assert np.all(runs.success) and np.all(gaps.min(axis=1) <= 1e-9)


def test_unbounded_blasting_problem_ends_at_a_local_minimiser():
    problem = problems.blasting3()
    for start in problem.starts:
        result = qnvar.minimize(problem.fun, start)
        assert result.success
        np.testing.assert_allclose(result.x, problems.nearest_blasting3_minimizer(result.x), rtol=0, atol=1e-6)


def squared_residual(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2)


@pytest.mark.parametrize(
    ("seed", "size", "branchless"), [(0, 40, False), (1, 40, False), (2, 40, False), (0, 20, True)]
)
def test_box_least_squares_matches_scipy(seed, size, branchless):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(60, size))
    target = matrix @ generator.uniform(-2.5, 2.5, size)
    exact = scipy.optimize.lsq_linear(matrix, target, bounds=(-1, 1), method="bvls", tol=1e-14)
    options = {"bounds": (-1, 1), "max_evals": 200 * (size + 1), "branchless": branchless}
    result = qnvar.minimize(squared_residual, np.zeros(size), (matrix, target), **options)
    assert result.success
    np.testing.assert_allclose(result.x, exact.x, atol=1e-4)
    np.testing.assert_array_equal(result.active_bounds, exact.active_mask)


@pytest.mark.parametrize("dimension", [2, 4])
@pytest.mark.parametrize("radius", [100, 200])
def test_schroedinger_ground_state_is_found_with_both_signs(radius, dimension):
    problem = problems.schroedinger(radius, dimension)
    fun = jax.jit(problem.fun)
    for sign, start in zip([1, -1, -1], problem.starts, strict=True):
        x = qnvar.minimize_blackbox(fun, sign * start).x
        assert problem.error(x) <= 1e-6
        assert np.sign(problem.profile(x, 0)) == sign


def test_multistart_finds_the_sparse_minima_and_single_runs_a_local_one():
    funs = [problems.p4().fun, *(problems.capped_l1(mu).fun for mu in (1e-1, 1e-2, 1e-3))]
    starts = np.vstack([problems.p4().starts, qnvar.sample_starts(jax.random.key(0), (np.zeros(2), np.ones(2)), 64)])

    def sparse(x, index):
        return jax.lax.switch(index, funs, x)

    for index in range(len(funs)):
        found = qnvar.multistart(sparse, starts, (index,), bounds=(0, 1))
        assert np.min(found.runs.fun[3:]) == pytest.approx(1, abs=1e-9)
        np.testing.assert_allclose(np.abs(found.runs.fun[:3] - 1.5), 0.5, atol=1e-8)  # Each is 1 or 2.
