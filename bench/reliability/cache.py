"""The peers' outcomes on disk. They hold end points and no verdicts, so a changed judge needs no new runs."""

import functools
import hashlib
import inspect
import json
from contextlib import suppress
from pathlib import Path

import numpy as np

from bench import report
from bench.reliability.case import Case
from bench.reliability.solvers import PEERS, Outcome, budget_of


def _key(case: Case) -> str:
    """Identify a problem by its start, budget and bounds, and its values on a line through the minimiser."""
    values = [case.fun(case.minimiser + share * (case.x0 - case.minimiser)) for share in (1, 0.5, 1e-3, -1e-3, -1)]
    numbers = np.concatenate([[budget_of(case), case.x0.itemsize], values, case.x0, *(case.bounds or ())])
    return hashlib.sha256(numbers.astype(np.float64).tobytes()).hexdigest()[:16]


@functools.cache
def _load(peer_name: str) -> tuple[Path, dict[str, Outcome]]:
    """Return the file of a peer, whose name changes with the peer's settings, and the outcomes in it."""
    settings = hashlib.sha256(inspect.getsource(PEERS[peer_name]).encode()).hexdigest()[:8]
    path, outcomes = report.output_folder("reliability") / f"{peer_name}-{settings}.jsonl", {}
    for line in path.read_text().splitlines() if path.exists() else []:
        with suppress(json.JSONDecodeError):  # An interrupted write leaves part of a line.
            key, *fields = json.loads(line)
            outcomes[key] = Outcome(*fields)
    return path, outcomes


def peer_outcome(peer_name: str, case: Case) -> Outcome:
    """Return the stored outcome of a peer, after running it if there is none."""
    (path, outcomes), key = _load(peer_name), _key(case)
    if key not in outcomes:
        outcomes[key] = PEERS[peer_name](case)
        with path.open("a") as file:
            file.write("\n" + json.dumps([key, *outcomes[key]]))
    return outcomes[key]
