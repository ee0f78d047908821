"""Intervals that are far from symmetric: the oxygen demand of a sample of stream water, from six readings.

The data are Marske's (1967), as given by Bates and Watts in Nonlinear Regression Analysis and Its Applications (1988).
The readings have not yet levelled off, so they put a firm floor under the final demand, but only a loose ceiling.
"""

import numpy as np
from matplotlib import pyplot

import qnvar_jax as qnvar
from qnvar_jax import plot

DAYS = np.array([1.0, 2, 3, 4, 5, 7])
DEMAND = np.array([8.3, 10.3, 19, 16, 15.6, 19.8])  # Milligrams a litre.


def demand(days: np.ndarray, final: float, rate: float) -> np.ndarray:
    return final * (1 - np.exp(-rate * days))


def main() -> qnvar.CurveFit:
    fit = qnvar.curve_fit(demand, DAYS, DEMAND, [20, 0.5], intervals="profile", level=0.95)
    print(fit)
    print("\nAt 99%, the readings allow a straight line, and a jump:")
    print(qnvar.curve_fit(demand, DAYS, DEMAND, fit.x, intervals="profile", level=0.99).intervals)
    curve, lower, upper = fit.predict(demand, [10.0], level=0.95, band="prediction")
    print(
        f"\nA reading on day 10 would be about {curve[0]:.1f}, and with 95% between {lower[0]:.1f} and {upper[0]:.1f}."
    )

    panels = pyplot.figure(figsize=(11, 3.4), layout="constrained").subplots(1, 3)
    plot.profiles(fit, axes=panels[:2])
    both = qnvar.curve_fit(demand, DAYS, DEMAND, fit.x, intervals="profile", level=0.8, joint=("final", "rate"))
    plot.region(both, axes=panels[2])
    pyplot.savefig("oxygen_demand.png")
    print("Saved oxygen_demand.png")
    return fit


if __name__ == "__main__":
    main()
