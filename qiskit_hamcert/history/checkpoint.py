"""A watch's files: a checkpoint that is replaced, a history that grows, and the step under way.

A row is first appended to the history, and counts once the checkpoint names it. So a block costs
the same however many came before, and a crash at any point leaves files that agree.
"""

from __future__ import annotations

import glob
import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.state import MonitorState, Subject
from qiskit_hamcert.history.lock import FileLock
from qiskit_hamcert.history.pending import Pending
from qiskit_hamcert.history.rows import BlockRow, RestartRow, Row, check_order, read_row
from qiskit_hamcert.plain import from_plain, to_plain
from qiskit_hamcert.storage import (
    FormatError,
    PathLike,
    damage_reported,
    parse,
    read_text,
    reading,
    sealed,
    stamped,
    verify,
    with_integers,
    write_atomically,
)

_REMEDY = "Restore it, or move the watch's files away."
_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')


@dataclass(frozen=True)
class Head:
    """What the checkpoint itself holds.

    Attributes:
        rows: How many rows of the history count.
        state: The monitor's state after them.
        about: The watch's ``id``, its monitor's ``subject``, the ``backend``'s name, the
            ``physical_qubits``, the chip's ``coupling``, the ``qpu_budget`` and the ``interval``.
            It is empty in version 1.
        last: The checksum of the last row. It is ``None`` in version 1.
    """

    rows: int = 0
    state: MonitorState | None = None
    about: dict[str, Any] = field(default_factory=dict)
    last: str | None = None

    @property
    def subject(self) -> Subject | None:
        """What is watched. It is unknown while H0 is being learned, and may be in version 1."""
        if self.about.get("subject"):
            return Subject.from_dict(self.about["subject"])
        return None if self.state is None else self.state.subject


class Checkpoint:
    """Stores a watch on disk. :meth:`head` and :meth:`rows` may be called while it runs."""

    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be a file's path, got {path!r}.")
        self.path = Path(path).resolve()
        if self.path.is_dir():
            raise IsADirectoryError(f"checkpoint must be a file's path; {self.path} is a folder.")
        self.history_path, self._pending_path = self._beside("history"), self._beside("pending")
        self._bytes, self._last = 0, ""
        self._lock = FileLock(self._beside("lock"))

    def head(self) -> Head:
        """Read the checkpoint. This changes no file."""
        if not self.path.exists():
            return Head()
        with reading("checkpoint", parse(read_text(self.path), self.path), self.path) as body:
            rows = _checks.integer("rows", with_integers(body["rows"]), minimum=0)
            state = None
            if body["state"] is not None:
                state = MonitorState.__json_decode__(with_integers(body["state"]), self.path)
            if body["version"] == 1 and not {"about", "last"} & set(body):
                return Head(rows, state)
            _require_checksum(body)
            return Head(rows, state, with_integers(body["about"]), body["last"])

    def rows(self, head: Head | None = None) -> Iterator[Row]:
        """Stream the rows that count, whole. Damage anywhere raises before the stream ends."""
        head, source = head or self.head(), self.history_path
        texts = _documents(source) if source.exists() else iter(())
        has_checksums = self._read_header(next(texts, None), head)
        count, previous, last = 0, None, "" if has_checksums else None
        for count, text in enumerate(itertools.islice(texts, head.rows), 1):
            previous, last = _next_row(text, f"Row {count} of {source}", previous, last)
            yield previous
        if count < head.rows:
            raise FormatError(
                f"{source} is truncated or missing: {self.path.name} counts {head.rows} rows, and "
                f"it has {count}. {_REMEDY}"
            )
        if head.last not in (None, last or "") or not _ends_in(previous, head.state):
            raise FormatError(f"{source} is damaged, or is another checkpoint's. {_REMEDY}")
        uncounted = self._uncounted(list(itertools.islice(texts, 2)), head)
        if uncounted is not None:
            _next_row(uncounted, f"The last row of {source}", previous, last)

    def pending(self) -> Pending:
        """Read what was saved between rows."""
        path = self._pending_path
        if not path.exists():
            return Pending()
        with reading("pending", parse(read_text(path), path), path) as body:
            _require_checksum(body)
            return from_plain(Pending, with_integers(body["pending"]))

    def lock(self) -> FileLock:
        """Hold the files for one watch, until the returned context ends."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint needs the folder {self.path.parent}; create it.")
        if not self._lock.acquire():
            raise RuntimeError(
                f"checkpoint {self.path} is in use by another watch. Stop that one, or give this "
                "one a path of its own."
            )
        return self._lock

    def unlock(self) -> None:
        """Let go of the files, if they are held."""
        self._lock.release()

    def start(self, head: Head) -> None:
        """Get ready to append. Older files, and those that an editor left, are written anew."""
        size, last = self._size_if_plain(head.rows), head.last
        if size is None or last is None:
            lines, last = [_line(stamped("history", {}))], ""
            for row in self.rows(head):
                linked = sealed({**row.to_dict(), "follows": last})
                lines.append(_line(linked))
                last = linked["checksum"]
            if head.last is not None:
                # The rows get new checksums, and a head without one fits both the old and the new.
                self._commit(head, 0, None)
            write_atomically(self.history_path, "".join(lines))
            size = sum(map(len, lines))
        self._commit(head, size, last)
        for path in self.path, self.history_path, self._pending_path:
            for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.tmp"):
                left_by_a_kill.unlink(missing_ok=True)

    def append(self, row: Row, head: Head) -> None:
        """Add a row, and the head that counts it."""
        linked = sealed({**row.to_dict(), "follows": self._last})
        line = _line(linked).encode()
        with self.history_path.open("r+b") as file:
            file.truncate(self._bytes)
            file.seek(self._bytes)
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
        self._commit(head, self._bytes + len(line), linked["checksum"])

    def save_pending(self, pending: Pending) -> None:
        """Replace what is saved between rows."""
        write_atomically(
            self._pending_path, _line(sealed(stamped("pending", {"pending": to_plain(pending)})))
        )

    def _commit(self, head: Head, size: int, last: str | None) -> None:
        state = head.state and head.state.__json_encode__()
        body = {"rows": head.rows, "last": last, "about": head.about, "state": state}
        write_atomically(self.path, _line(sealed(stamped("checkpoint", body))))
        self._bytes, self._last = size, last or ""

    def _read_header(self, text: str | None, head: Head) -> bool:
        """Check the history's first line, and tell whether its rows have checksums."""
        if text is None:
            return False
        with reading("history", parse(text, self.history_path), self.history_path) as header:
            # An upgrade writes the history first, so it is never the older of the two.
            if header["version"] == 1 and head.last is not None:
                raise ValueError(f"it is of an older version than {self.path.name}. {_REMEDY}")
            return bool(header["version"] > 1)

    def _uncounted(self, rest: list[str], head: Head) -> str | None:
        """Allow the one row that a crash can leave uncounted, and return it unless it is torn."""
        if not rest or self.head().rows > head.rows:  # A running watch has gone on meanwhile.
            return None
        if len(rest) > self.path.exists():
            raise FormatError(
                f"{self.history_path} has more than the {head.rows} rows that count, so it is "
                f"damaged, or {self.path.name} is missing or older. {_REMEDY}"
            )
        return rest[0] if rest[0].rstrip().endswith("}") and rest[0].endswith("\n") else None

    def _size_if_plain(self, rows: int) -> int | None:
        """Return the bytes of the rows that count, if each is a line of today's format."""
        if not self.history_path.exists():
            return None
        with self.history_path.open("rb") as file:
            header = file.readline()
            sizes = [
                len(line) if line.startswith(b'{"') and line.endswith(b"}\n") else 0
                for line in itertools.islice(file, rows)
            ]
        is_plain = header == _line(stamped("history", {})).encode() and len(sizes) == rows
        return len(header) + sum(sizes) if is_plain and all(sizes) else None

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f"{self.path.name}.{suffix}")


def _require_checksum(document: Mapping[str, Any]) -> None:
    # One that is there is verified by ``reading``.
    if "checksum" not in document:
        raise KeyError("checksum")


def _next_row(
    text: str, source: str, previous: Row | None, last: str | None
) -> tuple[Row, str | None]:
    """Read the row after one whose checksum is ``last``, and return it and its own checksum."""
    with damage_reported(source):
        document = with_integers(parse(text, source))
        row = read_row(document)
        if last is None and "checksum" not in document:
            check_order(previous, row)
            return row, None
        verify(document)
        if document["follows"] != last:
            raise ValueError("a row was moved, dropped or repeated.")
        return row, document["checksum"]


def _ends_in(row: Row | None, state: MonitorState | None) -> bool:
    if isinstance(row, RestartRow):
        return state is None or (row.is_local and not state.alarm)
    if not isinstance(row, BlockRow):
        return True
    return state is not None and abs(row.cusum - state.cusum) <= 1e-9 * max(abs(state.cusum), 1.0)


def _documents(path: Path) -> Iterator[str]:
    """Stream the text of each JSON object in a file, be it on one line or indented."""
    with path.open("rb") as raw:
        encoding = json.detect_encoding(raw.read(4))
    lines: list[str] = []
    depth = 0
    try:
        with path.open(encoding=encoding) as file:
            for marked in file:
                line = marked.lstrip("\ufeff")
                if not line.strip():
                    continue
                lines.append(line)
                bare = _STRING.sub("", line)
                depth += bare.count("{") - bare.count("}")
                if depth <= 0:
                    yield "".join(lines)
                    lines, depth = [], 0
    except UnicodeError as error:
        raise FormatError(f"{path} is truncated, or is not a text file: {error}.") from error
    if lines:
        yield "".join(lines)


def _line(document: Mapping[str, Any]) -> str:
    # ASCII alone, so that characters and bytes count alike.
    return json.dumps(document, ensure_ascii=True, allow_nan=False) + "\n"
