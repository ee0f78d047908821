"""The comparisons as Markdown. Each function takes one comparison for each set, by name."""

from collections.abc import Mapping

from bench.profiles.ours import NAME as OURS
from bench.profiles.peers import PEERS
from bench.profiles.scoring import BUDGETS, Comparison
from bench.report import markdown_table
from bench.sets import CUTEST_SETS

Comparisons = Mapping[str, Comparison]

TOTAL_BUDGET = 100
ABSENT = "-"


def solvers_in(comparisons: Comparisons) -> list[str]:
    """Every solver that ran on some set, ours first."""
    return [solver for solver in (OURS, *PEERS) if any(solver in each.runs for each in comparisons.values())]


def _best_peer(scores: Mapping[str, int]) -> str | None:
    return max((solver for solver in scores if solver != OURS), key=scores.__getitem__, default=None)


def _with_unconstrained_parts(comparisons: Comparisons) -> Comparisons:
    """Follow each set that mixes problems with and without bounds by the latter alone."""
    parts = {}
    for name, comparison in comparisons.items():
        parts[name] = comparison
        unconstrained = comparison.without_bounds()
        if 0 < len(unconstrained.problems) < len(comparison.problems):
            parts[f"{name}, no bounds"] = unconstrained
    return parts


def solved_table(comparisons: Comparisons) -> str:
    """Problems solved in each set at each budget, and our lead over the best peer there."""
    solvers = solvers_in(comparisons)
    rows = []
    for name, comparison in _with_unconstrained_parts(comparisons).items():
        for budget in BUDGETS:
            scores = {solver: comparison.solved(solver, budget) for solver in comparison.runs}
            best = _best_peer(scores)
            lead = f"{scores[OURS] - scores[best]:+}" if best and OURS in scores else ABSENT
            cells = [scores.get(solver, ABSENT) for solver in solvers]
            rows.append([f"{name} ({len(comparison.problems)})", budget, *cells, best or ABSENT, lead])
    return markdown_table(["Set (problems)", "Budget", *solvers, "Best peer", "Lead"], rows)


def _total_row(label: str, comparisons: Comparisons, solvers: list[str]) -> list[object]:
    totals = {
        solver: sum(each.solved(solver, TOTAL_BUDGET) for each in comparisons.values() if solver in each.runs)
        for solver in solvers_in(comparisons)
    }
    best = _best_peer(totals)
    ratio = totals[OURS] / totals[best] if best and totals[best] and OURS in totals else ABSENT
    return [label, *(totals.get(solver, ABSENT) for solver in solvers), best or ABSENT, ratio]


def totals_table(comparisons: Comparisons) -> str:
    """Totals, and our ratio to the best single peer; also without bounds, which some peers do not take.

    "All" leaves out the CUTEst sets, which have rows of their own.
    """
    solvers = solvers_in(comparisons)
    core = {name: each for name, each in comparisons.items() if name not in CUTEST_SETS}
    cutest = {name: each for name, each in comparisons.items() if name in CUTEST_SETS}
    rows = [_total_row("All", core, solvers)] if core else []
    if "bounded" in core:
        unbounded = {name: each for name, each in core.items() if name != "bounded"}
        rows.append(_total_row("All but bounded", unbounded, solvers))
    rows += [_total_row(name, {name: each}, solvers) for name, each in _with_unconstrained_parts(cutest).items()]
    return markdown_table(["Sets", *solvers, "Best peer", "Ratio"], rows)


def cut_short_table(comparisons: Comparisons) -> str:
    """The runs that did not end by themselves, and how many of them had not reached each budget."""
    rows = []
    for solver in solvers_in(comparisons):
        for name, comparison in comparisons.items():
            pairs = zip(comparison.problems, comparison.runs.get(solver, ()), strict=False)
            cut = [(run.ending, run.num_evals / (p.x0.size + 1)) for p, run in pairs if run.ending != "finished"]
            if cut:
                num_capped = sum(ending == "capped" for ending, _ in cut)
                before = [sum(reached < budget for _, reached in cut) for budget in BUDGETS[2:-1]]
                rows.append([solver, name, num_capped, len(cut) - num_capped, *before])
    header = ["Peer", "Set", "Capped", "Crashed or hung", *(f"Ended before {budget}" for budget in BUDGETS[2:-1])]
    return markdown_table(header, rows) if rows else "None."


def fits_summary(digits: Mapping[str, float]) -> str:
    """How many NIST fits match every certified parameter to four digits, and which do not."""
    misses = [f"{name} ({matched:.1f})" for name, matched in digits.items() if not matched >= 4]
    summary = f"{len(digits) - len(misses)} of {len(digits)} fits match every certified parameter to 4 digits."
    return f"{summary} The others, with their digits: {', '.join(misses)}." if misses else summary
