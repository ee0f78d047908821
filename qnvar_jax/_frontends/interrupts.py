"""Hearing Ctrl-C from a callback of compiled code.

Python handles a signal only in its main thread, which is then waiting for XLA. But ``faulthandler`` writes to a file as
soon as the signal arrives, before it passes it on, and any thread can see that file grow.
"""

import contextlib
import faulthandler
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import IO, Any


class _Listener:
    """Counts the interruptions that arrive while anybody listens."""

    def __init__(self) -> None:
        self._lock, self._count = threading.Lock(), 0
        self._owners: set[int] = set()
        self._file: IO[bytes] | None = None
        self._size = 0
        self._handler: Callable[..., Any] = signal.default_int_handler
        self._is_forgiving = False

    def count(self, owner: object) -> int:
        """Return the interruptions so far, and listen for more until `release`."""
        with self._lock:
            self._owners.add(id(owner))
            if self._file is not None:
                before, self._size = self._size, os.fstat(self._file.fileno()).st_size
                self._count += self._size > before
            elif hasattr(faulthandler, "register") and signal.getsignal(signal.SIGINT) is self._handler:
                self._file, self._size, self._is_forgiving = tempfile.TemporaryFile(), 0, True  # noqa: SIM115
                faulthandler.register(signal.SIGINT, self._file, all_threads=False, chain=True)
            return self._count

    def add(self) -> int:
        """Count one that was raised in the callback itself, and return the total."""
        with self._lock:
            self._count += 1
            return self._count

    @contextlib.contextmanager
    def forgiving(self) -> Iterator[None]:
        """Raise nothing for the first Ctrl-C that a callback can hear, so that its loop returns what it has."""

        def handle(*arguments: Any) -> None:
            was_forgiving, self._is_forgiving = self._is_forgiving, False
            if not was_forgiving:
                signal.default_int_handler(*arguments)

        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or self._owners or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        self._handler, self._is_forgiving = handle, False
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            self._handler = signal.default_int_handler
            signal.signal(signal.SIGINT, self._handler)

    def release(self, owner: object) -> None:
        """Stop listening for this owner."""
        with self._lock:
            self._owners.discard(id(owner))
            if self._file is not None and not self._owners:
                faulthandler.unregister(signal.SIGINT)
                self._file.close()
                self._file = None


LISTENER = _Listener()
