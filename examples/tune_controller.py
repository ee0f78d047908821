"""Tune a PID controller that must park a cart just short of a wall, beside Adam on the simulation's gradient.

The motor saturates, the cart sticks by friction, it bounces off the wall, and its encoder counts in millimetres.
The gradient is exact, yet it sees nothing of the rounding, and so nothing of the feedback.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib import pyplot

import qnvar_jax as qnvar

TICK, TICKS = 0.01, 300
TARGET, WALL = 1.0, 1.02
MAX_FORCE, FRICTION = 5.0, 0.5
START, LOWER, UPPER = np.array([10.0, 1.0, 1.0]), np.zeros(3), np.array([200.0, 50.0, 50.0])


def simulate(gains: Array) -> tuple[Array, Array]:
    """Return the position, and the speed at which the cart hits the wall, at each tick."""

    def tick(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        position, speed, integral, last_error = state
        error = TARGET - jnp.round(position, 3)
        force = gains[0] * error + gains[1] * integral + gains[2] * (error - last_error) / TICK
        speed += TICK * jnp.clip(force, -MAX_FORCE, MAX_FORCE)
        speed -= jnp.clip(speed, -TICK * FRICTION, TICK * FRICTION)
        impact = jnp.where(position + TICK * speed > WALL, speed, 0)
        speed -= 1.5 * impact
        return (position + TICK * speed, speed, integral + TICK * error, error), (position, impact)

    zero = jnp.zeros(())
    return jax.lax.scan(tick, (zero, zero, zero, zero + TARGET), length=TICKS)[1]


def cost(gains: Array) -> Array:
    positions, impacts = simulate(gains)
    return TICK * jnp.sum(jnp.abs(positions - TARGET)) + jnp.max(impacts)


@jax.jit(static_argnums=1)
def tune_with_adam(rate: Array, steps: int) -> tuple[Array, Array]:
    """Return the lowest cost that Adam meets, and its gains."""
    adam = optax.adam(rate)

    def step(carry: tuple[Array, optax.OptState], _: None) -> tuple[tuple[Array, optax.OptState], tuple[Array, Array]]:
        gains, state = carry
        value, gradient = jax.value_and_grad(cost)(gains)
        update, state = adam.update(gradient, state)
        return (jnp.clip(gains + update, LOWER, UPPER), state), (value, gains)

    values, visited = jax.lax.scan(step, (START, adam.init(START)), length=steps)[1]
    return jnp.min(values), visited[jnp.argmin(values)]


def main(quick: bool = False) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    budget = 300 if quick else 1000
    tuned = qnvar.minimize(cost, START, bounds=(LOWER, UPPER), max_evals=budget)
    _, by_adam = min((tune_with_adam(rate, budget) for rate in (0.01, 0.1, 1.0)), key=lambda run: run[0])

    axes, costs = pyplot.figure(layout="constrained").add_subplot(), {}
    for name, gains in {"Start": START, "Adam, best of three rates": by_adam, "qnvar_jax": tuned.x}.items():
        costs[name] = float(cost(gains))
        print(f"{name:26} cost {costs[name]:.3f} with gains {np.round(gains, 2)}")
        axes.plot(TICK * np.arange(TICKS), simulate(gains)[0], label=name)
    axes.axhline(WALL, color="black", linewidth=1, label="Wall")
    axes.set(xlabel="Seconds", ylabel="Position")
    axes.legend()
    pyplot.savefig("tune_controller.png")
    print("Saved tune_controller.png")
    return costs


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
