"""What a checkpoint says about its watch, beside the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from qiskit_hamcert.experiments.state import Subject

#: The ``calibration_id`` of a checkpoint that does not say. ``None`` is IBM's usual calibration.
NOT_SAVED = ""


def signature(subject: Subject) -> dict[str, Any]:
    """Return what a later script's monitor is compared with, as plain JSON."""
    return {**subject.to_dict(), "conditions": subject.conditions.to_saved()}


_SavedSubject = Annotated[Subject, PlainValidator(Subject.from_dict), PlainSerializer(signature)]


@dataclass(frozen=True)
class Header:
    """What is watched, where, and within which limits. Version 1 saved none of it.

    Attributes:
        id: The watch's own name, which its other files repeat.
        part: In a chip's folder, a fingerprint of the part that this checkpoint watches.
        subject: What the monitor's scores depend on. It is unknown while H0 is being learned.
        backend: The backend's name.
        calibration_id: The special calibration that IBM runs the jobs under.
        coupling: The chip's coupled pairs.
        physical_qubits: The qubits that are watched, or else those that were to be.
        left_out: Each qubit that is not watched, with the reason.
        qpu_budget: The latest run's budget, in seconds.
        interval: The latest run's seconds from one block to the next.
    """

    id: str | None = None
    part: str | None = None
    subject: _SavedSubject | None = None
    backend: str | None = None
    calibration_id: str | None = NOT_SAVED
    coupling: tuple[tuple[int, int], ...] | None = None
    physical_qubits: tuple[int, ...] = ()
    left_out: tuple[tuple[int, str], ...] = ()
    qpu_budget: float | None = None
    interval: float | None = None
