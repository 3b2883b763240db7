"""A watch's checkpoint: a small file that is replaced, beside a history that only grows.

A row is first appended to the history, and counts once the checkpoint names it. So a block costs
the same however many came before, and a crash at any point leaves a consistent pair.
"""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.storage import (
    FormatError,
    PathLike,
    parse,
    read_text,
    reading,
    stamped,
    write_atomically,
)

Row = dict[str, Any]


class Checkpoint:
    """Stores a watch's rows and its latest monitor state."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).resolve()
        self.history_path = self.path.with_name(self.path.name + ".history")
        self._rows = self._bytes = 0

    def load(self) -> tuple[list[Row], MonitorState | None]:
        """Return what has been committed. This changes no file."""
        count, state = 0, None
        if self.path.exists():
            document = parse(read_text(self.path), self.path)
            with reading("checkpoint", document, self.path) as body:
                count = _checks.integer("rows", body["rows"], minimum=0)
                state = body["state"] and MonitorState.__json_decode__(body["state"])
        lines = read_text(self.history_path).splitlines() if self.history_path.exists() else []
        lines = [line for line in lines if line.strip()]
        if lines:
            with reading("history", parse(lines[0], self.history_path), self.history_path):
                del lines[0]
        if len(lines) < count:
            raise FormatError(
                f"{self.history_path} is truncated or missing: {self.path.name} counts {count} "
                f"rows, and it has {len(lines)}. Restore it, or move both files away."
            )
        # A crash leaves at most one row uncounted.
        if len(lines) > count + self.path.exists():
            raise FormatError(
                f"{self.history_path} has {len(lines)} rows, but {self.path.name} is missing or "
                "older. Restore it, or move both files away."
            )
        return [parse(line, self.history_path) for line in lines[:count]], state

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the checkpoint for one watch. The system frees it if the process dies."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint needs the folder {self.path.parent}; create it.")
        with self.path.with_name(self.path.name + ".lock").open("a") as file:
            try:
                _lock(file)
            except OSError as error:
                raise RuntimeError(
                    f"checkpoint {self.path} is in use by another watch. Stop that one, or give "
                    "this one a path of its own."
                ) from error
            yield

    def start(self, rows: list[Row], state: MonitorState | None) -> None:
        """Write both files afresh, which drops an uncounted row and undoes an editor's encoding."""
        text = "".join(_line(row) for row in [stamped("history", {}), *rows])
        write_atomically(self.history_path, text)
        self._commit(len(rows), len(text), state)

    def append(self, row: Row, state: MonitorState | None) -> None:
        """Add a row, and the state that follows it."""
        line = _line(row)
        with self.history_path.open("r+b") as file:
            file.seek(self._bytes)
            file.write(line.encode())
            file.flush()
            os.fsync(file.fileno())
        self._commit(self._rows + 1, self._bytes + len(line), state)

    def _commit(self, rows: int, size: int, state: MonitorState | None) -> None:
        body = {"rows": rows, "state": state and state.__json_encode__()}
        write_atomically(self.path, _line(stamped("checkpoint", body)))
        self._rows, self._bytes = rows, size


def _line(document: Row) -> str:
    # ASCII alone, so that characters and bytes count alike.
    return json.dumps(document, ensure_ascii=True, allow_nan=False) + "\n"


def _lock(file: IO[str]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
