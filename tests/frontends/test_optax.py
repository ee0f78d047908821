"""``as_optax`` with optax's combinators and with Flax."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import qnvar_jax as qnvar

INPUTS = np.random.default_rng(0).normal(size=(40, 3))
WEIGHTS = np.array([1.0, -2.0, 0.5])


def train(optimizer, params, batches, after=lambda params: params, **extras):
    def step(carry, batch):
        params, state = carry
        updates, state = optimizer.update(optax.tree.zeros_like(params), state, params, batch=batch, **extras)
        params = after(optax.apply_updates(params, updates))
        return (params, state), (params, state)

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[1]


def distance(x, batch):
    return jnp.sum((x - batch) ** 2)


def error_rate(scores):
    return jnp.mean((scores[:, 0] > 0) != (INPUTS @ WEIGHTS > 0), dtype=jnp.float32)


def test_l1_regression_converges_and_never_rises():
    def loss(params):
        return jnp.mean(jnp.abs(INPUTS @ params["weights"] + params["bias"] - (INPUTS @ WEIGHTS + 3)))

    path, states = train(qnvar.as_optax(loss), {"weights": jnp.zeros(3), "bias": 0.0}, jnp.arange(400))
    assert loss(jax.tree.map(lambda leaf: leaf[-1], path)) < 1e-6
    assert np.all(np.diff(states.value) <= 0)
    np.testing.assert_allclose(states.value, jax.vmap(loss)(path), atol=1e-14)
    np.testing.assert_array_equal(states.num_steps[:5], [1, 2, 3, 4, 5])
    assert states.converged[-2]
    assert states.num_evals[-1] == states.num_evals[-2]


def test_new_batch_is_noticed_even_if_the_value_is_the_same():
    def loss(x, batch):
        return jnp.sum(jnp.where(x > 5, batch, (x - 1) ** 2))

    batches = jnp.repeat(jnp.array([9.0, 7.0]), 30)
    _, states = train(qnvar.as_optax(loss), jnp.zeros(1), batches)
    assert states.converged[29]
    assert states.num_evals[29] == states.num_evals[28]
    assert states.num_evals[30] > states.num_evals[29]


def test_follows_closed_over_batches_under_vmap_within_bounds():
    optimizer = qnvar.as_optax(bounds=(0.1, None))

    def step(carry, centre):
        x, state = carry
        updates, state = optimizer.update(x * 0, state, x, value_fn=lambda x: distance(x, centre) + 100 * centre[0])
        return (x + updates, state), x + updates

    centres = np.repeat([[[1.0, -2.0], [4.0, 3.0]], [[2.0, 2.0], [3.0, -1.0]]], 8, axis=1)
    x0 = jnp.array([-3.0, 7.3])
    path = jax.vmap(lambda centres: jax.lax.scan(step, (x0, optimizer.init(x0)), centres)[1])(centres)
    np.testing.assert_allclose(path[:, 7::8], np.maximum(centres[:, 7::8], 0.1), atol=1e-4)
    assert np.all(path >= 0.1)


def test_chain_with_injected_options_and_a_projection_in_float32():
    injected = optax.inject_hyperparams(qnvar.as_optax)(ftol=1e-5, max_evals=10_000, scale=lambda count: 1.0)
    centres = jnp.tile(jnp.array([3, -4], jnp.float32), (30, 1))
    path, states = train(
        optax.chain(injected, optax.scale(0.5)),
        jnp.zeros(2, jnp.float32),
        centres,
        after=optax.projections.projection_l2_ball,
        value_fn=distance,
        unrelated="ignored",
    )
    np.testing.assert_allclose(path[-1], [0.6, -0.8], atol=1e-2)
    assert optax.tree.get(states, "value")[-1] < 16


def test_state_keeps_its_types_and_the_second_update_does_not_compile(caplog):
    optimizer, x = qnvar.as_optax(distance), jnp.zeros(2)
    first = optimizer.init(x)
    _, second = optimizer.update(x, first, x, batch=np.ones(2))
    assert jax.tree.map(jax.typeof, first) == jax.tree.map(jax.typeof, second)
    with jax.log_compiles():
        updates, _ = optimizer.update(x, second, x, batch=np.full(2, 2.0))
    assert "Compiling" not in caplog.text
    assert distance(updates, 2) < distance(x, 2)


def test_updates_have_the_structure_of_a_list_of_scalars():
    optimizer, params = qnvar.as_optax(lambda pair: pair[0] ** 2 + pair[1] ** 2), [1.0, 2.0]
    updates, _ = jax.eval_shape(lambda params: optimizer.update(params, optimizer.init(params), params), params)
    chex.assert_trees_all_equal_structs(updates, params)


def test_mistakes_say_what_to_do():
    x = jnp.zeros(2)
    with pytest.raises(TypeError, match=r"value_fn=loss\), or bind"):
        qnvar.as_optax().update(x, None, x)
    with pytest.raises(ValueError, match="needs the parameters"):
        qnvar.as_optax(distance).update(x, None)
    with pytest.raises(TypeError, match="no learning rate"):
        qnvar.as_optax(1e-3)


def test_train_state_lowers_an_error_rate():
    model = linen.Dense(1)
    params = {"params": {"kernel": jnp.ones((3, 1), jnp.float32), "bias": jnp.ones(1, jnp.float32)}}

    def loss(params):
        return error_rate(model.apply(params, INPUTS.astype(np.float32)))

    state = TrainState.create(apply_fn=model.apply, params=params, tx=qnvar.as_optax(loss))
    zeros = optax.tree.zeros_like(params)
    state = jax.lax.fori_loop(0, 100, lambda _, state: state.apply_gradients(grads=zeros), state)
    assert loss(params) > 0.4
    assert loss(state.params) <= 0.1


def test_nnx_optimizer_fits_a_model():
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, qnvar.as_optax(), wrt=nnx.Param)
    inputs, targets = INPUTS.astype(np.float32), (INPUTS @ WEIGHTS).astype(np.float32)

    def loss(graph, params, inputs):
        return jnp.mean((nnx.merge(graph, params)(inputs)[:, 0] - targets) ** 2)

    @nnx.jit
    def step(model, optimizer, inputs):
        graph, params = nnx.split(model)
        optimizer.update(model, optax.tree.zeros_like(params), value_fn=functools.partial(loss, graph), inputs=inputs)

    for _ in range(15):
        step(model, optimizer, inputs)
    np.testing.assert_allclose(model.kernel[...][:, 0], WEIGHTS, atol=1e-3)


def test_history_and_a_callback_that_stops():
    optimizer = qnvar.as_optax(
        lambda x: jnp.sum((x - 3) ** 4), history=4, callback=lambda result: result.num_steps == 2
    )
    params = jnp.ones(2)
    state = optimizer.init(params)
    for _ in range(4):
        updates, state = optimizer.update(params, state, params)
        params = optax.apply_updates(params, updates)
    assert (state.status, state.num_steps) == (int(qnvar.Status.STOPPED), 2)
    assert state.history.fun[0] == 32 > state.history.fun[1] > state.history.fun[2]


@pytest.mark.slow
def test_weights_mostly_stay_within_three_orders_where_the_error_rate_is_flat():
    def loss(params):
        return error_rate(jnp.tanh(INPUTS @ params["hidden"]) @ params["output"])

    run, largest = jax.jit(lambda params: train(qnvar.as_optax(loss), params, jnp.arange(200))), []
    for generator in map(np.random.default_rng, range(12)):
        path, states = run({"hidden": generator.normal(size=(3, 4)), "output": generator.normal(size=(4, 1))})
        assert states.value[-1] <= np.float32(0.1).item()  # The rate is a mean in float32.
        largest.append(max(jnp.abs(leaf).max() for leaf in jax.tree.leaves(path)))
    assert np.median(largest) < 1e3
