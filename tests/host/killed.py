"""A run that kills itself at a given call, and records each call that began. Run by test_log.py."""

import itertools
import os
import signal
import sys
from pathlib import Path

import jax
from scipy.optimize import rosen

import qnvar_jax as qnvar


def main(folder, workers, last_call):
    jax.config.update("jax_compilation_cache_dir", f"{folder}/cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    calls = itertools.count(1)

    def fun(x):
        with Path(folder, "calls").open("a") as file:
            file.write(".")
        if next(calls) == int(last_call):
            os.kill(os.getpid(), signal.SIGKILL)
        return rosen(x)

    result = qnvar.minimize_blackbox(fun, [-1.2, 1.0, 0.5], log=f"{folder}/log", workers=int(workers) or None)
    print(result.num_evals, result.fun, *result.x)


if __name__ == "__main__":
    main(*sys.argv[1:])
