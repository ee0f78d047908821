"""Fits of residuals: the evaluations needed, the answers and their errors, the speed, and the status."""

import argparse

import jax

from bench import report
from bench.fits import answers, evaluations, speed

TABLES = {
    "squares": ("Squares: problems solved", evaluations.squares_table),
    "noise": ("Squares under 0.1% noise", evaluations.noise_table),
    "absolute": ("Absolute values", evaluations.absolute_table),
    "linear": ("Linear fits, against their linear programs", answers.linear_table),
    "nist": ("NIST's certified values", answers.nist_table),
    "robust": ("Smooth robust losses, against SciPy", answers.robust_table),
    "families": ("The reliability families that are fits", answers.families_table),
    "speed": ("Fits a second, in jit", speed.rate_table),
    "memory": ("A million points", speed.memory_table),
}


def main(argv: list[str]) -> None:
    """Print each table as soon as it is ready."""
    parser = argparse.ArgumentParser(prog="python -m bench fits", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few problems")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    flags = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print(report.describe_machine(("jax", "scipy", "DFO-LS", "optimistix")))
    for title, make in map(TABLES.get, flags.tables):
        print(f"\n## {title}\n\n{make(flags.quick)}", flush=True)
