"""What a watch found, as its user gets it."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.wording import named_qubits


@dataclass(frozen=True)
class Alarm:
    """What a watch found. Blocks count from 1 over the whole watch, and times are in UTC.

    The times are those at which the device ran the blocks, where the service reports them.

    Attributes:
        block: The block that alarmed.
        time: When that block finished.
        changepoint: The last block that most likely came before the change.
        change_time: When that block finished, or when the charts began if it was the first.
        earliest_changepoint: A 95% lower bound on the changepoint, for drifts of epsilon or more.
        earliest_time: When that block started, or when the charts began.
        drifted_qubits: The physical qubits that changed.
        cause: ``"evolution"``, or ``"spam"`` for preparation and readout.
        suspect_jobs: The user's jobs since the earliest changepoint, which should run again.
        estimate: The Hamiltonian as measured since the changepoint, or ``None`` with
            ``probe="fidelity"``.
        recalibrated: The time of a new calibration by IBM that came between the changepoint and
            this block, and so may be the change; otherwise ``None``.
        part: In a :class:`ChipWatch`, ``"idle"`` or a layer of gates such as ``"layer 1"``.
        suspect_since: Each drifted qubit's own ``earliest_time``.
    """

    block: int
    time: datetime
    changepoint: int
    change_time: datetime
    earliest_changepoint: int
    earliest_time: datetime
    drifted_qubits: list[int]
    cause: str | None
    suspect_jobs: list[str]
    estimate: HamiltonianEstimate | None = None
    recalibrated: datetime | None = None
    part: str | None = None
    suspect_since: dict[int, datetime] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An alarm that an earlier release pickled dates all its qubits alike.
        alike = dict.fromkeys(state["drifted_qubits"], state["earliest_time"])
        vars(self).update({"suspect_since": alike, **state})

    def __str__(self) -> str:
        changes = self.estimate.changes() if self.estimate else []
        return (
            alarm_headline(self)
            + (f" Moved: {'; '.join(changes)}." if changes else "")
            + (f" {describe_recalibration(self.recalibrated)}" if self.recalibrated else "")
            + (f" Suspect jobs: {', '.join(self.suspect_jobs)}." if self.suspect_jobs else "")
        )


def alarm_headline(alarm: Alarm) -> str:
    """Say where and when an alarm's change was."""
    where = f" on {named_qubits(alarm.drifted_qubits)}" if alarm.drifted_qubits else ""
    return (
        f"Alarm at block {alarm.block}: a change in {alarm.cause}{where}, most likely after block "
        f"{alarm.changepoint} ({alarm.change_time:%Y-%m-%d %H:%M:%S} UTC)."
    )


def describe_recalibration(time: datetime) -> str:
    """Say that an alarm coincides with a new calibration."""
    return f"IBM recalibrated the device meanwhile, at {time:%Y-%m-%d %H:%M:%S} UTC."
