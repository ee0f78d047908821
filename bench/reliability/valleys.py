"""Problems with no isolated minimum, where x is judged as well as f: valleys to infinity, and flat directions."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import qnvar_jax as qnvar
from bench import report
from bench.reliability.case import TOLERANCE
from bench.reliability.sampler import Sampler

MOST_DRIFT = 100  # A flat direction may take a variable to this many times the largest in the start or the truth.


class Loose(NamedTuple):
    """Residuals, a start, and what is known of the answer.

    Attributes:
        may_run: In a valley, the variables that can go to infinity.
        minimiser: With a flat direction, a modest point on it.
    """

    residuals: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    may_run: Sequence[bool] | None = None
    minimiser: np.ndarray | None = None


def _convex_rise(sample: Sampler) -> tuple[np.ndarray, np.ndarray]:
    times = np.linspace(0.5, sample.uniform(4, 10), 20)
    readings = sample.log_uniform(0.3, 10) * (times + sample.uniform(0.03, 0.1) * times**2 + 0.01 * sample.normal(20))
    return sample.cast(times), sample.cast(readings)


def endless_saturation(sample: Sampler) -> Loose:
    """v t / (k^2 + t) through data that bend the other way. The limit is a line."""
    t, y = _convex_rise(sample)
    return Loose(lambda x: x[0] * t / (x[1] ** 2 + t) - y, sample.cast([1, 1]), [True, True])


def endless_decay(sample: Sampler) -> Loose:
    """a exp(-b^2 t) + c through the same."""
    t, y = _convex_rise(sample)
    return Loose(lambda x: x[0] * np.exp(-(x[1] ** 2) * t) + x[2] - y, sample.cast([1, 1, 1]), [True, False, True])


def fading_term(sample: Sampler) -> Loose:
    """A residual that falls to 1 as a power of one variable, beside one that has a root."""
    power, root = sample.uniform(0.5, 2), sample.uniform(-5, 5)
    return Loose(lambda x: np.array([1 + (1 + x[0] ** 2) ** -power, x[1] - root]), sample.cast([1, 1]), [True, False])


def redundant_column(sample: Sampler) -> Loose:
    """A linear fit of rank 3 in 4 parameters."""
    design = sample.normal(30, 3)
    design, y = sample.cast(np.column_stack([design, design[:, 0] * 2])), sample.cast(3 * sample.normal(30))
    return Loose(lambda x: design @ x - y, sample.cast([0] * 4), minimiser=np.linalg.lstsq(design, y, rcond=1e-5)[0])


def _one_amplitude(sample: Sampler) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a shape, noisy readings of a multiple of it, and the best multiple."""
    shape = sample.cast(np.exp(-np.linspace(0, 3, 25)))
    readings = sample.cast(sample.uniform(2, 20) * shape + 0.1 * sample.normal(25))
    return shape, readings, float(shape @ readings / (shape @ shape))


def product_of_two(sample: Sampler) -> Loose:
    """An amplitude written as a b."""
    shape, y, best = _one_amplitude(sample)
    return Loose(lambda x: x[0] * x[1] * shape - y, sample.cast([1, 1]), minimiser=np.array([best, 1]))


def ratio_of_two(sample: Sampler) -> Loose:
    """An amplitude written as a / b, beside a variable that f ignores."""
    shape, y, best = _one_amplitude(sample)
    return Loose(lambda x: x[0] / x[1] * shape - y, sample.cast([1, 1, 1]), minimiser=np.array([best, 1, 1]))


FAMILIES = {
    family.__name__: family
    for family in (endless_saturation, endless_decay, fading_term, redundant_column, product_of_two, ratio_of_two)
}


@np.errstate(all="ignore")
def judge(name: str, seed: int, dtype: str, as_residuals: bool) -> tuple[bool, bool, bool, float]:
    """Return whether a run ends right, whether it says so, whether it wrongly claims success, and its cost.

    In a valley, right is no success, and saying so is ``DIVERGED`` with no variable named that cannot run off.
    """
    case = FAMILIES[name](Sampler(name, seed, dtype))

    def squares(x: np.ndarray) -> np.floating:
        return np.sum(case.residuals(x) ** 2)

    fun, loss = (case.residuals, "squares") if as_residuals else (squares, None)
    run = qnvar.minimize_blackbox(fun, case.x0, loss=loss, max_evals=1000 * (case.x0.size + 1))
    if case.minimiser is None:
        is_right = not run.success
        says_so = (
            run.status == qnvar.Status.DIVERGED and run.runaway.any() and np.all((run.runaway != 0) <= case.may_run)
        )
    else:
        is_low = squares(run.x.astype(float)) <= squares(case.minimiser.astype(float)) * (1 + TOLERANCE[dtype])
        is_right = is_low and np.abs(run.x).max() <= MOST_DRIFT * np.abs([case.x0, case.minimiser]).max()
        says_so = is_right and run.success
    return bool(is_right), bool(says_so), bool(run.success and not is_right), run.num_evals / (case.x0.size + 1)


def table(dtypes: Sequence[str], seeds: int) -> str:
    """Run each family as residuals and as their summed squares."""
    rows = []
    for name, as_residuals in itertools.product(FAMILIES, (True, False)):
        *counts, costs = np.array(
            [judge(name, seed, dtype, as_residuals) for dtype in dtypes for seed in range(seeds)]
        ).T
        form = "residuals" if as_residuals else "summed"
        rows.append([name, form, costs.size, *(int(each.sum()) for each in counts), round(costs.max())])
    header = ["Family", "Form", "Runs", "Right", "Right and says so", "Wrong successes", "Most evals / (n + 1)"]
    return report.markdown_table(header, rows)
