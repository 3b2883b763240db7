"""Versioned JSON documents, and files that hold one. Reading runs no code."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeVar

#: The newest version of each format that this release reads, and the one that it writes.
FORMAT_VERSIONS = {
    "baseline": 1,
    "monitor-state": 1,
    "design": 1,
    "record": 1,
    "experiment": 1,
    "analysis": 1,
    "checkpoint": 1,
    "history": 1,
}
_PREFIX = "qiskit-hamcert/"

PathLike = str | os.PathLike[str]
_Stored = TypeVar("_Stored", bound="Stored")


class FormatError(ValueError):
    """Saved data is truncated, damaged, of another kind, or from a newer release."""


def stamped(kind: str, body: Mapping[str, Any]) -> dict[str, Any]:
    """Return a document that names its format and version."""
    return {"format": _PREFIX + kind, "version": FORMAT_VERSIONS[kind], **body}


@contextmanager
def reading(kind: str, document: Any, source: object = "The data") -> Iterator[Mapping[str, Any]]:
    """Check a document's stamp, and turn any fault met while reading it into a FormatError."""
    found = document.get("format") if isinstance(document, Mapping) else None
    if found != _PREFIX + kind:
        ours = isinstance(found, str) and found.startswith(_PREFIX)
        what = f"it is a {found}" if ours else "qiskit-hamcert did not write it"
        raise FormatError(f"{source} is not a {_PREFIX}{kind}: {what}.")
    version = document.get("version")
    if not isinstance(version, int) or version < 1:
        raise FormatError(f"{source} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSIONS[kind]:
        raise FormatError(
            f"{source} is from a newer release: it has format version {version}, and this one "
            f"reads up to {FORMAT_VERSIONS[kind]}. Upgrade qiskit-hamcert."
        )
    with damage_reported(source):
        yield document


@contextmanager
def damage_reported(source: object) -> Iterator[None]:
    """Turn any fault met while reading saved data into a FormatError."""
    try:
        yield
    except FormatError:
        raise
    except KeyError as error:
        raise FormatError(f"{source} is damaged: the field {error} is missing.") from error
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise FormatError(f"{source} is damaged: {error}") from error


def read_text(path: PathLike) -> str:
    """Read a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    raw = Path(path).read_bytes()
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        raise FormatError(f"{path} is truncated, or is not a text file: {error}.") from error


def parse(text: str, source: object) -> Any:
    """Parse JSON, and say whether a failure looks like truncation."""

    def refuse(constant: str) -> None:
        raise FormatError(f"{source} is damaged: it holds {constant} in place of a number.")

    try:
        return json.loads(text, parse_constant=refuse)
    except json.JSONDecodeError as error:
        is_cut = text.lstrip()[:1] in ("{", "")
        cause = "is truncated or damaged" if is_cut else "is not JSON, so not from qiskit-hamcert"
        raise FormatError(f"{source} {cause} ({error}).") from error


def write_atomically(path: PathLike, text: str) -> None:
    """Replace a file, so that a crash leaves either the old text or the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("w", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def digest(value: Any) -> str:
    """Return a short fingerprint of plain JSON."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


class Stored:
    """A value with one JSON form, which serves files, pickle and ``ExperimentEncoder`` alike."""

    _format: ClassVar[str]

    def _body(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_body(cls: type[_Stored], body: Mapping[str, Any]) -> _Stored:
        raise NotImplementedError

    def __json_encode__(self) -> dict[str, Any]:
        return stamped(self._format, self._body())

    @classmethod
    def __json_decode__(cls: type[_Stored], value: Any, source: object = "The data") -> _Stored:
        with reading(cls._format, value, source) as body:
            return cls._from_body(body)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self.__json_decode__, (self.__json_encode__(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._body() == other._body()


class StoredFile(Stored):
    """A stored value that users keep in a file of its own."""

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, atomically.

        Raises:
            FormatError: If ``path`` holds anything but a readable file of this kind. It is kept.
        """
        if os.path.exists(path) and os.path.getsize(path):
            try:
                self.load(path)
            except FormatError as error:
                raise FormatError(f"{error} It was not overwritten; move it first.") from error
        write_atomically(path, json.dumps(self.__json_encode__(), allow_nan=False) + "\n")

    @classmethod
    def load(cls: type[_Stored], path: PathLike) -> _Stored:
        """Read a file that :meth:`save` wrote.

        Raises:
            FormatError: If it is truncated, damaged, of another kind, or from a newer release.
        """
        return cls.__json_decode__(parse(read_text(path), path), path)
