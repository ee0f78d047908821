"""The 53 More-Wild problems, and the three ways to turn their residuals into one value."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench.sets.problem import DATA, Problem, is_held_out
from bench.sets.residuals import BUILDERS, Residuals

Form = Callable[[Residuals, np.ndarray], float]

_NONNEGATIVE_IN_NONDIFF = {8, 9, 13, 16, 17, 18}
_WITH_A_ROOT = {4, 5, 6, 7, 12, 16, 20, 21, 22}


def smooth(residuals: Residuals, x: np.ndarray) -> float:
    """The sum of squares."""
    values = residuals(x)
    return float(values @ values)


def nondiff(residuals: Residuals, x: np.ndarray) -> float:
    """The sum of absolute values."""
    return np.abs(residuals(x)).sum()


def wild3(residuals: Residuals, x: np.ndarray) -> float:
    """The sum of squares under a fixed ripple of 0.1%."""
    sizes = np.abs(x)
    wave = 0.9 * np.sin(100 * sizes.sum()) * np.cos(100 * sizes.max()) + 0.1 * np.cos(np.sqrt(x @ x))
    return (1 + 1e-3 * (4 * wave**3 - 3 * wave)) * smooth(residuals, x)


def _at_nonnegative_part(residuals: Residuals, x: np.ndarray) -> np.ndarray:
    return residuals(np.maximum(x, 0))


def problems(form: Form, **errors: Any) -> list[Problem]:
    """Build the set in one form, with any noise or rounding. A name holds the published row, the function and n."""
    rows = np.loadtxt(DATA / "more-wild" / "dfo.dat", dtype=int).tolist()
    built = []
    for index, (number, n, m, exponent) in enumerate(rows):
        builder = BUILDERS[number - 1]
        residuals, start = builder(n, m)
        if form is nondiff and number in _NONNEGATIVE_IN_NONDIFF:
            residuals = partial(_at_nonnegative_part, residuals)
        built.append(
            Problem(
                name=f"{index + 1:02}_{builder.__name__}_{n}",
                x0=10.0**exponent * np.asarray(start),
                function=partial(form, residuals),
                minimum=0.0 if number in _WITH_A_ROOT else None,
                held_out=is_held_out(index),
                residuals=residuals,
                **errors,
            )
        )
    return built
