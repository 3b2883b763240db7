"""A lock on a file that ends with the process that took it."""

from __future__ import annotations

import os
import sys
import weakref
from pathlib import Path
from typing import IO

_held: weakref.WeakSet[IO[str]] = weakref.WeakSet()


def locked_file(path: Path) -> IO[str] | None:
    """Return an open file that holds the lock until it is closed, or ``None`` if it is taken."""
    file = path.open("a")
    _held.add(file)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.close()
        return None
    return file


def _drop_inherited() -> None:
    # A forked worker shares its parent's lock, and would keep it after the parent's death.
    for file in list(_held):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited)
