"""Versioned JSON documents, and files that hold one. Reading runs no code."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NoReturn, TypeVar

from qiskit.exceptions import QiskitError

from qiskit_hamcert.disk import writing
from qiskit_hamcert.inputs import as_typed_path

#: The newest version of each format that this release reads, and the one that it writes.
FORMAT_VERSIONS = {
    "baseline": 1,
    "monitor-state": 4,
    "design": 3,
    "record": 2,
    "experiment": 1,
    "analysis": 1,
    "checkpoint": 3,
    "history": 4,
    "pending": 3,
    "estimate": 2,
    "survey": 1,
    "model": 2,
    "settings": 3,
    "compensation": 2,
    "program": 1,
    "ride": 1,
}
_PREFIX = "qiskit-hamcert/"
#: No file of ours comes near these.
MAX_FILE_BYTES = 2**30
MAX_DEPTH = 40
_MAX_DIGITS = 60
# A longer list is worth asking whether it holds only counts.
_SHORT_LIST = 16
_KEPT = "It was not overwritten; move it first."
# Spreadsheets and some JSON tools keep this many digits of a number.
_KEPT_DIGITS = 15
_FAULTS = ArithmeticError, AttributeError, IndexError, QiskitError, TypeError, ValueError

PathLike = str | os.PathLike[str]
_Stored = TypeVar("_Stored", bound="Stored")


class FormatError(ValueError):
    """Saved data is truncated, damaged, of another kind, or from a newer release."""


def stamped(kind: str, body: Mapping[str, Any]) -> dict[str, Any]:
    """Return a document that names its format and version."""
    return {"format": _PREFIX + kind, "version": FORMAT_VERSIONS[kind], **body}


def sealed(document: Mapping[str, Any]) -> dict[str, Any]:
    """Add a checksum of a document's content, which :func:`reading` verifies.

    It depends neither on the order of keys nor on how a number is spelled.
    """
    content = {key: value for key, value in document.items() if key != "checksum"}
    return {**content, "checksum": "-".join(_checksum(content, n) for n in (17, _KEPT_DIGITS))}


def _checksum(content: Any, digits: int) -> str:
    number = f"#%.{digits}g"

    def spelled(node: Any) -> Any:
        if isinstance(node, (list, tuple)):
            if len(node) > _SHORT_LIST and _are_counts(node):
                return [f"#{count}" for count in node]
            # A history has millions of floats, so they are spared the call.
            return [number % x if type(x) is float and x else spelled(x) for x in node]
        if isinstance(node, str):
            return f"'{node}"
        if isinstance(node, (float, int)) and not isinstance(node, bool):
            return number % node if node else "#0"
        if isinstance(node, Mapping):
            return {str(key): spelled(value) for key, value in node.items()}
        return node

    return digest(spelled(content))


def _are_counts(values: Sequence[Any]) -> bool:
    """Tell a list of small integers. A chip's record has 60,000, too many to visit one by one."""
    return set(map(type, values)) == {int} and max(map(abs, values)) < 10**9


def verify(document: Mapping[str, Any]) -> None:
    """Raise ``ValueError`` unless a document is as :func:`sealed` left it."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    exact, rounded = _checks_of(document["checksum"])
    found = _checksum(content, 17)
    # The second part counts only if every number has been rounded, as a tool would do.
    if found != exact and not (
        _is_rounded(content) and _checksum(content, _KEPT_DIGITS) == rounded
    ):
        raise ValueError("its content does not match its checksum, so it was edited or corrupted.")


def _checks_of(checksum: Any) -> list[str]:
    if not isinstance(checksum, str) or checksum.count("-") != 1:
        raise ValueError(f"its checksum is {checksum!r}.")
    return checksum.split("-")


def _is_rounded(node: Any) -> bool:
    if isinstance(node, (Mapping, list, tuple)):
        return all(map(_is_rounded, node.values() if isinstance(node, Mapping) else node))
    return not isinstance(node, float) or float(f"{node:.{_KEPT_DIGITS}g}") == node


def with_integers(node: Any, depth: int = 0) -> Any:
    """Return plain JSON with 1 for 1.0, so that it reads the same whichever tool wrote it last."""
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep.")
    if isinstance(node, float):
        if not math.isfinite(node):
            raise ValueError(f"it holds {node} in place of a number.")
        return int(node) if node.is_integer() and abs(node) <= 2**53 else node
    if isinstance(node, dict):
        return {key: with_integers(value, depth + 1) for key, value in node.items()}
    if isinstance(node, list):
        if depth < MAX_DEPTH and _are_counts(node):
            return list(node)
        return [with_integers(value, depth + 1) for value in node]
    return node


def kind_of(document: Any) -> str | None:
    """Return the format that a document names, if it is one of ours."""
    found = document.get("format") if isinstance(document, Mapping) else None
    is_ours = isinstance(found, str) and found.startswith(_PREFIX)
    return str(found).removeprefix(_PREFIX) if is_ours else None


@contextmanager
def reading(kind: str, document: Any, source: object = "The data") -> Iterator[Mapping[str, Any]]:
    """Check a document's stamp, and turn any fault met while reading it into a FormatError."""
    if (found := kind_of(document)) != kind:
        what = f"it is a {_PREFIX}{found}" if found else "qiskit-hamcert did not write it"
        raise FormatError(f"{source} is not a {_PREFIX}{kind}: {what}.")
    version = document.get("version")
    if isinstance(version, float) and version.is_integer():
        version = int(version)
    if not isinstance(version, int) or isinstance(version, bool) or version < 1:
        raise FormatError(f"{source} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSIONS[kind]:
        raise FormatError(
            f"{source} is from a newer release: it has format version {version}, and this one "
            f"reads up to {FORMAT_VERSIONS[kind]}. Upgrade qiskit-hamcert."
        )
    with damage_reported(source):
        yield document
        # Last, so that a fault that has a name is reported by it.
        if "checksum" in document:
            verify(document)


@contextmanager
def damage_reported(source: object) -> Iterator[None]:
    """Turn any fault met while reading saved data into a FormatError."""
    try:
        yield
    except FormatError:
        raise
    except KeyError as error:
        raise FormatError(f"{source} is damaged: the field {error} is missing.") from error
    except RecursionError as error:
        raise FormatError(f"{source} is damaged: it is nested too deeply.") from error
    except _FAULTS as error:
        raise FormatError(f"{source} is damaged: {error}") from error


def read_text(path: PathLike) -> str:
    """Read a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    path = as_typed_path("path", path)
    if (size := os.path.getsize(path)) > MAX_FILE_BYTES:
        raise FormatError(f"{path} has {size:,} bytes, so it is not from qiskit-hamcert.")
    raw = path.read_bytes()
    try:
        # A second mark is left by an editor that took the first for text.
        return raw.decode(json.detect_encoding(raw)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise FormatError(f"{path} is truncated, or is not a text file: {error}.") from error


def parse(text: str, source: object) -> Any:
    """Parse JSON, and say whether a failure looks like truncation."""

    def refuse(constant: str) -> NoReturn:
        raise FormatError(f"{source} is damaged: it holds {constant[:30]} in place of a number.")

    def real(digits: str) -> float:
        return number if math.isfinite(number := float(digits)) else refuse(digits)

    def integer(digits: str) -> int:
        return int(digits) if len(digits) <= _MAX_DIGITS else refuse(f"{len(digits)} digits")

    def fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            ((twice, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise FormatError(f"{source} is damaged: it has the field {twice!r} twice.")
        return found

    try:
        return json.loads(
            text,
            parse_constant=refuse,
            parse_float=real,
            parse_int=integer,
            object_pairs_hook=fields,
        )
    except RecursionError as error:
        raise FormatError(f"{source} is damaged: it is nested too deeply.") from error
    except json.JSONDecodeError as error:
        is_cut = text.lstrip()[:1] in ("{", "")
        cause = "is truncated or damaged" if is_cut else "is not JSON, so not from qiskit-hamcert"
        raise FormatError(f"{source} {cause} ({error}).") from error


def is_occupied(path: Path) -> bool:
    """Tell whether writing a file here would replace anything. Refuse a place that takes none."""
    if path.is_dir():
        raise IsADirectoryError(f"path must be a file's path, but {path} is a folder.")
    if path.exists() and not path.is_file():
        raise ValueError(f"path must be an ordinary file, not the device or pipe {path}.")
    return path.exists() and path.stat().st_size > 0


def check_replaceable(path: Path, kind: str, pattern: bytes) -> None:
    """Refuse to write over a file of another kind, which is one that does not start as ours do.

    Args:
        path: Where a page, a picture or a text is about to be written.
        kind: What that is, in words such as "a PNG picture".
        pattern: A regular expression that the start of every such file matches.
    """
    if is_occupied(path) and not (
        path.stat().st_size <= MAX_FILE_BYTES and re.match(pattern, path.read_bytes(), re.DOTALL)
    ):
        raise FormatError(f"{path} is not {kind}. {_KEPT}")


def write_atomically(path: PathLike, text: str) -> None:
    """Replace a file, so that a crash leaves either the old text or the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with writing(target), temporary.open("w", encoding="utf-8", newline="\n") as file:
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
    #: Whether it has a checksum inside other documents too. In a file of its own it always has.
    _is_sealed: ClassVar[bool] = False

    def _body(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_body(cls: type[_Stored], body: Mapping[str, Any]) -> _Stored:
        raise NotImplementedError

    def __json_encode__(self) -> dict[str, Any]:
        document = stamped(self._format, self._body())
        return sealed(document) if self._is_sealed else document

    @classmethod
    def __json_decode__(cls: type[_Stored], value: Any, source: object = "The data") -> _Stored:
        with reading(cls._format, value, source) as body:
            return cls._from_body(with_integers(body))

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
        path = as_typed_path("path", path)
        if is_occupied(path):
            try:
                # Not load(), which a subclass may teach to read other kinds too.
                self.__json_decode__(parse(read_text(path), path), path)
            except FormatError as error:
                raise FormatError(f"{error} {_KEPT}") from error
        write_atomically(path, json.dumps(sealed(self.__json_encode__()), allow_nan=False) + "\n")

    @classmethod
    def load(cls: type[_Stored], path: PathLike) -> _Stored:
        """Read a file that :meth:`save` wrote.

        Raises:
            FormatError: If it is truncated, damaged, of another kind, or from a newer release.
        """
        return cls.__json_decode__(parse(read_text(path), path), path)
