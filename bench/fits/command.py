"""Fits of residuals: the evaluations needed, the answers and their errors, and the speed."""

from bench import report
from bench.fits import answers, evaluations, speed

TABLES = {
    "squares": ("Squares: problems solved", evaluations.squares_table),
    "noise": ("Squares under 0.1% noise", evaluations.noise_table),
    "absolute": ("Absolute values", evaluations.absolute_table),
    "linear": ("Linear fits, against their linear programs", answers.linear_table),
    "nist": ("NIST's certified values", answers.nist_table),
    "robust": ("Smooth robust losses, against SciPy", answers.robust_table),
    "speed": ("Fits a second, in jit", speed.rate_table),
    "memory": ("A million points", speed.memory_table),
}


def main(argv: list[str]) -> None:
    """Print each table as soon as it is ready."""
    report.print_tables("fits", __doc__, TABLES, ("jax", "scipy", "DFO-LS", "optimistix"), argv)
