"""Whether the answers on the rotated shapes depend on the units of f and of the variables."""

import itertools
from typing import Any

import numpy as np

import qnvar_jax as qnvar
from bench import report
from bench.reliability import rotated


def _in_other_units(x: Any, gain: Any, unit: Any, *args: Any) -> Any:
    return gain * rotated.objective(x / unit, *args)


def table(size: int, repeats: int) -> str:
    """Solve every problem again with f or the variables rescaled, and compare with the first answers."""
    changes = {"f times 1e-12": (1e-12, 1.0), "f times 1e12": (1e12, 1.0), "x times 1e-8 to 1e8": (1.0, 1e8)}

    def solve_all(gain: float, spread: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        unit, outcomes = np.geomspace(1 / spread, spread, size), []
        for shape, seed in itertools.product(range(len(rotated.SHAPES)), range(repeats)):
            rotation, shift, x0 = rotated.draw(size, shape, seed)
            result = qnvar.minimize(_in_other_units, x0 * unit, (gain, unit, shape, rotation, shift))
            x = np.asarray(result.x) / unit
            outcomes.append((int(result.status), rotated.excess(x, shape, rotation, shift), x))
        return tuple(map(np.array, zip(*outcomes, strict=True)))

    status, _, x = solve_all(1.0, 1.0)
    rows = []
    for name, change in changes.items():
        new_status, excesses, new_x = solve_all(*change)
        same = f"{np.sum(new_status == status)} of {status.size}"
        rows.append([name, same, f"{excesses.max():.0e}", f"{np.abs(new_x - x).max():.0e}"])
    return report.markdown_table(["Change", "Same status", "Largest excess", "Largest move in x"], rows)
