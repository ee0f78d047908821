"""An evaluation log that is open for writing: one writer at a time, and each line on the disk or not there at all."""

import contextlib
import errno
import itertools
import json
import os
import weakref
from pathlib import Path
from typing import Any, BinaryIO

import filelock
import jax
import numpy as np

from qnvar_jax._core.solver import Solver
from qnvar_jax._host.log_format import (
    RESTART_LINE,
    Contents,
    Entry,
    checksum_with,
    entry_line,
    header_line,
    outputs_line,
    parse,
    plain,
)
from qnvar_jax._inputs.outputs import Shapes


def describe(solver: Solver, x0: np.ndarray) -> dict[str, Any]:
    """Return what tells one problem from another, apart from its functions. Tolerances and budgets do not."""
    chart, box, loss, constraints = solver.chart, solver.settings.box, solver.settings.loss, solver.settings.constraints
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
        "limits": constraints and _as_given(constraints.limits),
    } | ({} if chart.grid is None else {"steps": chart.grid.steps})


def _as_given(limits: Any) -> Any:
    """Return a pytree of numbers in dicts and lists, with keys that JSON takes."""
    if limits is None:
        return None
    if jax.tree_util.all_leaves([limits]):
        return np.asarray(limits, float)
    if isinstance(limits, dict):
        return {key if isinstance(key, str | int | float) else str(key): _as_given(limits[key]) for key in limits}
    return list(map(_as_given, jax.tree.leaves(limits, is_leaf=lambda node: node is not limits)))


class Log:
    """Holds the lock from `open` to `close`. A copy or a pickle of it is closed.

    The lock keeps out other runs, but not an editor. So each write first sees whether the file is as the last left it.

    Attributes:
        count: How many entries it is known to hold, or to be owed.
    """

    def __init__(self, path: str | os.PathLike[str], problem: dict[str, Any], *equivalents: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"log must be the path of a file, but got {path!r}.")
        self.path, self.count = Path(path).expanduser().resolve(), 0
        # Each as it reads back, with every key a string. A new file gets the first, and an old one may have any.
        self._problem, *self._equivalents = json.loads(json.dumps(plain([problem, *equivalents])))
        self._pending: list[str] = []
        self._restarts = False
        self._outline: str | None = None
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
            data = self.path.read_bytes() if self.path.exists() else b""
            contents = parse(data, self.path)
            self._follow(contents)
            if contents.problem is None:
                self.path.touch()
                self._write([header_line(self._problem)])
                _sync_folder(self.path.parent)
            elif contents.problem not in self._equivalents:
                self._check(contents.problem)
        except BaseException:
            self._unlock()
            raise
        self.count, self._is_outlined = len(contents.entries), contents.outputs is not None
        # A copy may owe lines that the original has written since, or owe them to a file that is new.
        self._pending = [line for line in self._pending if line.encode(contents.encoding) not in data]
        if self._pending and self._outline is not None and not self._is_outlined:
            self._pending, self._is_outlined = [self._outline, *self._pending], True
        return contents

    def restart(self) -> None:
        """Have the next entry begin a run from the best of those before it."""
        self._restarts = True

    def append(self, entry: Entry, shapes: Shapes | None) -> None:
        """Return once the entry is on the disk. If that fails, it is written with the next, or on closing."""
        lines = [RESTART_LINE] * self._restarts
        has_outputs = entry.residuals is not None or entry.constraints is not None
        if shapes is not None and has_outputs:
            self._outline = self._outline or outputs_line(*shapes.examples)
            lines += [self._outline] * (not self._is_outlined)
        self._pending += [*lines, entry_line(entry)]
        self._is_outlined, self._restarts, self.count = self._is_outlined or has_outputs, False, self.count + 1
        self._write(self._pending)

    def close(self) -> None:
        try:
            if self.is_open and self._pending:
                with contextlib.suppress(OSError):  # The write that failed has raised its error.
                    self._write(self._pending)
        finally:
            self._unlock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_release": None}

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock = None
            self._release()

    def _check(self, problem: dict[str, Any]) -> None:
        for name in self._problem | problem:
            if problem.get(name) != self._problem.get(name):
                raise ValueError(
                    f"The log {self.path} is of another problem: its {name} is {str(problem.get(name))[:200]}, and "
                    f"this run's is {str(self._problem.get(name))[:200]}. Choose another file."
                )

    def _follow(self, contents: Contents) -> None:
        self._end, self._lacks_newline, self._encoding = contents.end, contents.is_open, contents.encoding
        self._checksum = contents.checksum
        self._stamp: tuple[int, ...] | None = None

    def _write(self, lines: list[str]) -> None:
        """Move lines from the list to the file, unless that no longer holds the records that it did."""
        try:
            with open(self.path, "ab+", buffering=0, opener=_open_existing) as file:
                if _stamp_of(file) != self._stamp:
                    self._read_again(file, lines)
                self._extend(file, lines)
        except OSError as error:
            cause = "it has been moved or deleted." if error.errno == errno.ENOENT else error.strerror
            message = f"Could not write to the log {self.path}, which is left as it was: {cause}"
            raise OSError(error.errno, message) from error

    def _read_again(self, file: BinaryIO, lines: list[str]) -> None:
        """Find the end anew, as after an editor has saved the file. An interrupted write may have left some lines."""
        file.seek(0)
        try:
            contents = parse(file.read(), self.path)
            written = list(itertools.accumulate(lines, checksum_with, initial=self._checksum)).index(contents.checksum)
        except ValueError:
            raise OSError(errno.ESTALE, "something else has changed its records during this run.") from None
        self._follow(contents)
        del lines[:written]

    def _extend(self, file: BinaryIO, lines: list[str]) -> None:
        """Write after the last whole line. If that fails, put back whatever stood there."""
        data = ("\n" * self._lacks_newline + "".join(line + "\n" for line in lines)).encode(self._encoding)
        *_, checksum = itertools.accumulate(lines, checksum_with, initial=self._checksum)
        file.seek(self._end)
        torn, self._stamp = file.read() if self._stamp is None else b"", None
        try:
            if torn:
                file.truncate(self._end)
            left = memoryview(data)
            while left:
                left = left[file.write(left) :]
            stamp = _stamp_of(file)  # Before the wait for the disk, in which an editor may write.
            os.fsync(file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                file.truncate(self._end)
                file.write(torn)
            raise
        self._end, self._lacks_newline, self._checksum, lines[:] = self._end + len(data), False, checksum, []
        self._stamp = stamp if stamp[0] == self._end else None


def _open_existing(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_CREAT)


def _stamp_of(file: BinaryIO) -> tuple[int, ...]:
    """Return the size of a file, and whatever else changes when it is written to or replaced."""
    status = os.fstat(file.fileno())
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def _sync_folder(folder: Path) -> None:
    """Make the name of a new file outlast a loss of power. Windows and some network disks have no way to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
