"""Fit a decay curve to each pixel of a simulated 100 x 100 lifetime image: 10,000 separate fits in one call."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import qnvar_jax as qnvar

TIMES = np.linspace(0, 10, 32)


def poisson_loss(fit: dict[str, Array], counts: Array) -> Array:
    expected = fit["height"] * jnp.exp(-TIMES / fit["lifetime"]) + fit["background"]
    return jnp.sum(expected - counts * jnp.log(expected))


def main(quick: bool = False) -> float:
    jax.config.update("jax_enable_x64", True)
    side = 20 if quick else 100
    rows, columns = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    lifetimes = 2 + np.cos(6 * np.hypot(rows, columns))
    counts = np.random.default_rng(0).poisson(400 * np.exp(-TIMES / lifetimes.reshape(-1, 1)) + 5).astype(float)

    starts = {"height": counts[:, 0], "lifetime": np.ones(side**2), "background": np.ones(side**2)}
    fits = qnvar.minimize_batch(poisson_loss, starts, args=(counts,), args_axes=0, bounds=(1e-3, None))
    fitted = np.reshape(fits.x["lifetime"], (side, side))
    error = float(np.median(np.abs(fitted / lifetimes - 1)))
    print(fits, f"Median error in the lifetime: {error:.1%}", sep="\n")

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
