"""The problems that the paper times, and what it claims for its algorithm from each of its three starts."""

from typing import NamedTuple

from qnvar_jax import problems

SMOOTH_STEPS = (200, 300, 400, 500)
OTHER_STEPS = (700, 800, 900, 1000)


class Experiment(NamedTuple):
    """A problem, the claimed errors and CPU seconds, and the steps at which the paper lists E1 and E2."""

    problem: problems.Problem
    errors: tuple[float, float, float]
    seconds: tuple[float, float, float]
    steps: tuple[int, ...] = OTHER_STEPS


def experiments() -> list[Experiment]:
    """Return them in the paper's order."""
    return [
        Experiment(problems.woods(), (6.28e-9, 6.09e-9, 5.92e-9), (6.13, 5.93, 5.87), SMOOTH_STEPS),
        Experiment(problems.rosenbrock(), (6.19e-9, 5.97e-9, 5.89e-9), (6.01, 5.73, 5.62), SMOOTH_STEPS),
        Experiment(problems.powell(), (7.02e-9, 8.05e-9, 8.19e-9), (6.41, 6.12, 6.24), SMOOTH_STEPS),
        Experiment(problems.sparsqur(), (6.53e-9, 7.18e-9, 7.29e-9), (5.97, 5.79, 5.84), SMOOTH_STEPS),
        Experiment(problems.dixmaana(), (6.91e-9, 7.25e-9, 7.37e-9), (6.02, 5.85, 5.76), SMOOTH_STEPS),
        Experiment(problems.blasting1(), (6.32e-9, 6.02e-9, 5.89e-9), (10.17, 9.98, 9.81)),
        Experiment(problems.blasting2(), (6.21e-9, 5.94e-9, 5.86e-9), (10.04, 9.76, 9.64)),
        Experiment(problems.blasting3(), (7.05e-9, 8.01e-9, 8.23e-9), (10.45, 10.18, 10.28)),
        Experiment(problems.p1(), (6.50e-9, 6.10e-9, 5.97e-9), (10.12, 9.85, 9.71)),
        Experiment(problems.p2(), (6.38e-9, 6.05e-9, 5.89e-9), (9.97, 9.62, 9.55)),
        Experiment(problems.p3(), (7.20e-9, 8.15e-9, 8.32e-9), (1.38, 1.10, 1.22)),
        Experiment(problems.p4(), (7.20e-9, 8.15e-9, 8.32e-9), (10.38, 10.10, 10.22)),
        Experiment(problems.schroedinger(100, 2), (7.20e-9, 8.15e-9, 8.32e-9), (10.38, 10.10, 10.22)),
        Experiment(problems.schroedinger(100, 4), (6.85e-9, 7.72e-9, 8.15e-9), (10.12, 10.05, 10.18)),
        Experiment(problems.schroedinger(200, 2), (6.45e-9, 7.32e-9, 7.90e-9), (9.80, 9.95, 10.10)),
        Experiment(problems.schroedinger(200, 4), (6.05e-9, 6.92e-9, 7.52e-9), (9.70, 9.88, 10.00)),
    ]
