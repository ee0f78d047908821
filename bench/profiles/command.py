"""``python -m bench profiles``: run what is missing, then score and report."""

import argparse
import dataclasses
import sys

from bench import sets
from bench.profiles import cache, ours, tables
from bench.profiles.figure import draw_profiles
from bench.profiles.peers import PEERS
from bench.profiles.runs import Run, budget_of, record
from bench.profiles.scoring import TOLERANCES, Comparison
from bench.report import document, image_folder, output_folder

QUICK_PROBLEMS = 3
HEADLINE = ("smooth", "nondiff", "relative_noise", "cutest")  # The sets in the README's picture.
_PACKAGES = ("jax", "numpy", "scipy", "nlopt", "cma", "Py-BOBYQA", "PyNomadBBO", "optiprofiler")


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench profiles", description="Count evaluations against peers.")
    parser.add_argument("--quick", action="store_true", help="a few small problems of each set, and the fast peers")
    parser.add_argument("--sets", nargs="+", choices=sets.SET_NAMES, default=sets.SET_NAMES)
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="default: all")
    parser.add_argument("--cpu-seconds", type=float, default=cache.CPU_SECONDS, help="the limit on each peer's run")
    parser.add_argument("--cached", action="store_true", help="run no peer, and compare with those in the cache")
    parser.add_argument("--peers-only", action="store_true", help="leave qnvar out")
    options = parser.parse_args(argv)
    if not options.cpu_seconds > 0:
        parser.error("--cpu-seconds must be positive")
    options.peers = options.peers or [name for name, peer in PEERS.items() if peer.is_fast or not options.quick]
    return options


def _note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _load(options: argparse.Namespace) -> dict[str, list[sets.Problem]]:
    chosen = {}
    for name in options.sets:
        if reason := sets.why_unavailable(name):
            _note(f"Skipped {name}: {reason}.")
        elif options.quick:
            chosen[name] = sorted(sets.load(name), key=lambda problem: problem.x0.size)[:QUICK_PROBLEMS]
        else:
            chosen[name] = sets.load(name)
    return chosen


def _run_peers(chosen: dict[str, list[sets.Problem]], options: argparse.Namespace) -> None:
    for peer in map(PEERS.__getitem__, options.peers):
        if not peer.is_installed:
            _note(f"Skipped {peer.name}: {peer.module} is not installed.")
            continue
        for name, problems in chosen.items():
            if name in peer.too_slow_for:
                _note(f"Skipped {peer.name} on {name}: it is too slow.")
            elif count := cache.fill(peer, name, problems, options.cpu_seconds):
                _note(f"Ran {peer.name} on {count} problems of {name}.")


def _compare(name: str, problems: list[sets.Problem], options: argparse.Namespace) -> Comparison:
    runs = {peer: found for peer, found in cache.cached_runs(name, problems).items() if peer in options.peers}
    if not options.peers_only:
        runs[ours.NAME] = [record(ours.solve, problem) for problem in problems]
        problems = list(map(_with_reference, problems, runs[ours.NAME]))
        _note(f"Ran {ours.NAME} on {name}.")
    return Comparison(problems, runs)


def _with_reference(problem: sets.Problem, run: Run) -> sets.Problem:
    """Let a run of ours that is still falling go on for as long again, to lower the value to beat.

    Otherwise, if it holds the record, it would meet every tolerance with its last evaluations by definition.
    """
    budget, start = budget_of(problem), problem.value(problem.x0)
    is_falling = run.evals_to_reach(run.lowest + TOLERANCES[-1] * (start - run.lowest)) > budget / 2
    if run.num_evals < budget or not is_falling:
        return problem
    lowest = record(ours.solve, problem, times=2).lowest
    return dataclasses.replace(problem, minimum=lowest if problem.minimum is None else min(problem.minimum, lowest))


def _missing_runs(comparisons: tables.Comparisons) -> list[str]:
    return [
        f"{peer.name} on {name}"
        for peer in PEERS.values()
        for name, comparison in comparisons.items()
        if any(map(peer.takes, comparison.problems)) and name not in peer.too_slow_for
        if peer.name not in comparison.runs
    ]


def _cutest_notes() -> str:
    without_bounds = " and ".join(peer.name for peer in PEERS.values() if not peer.takes_bounds)
    too_slow = [f"{peer.name} on {' and '.join(peer.too_slow_for)}" for peer in PEERS.values() if peer.too_slow_for]
    return (
        f'"All" leaves out the CUTEst sets. {without_bounds} score nothing on their problems with bounds, '
        f'so compare with them in the rows marked "no bounds". Too slow to run: {", ".join(too_slow)}.'
    )


def _sections(comparisons: tables.Comparisons) -> dict[str, str]:
    held_out = {name: comparison.subset(held_out=True) for name, comparison in comparisons.items()}
    return {
        "Problems solved": tables.solved_table(comparisons),
        f"Totals at a budget of {tables.TOTAL_BUDGET}": tables.totals_table(comparisons),
        "Held-out problems solved": tables.solved_table(held_out),
        f"Held-out totals at a budget of {tables.TOTAL_BUDGET}": tables.totals_table(held_out),
        "Runs cut short, which understate a peer": tables.cut_short_table(comparisons),
    }


def main(argv: list[str]) -> None:
    """Print the report, and save it with the figure. Only a complete comparison replaces the figure in the docs."""
    options = _parse(argv)
    chosen = _load(options)
    if not options.cached:
        _run_peers(chosen, options)
    comparisons = {name: _compare(name, problems, options) for name, problems in chosen.items()}
    if not tables.solvers_in(comparisons):
        _note("There are no runs to compare.")
        return

    sections = _sections(comparisons)
    if "nist" in chosen and not options.peers_only:
        for title, opening in (("NIST with default options", True), ("NIST with opening=False", False)):
            digits = {problem.name: ours.fit_digits(problem, opening) for problem in chosen["nist"]}
            sections[title] = tables.fits_summary(digits)
    if chosen.keys() & sets.CUTEST_SETS:
        sections["CUTEst"] = _cutest_notes()
    missing = _missing_runs(comparisons)
    if missing and not options.quick:
        sections["Not compared"] = ", ".join(missing) + "."
    units = f"Budgets are in n + 1 evaluations. Counts are summed over tau = {', '.join(map(str, TOLERANCES))}."
    report = document({"Units": units} | sections, _PACKAGES)
    print(report)
    (output_folder("profiles") / ("quick.md" if options.quick else "report.md")).write_text(report)

    is_draft = bool(options.quick or options.peers_only or missing)
    figures = {"profiles": (comparisons, is_draft or len(chosen) < len(sets.SET_NAMES))}
    if chosen.keys() >= set(HEADLINE):
        figures["headline"] = {name: comparisons[name] for name in HEADLINE}, is_draft
    for name, (shown, is_partial) in figures.items():
        draw_profiles(shown, path := image_folder(is_partial) / f"{name}.png")
        _note(f"Saved {path}.")
