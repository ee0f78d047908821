"""Tune a slow external program with parallel workers. It prints six digits, and fails on a layout that cannot stand.

The program stands in for a simulator: it reads the heights of a hanging chain's six joints, and prints its energy.
"""

import subprocess
import sys

import numpy as np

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


def main(quick: bool = False) -> qnvar.Result:
    delay, budget = (0.0, 150) if quick else (0.05, 300)
    result = qnvar.minimize_blackbox(energy, np.full(6, 2.5), args=(delay,), workers=6, max_evals=budget, progress=True)
    print(result)
    return result


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
