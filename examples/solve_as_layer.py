"""Learn a penalty by gradient descent through a solve: the inner fit is a layer, scored on held-out data."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import qnvar_jax as qnvar

generator = np.random.default_rng(0)
INPUTS = generator.normal(size=(220, 10))
TARGETS = INPUTS @ generator.normal(size=10) / 3 + generator.normal(size=220)
TRAINING, HELD_OUT = slice(20), slice(20, None)


def training_loss(weights: Array, penalty: Array) -> Array:
    residuals = INPUTS[TRAINING] @ weights - TARGETS[TRAINING]
    return jnp.sum(jnp.sqrt(1 + residuals**2)) + penalty * jnp.sum(weights**2)


def held_out_loss(log_penalty: Array) -> Array:
    weights = qnvar.minimize(training_loss, jnp.zeros(10), args=(jnp.exp(log_penalty),)).x
    return jnp.mean((INPUTS[HELD_OUT] @ weights - TARGETS[HELD_OUT]) ** 2)


def main(quick: bool = False) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    loss_and_slope, adam = jax.jit(jax.value_and_grad(held_out_loss)), optax.adam(0.3)
    log_penalty = jnp.log(jnp.array(0.01, float))
    state, losses = adam.init(log_penalty), []
    for step in range(20 if quick else 60):
        loss, slope = loss_and_slope(log_penalty)
        losses.append(float(loss))
        if step % 10 == 0:
            print(f"step {step:2}: penalty {jnp.exp(log_penalty):6.3f}, held-out error {loss:.3f}")
        update, state = adam.update(slope, state)
        log_penalty = optax.apply_updates(log_penalty, update)
    return losses


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
