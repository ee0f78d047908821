"""A run that kills itself at a given call, and records each call that began. Run by test_log.py."""

import itertools
import multiprocessing
import os
import signal
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from scipy.optimize import rosen

import qnvar_jax as qnvar


def kill_with_a_forked_worker(folder):
    """Leave the worker behind, and write down its process."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))

    def kill(_):
        Path(folder, "worker").write_text(str(pool.submit(os.getpid).result()))
        os.kill(os.getpid(), signal.SIGKILL)

    qnvar.minimize_blackbox(rosen, [-1.2, 1.0, 0.5], log=f"{folder}/log", workers=pool, callback=kill)


def main(folder, workers, last_call):
    if workers == "forked":
        kill_with_a_forked_worker(folder)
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
