"""The page: ``hamcert report``, and the thread that keeps it current during a watch."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from pathlib import Path

from qiskit_hamcert.cli.console import Console, Event
from qiskit_hamcert.cli.endings import Refusal, refusing
from qiskit_hamcert.cli.folder import PAGE, SETTINGS, Folder
from qiskit_hamcert.report.page import write_report

#: Writing takes longer as the history grows, so it rests this many times as long as it worked.
REST = 9


def report(source: Path, output: Path | None, console: Console) -> None:
    """Write the page of a folder or of a checkpoint."""
    with refusing(), console.working(f"Reading {source}", announce=False):
        checkpoints = _checkpoints(source)
        output = output or (source / PAGE if source.is_dir() else source.with_suffix(".html"))
        if output.suffix.lower() not in (".html", ".htm"):
            raise Refusal(f"--output must be a file that ends in .html, got {output}.")
        write_report(checkpoints, output)
    console.emit(Event("page", {"page": str(output)}, f"The page: {output}"))


def _checkpoints(source: Path) -> dict[str, Path]:
    if source.is_file() and source.name != SETTINGS:
        return {source.stem: source}
    if not source.exists():
        raise Refusal(f"There is no folder {source}. Give the --folder of 'hamcert watch'.")
    folder = Folder(source if source.is_dir() else source.parent)
    if settings := folder.read():
        return {name: folder.checkpoint(name) for name in settings.names}
    # A Watch in Python leaves a checkpoint with its history beside it.
    found = sorted(each.with_suffix("") for each in source.glob("*.history"))
    if len(found) != 1:
        held = f"the checkpoints {', '.join(each.name for each in found)}" if found else "no watch"
        raise Refusal(
            f"{source} holds {held}. Give the --folder of 'hamcert watch', or one checkpoint."
        )
    return {found[0].stem: found[0]}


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
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def touch(self) -> None:
        """Note that a checkpoint has changed."""
        self._is_stale = True
        self._changed.set()

    def close(self) -> None:
        """Bring the page up to date, and end the thread."""
        self._closing.set()
        self._changed.set()
        self._thread.join()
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
