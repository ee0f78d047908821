"""The one entry point: ``python -m bench NAME [--quick] [more flags]``."""

import importlib
import sys

BENCHMARKS = {
    "profiles": "Evaluations needed, against other derivative-free solvers",
    "safeguards": "What each safeguard of the default method gains",
    "reliability": "How often the reported status is right",
    "fits": "Fits of residuals, against least-squares solvers",
    "intervals": "Profiles and the bootstrap, against lmfit and SciPy",
    "constraints": "Constrained problems, against COBYLA, COBYQA and SLSQP",
    "noise": "Random simulations, against CMA-ES, Py-BOBYQA and PyBADS",
    "search": "Global minima and whole numbers, against SciPy, CMA-ES and NOMAD",
    "startup": "The wait for one answer in a new process",
    "throughput": "Starts solved per second in a batch",
    "scaling": "Time and memory as the starts and the variables grow",
    "paper": "The tables and figures of the paper",
    "blackbox": "Plain Python objectives and parallel workers",
    "rounds": "The rounds saved by spare points",
}


def main(argv: list[str]) -> int:
    """Hand the flags to ``main`` of the named benchmark, or list the benchmarks. Returns the exit code."""
    listing = "\n".join(f"  {name:<12} {summary}" for name, summary in BENCHMARKS.items())
    usage = f"usage: python -m bench NAME [--quick] [more flags]\n\n{listing}"
    if not argv or argv[0] in ("-h", "--help"):
        print(usage)
        return 0
    name, *flags = argv
    if name not in BENCHMARKS:
        print(f"There is no benchmark named {name!r}.\n\n{usage}", file=sys.stderr)
        return 2
    return importlib.import_module(f"bench.{name}").main(flags) or 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
