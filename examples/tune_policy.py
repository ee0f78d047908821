"""Tune the ordering policy of a warehouse on a simulation, beside Adam, Nelder-Mead and random search.

A lorry is ordered when any of four items falls to its "must" level. Each item that is below its "may" level then joins
the order, and is filled up. The decisions are yes or no, so JAX's gradient is exact and yet blind to when orders are
placed. Each simulation draws new demands, so the cost is noisy too. Every solver gets the same number of them.
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import optimize

import qnvar_jax as qnvar

DEMAND = np.array([20.0, 10, 5, 2])  # A day, on average.
HOLDING = np.array([0.05, 0.2, 0.1, 1.0])  # The cost of a unit for a day. One that is lacking costs 20 times as much.
LORRY, ITEM = 150.0, 10.0
LOT = np.sqrt(2 * (LORRY + ITEM) * DEMAND / HOLDING)  # The economic order quantity of each item alone.
START = np.concatenate([2 * DEMAND, LOT / 4, LOT])  # The "must" levels, and how far above those "may" and "full" lie.


def daily_cost(policy: Array, demands: Array) -> Array:
    must, may, full = policy.reshape(3, 4)

    def day(stock: Array, demand: Array) -> tuple[Array, Array]:
        has_lorry = jnp.any(stock <= must, axis=-1, keepdims=True)
        is_ordered = has_lorry & (stock <= must + may)
        stock = jnp.where(is_ordered, jnp.maximum(must + full, stock), stock) - demand
        costs = ITEM * is_ordered + HOLDING * jnp.maximum(stock, -20 * stock)
        return stock, jnp.mean(LORRY * has_lorry[:, 0] + costs.sum(axis=-1))

    return jax.lax.scan(day, jnp.zeros_like(demands[0]), demands)[1].mean()


def simulate(policy: Array, key: Array, years: int = 20) -> Array:
    return daily_cost(policy, DEMAND * jax.random.exponential(key, (365, years, 4)))


@jax.jit(static_argnums=1)
def with_adam(rate: float, budget: int) -> Array:
    """Step in units of the start."""
    adam = optax.adam(rate)

    def step(carry: tuple[Array, optax.OptState], key: Array) -> tuple[tuple[Array, optax.OptState], None]:
        change, state = adam.update(START * jax.grad(simulate)(START * carry[0], key), carry[1])
        return (jnp.maximum(carry[0] + change, 0), state), None

    first = jnp.ones(12), adam.init(jnp.ones(12))
    return START * jax.lax.scan(step, first, jax.random.split(jax.random.key(1), budget))[0][0]


def scores(budget: int) -> dict[str, float]:
    """Tune with each solver, and return the cost of its policy over 500 further years."""
    compiled, counter = jax.jit(simulate, static_argnums=2), itertools.count(1)

    def noisy(policy: np.ndarray) -> float:
        return float(compiled(policy, jax.random.key(next(counter)), 20))

    options = {"maxfev": budget, "adaptive": True, "initial_simplex": START * (1 - 0.3 * np.eye(13, 12, -1))}
    policies = {
        "Textbook lot sizes": [START],
        "Random search": [min(START * np.random.default_rng(0).uniform(0, 2, (budget, 12)), key=noisy)],
        "Adam, best of three rates": [with_adam(rate, budget) for rate in (0.001, 0.005, 0.025)],
        "Nelder-Mead": [optimize.minimize(noisy, START, method="Nelder-Mead", bounds=[(0, None)], options=options).x],
        "qnvar_jax": [qnvar.minimize(simulate, START, bounds=(0, None), key=jax.random.key(1), max_evals=budget).x],
    }
    return {
        name: min(float(compiled(each, jax.random.key(0), 500)) for each in found) for name, found in policies.items()
    }


def main(quick: bool = False) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    columns = {budget: scores(budget) for budget in ([1500] if quick else [300, 1500])}
    print(f"{'Cost a day, after simulations:':30}", *(f"{budget:7}" for budget in columns))
    for name in columns[1500]:
        print(f"{name:30}", *(f"{column[name]:7.1f}" for column in columns.values()))
    return columns[1500]


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
