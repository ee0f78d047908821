"""The printed algorithm against a plain transcription of its formulas, and the residuals along runs."""

import jax
import numpy as np
import pytest

from qnvar_jax import paper, problems

SIZE, MAX_STEPS = 4, 3
PROBLEM = problems.rosenbrock(SIZE)


def run(model, seed=0, start=PROBLEM.starts[1], **options):
    key = jax.random.key(seed)
    return jax.device_get(paper.algorithm1(PROBLEM.fun, start, key, model=model, max_steps=MAX_STEPS, **options))


def printed_simplified(g, h, x, f, nu):
    sigma = x[-1] - x[-2]
    dg = -(sigma @ g) * sigma / (sigma @ sigma)
    dh = -(2 * (f[-1] - f[-2]) + sigma @ h @ sigma) * np.outer(sigma, sigma) / (nu * (sigma @ sigma) ** 2)
    ratio = (dg @ dg) / np.sum(dh**2)
    return g + dg, h + dh, nu * (1.1 if ratio >= 1.1 else 1 if ratio >= 0.9 else 0.9)


def printed_full(g, h, x, f, nu):
    s, d, indices = np.diff(x, axis=0), x[-1] - x[1:], range(SIZE)
    eps = [s[i] @ h @ d[i] - s[i] @ g for i in indices]
    rho = [2 * s[i] @ h @ (x[i] - x[-2]) - 2 * (f[i + 1] - f[i]) - s[i] @ h @ s[i] for i in indices]
    a = np.array([[(s[i] @ s[j]) ** 2 for j in indices] for i in indices])
    b = np.array([[(s[i] @ s[j]) * (d[j] @ s[i]) for j in indices] for i in indices])
    e = np.array([[nu * s[i] @ s[j] + (s[i] @ s[j]) * (d[i] @ d[j]) for j in indices] for i in indices])
    system = np.block([[np.diag(a.sum(axis=1)), -2 * b], [-np.diag(b.sum(axis=1)), 2 * e]])
    eta, theta = np.split(np.linalg.solve(system, 2 * nu * np.array(rho + eps)), 2)
    dh = sum(eta[i] * np.outer(s[i], s[i]) - 2 * theta[i] * np.outer(s[i], d[i]) for i in indices) / 2
    return g + theta @ s, h + dh, nu


@pytest.mark.parametrize(("model", "update"), [("simplified", printed_simplified), ("full", printed_full)])
def test_a_run_follows_the_printed_formulas(model, update):
    result = run(model)
    x, f = result.iterates, result.values
    np.testing.assert_array_equal(x[SIZE], PROBLEM.starts[1])
    np.testing.assert_allclose(f, jax.jit(jax.vmap(PROBLEM.fun))(x))
    assert result.num_evals == len(np.unique(x, axis=0)) > SIZE + 1
    g, h, nu = np.linalg.solve(x[:SIZE] - x[SIZE], f[:SIZE] - f[SIZE]), np.eye(SIZE), 1
    for k in range(result.num_steps + 1):
        g, h, nu = update(g, h, x[k : k + SIZE + 1], f[k : k + SIZE + 1], nu)
        if k < result.num_steps:
            np.testing.assert_allclose(x[k + SIZE + 1], x[k + SIZE] - np.linalg.solve(h, g), rtol=1e-5)
    np.testing.assert_allclose(result.hessian, h, rtol=1e-5)
    np.testing.assert_allclose(result.gradient, g, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_simplified_model_stops_after_one_step_far_from_the_minimum(seed):
    result = run("simplified", seed)
    assert (result.has_stopped, result.num_steps) == (True, 1)
    assert result.fun > result.values[SIZE]


def test_the_step_limit_is_not_a_stop():
    result = run("full")
    assert (result.has_stopped, result.num_steps) == (False, MAX_STEPS)


@pytest.mark.parametrize("model", ["simplified", "full"])
def test_float32_is_kept_under_vmap(model):
    def residuals_of_a_run(start):
        result = paper.algorithm1(PROBLEM.fun, start, jax.random.key(0), model=model)
        return result.hessian, paper.residuals(result.iterates, result.values)

    shapes = jax.eval_shape(jax.vmap(residuals_of_a_run), PROBLEM.starts.astype(np.float32))
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {np.dtype(np.float32)}


def line_search_run(num_steps=60):
    """Descend a convex quadratic by exact line searches, which meet the paper's assumption of zero slopes."""
    hessian, iterates = np.diag([1.0, 2.0, 3.0, 5.0]), [np.ones(SIZE)]
    for direction in np.random.default_rng(0).normal(size=(num_steps, SIZE)):
        bent = hessian @ direction
        iterates.append(iterates[-1] - (bent @ iterates[-1]) / (bent @ direction) * direction)
    return np.array(iterates), np.sum(iterates @ hessian * iterates, axis=1) / 2


def test_residuals_fall_with_the_step():
    e1, e2, length = jax.device_get(paper.residuals(*line_search_run()))
    assert length[-1] < 1e-2 * length[SIZE]
    for errors in (e1, e2):
        assert 0 < errors[-1] < 1e-2 * errors[SIZE]
        assert np.all(errors < 10 * length)


def test_residuals_of_two_steps_worked_by_hand():
    # After the first step g = (1, 0) and G = diag(4, 1). The second moves g to (5, 1), where the model has
    # slope 6 and curvature 5. They become 2 and 9, so g = (3, -1) and G = [[5, 1], [1, 2]].
    iterates = np.array([[0.0, 0.0], [1.0, 0.0], [2.0, 1.0]])
    result = paper.residuals(iterates, np.array([0.0, -1.0, -3.5]), np.array([1.0, 2.0]))
    np.testing.assert_allclose(result, [[0, 1], [0, 4], [1, np.sqrt(2)]])


def test_repeated_rows_repeat_their_residuals():
    iterates, values = line_search_run()
    rows = np.arange(len(values)) // 2
    expected = np.array(paper.residuals(iterates, values))[:, rows[2:] - 1]
    np.testing.assert_array_equal(np.array(paper.residuals(iterates[rows], values[rows]))[:, 1:], expected)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: run("other"), "model"),
        (lambda: run("full", start=np.ones((2, 2))), "x0"),
        (lambda: paper.algorithm1(abs, np.ones(2), jax.random.key(0)), "scalar"),
        (lambda: paper.residuals(np.ones(3), np.ones(3)), "iterates"),
        (lambda: paper.residuals(np.ones((3, 2)), np.ones(2)), "values"),
        (lambda: paper.residuals(np.ones((3, 2)), np.ones(3), np.ones(3)), "slopes"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
