"""What a watch found, as its user gets it."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.measured.units import display, gates_of
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.wording import named_qubits


class MovedTerm(NamedTuple):
    """One term that an alarm names. To repair it, move the term by minus ``change``.

    Attributes:
        term: ``"detuning"`` or ``"zz_rate"`` for idle qubits, ``"z_phase"`` or ``"zz_phase"`` under
            CZ gates, and otherwise the letters of a Pauli term.
        qubits: Its physical qubits.
        gate: The sorted pair of the gate that it belongs to, if it belongs to one.
        change: Its measured value less H0's, with the signs of :func:`idle_hamiltonian` and of
            :attr:`ChipModel.gate_phases`.
        error: The standard error of that.
        unit: ``"Hz"``, ``"rad/gate"``, or ``""`` for the unit of H0.
        settled: Whether the blocks singled out one value. If not, measure it anew.
    """

    term: str
    qubits: tuple[int, ...]
    gate: tuple[int, ...] | None
    change: float
    error: float
    unit: str
    settled: bool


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

    @property
    def moved(self) -> list[MovedTerm]:
        """Each term that moved. The list is empty with ``probe="fidelity"``."""
        if self.estimate is None:
            return []
        fit, found = self.estimate.fit, []
        gates = gates_of(fit.quantities, fit.step)
        for kind, qubits, _, change, error, settled in (fit.quantities[i] for i in fit.moved):
            name, scale, unit = display(kind, fit.step)
            own = {gates.get(qubit) for qubit in qubits}
            gate = own.pop() if len(own) == 1 else None
            found.append(
                MovedTerm(name, qubits, gate, scale * change, scale * error, unit, settled)
            )
        return found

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


def moved_terms(alarm: Alarm | None) -> list[Quantity]:
    """Return the terms that an alarm names."""
    if alarm is None or alarm.estimate is None:
        return []
    fit = alarm.estimate.fit
    return [fit.quantities[index] for index in fit.moved]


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
