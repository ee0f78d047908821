"""Inputs on which minimisers commonly fail their users. They run as black boxes, and compiled."""

import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax import Bounds, Status
from tests.helpers import METHODS, name_of, solve

INF = np.inf

pytestmark = pytest.mark.usefixtures("each_way")


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def bowl(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def box(lower, upper):
    return Bounds(np.array(lower, float), np.array(upper, float))


def zakharov(x):
    s = np.arange(1, 7) @ x / 2
    return x @ x + s**2 + s**4


SOLVED = {
    "zero value at start": (lambda x: x @ x - 2, [1, 1], None, [0, 0]),
    "cone from diagonal": (np.linalg.norm, [1, 1], None, [0, 0]),
    "start almost zero": (bowl, [1e-10, 1], None, [3, 4]),
    "start nearer zero": (bowl, [1e-25, 1e-7], None, [3, 4]),
    "start far away": (bowl, [1e12, -1e9], None, [3, 4]),
    "start at a saddle": (lambda x: x[0] * x[1] + (x @ x) ** 2 / 8, [0, 0], None, [1, 1]),
    "start at a maximum": (lambda x: np.sum((x**2 - 1) ** 2), [0, 0], None, [1, 1]),
    "start at the minimum": (bowl, [3, 4], None, [3, 4]),
    "scalar start": (lambda x: (x - 3) ** 2, 0, None, 3),
    "start on upper bound": (lambda x: x**2 - 3, [4], box(0, 4), [0]),
    "corner to corner": (lambda x: x @ x, [0.6, 20], box([0, 0], [0.6, 20]), [0, 0]),
    "start outside": (bowl, [9, -9], box([0, 0], [5, INF]), [3, 4]),
    "narrow box": (bowl, [1, 1], box([1, -9], [1 + 1e-12, 9]), [1, 4]),
    "vast box": (rosenbrock, [-1.2, 1], box(-1e300, 1e300), [1, 1]),
    "all fixed": (bowl, [1, 1], box([2, 2], [2, 2]), [2, 2]),
    "fixed variable": (
        lambda x: 0.4 * x[0] ** 2 + 0.6 * x[0] * x[1] + 0.85 * x[1] ** 2 - 5 * x[1],
        [0, 0],
        box([0, -INF], [0, INF]),
        [0, 50 / 17],
    ),
    "infinite walls": (lambda x: np.linalg.norm(x) if np.abs(x).max() <= 1 else INF, [0.1, 0.1], None, [0, 0]),
    "start beside NaN": (lambda x: bowl(x) if x[0] >= 1 else np.nan, [1, 1], None, [3, 4]),
    "NaN at the start alone": (lambda x: bowl(x) if x[0] != 1 else np.nan, [1, 1], None, [3, 4]),
    "zakharov from far": (zakharov, [600, 700, 200, 100, 90, 10000], None, np.zeros(6)),
    "large offset": (lambda x: 1e4 + bowl(x), [1, 1], None, [3, 4]),
    "integer start": (rosenbrock, [-1, 1], None, [1, 1]),
}


# Compiled, each shape is built anew for each method, so the others get the cases in two variables.
RUNS = [
    pytest.param(name, method, id=f"{name}-{name_of(method)}")
    for method in METHODS
    for name, case in SOLVED.items()
    if method == qnvar.Sweep() or np.shape(case[1]) == (2,)
]


@pytest.mark.parametrize(("name", "method"), RUNS)
def test_succeeds_at_the_minimiser(name, method):
    fun, x0, bounds, size_of_minimiser = SOLVED[name]
    result = solve(fun, np.array(x0), bounds, method=method)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), size_of_minimiser, rtol=0, atol=1e-5)


def test_active_variable_is_exactly_on_its_bound():
    result = solve(lambda x: (x - 1.2) ** 2, np.zeros(1), box(-1, 1))
    assert result.success
    assert result.x == 1
    assert result.active_bounds == 1


def test_minimum_against_nan_is_confirmed():
    result = solve(lambda x: x[0] if x[0] > 1 else np.nan, np.array([2.0]))
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-7)


def test_minimum_by_a_cliff():
    result = solve(lambda x: x[0] ** 6 if 0 <= x[0] < 1 else np.finfo(float).max, np.array([0.5]), max_evals=1000)
    assert result.fun <= 1e-9


def test_ignored_variable_stays_near_its_start():
    result = solve(lambda x: (x[0] - 3) ** 2, np.array([1.0, 2.0]))
    assert result.success
    np.testing.assert_allclose(result.x, [3, 2], atol=0.05)


@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: np.nan, Status.NONFINITE_START),
        (lambda x: INF, Status.NONFINITE_START),
        (lambda x: -np.exp(x[0]), Status.UNBOUNDED),
        (lambda x: x[0], Status.UNBOUNDED),
        (lambda x: -(x[0] ** 2), Status.UNBOUNDED),
        (lambda x: 1.0, Status.STALLED),
    ],
)
def test_failure_says_why(fun, status):
    assert solve(fun, np.array([2.0])).status == status


def test_float32_himmelblau():
    result = solve(lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, np.ones(2, np.float32))
    assert result.success
    assert result.fun <= 1e-5
    assert result.x.dtype == np.float32


def offset_bowl(x):
    return (x[0] - 1) ** 2 + 4 * (x[1] + 2) ** 2


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.round(offset_bowl(x), 2),
        lambda x: offset_bowl(np.round(x, 2)),
        lambda x: offset_bowl(x.astype(np.float32)),
    ],
)
def test_looks_past_rounding(fun):
    assert solve(fun, np.array([4.0, 1.0])).fun <= 0.01


@pytest.mark.parametrize("seed", range(4))
def test_a_count_of_errors_is_lowered_but_never_confirmed(seed):
    generator = np.random.default_rng(seed)
    inputs = generator.normal(size=(200, 2))
    labels = inputs @ [1, -2] + generator.normal(size=200) > 0.5
    result = solve(lambda weights: np.mean((inputs @ weights > 0.5) != labels), np.array([1.0, 1.0]))
    assert result.fun < 0.2
    assert result.status == Status.STALLED


def test_an_amplitude_that_shrinks_by_many_orders_is_fitted():
    times = np.linspace(50, 125, 16)
    data = 5.6e-3 * np.exp(6181 / (times + 345))
    result = solve(lambda b: np.sum((b[0] * np.exp(b[1] / (times + b[2])) - data) ** 2), np.array([2, 4e5, 2.5e4]))
    assert result.fun < 1e-6


def test_looks_past_a_ripple():
    result = solve(
        lambda x: rosenbrock(x) + 1e-4 * np.sin(1e12 * x[0]) * np.cos(1e12 * x[1]), np.array([-1.2, 1]), max_evals=1000
    )
    assert rosenbrock(result.x) <= 0.02


def test_a_ridge_beside_the_start_is_not_taken_for_a_ripple():
    for start in np.random.default_rng(0).uniform(1.99, 2.01, (10, 3)):
        result = solve(lambda x: np.abs(x - 1).max(), start, max_evals=30, trace=10, opening=False)
        assert np.nanmax(result.trace.error) < 1e-9


def test_random_noise_gives_no_lucky_draw():
    generator, values = np.random.default_rng(0), []

    def noisy(x):
        values.append(bowl(x) + 1e-2 * generator.normal())
        return values[-1]

    result = qnvar.minimize_blackbox(noisy, np.ones(2))
    assert bowl(result.x) < (1e-3 if result.success else 1e-2)  # A bare Solver does not average, and claims nothing.
    assert result.fun > min(values)


@pytest.mark.parametrize("fun", [rosenbrock, lambda x: abs(x[0] - 1) + 5 * abs(x[1] - x[0])])
@pytest.mark.parametrize(("gain", "unit"), [(1e-12, [1, 1]), (1e12, [1, 1]), (1, [1e-8, 1e8]), (1, [1e6, 1e6])])
def test_units_change_nothing(fun, gain, unit):
    result = solve(lambda x: gain * fun(x / unit), np.array([-1.2, 1]) * unit)
    assert result.success
    np.testing.assert_allclose(result.x / unit, 1, atol=1e-7)
