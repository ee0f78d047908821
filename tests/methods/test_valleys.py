"""Valleys to infinity, flat directions and steep penalties."""

import numpy as np
import pytest

import qnvar_jax as qnvar
from bench.reliability import everyday, valleys, verdicts
from bench.reliability.families import TOLERANCE
from qnvar_jax import Status

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TIMES = np.linspace(0, 1, 5)


def decay(t, a, b, c):
    return a * np.exp(-b * t) + c


def fading(x):
    return 1 + 1 / (1 + x[0] ** 2) + (x[1] - 2) ** 2


def test_the_answer_on_the_far_side_is_found():
    fit = qnvar.curve_fit(decay, TIMES, np.exp(TIMES / 2))
    assert fit.success and fit.num_evals < 400
    np.testing.assert_allclose(next(iter(fit)), [1, -0.5, 0], atol=1e-6)


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_the_same_as_residuals(dtype, each_way):
    times = TIMES.astype(dtype)
    options = {"loss": "squares", "residuals_like": times}
    fit = qnvar.minimize_blackbox(lambda x: decay(times, *x) - np.exp(times / 2), np.ones(3, dtype), **options)
    assert fit.success
    np.testing.assert_allclose(fit.x, [1, -0.5, 0], atol=1e-3)


def test_a_run_that_diverges_names_the_variables(each_way):
    result = qnvar.minimize_blackbox(fading, [1.0, 1.0])
    assert result.status == Status.DIVERGED and result.num_evals < 900
    assert result.runaway.tolist() == [np.sign(result.x[0]), 0]
    assert result.fun == fading(result.x)
    assert "x[0]" in result.message


def test_a_bound_ends_a_valley():
    result = qnvar.minimize_blackbox(fading, [1.0, 1.0], bounds=qnvar.Bounds(-500.0, 500.0))
    assert result.success
    assert abs(result.x[0]) == 500


@pytest.mark.parametrize("far", [1e2, 1e4, 1e6])
def test_a_minimum_far_down_a_valley_is_no_divergence(far):
    result = qnvar.minimize_blackbox(lambda x: 1 + np.log(x[0] / far) ** 2 + (x[1] - 2) ** 2, [1.0, 1.0])
    assert result.success
    assert result.x[0] == pytest.approx(far, rel=1e-3)


@pytest.mark.parametrize("as_residuals", [True, False])
@pytest.mark.parametrize("family_name", valleys.FAMILIES)
def test_no_wrong_success_and_no_drift(family_name, as_residuals):
    is_right, says_so, _, cost = valleys.judge(family_name, 0, "float64", as_residuals)
    assert is_right and says_so and cost <= 300


@pytest.mark.parametrize("name", everyday.CURVES)
def test_an_everyday_fit_from_ones(name):
    assert everyday.judge(name, 0)[0]


@pytest.mark.slow
def test_a_spot_thrown_out_of_the_image_is_no_success():
    rows, columns = np.mgrid[:15, :15].reshape(2, -1)

    def image(x):
        return x[0] * np.exp(-((rows - x[1]) ** 2 + (columns - x[2]) ** 2) / (2 * x[3] ** 2)) + x[4]

    fits = []
    for generator in map(np.random.default_rng, range(30)):
        counts = generator.poisson(image(generator.uniform([10, 3, 3, 0.8, 2], [100, 11, 11, 2, 10])))
        fits.append(qnvar.minimize_blackbox(lambda x, y: image(x) - y, [50, 7, 7, 1.5, 5], (counts,), loss="squares"))
    assert all(np.abs(fit.x[1:3] - 7).max() < 15 for fit in fits if fit.success)
    assert sum(fit.success for fit in fits) > 15
    assert max(fit.num_evals for fit in fits if not fit.success) < 10 * np.median([fit.num_evals for fit in fits])


def test_a_fit_of_low_rank_keeps_modest_parameters():
    generator, units = np.random.default_rng(0), np.geomspace(1, 1e14, 6)
    basis, readings = generator.normal(size=(30, 5)), generator.normal(size=30)
    design = np.column_stack([basis, basis[:, 0] + basis[:, 1]]) * units
    fit = qnvar.minimize_blackbox(lambda x: design @ x - readings, np.zeros(6), loss="squares")
    assert fit.success
    assert fit.fun == pytest.approx(np.linalg.lstsq(basis, readings, rcond=None)[1][0], rel=1e-12)
    assert np.abs(fit.x * units).max() < 10
    assert np.isinf(fit.stderr).tolist() == [True, True, False, False, False, True]


@pytest.mark.parametrize("weight", [1e6, 1e8])
def test_a_steep_exact_penalty(weight, each_way):
    def penalised(x):
        return np.sum((x - [1, 0.8, 0.6]) ** 2) + weight * max(0, x.sum() - 1.5)

    result = qnvar.minimize_blackbox(penalised, [0.5, 0.2, 0.1])
    assert result.success
    assert result.fun == pytest.approx(0.27, rel=1e-5)


@pytest.mark.parametrize("solver_name", ["Sweep", pytest.param("Sweep, compiled", marks=pytest.mark.slow)])
@pytest.mark.parametrize("family_name", ["growth_two_points", "growth_noisy"])
def test_growth_in_float32_claims_no_more_than_it_found(family_name, solver_name):
    verdict = verdicts.judge(solver_name, family_name, 22, "float32")
    assert verdict.is_right or not verdict.is_claimed


@pytest.mark.parametrize(
    ("family_name", "seed", "dtype"), [("raw_timestamps", 6, "float64"), ("growth_two_points", 0, "float32")]
)
def test_a_faint_direction_of_a_fit_is_not_taken_for_a_flat_one(family_name, seed, dtype):
    assert verdicts.judge_form("residuals", family_name, seed, dtype).is_right
