"""What can be counted without an accelerator: a program's waits, its kernels and the evaluations that it wastes."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import qnvar_jax as qnvar
from bench import report
from bench.throughput import solvers
from bench.throughput.cases import Case

NUM_STARTS = 1000


def _computations(text: str) -> dict[str, str]:
    return {found[1]: found[2] for found in re.finditer(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M)}


def loops_in_export(solve: Callable[[Any], Any], starts: np.ndarray) -> int:
    """Count the loops and branches in the program as it is lowered for cuda."""
    text = jax.jit(solve).trace(starts).lower(lowering_platforms=("cuda",)).as_text()
    return len(re.findall(r"stablehlo\.(while|case|if)\b", text))


def round_of(solve: Callable[[Any], Any], starts: np.ndarray) -> tuple[float, float]:
    """Return the waits for the host and the kernels in a round, as XLA compiles the program for this CPU.

    A round is a pass of the largest loop body. A loop with a known count of trips needs no wait; any other test does.
    """
    options = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    bodies = _computations(jax.jit(solve).lower(starts).compile(options).as_text())
    loops = [line for body in bodies.values() for line in body.splitlines() if " while(" in line]

    def body_of(loop: str) -> str:
        return bodies[re.findall(r"body=%([\w.\-]+)", loop)[0]]

    def trips_of(loop: str) -> int | None:
        return next(map(int, re.findall(r'known_trip_count":\{"n":"(\d+)', loop)), None)

    def costs(body: str) -> np.ndarray:
        total = np.array([body.count(" conditional("), len(re.findall(r" (fusion|dot|custom-call|sort)\(", body))])
        for loop in (line for line in body.splitlines() if " while(" in line):
            total += (trips_of(loop) or 1) * costs(body_of(loop)) + [trips_of(loop) is None, 0]
        return total

    main = max(loops, key=lambda loop: body_of(loop).count(" fusion("))
    waits, kernels = costs(body_of(main))
    return waits + 1 / (trips_of(main) or 1), kernels


def our_share_used(case: Case, starts: np.ndarray, **options: Any) -> float:
    """Return the evaluations that the runs used, as a share of those that were computed."""
    computed = []

    def count(values: np.ndarray) -> np.ndarray:
        computed.append(values.size)
        return values

    def counted(x: Any) -> Any:
        value = case.loss(x)
        return jax.pure_callback(count, value, value, vmap_method="expand_dims")

    return int(jax.jit(lambda x: qnvar.minimize_batch(counted, x, **options))(starts).num_evals.sum()) / sum(computed)


def bfgs_share_used(case: Case, starts: np.ndarray) -> float:
    """Every lane steps until the slowest ends."""

    def steps(x0: Any) -> Any:
        return solvers.bfgs_solution(case, x0).stats["num_steps"]

    counts = jax.jit(jax.vmap(steps))(starts)
    return float(counts.mean() / counts.max())


def counts_table(cases: dict[str, Case], dtype: str) -> str:
    """Compare the accelerators' form with vmapped BFGS, and the waste in both of our forms."""
    rows = []
    for name, case in cases.items():
        starts = case.starts(NUM_STARTS, dtype)
        ours = (
            loops_in_export(lambda x, case=case: qnvar.multistart(case.loss, x), starts),
            *round_of(lambda x, case=case: qnvar.multistart(case.loss, x, branchless=True), starts),
            f"{our_share_used(case, starts, branchless=True):.0%}",
        )
        peer = (
            loops_in_export(lambda x, case=case: solvers.bfgs(case, x), starts),
            *round_of(lambda x, case=case: solvers.bfgs(case, x), starts),
            f"{bfgs_share_used(case, starts):.0%}",
        )
        cells = [f"{mine} / {theirs}" for mine, theirs in zip(ours, peer, strict=True)]
        rows.append([name, *cells, f"{our_share_used(case, starts):.0%}"])
    header = ["Problem, n", "Loops and branches", "Waits a round", "Kernels a round", "Used", "Used in a CPU's lanes"]
    return report.markdown_table(header, rows)
