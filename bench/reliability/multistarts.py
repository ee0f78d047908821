"""Whether the converged runs of a multistart have really ended at minima."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import qnvar_jax as qnvar
from bench import report

LENGTHS = np.geomspace(1e-9, 0.1, 81)
LEAST_GAIN = 1e-6  # As a share of |f|, or of 1 where f is smaller: two of the problems reach 0.


def _sine_fit(x: Array) -> Array:
    times = jnp.linspace(0, 10, 100)
    return jnp.sum((x[0] * jnp.sin(x[1] * times + x[2]) - 2 * jnp.sin(3 * times + 1)) ** 2)


def _rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def _shubert(x: Array) -> Array:
    orders = jnp.arange(1.0, 6.0)[None, :]
    return jnp.prod(jnp.sum(orders * jnp.cos((orders + 1) * x[:, None] + orders), axis=1))


# Each objective, with the corners of the box that its starts fill.
PROBLEMS = {
    "Sine fit": (_sine_fit, [0.5, 0.5, -3], [5, 10, 3]),
    "Rastrigin": (_rastrigin, [-5] * 5, [5] * 5),
    "Shubert": (_shubert, [-10] * 2, [10] * 2),
}


def has_way_down(fun: Callable[[Array], Array], x: Array) -> Array:
    """Whether f falls along its exact gradient before it first rises, and so within the basin of ``x``."""
    value, gradient = jax.value_and_grad(fun)(x)
    direction = -gradient / jnp.maximum(jnp.linalg.norm(gradient), jnp.finfo(x.dtype).tiny)
    magnitude = jnp.maximum(jnp.abs(value), 1)
    values = jax.vmap(lambda length: fun(x + length * direction))(LENGTHS)
    has_risen = jnp.cumsum(jnp.diff(values, prepend=value) > 1e-12 * magnitude) > 0
    return jnp.any(~has_risen & (values < value - LEAST_GAIN * magnitude))


def table(num_starts: int) -> str:
    """Count the converged runs on each problem, and those among them that are on a slope. Needs 64-bit mode."""
    rows = []
    for name, (fun, lower, upper) in PROBLEMS.items():
        result = qnvar.minimize_batch(fun, np.random.default_rng(0).uniform(lower, upper, (num_starts, len(lower))))
        is_on_slope = jax.jit(jax.vmap(has_way_down, (None, 0)), static_argnums=0)(fun, result.x)
        converged = f"{np.mean(result.success):.1%}"
        rows.append([name, len(lower), num_starts, converged, int(np.sum(result.success & is_on_slope))])
    return report.markdown_table(["Problem", "n", "Starts", "Converged", "Converged with a way down"], rows)
