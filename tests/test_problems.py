"""The test problems against independently computed values and the conditions for a minimum."""

import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from scipy.optimize import rosen_der, rosen_hess

from qnvar_jax import problems

pytestmark = pytest.mark.slow

START_VALUES = {
    problems.woods: (0, 110.913847188, 106726.745421),
    problems.rosenbrock: (0, 178.657629914, 216272.00638),
    problems.powell: (3050, 2154.45628942, 23716.8484501),
    problems.sparsqur: (22725, 11393.5870198, 1240742.9595),
    problems.dixmaana: (112.375, 76.9488652259, 4091.28395652),
    problems.blasting1: (5, 274029.317748, 53693979.3099),
    problems.blasting2: (0, 180462.252439, 218456572.101),
    problems.blasting3: (-10100000, 7881400.43985, 2093489.70521),
    problems.p1: (4.499205338, 3.785950747, 12.23010811),
    problems.p2: (68.81721793, 57.90769214, 187.0645930),
    problems.p3: (1, 1.108266118, 12.05983037),
    problems.p4: (3, 2.682941970, 6.436563657),
    problems.capped_l1: (3, 2.682941970, 6.436563657),
}


@pytest.mark.parametrize("make", START_VALUES)
def test_values_at_the_starts_and_at_and_around_the_minimizers(make):
    problem = make()
    local = [] if problem.local_minimizers is None else list(problem.local_minimizers)
    minimizers = np.array([*problem.minimizers, *local]).reshape(-1, problem.size)
    minima = [problem.minimum] * len(problem.minimizers) + list(problem.local_minima)
    nudges = 1e-6 * np.concatenate([np.eye(problem.size), -np.eye(problem.size)])
    neighbours = (minimizers[:, None] + nudges).reshape(-1, problem.size)
    values = jax.jit(jax.vmap(problem.fun))(np.concatenate([problem.starts, minimizers, neighbours]))
    at_starts, at_minimizers, around = np.split(np.asarray(values), [3, 3 + len(minima)])
    np.testing.assert_allclose(at_starts, START_VALUES[make], rtol=1e-9)
    np.testing.assert_allclose(at_minimizers, minima, rtol=1e-12)
    assert np.all(around >= np.repeat(at_minimizers, len(nudges)))


@pytest.mark.parametrize("make", [*START_VALUES, problems.schroedinger])
def test_objectives_are_shared_differentiable_and_keep_float32(make):
    problem = make()
    assert problem.fun is make().fun
    value, gradient = jax.eval_shape(jax.vmap(jax.value_and_grad(problem.fun)), problem.starts.astype(np.float32))
    assert (value.shape, value.dtype, gradient.dtype) == ((3,), np.float32, np.float32)


@pytest.mark.parametrize("size", [4, 5, 10, 100])
def test_rosenbrock_has_a_local_minimizer(size):
    (local,) = problems.rosenbrock(size).local_minimizers
    assert local[0] < -0.7
    assert np.abs(rosen_der(local)).max() < 1e-5
    assert np.linalg.eigvalsh(rosen_hess(local))[0] > 0


def test_nearest_minimizer_of_the_third_blasting_problem():
    x = np.array([1, np.sin(1), np.e, -0.01, 784.9, -1e6])
    nearest = problems.nearest_blasting3_minimizer(x)
    np.testing.assert_allclose(nearest[:3], [1.000081063540, 1.000081063540, 2.600210765531], atol=1e-12, rtol=0)
    np.testing.assert_allclose(nearest[3:], [-0.2, 785, -785], atol=0.1)
    np.testing.assert_allclose(np.sin(5 * np.pi * nearest), -nearest / (250 * np.pi), atol=1e-11, rtol=0)
    assert np.all(-2.5e6 * np.pi**2 * np.cos(5 * np.pi * nearest) > 2000)


def test_distance_is_to_the_nearest_global_minimizer():
    assert problems.p4().distance(np.array([0.125, 0.75])) == 0.25
    assert problems.blasting3(2).distance(np.ones(2)) == np.inf


def test_the_relaxation_is_linear_below_mu():
    assert problems.capped_l1(0.01).fun(np.array([0.005, 0.995])) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("radius", "dimension", "start_value", "leading"),
    [
        (100, 2, 0.0962419, (3.521493, 2.946076, 1.346972)),
        (100, 4, 0.294252, (9.572411, 8.008266, 3.661449)),
        (200, 2, 0.0961389, (3.518153, 2.958463, 1.363206)),
        (200, 4, 0.293764, (9.563332, 8.041936, 3.705577)),
    ],
)
def test_schroedinger_has_both_ground_states(radius, dimension, start_value, leading):
    problem = problems.schroedinger(radius, dimension)
    plus, minus = problem.minimizers
    values = jax.jit(jax.vmap(problem.fun))(np.array([problem.starts[0], plus, minus, 0 * plus]))
    np.testing.assert_allclose(values, [start_value, 0, 0, np.inf], rtol=2e-6, atol=1e-24)
    np.testing.assert_allclose(plus[:3], leading, atol=1e-6)
    np.testing.assert_allclose(problem.profile(minus, [0, radius]), [-np.exp(dimension / 2), 0], atol=3e-7)
    assert problem.error(plus) == problem.error(minus) < 3e-7
    assert problem.error(1.01 * plus) == pytest.approx(0.01 * np.exp(dimension / 2), rel=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (partial(problems.woods, 6), "multiple of 4"),
        (partial(problems.dixmaana, 0), "multiple of 3"),
        (partial(problems.blasting2, 1), "at least 2"),
        (partial(problems.p1, 2.5), "integer"),
        (partial(problems.capped_l1, 0), "mu"),
        (partial(problems.schroedinger, -1), "radius"),
        (partial(problems.p3().distance, np.ones(3)), "shape"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_building_a_problem_leaves_jax_settings_alone():
    script = """
import jax
before = dict(jax.config.values)
from qnvar_jax import problems
problem = problems.schroedinger()
assert problem.fun(problem.starts[0]).dtype == jax.numpy.zeros(()).dtype
assert before.items() <= jax.config.values.items()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
