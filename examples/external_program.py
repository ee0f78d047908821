"""Tune a slow external program with parallel workers, be interrupted, go on from the log, and check the answer.

The program stands in for a simulator: it reads the heights of a hanging chain's six joints, and prints its energy
to six digits. It fails on a layout that cannot stand.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import optimize

import qnvar_jax as qnvar

SIMULATOR = """
import math, sys, time
time.sleep(float(sys.argv[1]))
heights = [2.0, *map(float, sys.argv[2:]), 3.0]
if min(heights) < 0:
    sys.exit("the chain is below the floor")
stretch = sum((math.hypot(1, b - a) - 1) ** 2 for a, b in zip(heights, heights[1:]))
print(f"{sum(heights) + 40 * stretch:.6g}")
"""


def energy(heights: np.ndarray, delay: float) -> float:
    command = [sys.executable, "-I", "-S", "-c", SIMULATOR, str(delay), *map(str, heights)]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    return float(finished.stdout) if finished.returncode == 0 else np.nan  # NaN makes the search retreat.


def exact_heights() -> np.ndarray:
    """Solve the chain's balance of forces, to which the program's user would have no access."""

    def forces(heights: np.ndarray) -> np.ndarray:
        rises = np.diff([2.0, *heights, 3.0])
        return 1 - np.diff(80 * rises * (1 - 1 / np.hypot(1, rises)))

    return optimize.root(forces, np.full(6, 1.5), tol=1e-12).x


def main(quick: bool = False) -> tuple[qnvar.Result, int, float]:
    delay, calls = 0.0 if quick else 0.05, []

    def simulate(heights: np.ndarray) -> float:
        calls.append(heights)
        if len(calls) == 40:
            raise KeyboardInterrupt  # As Ctrl-C would. After a kill or a power cut, the log would hold as much.
        return energy(heights, delay)

    with tempfile.TemporaryDirectory() as folder:
        # The program prints four decimals here, so ask for three.
        options = {"log": Path(folder, "chain.jsonl"), "workers": 6, "fatol": 1e-3}
        print("Interrupted:", qnvar.minimize_blackbox(simulate, np.full(6, 2.5), **options))
        result = qnvar.minimize_blackbox(simulate, np.full(6, 2.5), progress=True, **options)
        print("Resumed:", result)
        print(f"The log holds {len(qnvar.read_log(options['log'])['value'])} evaluations, from {len(calls)} calls.")

    error = np.abs(result.x - exact_heights()).max()
    print(f"Energy {result.fun}; the exact shape has {energy(exact_heights(), 0)}, and lies within {error:.1g}.")
    return result, len(calls), error


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
