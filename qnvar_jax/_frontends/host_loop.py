"""The loop of every run whose solver is on NumPy: rounds, the monitor, the clock, and what an exception carries."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.monitor import Monitor
from qnvar_jax._host.readings import Reading
from qnvar_jax._host.session import Session
from qnvar_jax._host.workers import add_note


class HostLoop:
    """A session, with whoever watches it.

    Attributes:
        rows: Those of the session's points that lacked a value when the round began.
    """

    def __init__(self, session: Session, monitor: Monitor, max_time: float | None = None) -> None:
        self.session, self._monitor = session, monitor
        self._deadline = np.inf if max_time is None else time.monotonic() + max_time
        try:
            self._after_round()  # The callback sees the last step that a log has answered.
        except BaseException as error:
            self._abandon(error)
            raise

    @property
    def done(self) -> bool:
        return len(self.session.run.points) == 0

    @property
    def result(self) -> Result:
        return self.session.result

    @property
    def shown(self) -> Result:
        """The result as the monitor gets it."""
        return self.result

    def drive(self, serve_round: Callable[[], None]) -> None:
        """Serve rounds until the run ends. An exception stops it, and leaves with the result attached."""
        try:
            while not self.done:
                serve_round()
        except BaseException as error:
            self._abandon(error)
            raise

    def tell(self, readings: dict[int, Reading]) -> None:
        """Take readings by their rows. The last that was missing ends the round."""
        paid, failure = self.session.run.paid, None
        readings = {row: reading for row, reading in readings.items() if not self.session.is_repeat(row, reading)}
        for row in sorted(readings, key=lambda row: row not in self.session.run.told):
            try:
                self.session.tell(row, readings[row])
            except OSError as error:  # The value counts all the same, and goes to the log with the next that can.
                failure = error
        if self.session.run.paid > paid:
            self._after_round()
            if time.monotonic() > self._deadline:
                self.end(Status.MAX_EVALS)
        if failure is not None:
            raise failure

    def end(self, status: Status) -> None:
        """End the run, unless it has ended, and close the log and the bar."""
        self.session.end(status)
        self.rows: list[int] = []
        self._monitor.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_deadline": self._deadline - time.monotonic(), "_monitor": self._monitor.closed()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _deadline=state["_deadline"] + time.monotonic())

    def _after_round(self) -> None:
        run = self.session.run
        self.rows = [row for row in range(len(run.points)) if row not in run.told]
        try:
            if self._monitor.is_active and self.session.has_stepped and self._monitor.report(self.shown):
                self.end(Status.STOPPED)
        finally:
            if self.done:
                self.end(Status.STOPPED)

    def _abandon(self, error: BaseException) -> None:
        """Stop, and let an exception carry the result so far. It may be frozen, so that is set from behind."""
        self.end(Status.STOPPED)
        vars(error)["partial_result"] = result = self.result
        add_note(error, f"The best result so far is this exception's `partial_result`: {result!r}")
