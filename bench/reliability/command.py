"""How far the status can be trusted: right answers, missing claims of success and wrong ones."""

import argparse

import jax

from bench import report
from bench.reliability import boxes, confirming, error_bars, everyday, multistarts, rotated, units, valleys, verdicts
from bench.reliability.families import FAMILIES, TOLERANCE
from bench.reliability.forms import FORMS
from bench.reliability.solvers import SOLVERS

SEEDS = 40  # Of each family, which makes over 1,000 runs in each dtype.
TABLES = {
    "families": "Random families",
    "forms": "The same families in other forms",
    "valleys": "Valleys to infinity, and flat directions",
    "everyday": "Everyday curve fits from ones",
    "multistarts": "Multistarts",
    "error-bars": "Worst relative error of the standard errors",
    "confirming": "The share of a run that confirms",
    "rotated": "Rotated shapes",
    "boxes": "Least squares in a box",
    "units": "The rotated shapes in other units",
}


def main(argv: list[str]) -> None:
    """Print each table as soon as it is ready."""
    parser = argparse.ArgumentParser(prog="python -m bench reliability", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few sizes and few runs")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--dtypes", nargs="+", choices=TOLERANCE, default=list(TOLERANCE))
    group = parser.add_argument_group("for the tables of families")
    group.add_argument(
        "--solvers", nargs="+", choices=SOLVERS, default=["Sweep", "Sweep, compiled", "Nelder-Mead", "CMA-ES"]
    )
    group.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    group.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    group.add_argument("--seeds", type=int, help=f"problems from each family (default: {SEEDS}, or 2 if quick)")
    flags = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    is_quick = flags.quick
    seeds = flags.seeds or (2 if is_quick else SEEDS)
    sizes, repeats = ([3], 2) if is_quick else ([2, 7, 20], 8)
    makers = {
        "families": lambda: verdicts.tables(flags.solvers, flags.families, flags.dtypes, seeds),
        "forms": lambda: verdicts.forms_table(flags.forms, flags.families, flags.dtypes, seeds),
        "valleys": lambda: valleys.table(flags.dtypes, seeds),
        "everyday": lambda: everyday.table(seeds),
        "multistarts": lambda: multistarts.table(50 if is_quick else 1000),
        "error-bars": lambda: error_bars.table(flags.dtypes, 1 if is_quick else 10),
        "confirming": lambda: confirming.table(2 if is_quick else 20),
        "rotated": lambda: rotated.table(sizes, repeats, flags.dtypes),
        "boxes": lambda: boxes.table([10] if is_quick else [10, 40]),
        "units": lambda: units.table(sizes[len(sizes) // 2], repeats),
    }
    print(report.describe_machine(("jax", "numpy", "scipy", "cma")))
    for name in flags.tables:
        print(f"\n## {TABLES[name]}\n\n{makers[name]()}", flush=True)
