"""Constrained problems: the evaluations needed, the status and the speed."""

from bench import report
from bench.constraints import evaluations, speed

TABLES = {
    "solved": ("Problems solved", evaluations.solved_table),
    "status": ("Successes on the smooth problems", evaluations.status_table),
    "speed": ("Starts a second", speed.rate_table),
}


def main(argv: list[str]) -> None:
    """Print each table as soon as it is ready."""
    report.print_tables("constraints", __doc__, TABLES, ("jax", "scipy", "optiprofiler"), argv)
