"""Parameters as people name them: some keys, fixed, in their logarithm, in modules and in tables."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from flax import nnx

import qnvar_jax as qnvar

START = {"layers": 3, "rate": 0.1, "weights": np.array([1.0, 2.0])}


def cost(x, centre=5.0):
    return (x["layers"] - centre) ** 2 + (x["rate"] * 1e3 - x["layers"]) ** 2 + ((x["weights"] - centre) ** 2).sum()


def test_an_integer_becomes_a_float_unless_it_is_fixed():
    assert qnvar.minimize_blackbox(cost, START).x["layers"] == pytest.approx(5)
    for fixed in (["layers"], {"layers": True, "weights": [False, False]}):
        result = qnvar.minimize_blackbox(cost, START, fixed=fixed)
        assert result.success and result.x["layers"] == 3 and result.x["rate"] == pytest.approx(3e-3)
    np.testing.assert_allclose(result.hess_inv, np.diag([0, 5e-7, 0.5, 0.5]), rtol=0.02, atol=1e-4)


@pytest.mark.parametrize(
    "bounds",
    [{"weights": (None, [4, 9])}, (None, {"weights": [4, 9]}), qnvar.Bounds({"rate": 0}, {"weights": [4, None]})],
)
def test_bounds_and_scales_may_name_only_some_keys(bounds):
    result = qnvar.minimize_blackbox(cost, START, bounds=bounds, scale={"rate": 1e-3})
    np.testing.assert_allclose(result.x["weights"], [4, 5], rtol=1e-6)


def test_a_logarithm_is_searched_within_the_users_bounds_and_ends_exactly_on_one():
    seen = []

    def score(x):
        seen.append(x)
        return -(np.log10(x[0] / 2e-5) ** 2) + np.log(x[1]), f"at {x[0]}"

    options = {"bounds": (1e-6, 1e3), "log_scale": True, "maximize": True, "has_aux": True, "history": 50}
    result = qnvar.minimize_blackbox(score, [0.0, 1.0], **options)
    assert result.success and result.x[1] == 1e3 and result.x[0] == pytest.approx(2e-5, rel=1e-5)
    assert np.min(seen) == 1e-6 and np.max(seen) == 1e3 and result.active_bounds.tolist() == [0, 1]
    assert (result.fun, result.aux) == score(result.x) and result.fun == max(score(x)[0] for x in seen[:])
    assert result.grad[1] == pytest.approx(1e-3, rel=1e-2) and np.all(np.diff(result.history.fun) >= 0)
    np.testing.assert_array_equal(result.history.x[-1], result.x)


def test_a_series_is_matched_by_label():
    def fun(x):
        assert type(x) is np.ndarray
        return np.sum((x - 5) ** 2)

    start = pd.Series({"a": 0.5, "b": 0.5, "c": 0.5})
    result = qnvar.minimize_blackbox(fun, start, bounds=(0, pd.Series({"c": 3, "b": 2, "a": 1})))
    assert result.x.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="names 'd'"):
        qnvar.minimize_blackbox(fun, start, bounds=(0, pd.Series({"a": 1, "b": 1, "d": 1})))


@dataclasses.dataclass
class Plain:
    rate: float


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": {"rat": (0, 1)}}, "names 'rat'.*Did you mean 'rate'"),
        ({"bounds": {"rate": 1}}, r"bounds\['rate'\] must be a pair"),
        ({"bounds": {"rate": (1, 0)}}, r"x\['rate'\] has lower 1"),
        ({"bounds": {"weights": (np.zeros(3), None)}}, r"x\['weights'\] has shape \(3,\)"),
        ({"scale": {"weights": [1, -1]}}, r"x\['weights'\]\[1\]"),
        ({"fixed": {"layers": 3}}, r"True or False.*x\['layers'\]"),
        ({"fixed": True}, "nothing to search"),
        ({"log_scale": "rate", "x0": START | {"rate": 0.0}}, r"x\['rate'\] has log_scale, but its start"),
        ({"log_scale": "rate", "bounds": {"rate": (-1, 0)}}, r"x\['rate'\] has log_scale, but its upper"),
        ({"log_scale": "rate", "constraints": qnvar.LinearConstraint(np.ones(4), 0)}, "Write that as a Constraint"),
        ({"x0": {"model": Plain(1.0)}}, r"x0\['model'\] .* Plain .*register_dataclass"),
        ({"x0": nnx.Dropout(0.5, rngs=nnx.Rngs(0))}, r"x0.*key.*nnx.state"),
        ({"has_aux": True}, r"\(value, aux\)"),
        ({"maximize": True, "loss": "squares"}, "maximize"),
        ({"log": "run.jsonl"}, "minimize_blackbox"),
    ],
)
def test_an_error_names_the_parameter(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnvar.minimize(**{"fun": cost, "x0": START} | options)


def test_tell_is_blamed_for_what_it_is_told():
    with pytest.raises(TypeError, match=r"^tell needs a real scalar.*NaN") as caught:
        qnvar.AskTell(START).tell([None])
    assert "fun" not in str(caught.value)


@pytest.mark.slow
def test_a_batch_with_its_own_fixed_values_can_be_indexed_tabulated_and_differentiated():
    def score(x, centre):
        return -cost(x, centre), 2 * x["weights"]

    def solve(layers, centres):
        starts = {"layers": layers, "rate": jnp.full(3, 0.1), "weights": jnp.ones((3, 2))}
        options = {"fixed": "layers", "log_scale": "rate", "maximize": True, "has_aux": True}
        return qnvar.multistart(score, starts, (centres,), args_axes=0, **options)

    inputs = jnp.array([1.0, 4, 2]), jnp.array([3.0, 5, 7])
    found, changes = jax.jvp(solve, inputs, (jnp.ones(3), jnp.zeros(3)))
    best, runs = found
    np.testing.assert_allclose(runs.fun, [-4, -1, -25], rtol=1e-9)
    np.testing.assert_allclose([changes.runs.x["rate"], changes.runs.fun], [[1e-3] * 3, [4, 2, 10]], rtol=1e-5)
    np.testing.assert_array_equal(runs.aux, 2 * runs.x["weights"])
    assert best.fun == runs[1].fun and runs[runs.fun < -2].x["layers"].tolist() == [1, 2] and len(list(runs)) == 3
    frame = runs.to_frame()
    assert list(frame)[:5] == ["layers", "rate", "weights[0]", "weights[1]", "fun"] and set(frame.status) == {
        "CONVERGED"
    }


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_user")
def test_modules_as_starts():
    inputs = jnp.linspace(-1, 1, 9)[:, None]

    def misfit(model):
        return jnp.mean((jax.vmap(model)(inputs) - jnp.tanh(2 * inputs)) ** 2)

    network = eqx.nn.MLP(1, 1, 1, 1, jnp.tanh, key=jax.random.key(0))
    fixed = eqx.tree_at(lambda each: each.layers[1].bias, jax.tree.map(lambda _: False, network), True)
    result = eqx.filter_jit(qnvar.minimize)(misfit, network, fixed=fixed)
    assert result.x.activation is jnp.tanh and result.x.layers[1].bias == network.layers[1].bias
    assert misfit(result.x) == pytest.approx(result.fun) and result.fun < 0.05 * misfit(network)

    result = qnvar.minimize(
        lambda model: jnp.mean((model(inputs) - 3 * inputs) ** 2), nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    )
    np.testing.assert_allclose(result.x(inputs), 3 * inputs, atol=1e-3)


def test_the_settings_of_an_equinox_layer_are_carried():
    model = eqx.nn.Sequential([eqx.nn.Linear(3, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.2, inference=True)])
    (asked,) = qnvar.AskTell(model).ask()
    assert asked.layers[1].inference is True and asked.layers[1].p == 0.2


@pytest.mark.slow
def test_through_optax_and_curve_fit():
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), START)
    optimiser = qnvar.as_optax(lambda x: -cost(x), fixed="layers", log_scale="rate", maximize=True)
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for _ in range(80):
        updates, state = update(params, state, params)
        params = optax.apply_updates(params, updates)
    assert state.converged and params["layers"] == 3 and state.value == pytest.approx(-4)

    times = np.arange(8.0)
    data = (lambda t, height, rate, floor: height * np.exp(-rate * t) + floor), times, 2 / (1 + times), [1, 1, 0.25]
    fit, other = (
        qnvar.curve_fit(*data, fixed="floor", bounds={"rate": (0, 9)}, log_scale=each) for each in ("rate", None)
    )
    assert fit.x[2] == 0.25 and fit.stderr[2] == 0
    np.testing.assert_allclose(fit.covariance, other.covariance, rtol=1e-3)
