"""Calibrate a predator-prey model in diffrax by least absolute deviations, from many starts, beside SciPy.

The data are the thousands of snowshoe hare and lynx pelts that the Hudson's Bay Company took from 1900 to 1920.
An oscillation of the wrong period is a local minimum, so one start is not enough for any solver.
For plain least squares on this model, SciPy's least_squares finds the fit as often as we do, and compiles far sooner.
"""

import sys
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot
from scipy import optimize

import qnvar_jax as qnvar

YEARS = np.arange(21.0)
HARES = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1]
HARES += [40.3, 57, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
BUDGET = 1000  # Evaluations from each start.
PELTS = np.column_stack([HARES, LYNX])
BOUNDS = {
    "birth": (0.1, 3),
    "death": (0.1, 3),
    "growth": (3e-3, 0.3),
    "hares": (5, 100),
    "lynx": (1, 30),
    "predation": (3e-3, 0.3),
}


def log_populations(p: dict[str, Array], years: Array) -> Array:
    def rates(_: Array, logs: Array, __: None) -> Array:
        hares, lynx = jnp.exp(logs)
        return jnp.array([p["birth"] - p["predation"] * lynx, p["growth"] * hares - p["death"]])

    first, steps = jnp.log(jnp.array([p["hares"], p["lynx"]])), diffrax.PIDController(rtol=1e-8, atol=1e-8)
    options = {"saveat": diffrax.SaveAt(ts=years), "stepsize_controller": steps, "throw": False}
    return diffrax.diffeqsolve(diffrax.ODETerm(rates), diffrax.Tsit5(), 0, years[-1], 0.1, first, **options).ys


def residuals(p: dict[str, Array]) -> Array:
    return (np.log(PELTS) - log_populations(p, YEARS)).ravel()


def with_scipy(starts: dict[str, Array], method: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the loss and the evaluations of each run. SciPy gets the compiled model, and searches logarithms too."""

    def loss(logs: Array) -> Array:
        return jnp.abs(residuals(dict(zip(BOUNDS, jnp.exp(logs), strict=True)))).sum()

    has_gradient, box = method == "L-BFGS-B", np.log(list(BOUNDS.values()))
    compiled = jax.jit(jax.value_and_grad(loss) if has_gradient else loss)
    options = {"jac": has_gradient, "bounds": box, "options": {"maxfun" if has_gradient else "maxfev": BUDGET}}
    rows = np.log([starts[name] for name in BOUNDS]).T
    fits = [optimize.minimize(compiled, row, method=method, **options) for row in rows]
    return np.array([fit.fun for fit in fits]), np.array([fit.nfev for fit in fits])


def main(quick: bool = False) -> dict[str, np.ndarray]:
    jax.config.update("jax_enable_x64", True)
    starts = qnvar.sample_starts(jax.random.key(0), BOUNDS, 16 if quick else 64, log_scale=True)
    options, times = {"bounds": BOUNDS, "log_scale": True, "loss": "absolute", "max_evals": BUDGET}, [time.time()]
    best, runs = qnvar.multistart(residuals, starts, **options)
    print(best)
    outcomes, times = {"qnvar_jax": (np.asarray(runs.fun), np.asarray(runs.num_evals))}, [*times, time.time()]
    for name, method in {"Nelder-Mead": "Nelder-Mead", "L-BFGS-B, with autodiff": "L-BFGS-B"}.items():
        outcomes[name], times = with_scipy(starts, method), [*times, time.time()]
    lowest = min(np.nanmin(values) for values, _ in outcomes.values())
    print(
        f"\n{'Starts that end within':24}{'1%':>6}{'1e-6':>6}{'Median evaluations':>20}{'Seconds, with compiling':>25}"
    )
    for (name, (values, counts)), seconds in zip(outcomes.items(), np.diff(times), strict=True):
        shares = "".join(f"{np.mean(values < (1 + gap) * lowest):6.0%}" for gap in (1e-2, 1e-6))
        print(f"{name:24}{shares}{np.median(counts):20.0f}{seconds:25.0f}")

    axes, years = pyplot.figure(layout="constrained").add_subplot(), np.linspace(0, 20, 200)
    for name, pelts, curve in zip(("Hares", "Lynx"), PELTS.T, np.exp(log_populations(best.x, years)).T, strict=True):
        axes.plot(1900 + YEARS, pelts, "o", color=axes.plot(1900 + years, curve, label=name)[0].get_color())
    axes.set(xlabel="Year", ylabel="Pelts, thousands", xticks=range(1900, 1921, 5))
    axes.legend()
    pyplot.savefig("calibrate_ode.png")
    print("Saved calibrate_ode.png")
    return {name: values for name, (values, _) in outcomes.items()}


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
