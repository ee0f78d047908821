"""Find all six minima of the six-hump camel function from a few hundred starts."""

import jax
import numpy as np
from jax import Array
from matplotlib import pyplot

import qnvar_jax as qnvar
from qnvar_jax import plot

BOX = qnvar.Bounds([-2.2, -1.2], [2.2, 1.2])


def camel(x: Array) -> Array:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def main() -> list[qnvar.Result]:
    jax.config.update("jax_enable_x64", True)
    found = qnvar.multistart(camel, qnvar.sample_starts(jax.random.key(0), BOX, 256), bounds=BOX, history=40)
    for minimum in found.minima():
        print(f"f = {minimum.fun:8.5f} at {np.round(minimum.x, 4)}")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 3.8), width_ratios=(3, 2), layout="constrained")
    grid = np.array(np.meshgrid(*np.linspace(*BOX, 200).T))
    left.contour(*grid, camel(grid), levels=np.arange(-1, 6, 0.4), colors="0.75", linewidths=0.7)
    plot.minima(found, axes=left)
    budgets, history = np.arange(1, 61), found.runs.history
    gaps = history.fun - found.runs.fun[:, None]
    so_far = [np.where(history.num_evals <= budget, gaps, np.inf).min(axis=1) for budget in budgets]
    low, middle, high = np.maximum(np.quantile(so_far, [0.1, 0.5, 0.9], axis=1), 1e-15)
    right.fill_between(budgets, low, high, alpha=0.3, label="Middle 80% of the runs")
    right.plot(budgets, middle, label="Median")
    right.set(xlabel="Evaluations", ylabel="Gap to the run's own minimum", yscale="log")
    right.legend()
    figure.savefig("all_minima.png")
    print("Saved all_minima.png")
    return found.minima()


if __name__ == "__main__":
    main()
