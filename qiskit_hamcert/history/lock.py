"""Locks that keep other processes and other threads out, and that no interruption leaves held."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import weakref
from collections.abc import Generator
from pathlib import Path
from typing import IO, Any

_held: weakref.WeakSet[IO[str]] = weakref.WeakSet()


class FileLock:
    """A lock on a file. It ends with the process, and can be released from any state."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: IO[str] | None = None

    def acquire(self) -> bool:
        """Take the lock, unless another holds it."""
        self.release()
        self._file = file = self._path.open("a")
        _held.add(file)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            self.release()
            return False
        return True

    def release(self) -> None:
        """Let go of the lock, if it is held."""
        if self._file is not None:
            self._file.close()


class RunLock:
    """Lets one run at a time have a watch. A run is a generator, and holds it while it lives."""

    def __init__(self) -> None:
        self._runs: list[tuple[weakref.ref[Any], threading.Thread]] = []

    def admit(self, run: Generator[Any, None, None]) -> None:
        """Let a run in, and end an earlier one whose loop the user has left.

        Raises:
            RuntimeError: If an earlier one is running, or is another thread's.
        """
        # Appending is atomic, so of two threads exactly one finds the other before it in the list.
        own = weakref.ref(run), threading.current_thread()
        self._runs.append(own)
        for entry in list(self._runs):
            if entry is own:
                return
            earlier, thread = entry[0](), entry[1]
            if earlier is not None and earlier.gi_frame is not None:
                if earlier.gi_running or (thread is not own[1] and thread.is_alive()):
                    run.close()
                    raise RuntimeError("This watch is running already.")
                earlier.close()
            with contextlib.suppress(ValueError):  # Another thread has just done the same.
                self._runs.remove(entry)


def _drop_inherited() -> None:
    # A forked worker shares its parent's lock, and would keep it after the parent's death.
    for file in list(_held):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited)
