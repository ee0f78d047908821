"""Run a peer in a process of its own, so that a crash or a hang costs one run and keeps its progress."""

import multiprocessing
import os
import signal
import warnings
from typing import Any

import numpy as np

from bench import sets
from bench.profiles.peers import PEERS, Peer, prepare
from bench.profiles.runs import Ending, Run, budget_of, seed_of, watch

PATIENCE = 150  # Seconds on the clock for each second of processor time, before a run counts as hung.


def _work(peer: Peer, set_name: str, problem_name: str, cpu_seconds: float, trace: Any, count: Any) -> None:
    problem = next(problem for problem in sets.load(set_name) if problem.name == problem_name)

    def report(value: float) -> None:
        trace[count.value] = value
        count.value += 1
        if count.value == len(trace):
            os._exit(0)  # An exception would not get through every peer's compiled code.

    warnings.simplefilter("ignore")
    signal.setitimer(signal.ITIMER_PROF, cpu_seconds)  # Its signal ends the process.
    peer.solve(prepare(problem, watch(problem, report), len(trace), seed_of(problem)))


def run_isolated(peer: Peer, set_name: str, problem: sets.Problem, cpu_seconds: float) -> Run:
    """Run a peer on a problem of the named set, for at most ``cpu_seconds`` of processor time."""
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
