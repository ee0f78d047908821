"""What every benchmark needs to present its results."""

import argparse
import os
import platform
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CACHE = ROOT / ".cache"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out a table in padded columns, with floats to three significant digits."""
    body = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def describe_machine(packages: Sequence[str] = ("jax", "numpy", "scipy")) -> str:
    """Name the hardware, and the versions of Python and of those packages that are installed."""
    versions = [f"{name} {found.version}" for name in packages for found in metadata.distributions(name=name)]
    hardware = f"{platform.system()} {platform.machine()}, {os.cpu_count()} CPU cores"
    return ", ".join([hardware, f"Python {platform.python_version()}", *versions])


def document(sections: Mapping[str, str], packages: Sequence[str] = ("jax", "numpy", "scipy")) -> str:
    """Join titled sections under a line that names the machine."""
    return (
        "\n\n".join([describe_machine(packages), *(f"## {title}\n\n{body}" for title, body in sections.items())]) + "\n"
    )


def print_tables(
    name: str,
    description: str,
    tables: Mapping[str, tuple[str, Callable[[bool], str]]],
    packages: Sequence[str],
    argv: list[str],
) -> None:
    """Run a benchmark in float64 that is a list of titled tables, each made from whether the run is quick."""
    import jax

    parser = argparse.ArgumentParser(prog=f"python -m bench {name}", description=description)
    parser.add_argument("--quick", action="store_true", help="few problems")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    flags = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print(describe_machine(packages))
    for title, make in map(tables.__getitem__, flags.tables):
        print(f"\n## {title}\n\n{make(flags.quick)}", flush=True)


def geometric_mean(values: Iterable[float]) -> float:
    """Average positive ratios, so that a factor of two counts the same in both directions."""
    return statistics.geometric_mean(values)


def output_folder(name: str) -> Path:
    """Create and return the folder, outside version control, for the files of one benchmark."""
    folder = CACHE / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def image_folder(is_draft: bool) -> Path:
    """Create and return the folder for figures. Drafts, such as those of quick runs, stay out of the docs."""
    folder = (CACHE if is_draft else ROOT / "docs") / "images"
    folder.mkdir(parents=True, exist_ok=True)
    return folder
