"""What a guard needs of the watch whose folder it keeps."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from qiskit.providers import BackendV2
from qiskit_ibm_runtime import QuantumProgram

from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Pair
from qiskit_hamcert.measured.verdict import JobVerdict


class FolderBusy(TimeoutError):
    """Another watch is writing to the folder. Like a failed request, that may soon pass."""


class DueStep(NamedTuple):
    """What one part of the chip needs next.

    Attributes:
        part: The part's name.
        kind: The kind of the step's row.
        experiment: What to run.
        checked: When the part was last measured.
    """

    part: str
    kind: str
    experiment: DriftExperiment
    checked: datetime | None


class GuardedFolder(Protocol):
    """A chip's watch, as a guard sees it. ``watch/carried.py`` has the real one."""

    path: Path
    backend: BackendV2

    def opened(self) -> AbstractContextManager[None]:
        """Lock the folder for the four methods that follow, or raise :class:`FolderBusy`."""

    def due(self, gates: Collection[Pair]) -> list[DueStep]:
        """Return the next step of the idle qubits, and of each layer with one of these gates."""

    def seconds_left(self) -> float:
        """Return what is left of the budget, beside the checks that are under way."""

    def take_in(
        self,
        part: str,
        kind: str,
        design: Mapping[str, Any],
        entries: Sequence[Mapping[str, Any]],
        receipt: Receipt,
    ) -> None:
        """Count a step's ``ExperimentData.data()``, unless the part has counted that job."""

    def write_off(self, part: str, receipt: Receipt, reason: str) -> None:
        """Bill a step that gave no counts, unless the part has billed that job."""

    def snapshot(self) -> ChipSnapshot:
        """Return all that is known of the chip now."""

    def counted(self, job_id: str) -> list[tuple[str, str]]:
        """Return the part and the kind of each row that rests on a job."""

    def judge(self, program: QuantumProgram, start: datetime, end: datetime) -> JobVerdict:
        """Judge a program that ran from one time to another."""

    def warn(self, text: str) -> None:
        """Tell the user of a mishap."""

    def hide(self, text: str) -> str:
        """Return a text without the account's secrets."""
