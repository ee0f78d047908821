"""Run a peer in a process of its own, so that a crash or a hang costs one run and keeps its progress."""

import multiprocessing
import os
import signal
import time
import warnings
from typing import Any

import numpy as np

from bench import sets
from bench.profiles.peers import PEERS, Peer, prepare
from bench.profiles.runs import Ending, Run, budget_of, seed_of, watch
from bench.sets.problem import Objective

PATIENCE = 150  # Seconds on the clock for each second of processor time, before a run counts as hung.


def _off_the_clock(fun: Objective, cpu_seconds: float) -> Objective:
    """Put off the end of the process by the processor time that each evaluation takes."""
    deadline = time.process_time() + cpu_seconds

    def refunded(x: np.ndarray) -> float:
        nonlocal deadline
        start = time.thread_time()
        value = fun(x)
        deadline += time.thread_time() - start
        # The timer rounds up to a tick, so pausing it for each evaluation would keep it from ever running out.
        remaining = deadline - time.process_time()
        if remaining <= 0:
            signal.raise_signal(signal.SIGPROF)
        signal.setitimer(signal.ITIMER_PROF, remaining)
        return value

    return refunded


def _work(peer: Peer, set_name: str, problem_name: str, cpu_seconds: float, trace: Any, count: Any) -> None:
    problem = sets.load_one(set_name, problem_name)

    def report(value: float) -> None:
        trace[count.value] = value
        count.value += 1
        if count.value == len(trace):
            os._exit(0)  # An exception would not get through every peer's compiled code.

    warnings.simplefilter("ignore")
    fun = watch(problem, report)
    if set_name in sets.CUTEST_SETS:
        fun = _off_the_clock(fun, cpu_seconds)
    signal.setitimer(signal.ITIMER_PROF, cpu_seconds)  # Its signal ends the process.
    peer.solve(prepare(problem, fun, len(trace), seed_of(problem)))


def run_isolated(peer: Peer, set_name: str, problem: sets.Problem, cpu_seconds: float) -> Run:
    """Run a peer on a problem of the named set, for at most ``cpu_seconds`` of processor time.

    On the CUTEst sets, whose objectives are slow, time in the objective does not count.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, *(known.module for known in PEERS.values())])
    trace, count = context.RawArray("d", budget_of(problem)), context.RawValue("q", 0)
    process = context.Process(target=_work, args=(peer, set_name, problem.name, cpu_seconds, trace, count), daemon=True)
    process.start()
    process.join(PATIENCE * cpu_seconds)
    endings: dict[int | None, Ending] = {0: "finished", -signal.SIGPROF: "capped", None: "hung"}
    ending = endings.get(process.exitcode, "crashed")
    process.kill()
    process.join()
    return Run.from_trace(np.array(trace[: count.value]), ending)
