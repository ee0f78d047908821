"""The peers' runs on disk: one file for each peer and set, one line of JSON for each run.

Runs on a problem that has since changed are ignored. After changing a peer's settings, delete its folder.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from bench.profiles.isolation import run_isolated
from bench.profiles.peers import PEERS, Peer
from bench.profiles.runs import Run, budget_of
from bench.report import CACHE
from bench.sets import Problem

FOLDER = CACHE / "profiles"
CPU_SECONDS = 4.0


def _key(problem: Problem) -> str:
    """Identify a problem, to few enough digits that the platform's rounding does not matter."""
    scalars = [problem.value(problem.x0), problem.relative_noise, problem.absolute_noise, budget_of(problem)]
    numbers = np.concatenate([scalars, problem.x0, *(problem.bounds or ())])
    return f"{problem.name}:{crc32(' '.join(f'{number:.8g}' for number in numbers).encode()):08x}"


def _path(peer_name: str, set_name: str) -> Path:
    return FOLDER / peer_name / f"{set_name}.jsonl"


def _entries(path: Path) -> dict[str, Any]:
    entries = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        with suppress(json.JSONDecodeError):  # An interrupted write leaves part of a line.
            entry = json.loads(line)
            entries[entry["key"]] = entry
    return entries


def fill(peer: Peer, set_name: str, problems: Sequence[Problem], cpu_seconds: float = CPU_SECONDS) -> int:
    """Make the runs that are missing, or were cut short under a lower time limit. Returns their number."""
    path = _path(peer.name, set_name)
    settled = {
        key
        for key, entry in _entries(path).items()
        if entry["run"]["ending"] == "finished" or entry["cpu_seconds"] >= cpu_seconds
    }
    missing = [problem for problem in problems if peer.takes(problem) and _key(problem) not in settled]
    for problem in missing:
        run = run_isolated(peer, set_name, problem, cpu_seconds)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.write("\n" + json.dumps({"key": _key(problem), "cpu_seconds": cpu_seconds, "run": asdict(run)}))
    return len(missing)


def cached_runs(set_name: str, problems: Sequence[Problem]) -> dict[str, list[Run]]:
    """The runs, in the order of ``problems``, of every peer that has been through all those that it takes.

    A peer that takes only some of the problems has an empty run, which solves nothing, on each of the others.
    """
    keys = {problem: _key(problem) for problem in problems}
    runs = {}
    for name, peer in PEERS.items():
        entries = _entries(_path(name, set_name))
        taken = {key for problem, key in keys.items() if peer.takes(problem)}
        if taken and taken <= entries.keys():
            runs[name] = [Run(**entries[key]["run"]) if key in taken else Run([], [], 0) for key in keys.values()]
    return runs
