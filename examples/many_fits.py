"""Fit a decay curve to each pixel of a simulated 100 x 100 lifetime image: 10,000 separate fits in one call."""

import sys

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import qnvar_jax as qnvar

TIMES = np.linspace(0, 10, 32)


def decay(times: Array, height: Array, lifetime: Array, background: Array) -> Array:
    return height * jnp.exp(-times / lifetime) + background


def main(quick: bool = False) -> float:
    side = 20 if quick else 100
    rows, columns = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    lifetimes = 2 + np.cos(6 * np.hypot(rows, columns))
    counts = np.random.default_rng(0).poisson(400 * np.exp(-TIMES / lifetimes.reshape(-1, 1)) + 5).astype(float)

    # A count's error is about its root. Each row of counts is a data set of its own.
    fits = qnvar.curve_fit(decay, TIMES, counts, [300, 1, 1], np.sqrt(counts + 1), bounds=(1e-3, np.inf))
    fitted, errors = np.reshape([fits.x[:, 1], fits.stderr[:, 1]], (2, side, side))
    error = float(np.median(np.abs(fitted / lifetimes - 1)))
    print(
        fits,
        f"Median error in the lifetime: {error:.1%}; median standard error: {np.median(errors / fitted):.1%}",
        sep="\n",
    )

    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for axes, image, title in zip(panels, (lifetimes, fitted), ("True", "Fitted"), strict=True):
        shown = axes.imshow(image, vmin=1, vmax=3)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels, label="Lifetime")
    figure.savefig("many_fits.png")
    print("Saved many_fits.png")
    return error


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
