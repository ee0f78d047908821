"""Fit a growth curve to real data from a batch of starts, and compare with the certified answer.

The data are Rat42 of the NIST Statistical Reference Datasets (National Institute of Standards and Technology):
pasture yield against growing time, from D. A. Ratkowsky, Nonlinear Regression Modeling, 1983.
"""

import jax
import jax.numpy as jnp
from jax import Array

import qnvar_jax as qnvar

TIMES = [9.0, 14.0, 21.0, 28.0, 42.0, 57.0, 63.0, 70.0, 79.0]
YIELDS = [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08]
CERTIFIED = [72.462237576, 2.6180768402, 0.067359200066]
CERTIFIED_ERRORS = [1.7340283401, 0.088295217536, 0.0034465663377]


def residuals(b: Array, times: Array, yields: Array) -> Array:
    return yields - b[0] / (1 + jnp.exp(b[1] - b[2] * times))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    starts = qnvar.sample_starts(jax.random.key(0), qnvar.Bounds([10, 0, 0.01], [200, 5, 0.2]), 64)
    found = qnvar.multistart(residuals, starts, args=(jnp.array(TIMES), jnp.array(YIELDS)), loss="squares")
    print(found.runs)
    print(f"{'':4}{'fitted':>14}{'certified':>14}{'stderr':>14}{'certified':>14}")
    for index, row in enumerate(
        zip(found.best.x, CERTIFIED, found.best.stderr, CERTIFIED_ERRORS, strict=True), start=1
    ):
        print(f"b{index:<3}" + "".join(f"{number:14.8f}" for number in row))


if __name__ == "__main__":
    main()
