"""The thread that keeps a folder's page current while its watch runs."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from qiskit_hamcert.watch.events import Event, Mishap, RowAdded, Started, Stopped

#: Writing takes longer as the history grows, so it rests this many times as long as it worked.
REST = 9


class PageKeeper:
    """Writes the page after each change, in at most a tenth of the time. No block waits for it.

    Args:
        write: Writes the page from the checkpoints.
        warn: Takes a line about a page that could not be written.

    Attributes:
        is_current: Whether the latest attempt succeeded.
    """

    def __init__(self, write: Callable[[], object], warn: Callable[[str], object]) -> None:
        self._write, self._warn = write, warn
        self._changed, self._closing = threading.Event(), threading.Event()
        self._is_stale, self._complaint = False, ""
        self.is_current = False
        self._thread: threading.Thread | None = None

    def observe(self, event: Event) -> None:
        """Note each event after which the checkpoints may have changed."""
        if isinstance(event, (Started, RowAdded, Stopped)) or (
            isinstance(event, Mishap) and self._thread not in (None, threading.current_thread())
        ):
            self._is_stale = True
            self._changed.set()
        if isinstance(event, Started) and self._thread is None:
            self._closing.clear()
            thread = threading.Thread(target=self._keep, daemon=True)
            thread.start()
            self._thread = thread

    def finish(self) -> None:
        """End the thread, and bring the page up to date."""
        self._closing.set()
        self._changed.set()
        if self._thread is not None:
            self._thread.join()
        self._thread = None
        self._refresh()

    def _keep(self) -> None:
        while self._changed.wait() and not self._closing.is_set():
            self._changed.clear()
            started = time.monotonic()
            self._refresh()
            if self._closing.wait(REST * (time.monotonic() - started)):
                return

    def _refresh(self) -> None:
        if not self._is_stale:
            return
        self._is_stale = False
        try:
            self._write()
        except Exception as error:  # Whatever ails the page, the watch must go on.
            if str(error) != self._complaint:
                self._warn(f"Warning: the page could not be written: {error}")
            self.is_current, self._complaint = False, str(error)
        else:
            self.is_current, self._complaint = True, ""
