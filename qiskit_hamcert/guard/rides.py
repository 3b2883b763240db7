"""The checks that are riding in jobs, as the folder keeps them until they are counted.

A ride's file is written before its job is sent, and removed after its rows are saved. A row names
its job, so a process that is killed between those two leaves a file that is not counted again.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from qiskit_hamcert import storage
from qiskit_hamcert.plain import Time, from_plain, to_plain

_T = TypeVar("_T")


@dataclass(frozen=True)
class RidingStep:
    """A block or a learning inside a program.

    Attributes:
        part: The name of its part of the chip.
        kind: The kind of its row.
        design: What its experiment tells an analysis, as JSON.
        circuits: Each circuit's metadata.
        start: The index of its first item.
        seconds: The QPU time that it adds to the job.
    """

    part: str
    kind: str
    design: dict[str, Any]
    circuits: list[dict[str, Any]]
    start: int
    seconds: float

    @property
    def items(self) -> range:
        """The indices of its items."""
        return range(self.start, self.start + len(self.circuits))


@dataclass(frozen=True)
class Ride:
    """What one job carries.

    Attributes:
        tag: Names the file, and finds the job if its id was never saved.
        sent: When the job was about to be sent.
        steps: The checks.
        job_seconds: The QPU time that we expect of the whole job.
        job_id: The service's name for the job.
    """

    tag: str
    sent: Time
    steps: tuple[RidingStep, ...]
    job_seconds: float
    job_id: str | None = None

    @property
    def seconds(self) -> float:
        """Our share of the job's QPU time."""
        return sum(step.seconds for step in self.steps)


@dataclass(frozen=True)
class Allowance:
    """What the user's jobs have earned for blocks.

    Attributes:
        seconds: The QPU time that no block has used yet.
        block_seconds: What the latest block took, or 0 before the first.
    """

    seconds: float = 0.0
    block_seconds: float = 0.0


class RideFiles:
    """The folder ``rides`` inside a watch's folder."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "rides"
        self._allowance = self._path / "allowance.json"

    def paths(self) -> list[Path]:
        """Return the file of each ride."""
        return sorted(self._path.glob("hamcert-*.json"))

    def read(self, path: Path) -> Ride:
        """Return the ride of one of :meth:`paths`."""
        return _read(Ride, path)

    def save(self, ride: Ride) -> None:
        """Write a ride, all or nothing."""
        self._write(ride, self._path / f"{ride.tag}.json")

    def remove(self, ride: Ride) -> None:
        """Forget a ride."""
        (self._path / f"{ride.tag}.json").unlink(missing_ok=True)

    def allowance(self) -> Allowance:
        """Return the allowance, which starts anew if its file is lost."""
        try:
            return _read(Allowance, self._allowance)
        except (FileNotFoundError, storage.FormatError):
            return Allowance()

    def save_allowance(self, allowance: Allowance) -> None:
        """Write the allowance."""
        self._write(allowance, self._allowance)

    def _write(self, value: Ride | Allowance, path: Path) -> None:
        self._path.mkdir(exist_ok=True)
        storage.write_atomically(path, json.dumps(storage.stamped("ride", to_plain(value))))


def _read(kind: type[_T], path: Path) -> _T:
    with storage.reading("ride", storage.parse(storage.read_text(path), path), path) as body:
        return from_plain(kind, body)
