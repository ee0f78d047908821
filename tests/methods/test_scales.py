"""Success means that no nearby point is lower, however large f was at the start or is along some other direction."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special

from tests.helpers import EACH_METHOD, solve

STEPS = np.arange(5.0)
CENTRE = np.array([1, 0.8, 0.6])

pytestmark = pytest.mark.usefixtures("each_way")


@pytest.mark.parametrize("method", EACH_METHOD)
def test_a_run_goes_on_from_a_stray_probe_in_a_lower_basin(method):
    def two_basins(x):  # The first probes land in a narrow, sloping trench.
        return 1 + (x[1] - 2) ** 2 + (-9 + 1e4 * (x[0] - 1.032) ** 2 if 1.029 < x[0] < 1.04 else x[0] ** 2)

    result = solve(two_basins, np.array([1.0, 1.0]), method=method, opening=False)
    assert result.success
    np.testing.assert_allclose(result.x, [1.032, 2], atol=1e-5)


@pytest.mark.parametrize("stiffness", [1e6, 3e7])
def test_narrow_valley(stiffness):
    result = solve(lambda x: (stiffness * (x[0] - x[1])) ** 2 + (x[0] + x[1] - 2) ** 2, np.array([3.0, 0.0]))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("method", EACH_METHOD)
@pytest.mark.parametrize("shape", [np.square, np.abs])
def test_each_method_follows_the_floor_of_a_valley_to_its_end(method, shape):
    result = solve(lambda x: 1 + shape(1e6 * (x[0] - x[1])) + shape(x[0] + x[1] - 2), np.array([3.0, 0]), method=method)
    assert result.fun < 1 + 1e-4


@pytest.mark.parametrize("x0", [[-1e9, 0], [0, 0]])
def test_line_through_raw_timestamps(x0):
    result = solve(lambda x: np.sum((x[0] + x[1] * (1e9 + STEPS) - STEPS) ** 2), np.array(x0, float))
    assert result.success
    np.testing.assert_allclose(result.x, [-1e9, 1], rtol=1e-5)


def test_parabola_over_calendar_years():
    years = np.arange(1990.0, 2021.0)
    readings = 3 + 0.02 * (years - 2005) ** 2 + 0.3 * np.sin(7 * years)
    result = solve(lambda x: np.sum((np.polyval(x, years) - readings) ** 2), np.zeros(3))
    assert result.success
    assert result.fun == pytest.approx(np.polyfit(years - 2005, readings, 2, full=True)[1].item(), rel=1e-8)


def growth(times, readings):
    return lambda x: np.sum((x[0] * np.exp(x[1] * times) - readings) ** 2)


def test_growth_through_two_points_from_a_naive_start():
    result = solve(growth(np.array([10, 99]), np.array([6, 11163])), np.ones(2))
    rate = np.log(11163 / 6) / 89
    assert result.success
    np.testing.assert_allclose(result.x, [6 * np.exp(-10 * rate), rate], rtol=1e-6)


@pytest.mark.parametrize("count", [30, 70, 120])
def test_noisy_growth_from_a_naive_start(count):
    times = np.arange(count, dtype=float)
    readings = 4 * np.exp(6 * times / count) * (1 + 0.05 * np.random.default_rng(count).normal(size=count))
    exact = scipy.optimize.least_squares(lambda x: x[0] * np.exp(x[1] * times) - readings, [4, 6 / count], ftol=1e-14)
    result = solve(growth(times, readings), np.ones(2))
    assert result.success
    assert result.fun == pytest.approx(2 * exact.cost, rel=1e-8)


@pytest.mark.parametrize("beyond", [1e10, np.inf, np.nan])
def test_minimum_on_a_wall(beyond):
    result = solve(lambda x: np.sum((x - CENTRE) ** 2) if x.sum() <= 1.5 else beyond, np.array([0.5, 0.2, 0.1]))
    assert result.success
    assert result.fun == pytest.approx(0.27, rel=1e-5)


def test_minimum_at_a_steep_penalty():
    result = solve(lambda x: np.sum((x - CENTRE) ** 2) + 1e10 * max(x.sum() - 1.5, 0), np.array([0.5, 0.2, 0.1]))
    assert result.success and result.fun < 0.27 * (1 + 1e-4)


@pytest.mark.parametrize("background", [0, 100])
def test_far_origin(background):
    result = solve(lambda x: background - np.exp(-(((x[0] - 1.7e9 - 3) / 10) ** 2)), np.array([1.7e9]))
    assert result.success
    assert result.fun == pytest.approx(background - 1, abs=1e-9)


def test_seven_printed_digits_cost_about_as_much_as_exact_values():
    costs = []
    for seed in range(10):
        matrix, centre, x0 = (np.random.default_rng([seed, size]).normal(size=size) for size in (9, 3, 3))

        def bowl(x, matrix=matrix, centre=centre):
            return 1 + np.sum(((matrix.reshape(3, 3) + 2 * np.eye(3)) @ (x - centre)) ** 2)

        exact, printed = solve(bowl, x0 + 1), solve(lambda x, bowl=bowl: float(f"{bowl(x):.6e}"), x0 + 1)
        assert printed.success
        assert bowl(printed.x) < 1 + 1e-5
        costs.append(printed.num_evals / exact.num_evals)
    assert np.median(costs) < 1.5


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 0.02), (np.float32, 0.1)])
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_standard_errors_from_the_inverse_hessian(family, dtype, allowed):
    generator = np.random.default_rng(0)
    design = 0.9 * generator.normal(size=(300, 1)) + 0.4 * generator.normal(size=(300, 8))
    effect = design @ generator.uniform(-0.3, 0.4, 8)
    if family == "logistic":
        outcomes, mean = generator.random(300) < scipy.special.expit(effect), scipy.special.expit
        cumulant, variance = lambda score: np.logaddexp(0, score), lambda score: mean(score) * mean(-score)
    else:
        outcomes, mean, cumulant, variance = generator.poisson(np.exp(effect)), np.exp, np.exp, np.exp
    estimate = np.zeros(8)
    for _ in range(30):
        hessian = design.T @ (variance(design @ estimate)[:, None] * design)
        estimate -= np.linalg.solve(hessian, design.T @ (mean(design @ estimate) - outcomes))

    def deviance(x):
        score = design.astype(dtype) @ x
        return np.sum(cumulant(score) - outcomes.astype(dtype) * score)

    for x0 in (np.ones(8), 1.01 * estimate, estimate):
        result = solve(deviance, x0.astype(dtype))
        assert result.success
        np.testing.assert_allclose(np.diag(result.hess_inv) ** 0.5, np.diag(np.linalg.inv(hessian)) ** 0.5, allowed)


@pytest.mark.parametrize(
    ("fun", "x0", "minimum"),
    [
        (lambda x: 1 + np.sum((x - CENTRE) ** 2), [1e20, -1e20, 1e19], 1),
        (lambda x: 1e-30 * (1 + np.sum((x - CENTRE) ** 2)), [1e15, 1e15, 2e15], 1e-30),
        (lambda x: 1 + np.sum((x / [1e-9, 1, 1e9] - CENTRE) ** 2), [1, 1, 1], 1),
        (lambda x: 1 + np.sum((x[0] * x[1] * STEPS + x[2] + STEPS - 2) ** 2), [0, 0, 0], 1),
        (lambda x: 1 + (x[0] * x[1] * x[2] - 1) ** 2, [0, 0, 0], 1),
        (lambda x: 1 + (x @ x - 1) ** 2, [2, 1, 3], 1),
        (lambda x: 1 + (x[0] + x[1] - 3) ** 2 + x[2] ** 2, [1, 1, 1], 1),
        (lambda x: 1 + np.sum((x - CENTRE) ** 4), [3, 3, 3], 1),
        (lambda x: 1 + np.sum((x[0] * np.exp(-x[1] * 100 * STEPS) - 5 * np.exp(-STEPS)) ** 2), [1, 1], 1),
    ],
    ids=["huge start", "tiny values", "units", "saddle", "triple saddle", "ring", "redundant", "quartic", "dead rate"],
)
def test_other_scales_and_shapes(fun, x0, minimum):
    result = solve(fun, np.array(x0, float))
    assert result.success
    assert result.fun / minimum == pytest.approx(1, abs=1e-8)


def test_float32_follows_a_valley_whose_floor_its_rounding_nearly_hides():
    result = solve(lambda x: 1 + (1e6 * (x[0] - x[1])) ** 2 + (x[0] + x[1] - 2) ** 2, np.float32([3, 0]))
    assert result.fun < 1.01


def test_a_value_of_zero_is_confirmed_promptly():
    result = solve(lambda x: np.sum((x - CENTRE) ** 2), np.array([3.0, 3, 3]))
    assert result.success
    assert result.num_evals <= 12 * 4


@pytest.mark.parametrize("amplitude", [1e-9, 1e-12, 1e-20])
def test_a_tiny_value_is_not_taken_for_zero(amplitude):
    times = np.linspace(0, 5, 30)
    shape = np.exp(-0.4 * times) * (1 + 0.02 * np.sin(37 * times))
    exact = scipy.optimize.least_squares(lambda x: x[0] * np.exp(x[1] * times) - shape, [1, -1], ftol=1e-15)
    result = solve(growth(times, amplitude * shape), np.array([1.0, -1.0]))
    assert result.success
    assert result.fun / amplitude**2 == pytest.approx(2 * exact.cost, rel=1e-6)


@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.parametrize("x0", [[1, 2, 3], [0, 0, 0]])
def test_a_minimum_of_zero_at_the_origin_is_reached_exactly(power, x0):
    result = solve(lambda x: np.sum(np.abs(x) ** power), np.array(x0, float))
    assert result.success
    assert result.fun == 0


def test_the_gradient_belongs_to_the_returned_point_whenever_the_budget_ends():
    hessian = np.diag([2.0, 8.0])
    for budget in range(8, 20):
        result = solve(lambda x: 1 + x @ hessian @ x / 2, np.array([3.0, 2.0]), max_evals=budget)
        np.testing.assert_allclose(result.grad, hessian @ result.x, atol=0.05 * np.abs(hessian @ [3, 2]).max())
