"""``python -m bench paper``."""

import argparse

import jax
from tqdm import tqdm

from bench import report
from bench.paper import figures, tables
from bench.paper.claims import experiments
from bench.paper.solvers import solvers
from qnvar_jax.problems import SchroedingerProblem


def main(argv: list[str]) -> None:
    """Print the summary, and save it with every run and the figures."""
    parser = argparse.ArgumentParser(prog="python -m bench paper", description="Redo the paper's experiments.")
    parser.add_argument("--quick", action="store_true", help="two small problems")
    parser.add_argument("--time-limit", type=float, default=3.0, help="seconds for each run of a rival")
    flags = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    chosen = [experiments()[index] for index in (5, 12)] if flags.quick else experiments()

    results, residuals = [], []
    for experiment in tqdm(chosen, desc="problems"):
        problem, starts = experiment.problem, experiment.problem.starts
        outcomes = {name: [solve(problem, x0) for x0 in starts] for name, solve in solvers(flags.time_limit).items()}
        results.append((experiment, outcomes))
        residuals.append((experiment, [tables.residuals_along_run(experiment, x0) for x0 in starts]))
        jax.clear_caches()  # All the programs together need more memory maps than Linux allows a process.

    headline = {
        "Largest error in f over the three starts (* marks a capped run)": tables.summary(results),
        "P4 and its relaxations": tables.sparse_table(),
        "Options of the two models": tables.variant_table(4 if flags.quick else 30),
    }
    details = {"Every run": tables.every_run(results), "E1 and E2": tables.residual_table(residuals)}
    path = report.output_folder("paper") / "report.md"
    path.write_text(report.document(headline | details))
    print(report.document(headline))

    images = report.image_folder(is_draft=flags.quick)
    figures.draw_problems(images / "paper_problems.png")
    figures.draw_residuals(residuals, images / "paper_residuals.png")
    cases = [each.problem for each in chosen if isinstance(each.problem, SchroedingerProblem)]
    figures.draw_profiles(cases, images / "paper_schroedinger.png")
    print(f"Every run is in {path}, and the figures are in {images}.")
