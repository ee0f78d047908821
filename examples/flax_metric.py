"""Train a small Flax network through optax on the F1 score itself, whose gradient is zero everywhere."""

import sys
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import qnvar_jax as qnvar


class Classifier(nn.Module):
    @nn.compact
    def __call__(self, points: Array) -> Array:
        return nn.Dense(1)(nn.tanh(nn.Dense(4)(points)))[:, 0]


def draw(seed: int) -> tuple[Array, Array]:
    """Return points in a square, and whether each lies in a blurred, off-centre disc."""
    generator = np.random.default_rng(seed)
    points = generator.uniform(-2, 2, (2000, 2)).astype(np.float32)
    return jnp.asarray(points), jnp.asarray(np.linalg.norm(points - 0.5, axis=1) < generator.normal(1.2, 0.1, 2000))


def f1_loss(params: Any, batch: tuple[Array, Array]) -> Array:
    points, labels = batch
    predicted = Classifier().apply(params, points) > 0
    return 1 - 2 * jnp.sum(predicted & labels) / (jnp.sum(predicted) + jnp.sum(labels))


def main(quick: bool = False) -> tuple[float, float]:
    training, test = draw(0), draw(1)
    params = Classifier().init(jax.random.key(0), training[0])
    optimizer = qnvar.as_optax(scale=3.0)  # The weights matter over a few units, however small they start.
    state, before = optimizer.init(params), 1 - float(f1_loss(params, test))

    @jax.jit
    def train_step(params: Any, state: Any) -> tuple[Any, Any]:
        zeros = optax.tree.zeros_like(params)
        updates, state = optimizer.update(zeros, state, params, value_fn=f1_loss, batch=training)
        return optax.apply_updates(params, updates), state

    for step in range(100 if quick else 300):
        params, state = train_step(params, state)
        if step % 50 == 0:
            print(f"step {step:3}: training F1 {1 - state.value:.3f}")
    after = 1 - float(f1_loss(params, test))
    print(f"Test F1 went from {before:.3f} to {after:.3f} in {state.num_evals} evaluations.")
    return before, after


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
