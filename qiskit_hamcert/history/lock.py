"""A lock on a file that ends with the process that took it."""

from __future__ import annotations

import os
import sys
import weakref
from pathlib import Path
from typing import IO

_held: weakref.WeakSet[IO[str]] = weakref.WeakSet()


class FileLock:
    """A lock that can be released from whatever state an interruption left it in."""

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

    def __enter__(self) -> FileLock:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


def _drop_inherited() -> None:
    # A forked worker shares its parent's lock, and would keep it after the parent's death.
    for file in list(_held):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited)
