"""The rounds that smooth problems of four variables need when many points can be evaluated at once."""

import argparse
from collections.abc import Callable

import numpy as np
from scipy import optimize

import qnvar_jax as qnvar
from bench import report
from bench.sets.residuals import brown_dennis

TIMES = np.linspace(0, 4, 25)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
BROWN_DENNIS, BROWN_DENNIS_START = brown_dennis(4, 20)


def _wood(x: np.ndarray) -> float:
    valleys = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
    return valleys + 10 * (x[1] + x[3] - 2) ** 2 + 0.1 * (x[1] - x[3]) ** 2


def _decays(x: np.ndarray) -> float:
    readings = 3 * np.exp(-2 * TIMES) + np.exp(-0.3 * TIMES) + 0.01 * np.sin(40 * TIMES)
    return np.sum((x[0] * np.exp(-x[1] * TIMES) + x[2] * np.exp(-x[3] * TIMES) - readings) ** 2)


PROBLEMS: dict[str, tuple[Callable[[np.ndarray], float], list[float]]] = {
    "Rotated bowl": (lambda x: 1 + np.logspace(0, 3, 4) @ (TURN @ (x - 1)) ** 2, [3, -2, 0.5, 4]),
    "Soft maximum": (lambda x: np.logaddexp(TURN @ (x - 1), -2 * TURN @ (x - 1)).sum(), [3, -2, 0.5, 4]),
    "Rosenbrock": (optimize.rosen, [-1.2, 1, -1.2, 1]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Brown and Dennis": (lambda x: np.sum(BROWN_DENNIS(x) ** 2), BROWN_DENNIS_START),
    "Two decays": (_decays, [1, 1, 0.5, 0.1]),
}


def count_rounds(**options: int) -> list[tuple[int, int, bool]]:
    """For each problem, count the rounds to 1e-7 of the starting gap and to the end, and whether that is a success."""
    counts = []
    for fun, start in PROBLEMS.values():
        run, lows = qnvar.AskTell(np.array(start, float), **options), []
        while not run.done:
            with np.errstate(all="ignore"):
                values = list(map(fun, run.ask()))
            run.tell(values)
            lows.append(np.nanmin(values))
        target = run.result.fun + 1e-7 * (fun(np.array(start, float)) - run.result.fun)
        counts.append((int(np.argmax(np.array(lows) <= target)) + 1, len(lows), bool(run.result.success)))
    return counts


def main(argv: list[str]) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m bench rounds", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only 32 points a round")
    sizes = [32] if parser.parse_args(argv).quick else [8, 16, 32]
    columns = {"No option": count_rounds()}
    columns |= {f"{size} points": count_rounds(points_per_round=size) for size in sizes}
    rows = [
        [name, *(f"{near} / {end}{'' if is_success else '*'}" for near, end, is_success in counts)]
        for name, *counts in zip(PROBLEMS, *columns.values(), strict=True)
    ]
    gains = (np.divide(columns["No option"], counts)[:, :2].T for counts in columns.values())
    rows.append(
        [
            "Times fewer, geometric mean",
            *(" / ".join(f"{report.geometric_mean(each):.2f}" for each in pair) for pair in gains),
        ]
    )
    print(report.describe_machine(), end="\n\n")
    print(report.markdown_table(["Rounds to 1e-7 of the gap / to the end", *columns], rows))
