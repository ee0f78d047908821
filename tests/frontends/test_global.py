"""The search for the global minimum in a box."""

import copy
import pickle
import random
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import qnvar_jax as qnvar
from qnvar_jax import plot
from tests.helpers import assert_same_run

TIMES = np.linspace(0, 6, 30)
TONE_BOX = {"height": (0, 5), "rate": (0.1, 9)}


def wells(x):
    """Four minima, of which the lowest is at (-1.04, -1.01) and has the value -0.406."""
    return ((x * x - 1) ** 2).sum() + 0.3 * x[0] + 0.1 * x[1]


def untraceable(x):
    return float(wells(x))


def tone(t, height, rate):
    return height * jnp.sin(rate * t)


@pytest.mark.parametrize("fun", [wells, untraceable])
def test_a_box_alone_gives_the_lowest_minimum_and_lists_the_others(fun):
    result = qnvar.minimize_global(fun, [(-2, 3), (-2, 3)])
    assert (result.success, result.fun) == (True, pytest.approx(-0.40604, abs=1e-4))
    assert 2 <= result.descents.num_hits < result.descents.num_starts
    assert f"{result.descents.num_hits} of {result.descents.num_starts} independent starts" in result.message
    minima = result.minima()
    np.testing.assert_allclose([each.x for each in minima], [[-1, -1], [-1, 1], [1, -1], [1, 1]], atol=0.08)
    assert 0.9 <= sum(each.count for each in minima) / result.descents.num_descents <= 1
    gaps = plot.waterfall(result, axes=Figure().subplots()).lines[0].get_ydata()
    assert gaps[0] == 0 and gaps[-1] == pytest.approx(0.8, abs=0.02)


def test_a_separable_function_with_thousands_of_minima_is_solved():
    def rastrigin(x):
        return float(np.sum((x - 1.3) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1.3))))

    result = qnvar.minimize_global(rastrigin, (-5, 5), x0=np.zeros(3), max_evals=1000)
    assert result.fun < 1e-8
    assert 850 < result.num_evals <= 1000


def test_a_convex_problem_stops_within_twenty_local_runs():
    def bowl(x):
        return float(1 + np.sum((x - 1) ** 2) + x[0] * x[1])

    local = qnvar.minimize_blackbox(bowl, np.zeros(4), bounds=(-5, 5))
    assert qnvar.minimize_global(bowl, [(-5, 5)] * 4).num_evals < 20 * local.num_evals


def test_a_start_beside_a_minimum_does_not_stop_equal_minima_from_counting_as_hits():
    def twins(x):
        return float(np.sum((x * x - 1) ** 2))

    result = qnvar.minimize_global(twins, [(-2, 2)] * 3, x0=np.full(3, 1 + 1e-9))
    assert result.success and result.descents.num_hits >= 0.8 * result.descents.num_starts


def test_the_options_go_together():
    def score(p):
        return -wells(np.array([p["a"], np.log10(p["b"])])) - p["c"], {"twice": 2 * p["a"]}

    options = {"maximize": True, "log_scale": ["b"], "fixed": ["c"], "has_aux": True, "max_evals": 500}
    options["constraints"] = qnvar.Constraint(lambda p: p["a"], lower=0)
    result = qnvar.minimize_global(score, {"a": (-2, 2), "b": (1e-2, 1e2)}, x0={"a": 1, "b": 9, "c": 1}, **options)
    np.testing.assert_allclose([*result.x.values(), result.aux["twice"]], [0.96, 0.0972, 1, 1.92], rtol=2e-3)
    assert result.minima()[0].fun == result.fun > result.minima()[1].fun


def test_a_curve_fit_needs_no_start():
    fit = qnvar.curve_fit(tone, TIMES, 2 * np.sin(7 * TIMES), bounds=TONE_BOX, search="global", max_evals=600)
    assert fit.success
    np.testing.assert_allclose(fit.x, [2, 7])


@pytest.mark.parametrize("budget", [1, 2, 7])
def test_a_tiny_budget_is_kept(budget):
    values = []
    result = qnvar.minimize_global(
        lambda x: values.append(float(wells(x))) or values[-1], [(-2, 3)] * 2, max_evals=budget
    )
    assert (result.status, result.num_evals, result.fun) == (qnvar.Status.MAX_EVALS, budget, min(values))


def test_a_function_without_values_in_most_of_the_box():
    result = qnvar.minimize_global(lambda x: wells(x) if x.max() < -0.5 else np.nan, [(-2, 3)] * 2, max_evals=500)
    assert result.fun < -0.406


def test_the_result_does_not_depend_on_which_worker_returns_first():
    def slow(x):
        time.sleep(1e-3 * random.random())
        return untraceable(x)

    options = {"bounds": (-2, 3), "search": "global", "max_evals": 200}
    run, sizes = qnvar.AskTell([0.5, 0.5], points_per_round=6, **options), []
    while not run.done:
        sizes.append(len(run.ask()))
        run.tell(map(untraceable, run.ask()))
    assert np.median(sizes[:30]) >= 3
    assert_same_run(qnvar.minimize_blackbox(slow, [0.5, 0.5], workers=6, **options), run.result)


def test_a_killed_run_goes_on_from_its_log_to_the_same_answer(tmp_path):
    calls = []

    def killed(x):
        calls.append(x)
        if len(calls) == 130:
            raise KeyboardInterrupt
        return untraceable(x)

    def solve(fun, budget=300, **options):
        return qnvar.minimize_global(fun, [(-2, 3)] * 2, max_evals=budget, key=jax.random.key(1), **options)

    assert solve(killed, log=tmp_path / "log").status == qnvar.Status.STOPPED
    assert_same_run(resumed := solve(killed, log=tmp_path / "log"), solve(untraceable))
    assert len(calls) == resumed.num_evals + 1
    assert solve(killed, 400, log=tmp_path / "log").num_evals == len(calls) - 1 > 300


def test_a_search_can_be_copied_and_pickled():
    run = qnvar.AskTell([0.5, 0.5], bounds=(-2, 3), search="global", history=5)
    for _ in range(70):
        run.tell(map(untraceable, run.ask()))
    for other in (copy.copy(run), pickle.loads(pickle.dumps(run))):
        np.testing.assert_array_equal(other.ask(), run.ask())
        assert_same_run(other.result, run.result)


@pytest.mark.slow
def test_each_data_set_gets_a_global_fit_in_one_compiled_call():
    rates = np.array([2.0, 5, 8])
    fits = qnvar.curve_fit(tone, TIMES, 2 * np.sin(rates[:, None] * TIMES), bounds=TONE_BOX, search="global")
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 1], rates)
    assert fits[1].minima()[0].count >= 10


@pytest.mark.slow
def test_a_scalar_is_searched_under_jit_and_vmap():
    def solve(sign):
        return qnvar.minimize_global(lambda x: wells(sign * x), [(-2, 3)] * 2, max_evals=1500, key=jax.random.key(0))

    results = jax.jit(jax.vmap(solve))(np.array([1.0, -1]))
    assert results.success.all() and np.all((results.num_evals > 1300) & (results.num_evals <= 1500))
    np.testing.assert_allclose(results.x, [[-1.04, -1.01], [1.04, 1.01]], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "unit"), [(0, 1e-9), (1e9, 50)])
def test_multistart_tells_minima_apart_in_any_units(centre, unit):
    starts = centre + unit * np.random.default_rng(0).uniform(-2, 2, (40, 2))
    found = qnvar.multistart(
        lambda x, centre, unit: 1 + wells((x - centre) / unit), starts, (float(centre), float(unit))
    )
    assert len(found.minima()) == 4


@pytest.mark.parametrize(
    ("bounds", "options", "words"),
    [
        ([(0, 1), (0, np.inf)], {}, "must be finite"),
        ((0, None), {"x0": [1.0, 2]}, r"finite bounds.* x\[0\] lacks"),
        ([(0, 1), (0, 1)], {"log_scale": True}, "positive"),
        ([(0, 1), (0, 1)], {"fixed": [True, False]}, "need x0"),
    ],
)
def test_a_box_that_cannot_be_searched_is_named(bounds, options, words):
    with pytest.raises(ValueError, match=words):
        qnvar.minimize_global(wells, bounds, **options)
