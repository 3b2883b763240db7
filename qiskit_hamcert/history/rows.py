"""The rows of a watch's history: what they hold, and how they are read from a file."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from qiskit_hamcert import _checks
from qiskit_hamcert.execution import clock
from qiskit_hamcert.storage import FormatError

Row = dict[str, Any]

#: An ``EXPERIMENT`` is one that the watch runs for itself beside the blocks.
BLOCK, JOB, RESTART, EXPERIMENT = KINDS = "block", "job", "restart", "experiment"
#: Fields that may be large. They stay in the file, and are read from it when they are needed.
BULKY = ("details", "estimate", "hamiltonian", "baseline", "first")

_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')


def new_row(kind: str, started: str, **fields: Any) -> Row:
    """Return the row of a step that ends now."""
    return {"kind": kind, "started": started, "finished": timestamp(), **fields}


def timestamp() -> str:
    """Return the present time as rows hold it."""
    return clock.now().isoformat()


def moment(text: str) -> datetime:
    """Read a row's time."""
    found = datetime.fromisoformat(text)
    if found.tzinfo is None:
        raise ValueError(f"the time {text} has no time zone.")
    return found


def check_row(row: Row) -> None:
    """Refuse a row that no watch could have written."""
    kind = _checks.one_of("kind", row["kind"], KINDS)
    moment(row["started"]), moment(row["finished"])
    if kind == JOB and not isinstance(row["job"], str):
        raise TypeError(f"a job's name is {row['job']!r}.")
    if kind == RESTART and not isinstance(row["first"], (str, dict)):
        raise TypeError(f"a restart's first monitor is {row['first']!r}.")
    if kind != BLOCK:
        return
    cusum, threshold = (_checks.real(name, row[name]) for name in ("cusum", "threshold"))
    if row["alarm"] is not (cusum >= threshold):
        raise ValueError(f"a block has alarm={row['alarm']} at CUSUM {cusum:g} of {threshold:g}.")
    if row["alarm"]:
        earliest = _checks.integer("earliest", row["earliest"], 0)
        _checks.integer("changepoint", row["changepoint"], earliest)
        for qubit in row["drifted_qubits"]:
            _checks.integer("Each drifted qubit", qubit, 0)


def check_request(previous: Row | None, row: Row) -> None:
    """Refuse rows that cannot follow each other. It is all that guards rows without checksums."""
    before = previous and ("alarm" if previous.get("alarm") else previous["kind"])
    allowed = {BLOCK: (None, BLOCK, JOB, RESTART), JOB: (BLOCK,), RESTART: ("alarm",)}
    is_earlier = previous and moment(row["finished"]) < moment(previous["started"])
    if before not in allowed.get(row["kind"], ()) or is_earlier or row == previous:
        raise ValueError("a row was moved, dropped or repeated.")


def documents(path: Path) -> Iterator[str]:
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
