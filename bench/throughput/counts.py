"""What can be counted without an accelerator: a program's waits, its kernels and the evaluations that it wastes."""

import functools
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


def our_use(case: Case, starts: np.ndarray, **options: Any) -> tuple[float, int]:
    """Return the evaluations that the runs used, as a share of those computed; and the calls of the objective."""
    computed = []

    def count(values: np.ndarray) -> np.ndarray:
        computed.append(values.size)
        return values

    def counted(x: Any) -> Any:
        value = case.loss(x)
        return jax.pure_callback(count, value, value, vmap_method="expand_dims")

    used = int(jax.jit(lambda x: qnvar.minimize_batch(counted, x, **options))(starts).num_evals.sum())
    return used / sum(computed), len(computed)


def bfgs_use(case: Case, starts: np.ndarray) -> tuple[float, int]:
    """Return the share of the steps that a lane wanted, and the rounds. Every lane steps until the slowest ends."""

    def steps(x0: Any) -> Any:
        return solvers.bfgs_solution(case, x0).stats["num_steps"]

    counts = jax.jit(jax.vmap(steps))(starts)
    return float(counts.mean() / counts.max()), int(counts.max())


def counts_table(cases: dict[str, Case], dtype: str) -> str:
    """Compare the accelerators' form with vmapped BFGS. One of our rounds calls the objective twice."""
    rows = []
    for name, case in cases.items():
        starts, columns = case.starts(NUM_STARTS, dtype), []
        for confirm in (True, False):
            solve = functools.partial(qnvar.multistart, case.loss, confirm=confirm, branchless=True)
            share, calls = our_use(case, starts, confirm=confirm, branchless=True)
            columns.append((loops_in_export(solve, starts), *round_of(solve, starts), calls // 2, share))
        solve = functools.partial(solvers.bfgs, case)
        columns.append((loops_in_export(solve, starts), *round_of(solve, starts), *bfgs_use(case, starts)[::-1]))
        rows.append([name, *(" / ".join(f"{count:.3g}" for count in each) for each in zip(*columns, strict=True))])
    header = ["Problem, n", "Loops and branches", "Waits a round", "Kernels a round", "Rounds", "Share used"]
    return report.markdown_table(header, rows)
