"""Whether fits end at the right answers, with the right errors."""

import numpy as np
import scipy.optimize

import qnvar_jax as qnvar
from bench import report
from bench.sets import is_available, nist, why_unavailable

_fit = np.errstate(all="ignore")(qnvar.minimize_blackbox)


def linear_program(
    design: np.ndarray, readings: np.ndarray, loss: str | qnvar.Quantile, bounds: tuple = (None, None)
) -> float:
    """Return the least loss of ``readings - design x``."""
    rows, size = design.shape
    if loss == "max":
        matrix = np.block([[design, -np.ones((rows, 1))], [-design, -np.ones((rows, 1))]])
        limits = [bounds] * size + [(0, None)]
        return scipy.optimize.linprog(
            [0] * size + [1], matrix, np.concatenate([readings, -readings]), bounds=limits
        ).fun
    above, below = (1, 1) if loss == "absolute" else (loss.q, 1 - loss.q)
    equations = {"A_eq": np.hstack([design, np.eye(rows), -np.eye(rows)]), "b_eq": readings}
    limits = [bounds] * size + [(0, None)] * (2 * rows)
    return scipy.optimize.linprog([0] * size + [above] * rows + [below] * rows, bounds=limits, **equations).fun


def linear_table(is_quick: bool) -> str:
    """Ten fits of each kind, from zeros, with columns whose units span four orders and noise with heavy tails."""
    rows = []
    for size in [3] if is_quick else [2, 8, 20]:
        for loss in ("absolute", "max", qnvar.Quantile(0.9)):
            gaps, whole = [], []
            for generator in map(np.random.default_rng, range(10)):
                units = 10 ** generator.uniform(-2, 2, size)
                design = generator.normal(size=(10 * size, size)) * units
                readings = design @ (3 * generator.normal(size=size) / units) + generator.standard_t(2, 10 * size)
                short, full = (
                    qnvar.minimize_blackbox(
                        lambda x, a, b: b - a @ x, np.zeros(size), (design, readings), loss=loss, max_evals=budget
                    )
                    for budget in (10 * (size + 1), None)
                )
                gaps.append(short.fun / linear_program(design, readings, loss) - 1)
                whole.append(full)
            cost = max(result.num_evals for result in whole) / (size + 1)
            rows.append([size, loss, float(max(gaps)), sum(result.success for result in whole), float(cost)])
    return report.markdown_table(
        ["n", "Loss", "Worst gap at 10 (n + 1)", "Converged", "Most evaluations / (n + 1)"], rows
    )


def nist_table(is_quick: bool) -> str:
    if not is_available("nist"):
        return f"Skipped: {why_unavailable('nist')}."
    outcomes = []
    for dataset in map(nist.read, ["Misra1a"] if is_quick else nist.MODELS):
        for start in dataset.starts:
            fit = _fit(dataset.residuals, start, loss="squares")
            has_errors = np.allclose(fit.stderr, dataset.certified_errors, rtol=0.01, atol=0)
            matches = nist.matching_digits(fit.x, dataset.certified) >= 4
            outcomes.append([1, matches, has_errors, fit.success, fit.num_evals / (start.size + 1)])
    *counts, costs = np.array(outcomes).T
    header = ["Fits", "Match to 4 digits", "Standard errors to 1%", "Converged", "Median evaluations / (n + 1)"]
    return report.markdown_table(header, [[*(int(each.sum()) for each in counts), float(np.median(costs))]])


def robust_table(is_quick: bool) -> str:
    """Twenty decays with a tenth of their readings far off. SciPy starts where we do."""
    times, rows = np.linspace(0, 5, 60), []

    def residuals(b: np.ndarray, readings: np.ndarray) -> np.ndarray:
        return b[0] * np.exp(-b[1] * times) + b[2] - readings

    for loss in ["huber"] if is_quick else ["huber", "soft_l1", "cauchy"]:
        gaps, distances = [], []
        for generator in map(np.random.default_rng, range(20)):
            noise = generator.normal(size=60) * np.where(generator.random(60) < 0.1, 3, 0.1)
            readings = (residuals(generator.uniform(1, 3, 3), 0) + noise,)
            ours = qnvar.minimize_blackbox(residuals, np.ones(3), readings, loss=loss, loss_scale=0.2)
            options = {"loss": loss, "f_scale": 0.2, "args": readings, "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
            peer = scipy.optimize.least_squares(residuals, np.ones(3), **options)
            gaps.append(abs(ours.fun / (2 * peer.cost) - 1))
            distances.append(np.max(np.abs(ours.x / peer.x - 1)))
        rows.append([loss, float(max(gaps)), float(max(distances))])
    return report.markdown_table(["Loss", "Largest relative gap in the loss", "In a parameter"], rows)
