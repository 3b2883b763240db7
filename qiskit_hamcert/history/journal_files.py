"""A journal's files: a checkpoint that is replaced, a history that grows, and the step under way.

A row is first appended to the history, and counts once the checkpoint names it. So a block costs
the same however many came before, and a crash at any point leaves files that agree.

Each row has a checksum of its content, which survives an editor that saves the file in another
way, but is slow to verify. So the checkpoint also has the CRC of the history's bytes. While that
fits, the rows are as they were written, and their own checksums need not be looked at.
"""

from __future__ import annotations

import contextlib
import gc
import glob
import io
import itertools
import json
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

from pydantic_core import from_json

from qiskit_hamcert import _checks
from qiskit_hamcert.disk import writing
from qiskit_hamcert.experiments.state import MonitorState, Subject
from qiskit_hamcert.history.header import Header
from qiskit_hamcert.history.history import History
from qiskit_hamcert.history.lock import FileLock
from qiskit_hamcert.history.pending import Pending
from qiskit_hamcert.history.rows import BlockRow, RestartRow, Row, check_order, read_row
from qiskit_hamcert.inputs import as_path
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
_CHUNK_BYTES = 2**20


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the search for reference cycles. Rows have none, and their many lists set it off."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


class Extent(NamedTuple):
    """The beginning of a history's file: its ``rows``, their ``size`` in bytes, and its ``crc``."""

    rows: int = 0
    size: int = 0
    crc: int = 0

    def with_bytes(self, more: bytes, rows: int = 0) -> Extent:
        """Return the extent after more bytes, which hold so many rows."""
        return Extent(self.rows + rows, self.size + len(more), zlib.crc32(more, self.crc))


@dataclass(frozen=True)
class Head:
    """What the checkpoint itself holds.

    Attributes:
        rows: How many rows of the history count.
        state: The monitor's state after them.
        header: What is watched.
        last: The checksum of the last row. It is ``None`` in version 1.
        extent: The bytes of those rows as they were written. It is ``None`` before version 3.
    """

    rows: int = 0
    state: MonitorState | None = None
    header: Header = field(default_factory=Header)
    last: str | None = None
    extent: Extent | None = None

    @property
    def subject(self) -> Subject | None:
        """What is watched. It is unknown while H0 is being learned, and may be in version 1."""
        return self.header.subject or (None if self.state is None else self.state.subject)


class JournalFiles:
    """Stores a journal on disk. The methods that read may be called while its watch runs."""

    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be a file's path, got {path!r}.")
        self.path = as_path("checkpoint", path).resolve()
        if self.path.is_dir():
            raise IsADirectoryError(f"checkpoint must be a file's path; {self.path} is a folder.")
        self.history_path, self._pending_path = self._beside("history"), self._beside("pending")
        self._lock = FileLock(self._beside("lock"))

    def head(self) -> Head:
        """Read the checkpoint."""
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
            header = from_plain(Header, with_integers(body["about"]))
            extent = Extent(rows, *with_integers(body["bytes"])) if body["version"] > 2 else None
            return Head(rows, state, header, body["last"], extent)

    def pending(self) -> Pending:
        """Read what was saved between rows."""
        path = self._pending_path
        if not path.exists():
            return Pending()
        with reading("pending", parse(read_text(path), path), path) as body:
            _require_checksum(body)
            return from_plain(Pending, with_integers(body["pending"]))

    @_without_collection()
    def read(self, head: Head, history: History, known: Extent | None) -> tuple[History, Extent]:
        """Return the history that a head counts, and the extent that it was read from.

        Args:
            head: The checkpoint.
            history: An earlier reading. It gains the new rows, if the file still begins as it did.
            known: The extent of that reading, if there was one.
        """
        path = self.history_path
        with path.open("rb") if path.exists() else io.BytesIO() as file:
            is_current = file.readline() == _first_line()
            if known is None or known.rows > head.rows or not _reaches(file, Extent(), known):
                history, known = History(), Extent()
            if is_current and head.extent and _reaches(file, known, head.extent):
                self._check_rest(file.read(), head)
                file.seek(known.size or len(_first_line()))
                for line in itertools.islice(file, head.rows - known.rows):
                    history.add(read_row(from_json(line)))
                return history, head.extent
            whole = _extent_of(file, known, file.seek(0, os.SEEK_END))
        if whole == known and known.rows == head.rows > 0:
            return history, known
        return History(self.rows(head)), whole._replace(rows=head.rows)

    def rows(self, head: Head | None = None) -> Iterator[Row]:
        """Stream the rows that count, each verified. Damage anywhere raises before the end."""
        head, source = head or self.head(), self.history_path
        texts = _documents(source)
        first = next(texts, None)
        has_checksums, is_plain = self._read_first_line(first, head), _is_plain(first)
        count, previous, last = 0, None, "" if has_checksums else None
        for count, text in enumerate(itertools.islice(texts, head.rows), 1):
            previous, last = _next_row(text, f"Row {count} of {source}", previous, last, is_plain)
            yield previous
        if count < head.rows:
            raise FormatError(
                f"{source} is truncated or missing: {self.path.name} counts {head.rows} rows, and "
                f"it has {count}. {_REMEDY}"
            )
        if head.last not in (None, last or "") or not _ends_in(previous, head.state):
            raise FormatError(f"{source} is damaged, or is another checkpoint's. {_REMEDY}")
        self._check_uncounted(list(itertools.islice(texts, 2)), head, previous, last)

    def lock(self) -> None:
        """Hold the files for one watch, until :meth:`unlock`."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint needs the folder {self.path.parent}; create it.")
        if not self._lock.acquire():
            raise RuntimeError(
                f"checkpoint {self.path} is in use by another watch. Stop that one, or give this "
                "one a path of its own."
            )

    def unlock(self) -> None:
        """Let go of the files, if they are held."""
        self._lock.release()

    def start(self, head: Head, is_intact: bool) -> Head:
        """Get ready to append, and return the head as it was saved.

        Unless the history's bytes ``is_intact``, as the head has them, it is written anew. That
        upgrades older files, and tidies those that an editor has saved.
        """
        if not is_intact:
            head = self._rewritten(head)
        self._save(head)
        for path in self.path, self.history_path, self._pending_path:
            for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.tmp"):
                left_by_a_kill.unlink(missing_ok=True)
        return head

    def append(self, row: Row, head: Head) -> Head:
        """Add a row after those that a head counts, and save and return the head with it."""
        assert head.extent is not None
        linked = sealed({**row.to_dict(), "follows": head.last})
        line = _line(linked).encode()
        with writing(self.history_path), self.history_path.open("r+b") as file:
            file.truncate(head.extent.size)
            file.seek(head.extent.size)
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
        extent = head.extent.with_bytes(line, rows=1)
        head = replace(head, rows=extent.rows, last=linked["checksum"], extent=extent)
        self._save(head)
        return head

    def save_pending(self, pending: Pending) -> None:
        """Replace what is saved between rows."""
        write_atomically(
            self._pending_path, _line(sealed(stamped("pending", {"pending": to_plain(pending)})))
        )

    def _save(self, head: Head) -> None:
        assert head.extent is not None
        body = {
            "rows": head.rows,
            "last": head.last,
            "bytes": [head.extent.size, head.extent.crc],
            "about": to_plain(head.header),
            "state": head.state and head.state.__json_encode__(),
        }
        write_atomically(self.path, _line(sealed(stamped("checkpoint", body))))

    def _rewritten(self, head: Head) -> Head:
        """Write verified rows one to a line. They keep their checksums, so the old head fits."""
        lines, last = [_first_line().decode()], ""
        texts = _documents(self.history_path)
        is_plain = _is_plain(next(texts, None))
        for text in itertools.islice(texts, head.rows):
            if is_plain and head.last and text.isascii() and text.find("\n") == len(text) - 1:
                lines.append(text)
                last = head.last
                continue
            document = with_integers(json.loads(text))
            if "checksum" not in document:
                document = sealed({**read_row(document).to_dict(), "follows": last})
            lines.append(_line(document))
            last = document["checksum"]
        text = "".join(lines)
        write_atomically(self.history_path, text)
        return replace(head, last=last, extent=Extent().with_bytes(text.encode(), head.rows))

    def _read_first_line(self, text: str | None, head: Head) -> bool:
        """Check the history's first line, and tell whether its rows have checksums."""
        if text is None:
            return False
        with reading("history", parse(text, self.history_path), self.history_path) as stamp:
            # An upgrade writes the history first, so it is never the older of the two.
            if stamp["version"] == 1 and head.last is not None:
                raise ValueError(f"it is of an older version than {self.path.name}. {_REMEDY}")
            return bool(stamp["version"] > 1)

    def _check_rest(self, rest: bytes, head: Head) -> None:
        lines = [each for each in io.StringIO(rest.decode(errors="replace")) if each.strip()]
        self._check_uncounted(lines, head, None, head.last)

    def _check_uncounted(
        self, rest: list[str], head: Head, previous: Row | None, last: str | None
    ) -> None:
        """Allow the one row that a crash can leave uncounted, be it whole or torn."""
        if not rest or self.head().rows > head.rows:  # A running watch has gone on meanwhile.
            return
        if len(rest) > self.path.exists():
            raise FormatError(
                f"{self.history_path} has more than the {head.rows} rows that count, so it is "
                f"damaged, or {self.path.name} is missing or older. {_REMEDY}"
            )
        if rest[0].rstrip().endswith("}") and rest[0].endswith("\n"):
            _next_row(rest[0], f"The last row of {self.history_path}", previous, last)

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f"{self.path.name}.{suffix}")


def _first_line() -> bytes:
    return _line(stamped("history", {})).encode()


def _extent_of(file: IO[bytes], start: Extent, size: int) -> Extent:
    """Extend an extent to so many of a file's bytes, or to all that it has."""
    file.seek(start.size)
    while chunk := file.read(min(_CHUNK_BYTES, max(size - start.size, 0))):
        start = start.with_bytes(chunk)
    return start


def _reaches(file: IO[bytes], start: Extent, end: Extent) -> bool:
    """Tell whether a file that begins with one extent begins with a longer one too."""
    return _extent_of(file, start, end.size)._replace(rows=end.rows) == end


def _require_checksum(document: Mapping[str, Any]) -> None:
    # One that is there is verified by ``reading``.
    if "checksum" not in document:
        raise KeyError("checksum")


def _next_row(
    text: str, source: str, previous: Row | None, last: str | None, is_plain: bool = False
) -> tuple[Row, str | None]:
    """Read the row after one whose checksum is ``last``, and return it and its own checksum."""
    with damage_reported(source):
        document = (is_plain and _as_written(text)) or with_integers(parse(text, source))
        row = read_row(document)
        if last is None and "checksum" not in document:
            check_order(previous, row)
            return row, None
        verify(document)
        if document["follows"] != last:
            raise ValueError("a row was moved, dropped or repeated.")
        return row, document["checksum"]


def _is_plain(first_line: str | None) -> bool:
    """Tell that no tool has indented a history, or written its integers as 1.0."""
    return re.fullmatch(r'\{"format": "[^"]*", "version": \d+\}\n', first_line or "") is not None


def _as_written(text: str) -> Any:
    """Parse a line that is spelled exactly as we write it, and so needs no careful parser."""
    with contextlib.suppress(ValueError):
        if _line(document := from_json(text)) == text:
            return document
    return None


def _ends_in(row: Row | None, state: MonitorState | None) -> bool:
    if isinstance(row, RestartRow):
        return state is None or (row.is_local and not state.alarm)
    if not isinstance(row, BlockRow) or row.is_reading_only:
        return True
    return state is not None and abs(row.cusum - state.cusum) <= 1e-9 * max(abs(state.cusum), 1.0)


def _documents(path: Path) -> Iterator[str]:
    """Stream the text of each JSON object in a file, be it on one line or indented."""
    if not path.exists():
        return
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
