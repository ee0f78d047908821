"""An evaluation log that is open for writing: one writer at a time, and each line on the disk or not there at all."""

import contextlib
import os
import weakref
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from qnvar_jax._core.solver import Solver
from qnvar_jax._host.log_format import Contents, Entry, entry_line, header_line, parse, plain


def describe(solver: Solver, x0: np.ndarray) -> dict[str, Any]:
    """Return what tells one problem from another, apart from its functions. Tolerances and budgets do not."""
    chart, (box, *_, loss, constraints) = solver.chart, solver.settings
    box, everywhere = box if chart.edges is None else chart.edges[1], np.ones(solver.layout.size, bool)
    return {
        "variables": chart.layout.names(),
        "dtype": x0.dtype.name,
        "x0": x0,
        "fixed": np.flatnonzero(~chart.widen(everywhere, False)),  # type: ignore[arg-type]
        "log_scale": np.flatnonzero(chart.widen(everywhere & (chart.is_log or False), False)),  # type: ignore[arg-type]
        "bounds": box,
        "maximize": chart.sign < 0,
        "loss": loss and [loss.name, loss.parameter],
        "linear_constraints": constraints and constraints.linear,
        "limits": constraints and jax.tree.map(lambda leaf: np.asarray(leaf, float), constraints.limits),
    }


class Log:
    """Holds the lock from `open` to `close`. A copy or a pickle of it is closed.

    Attributes:
        count: How many entries it is known to hold.
        pending: Lines to write before the next entry.
    """

    def __init__(self, path: str | os.PathLike[str], problem: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"log must be the path of a file, but got {path!r}.")
        self.path, self._problem, self.count = Path(path).expanduser().resolve(), plain(problem), 0
        self.pending: list[str] = []
        self._lock: filelock.BaseFileLock | None = None

    @property
    def is_open(self) -> bool:
        return self._lock is not None

    def open(self) -> Contents:
        """Take the lock, and return what the file holds. A new one gets its first line."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the log {self.path} does not exist.")
        lock = filelock.FileLock(f"{self.path}.lock", thread_local=False)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise RuntimeError(
                f"The log {self.path} is in use: another run holds its lock. Stop that run, or choose another file."
            ) from None
        self._lock, self._release = lock, weakref.finalize(self, lock.release)
        try:
            contents = parse(self.path.read_bytes() if self.path.exists() else b"", self.path)
            self._end, self._lacks_newline, self._encoding = contents.end, contents.is_open, contents.encoding
            if contents.problem is None:
                self._write([header_line(self._problem)])
            else:
                self._check(contents.problem)
        except BaseException:
            self.close()
            raise
        self.count = len(contents.entries)
        return contents

    def append(self, entry: Entry) -> None:
        """Return once the entry is on the disk. If that fails, it stays pending."""
        self.pending.append(entry_line(entry))
        self.count += 1
        self._write(self.pending)
        self.pending = []

    def close(self) -> None:
        if self._lock is not None:
            self._lock = None
            self._release()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_release": None}

    def _check(self, problem: dict[str, Any]) -> None:
        for name in self._problem | problem:
            if problem.get(name) != self._problem.get(name):
                raise ValueError(
                    f"The log {self.path} is of another problem: its {name} is {str(problem.get(name))[:200]}, and "
                    f"this run's is {str(self._problem.get(name))[:200]}. Choose another file."
                )

    def _write(self, lines: list[str]) -> None:
        """Write after the last whole line. If that fails, put back whatever stood there."""
        data = ("\n" * self._lacks_newline + "".join(line + "\n" for line in lines)).encode(self._encoding)
        with open(self.path, "ab+", buffering=0) as file:
            file.seek(self._end)
            torn = file.read()
            try:
                if torn:
                    file.truncate(self._end)
                left = memoryview(data)
                while left:
                    left = left[file.write(left) :]
                os.fsync(file.fileno())
            except OSError as error:
                with contextlib.suppress(OSError):
                    file.truncate(self._end)
                    file.write(torn)
                message = f"Could not write to the log {self.path}, which is left as it was: {error.strerror}"
                raise OSError(error.errno, message) from error
        self._end, self._lacks_newline = self._end + len(data), False
