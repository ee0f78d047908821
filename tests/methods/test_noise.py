"""Random objectives: the response surface, its error bars, and calls that fail."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from bench.noise import solvers
from bench.noise.simulations import SIMULATIONS, minimum
from qnvar_jax import plot
from tests.helpers import assert_same_run


def bowl(x):
    return 5 + (x[0] - 1) ** 2 + 3 * (x[1] + x[0] - 3) ** 2


def noisy(mean, size=0.3, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: mean(x) + size * random.normal()


def hashed(x):
    """Noise that depends on the point and on how often it has been asked for."""
    hashed.calls[x.tobytes()] = count = hashed.calls.get(x.tobytes(), 0) + 1
    return bowl(x) + 0.3 * np.random.default_rng([count, *x.view(np.uint32)]).normal()


@pytest.mark.parametrize("name", ["Tolerances, 2", "Newsvendor, 4", "Heavy tails, 5", "Portfolio, 6"])
def test_more_evaluations_leave_less_of_the_gap_and_the_error_bar_holds(name):
    simulation = SIMULATIONS[name]
    early, late = solvers.our_results(simulation, 0, [100, 700])
    gaps = [simulation.mean(each.x) - minimum(name) for each in (early, late)]
    assert gaps[1] < min(gaps[0], 0.25 * late.noise)
    assert abs(late.fun_mean - simulation.mean(late.x)) < 3 * late.fun_stderr < 1.5 * late.noise


@pytest.mark.parametrize(
    ("x0", "options", "lowest"),
    [
        ([4.0, 4], {}, 5),
        (np.float32([4, 4]), {}, 5),
        ([4.0, 4], {"bounds": (2, 9)}, 9),
        ([4.0, 4], {"bounds": qnvar.Bounds([2, -9], [2, 9])}, 6),
        ([4.0, 4], {"fixed": [False, True]}, 8),
        ([4.0, 4], {"log_scale": True}, 5),
        ([4.0, 4], {"points_per_round": 16}, 5),
        ([4.0, 4], {"method": qnvar.FullModel()}, 5),
    ],
)
def test_a_noisy_run_ends_by_itself_within_a_tenth_of_the_noise(x0, options, lowest):
    result = qnvar.minimize_blackbox(noisy(bowl), x0, **options)
    assert result.success
    assert result.num_evals < 600
    assert bowl(result.x) - lowest < 0.03
    assert result.noise == pytest.approx(0.3, rel=0.35)
    assert f"fun_mean={result.fun_mean:.6g}" in repr(result)


def test_spare_points_stay_near_while_noise_is_measured():
    points, fun = [], noisy(lambda x: (x - 1) ** 2, 1)
    qnvar.minimize_blackbox(lambda x: points.append(x) or fun(x), 2.0, points_per_round=32)
    assert np.abs(points).max() < 1e3


def test_fatol_sets_the_gap_even_beyond_the_memory():
    result = qnvar.minimize_blackbox(
        noisy(lambda x: (x - 1) ** 2, 1), 1.7, bounds=(0, 2), fatol=0.02, points_per_round=32
    )
    assert result.success
    assert result.num_evals > 1000 and result.noise == pytest.approx(1, rel=0.15)
    assert (result.x - 1) ** 2 < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_whole_counts_are_found_to_be_random(seed):
    random = np.random.default_rng(seed)

    def chance(x):
        return 0.8 * np.exp(-np.sum((x - 1) ** 2) / 4)

    result = qnvar.minimize_blackbox(
        lambda x: -random.binomial(10, chance(x)), [2.0, 2.5], bounds=(-3, 5), max_evals=700
    )
    assert result.is_random
    assert chance(result.x) > 0.76


def test_the_tip_of_a_cone_is_found_to_within_the_noise():
    result = qnvar.minimize_blackbox(noisy(lambda x: np.abs(x - 1) @ [1, 3], 0.2), [4.0, 3], max_evals=1500)
    assert np.abs(result.x - 1) @ [1, 3] < 0.12


def test_a_maximum_keeps_its_sign():
    result = qnvar.minimize_blackbox(noisy(lambda x: -bowl(x)), [4.0, 4], maximize=True)
    assert result.fun_mean == pytest.approx(-5, abs=0.3)
    assert result.fun_stderr > 0


@pytest.mark.parametrize("beyond", [np.inf, 1e10])
def test_a_wall_beside_the_minimum_does_not_spoil_the_regression(beyond):
    result = qnvar.minimize_blackbox(noisy(lambda x: bowl(x) if x[0] > 0.5 else beyond), [4.0, 4], max_evals=600)
    assert bowl(result.x) < 5.1


def test_values_that_repeat_have_no_noise():
    result = qnvar.minimize_blackbox(bowl, [4.0, 4])
    assert (result.noise, result.fun_mean, result.fun_stderr) == (0, result.fun, 0)
    assert "fun_mean" not in repr(result)


@pytest.mark.usefixtures("as_a_user")
def test_a_noisy_run_goes_on_from_its_log_with_workers_and_can_be_drawn():
    hashed.calls = {}
    whole, hashed.calls = qnvar.minimize_blackbox(hashed, [4.0, 4]), {}
    qnvar.minimize_blackbox(hashed, [4.0, 4], log="run.jsonl", max_evals=whole.num_evals - 15)
    assert_same_run(qnvar.minimize_blackbox(hashed, [4.0, 4], log="run.jsonl"), whole)
    assert qnvar.minimize_blackbox(noisy(bowl), [4.0, 4], workers=3, points_per_round=3).success
    for source in ("run.jsonl", qnvar.read_log("run.jsonl"), {"Label": "run.jsonl"}):
        line, dots = plot.convergence(source).lines
        assert len(dots.get_ydata()) == whole.num_evals
        assert line.get_ydata()[-1] == dots.get_ydata().min()


def test_a_run_can_be_pickled_while_it_averages():
    run, fun = qnvar.AskTell([4.0, 4], trace=200), noisy(bowl)
    while qnvar.Event.REGRESSED not in run.result.trace.event:
        run.tell(map(fun, run.ask()))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(run)).ask(), run.ask())


def test_a_constrained_run_falls_back_on_an_estimate_that_was_clearly_better():
    fun, calls = noisy(bowl, 0.01), iter(range(10**6))
    limit = qnvar.Constraint(lambda x: x @ x, upper=100)

    def drifting(x):  # Every later point is worse, though the search cannot know.
        return fun(x) + 0.003 * max(next(calls) - 100, 0)

    result = qnvar.minimize_blackbox(drifting, [4.0, 4], constraints=limit, max_evals=200)
    assert result.num_evals == 200
    assert result.fun < 5.05


def keyed(x, key):
    return bowl(x) + 0.3 * jax.random.normal(key, dtype=x.dtype)


def test_a_plain_call_with_a_key_averages():
    result = qnvar.minimize(keyed, jnp.array([4.0, 4]), key=jax.random.key(0))
    assert result.success
    assert bowl(result.x) < 5.03


@pytest.mark.slow
def test_a_compiled_batch_with_a_key_averages():
    starts = np.full((20, 2), 4, np.float32)
    runs = qnvar.minimize_batch(keyed, starts, key=jax.random.key(0), bounds=(-9, 9), max_evals=2000)
    gaps = bowl(np.transpose(runs.x)) - 5
    assert runs.success.all()
    assert np.mean(gaps < 0.03) >= 0.9
    assert np.mean(np.abs(runs.fun_mean - 5 - gaps) < 2 * runs.fun_stderr) >= 0.85


@pytest.mark.parametrize("options", [{}, {"loss": "squares"}, {"points_per_round": 8}])
def test_calls_that_fail_at_random_are_made_again(options):
    random = np.random.default_rng(1)

    def fun(x):
        return np.array([x[0] - 1, x[1] - x[0] ** 2, 1]) if "loss" in options else bowl(x)

    plain = qnvar.minimize_blackbox(fun, [4.0, 4], **options)
    flaky = qnvar.minimize_blackbox(lambda x: np.nan if random.random() < 0.2 else fun(x), [4.0, 4], **options)
    assert flaky.success
    assert flaky.fun == pytest.approx(plain.fun)
    assert plain.num_evals < flaky.num_evals < 1.6 * plain.num_evals


def test_a_true_wall_costs_few_retries():
    calls = []
    qnvar.minimize_blackbox(lambda x: calls.append(x.tobytes()) or (bowl(x) if x[0] > 2 else np.nan), [4.0, 4])
    assert 4 <= len(calls) - len(set(calls)) < 30


def test_a_caught_exception_counts_as_nan_and_is_logged(tmp_path):
    def fun(x):
        if x["a"] > 4.5:
            raise ZeroDivisionError("too far")
        return bowl([x["a"], x["b"]])

    x0, path = {"a": 4.0, "b": 4.0}, tmp_path / "log"
    assert qnvar.minimize_blackbox(fun, x0, catch=(OSError, ArithmeticError), log=path).success
    table = qnvar.read_log(path)
    assert set(table["error"][np.isnan(table["value"])]) == {"ZeroDivisionError: too far"}
    assert json.loads(path.read_text().splitlines()[0])["version"] == 1
    assert qnvar.minimize_blackbox(fun, x0, catch=ArithmeticError, evaluated=table, max_evals=1).fun < 5.001
    with pytest.raises(ZeroDivisionError):
        qnvar.minimize_blackbox(fun, x0, catch=OSError)
    with pytest.raises(TypeError, match="catch must be"):
        qnvar.minimize_blackbox(fun, x0, catch="OSError")


def test_a_vectorized_objective_gets_a_round_at_a_time():
    sizes = []

    def together(x):
        sizes.append(len(x["a"]))
        return bowl([x["a"], x["b"]]), {"twice": 2 * x["a"]}

    x0, options = {"a": 4.0, "b": 4.0}, {"points_per_round": 8, "has_aux": True}
    result = qnvar.minimize_blackbox(together, x0, vectorized=True, **options)
    assert (sum(sizes), max(sizes)) == (result.num_evals, 8)
    assert (result.fun, result.aux) == (pytest.approx(5), {"twice": 2 * result.x["a"]})
    with pytest.raises(ValueError, match="a row for each"):
        qnvar.minimize_blackbox(np.sum, [1.0, 2], vectorized=True)


@pytest.mark.parametrize("seed", range(4))
def test_wins_and_losses_that_repeat_by_chance_are_found_to_be_random(seed):
    random = np.random.default_rng(seed)
    result = qnvar.minimize_blackbox(lambda x: float(random.random() > 0.7 * np.exp(-x @ x)), [0.4, 0.4], max_evals=600)
    assert result.is_random and 0.2 < result.noise < 0.7


def test_an_exception_that_every_call_raises_is_named(caplog):
    result = qnvar.minimize_blackbox(lambda x: {}["typo"], 1.0, catch=Exception)
    assert result.status == qnvar.Status.NONFINITE_START and "KeyError" in caplog.text
