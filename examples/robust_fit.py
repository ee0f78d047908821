"""Fit a line to data with outliers by least absolute deviations, with slopes that may not be negative.

The data are 21 days of a plant that oxidises ammonia, from K. A. Brownlee, Statistical Theory and Methodology in
Science and Engineering, 1965. They are known for four outliers.
"""

import jax
import numpy as np
from jax import Array
from matplotlib import pyplot

import qnvar_jax as qnvar

AIR_FLOW = [80, 80, 75, 62, 62, 62, 62, 62, 58, 58, 58, 58, 58, 58, 50, 50, 50, 50, 50, 56, 70]
WATER_TEMPERATURE = [27, 27, 25, 24, 22, 23, 24, 24, 23, 18, 18, 17, 18, 19, 18, 18, 19, 19, 20, 20, 20]
ACID = [89, 88, 90, 87, 87, 87, 93, 93, 87, 80, 89, 88, 82, 93, 89, 86, 72, 79, 80, 82, 91]
STACK_LOSS = np.array([42.0, 37, 37, 28, 18, 18, 19, 20, 15, 14, 14, 13, 11, 12, 8, 7, 8, 8, 9, 15, 15])
INPUTS = np.column_stack([np.ones(21), AIR_FLOW, WATER_TEMPERATURE, ACID])


def residuals(weights: Array) -> Array:
    return STACK_LOSS - INPUTS @ weights


def main() -> qnvar.Result:
    jax.config.update("jax_enable_x64", True)
    fit = qnvar.minimize(residuals, np.zeros(4), loss="absolute", bounds=qnvar.Bounds(lower=[None, 0, 0, 0]))
    print(fit)

    axes, days = pyplot.figure(layout="constrained").add_subplot(), np.arange(1, 22)
    axes.bar(days - 0.2, STACK_LOSS - INPUTS @ np.linalg.lstsq(INPUTS, STACK_LOSS)[0], 0.4, label="Least squares")
    axes.bar(days + 0.2, fit.residuals, 0.4, label="Least absolute deviations")
    axes.set(xlabel="Day", ylabel="Residual", xticks=days[::2], title="The robust fit leaves the outliers standing out")
    axes.legend()
    pyplot.savefig("robust_fit.png")
    print("Saved robust_fit.png")
    return fit


if __name__ == "__main__":
    main()
