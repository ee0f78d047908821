"""The problems whose logs release 0.2.0 wrote into this folder, each cut off in mid-run. Never rewrite those."""

import numpy as np
from scipy.optimize import rosen

import qnvar_jax as qnvar

TIMES = np.linspace(0, 4, 6)


def decay(p):
    return p["height"] / (1 + p["rate"] * TIMES) ** 2 - 3 / (1 + 0.7 * TIMES) ** 2


def cost_and_area(x):
    return x[0] + 2 * x[1] + (x[2] - 1) ** 2, {"area": x[0] * x[1]}


# For each log: the objective, the start, the options and the flat answer.
PROBLEMS = {
    "bounded": (rosen, [-1.2, 1.0], {"bounds": (-2, [0.5, 2])}, [0.5, 0.25]),
    "fit": (decay, {"height": 0.001, "rate": 900.0}, {"loss": "squares", "log_scale": "rate"}, [3, 0.7]),
    "constrained": (
        cost_and_area,
        [5.0, 4.0, 3.0],
        {
            "bounds": (0.1, 10),
            "constraints": [qnvar.Constraint(lower={"area": 2}), qnvar.LinearConstraint([0, 0, 1], lower=1.5)],
        },
        [2, 1, 1.5],
    ),
}
