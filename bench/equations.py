"""The equations in the program of one run, by the phase that they belong to."""

import collections
from typing import Any

import jax
import numpy as np

import qnvar_jax as qnvar
from bench import report
from qnvar_jax._core.solver import bind, with_shapes
from qnvar_jax._frontends.options import solver_for
from qnvar_jax._inputs.program import equations_of
from qnvar_jax._loops.single import run_alone
from qnvar_jax._math.branching import Form, written_as

KINDS: dict[str, dict[str, Any]] = {
    "Plain": {},
    "In a box": {"bounds": (0, 2)},
    "Least squares": {"loss": "squares"},
    "Absolute values": {"loss": "absolute"},
    "Constrained": {"constraints": qnvar.Constraint(lambda x: x @ x, upper=1)},
    "A fit with linear rows": {"loss": "squares", "constraints": qnvar.LinearConstraint([1, 1, 1], upper=1)},
}


def count_equations(kind: str, confirm: bool) -> collections.Counter[str]:
    """Count those of a CPU's kernel for three variables. What belongs to no phase is counted under "Other"."""
    x = np.ones(3, np.float32)
    solver = solver_for(x, confirm=confirm, chunk_size=1, **KINDS[kind])
    objective = bind(solver, (lambda x: x - 1) if "loss" in KINDS[kind] else (lambda x: x @ x), ()).trace(
        solver.layout, x
    )
    with written_as(Form.ALONE):
        program = jax.make_jaxpr(run_alone)(with_shapes(solver, objective.program.shapes), objective, x).jaxpr
    counts = collections.Counter({"Other": sum(1 for _ in equations_of(program))})
    for equation in equations_of(program):
        if equation.primitive.name == "while":
            body = equation.params["body_jaxpr"].jaxpr
            if phase := next(filter(None, (str(each.source_info.name_stack) for each in body.eqns)), None):
                size = sum(1 for _ in equations_of(body))
                counts.update({phase.partition("/")[0]: size, "Other": -size})
    return counts


def equations_table() -> str:
    """Give the total of each kind of program, and its three largest phases."""
    rows = []
    for kind in KINDS:
        full, short = (count_equations(kind, confirm) for confirm in (True, False))
        largest = [f"{phase} {count}" for phase, count in full.most_common(4) if phase != "Other"][:3]
        rows.append([kind, full.total(), short.total(), ", ".join(largest), full["Other"]])
    return report.markdown_table(["Program", "Equations", "Unconfirmed", "Largest phases", "Outside the phases"], rows)
