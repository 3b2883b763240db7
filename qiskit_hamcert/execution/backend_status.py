"""Follows what IBM reports of a backend: its calibrations, and parts that are out of service."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.qiskit_internals import including_faulty_parts
from qiskit_hamcert.execution.retry import RetryPolicy, is_transient
from qiskit_hamcert.plain import Time

#: A backend is refreshed after this many seconds or this many runs, whichever comes first.
REFRESH_SECONDS, REFRESH_RUNS = 600.0, 10


@dataclass(frozen=True)
class BackendReport:
    """What IBM reported at the time of a run.

    Attributes:
        calibrated: When the backend was last calibrated.
        faulty_qubits: Those of the run's qubits that were out of service.
        faulty_gates: The qubits of each gate among them that was.
        calibration_id: The special calibration that the jobs ran under, if any.
    """

    calibrated: Time
    faulty_qubits: list[int]
    faulty_gates: list[list[int]]
    calibration_id: str | None = None

    @property
    def faults(self) -> list[str]:
        """What is out of order, in words."""
        gates = (f"gate {'-'.join(map(str, each))}" for each in self.faulty_gates)
        return [*(f"qubit {each}" for each in self.faulty_qubits), *gates]

    def changes_since(self, before: BackendReport | None) -> list[str]:
        """Describe how this differs from the report before."""
        before, notes = before or BackendReport(self.calibrated, [], []), []
        if before.calibrated != self.calibrated:
            notes.append(f"The backend has a new calibration, of {self.calibrated.isoformat()}.")
        old, new = before.faults, self.faults
        if broken := [each for each in new if each not in old]:
            notes.append(f"Now faulty, and left out of the circuits: {', '.join(broken)}.")
        if mended := [each for each in old if each not in new]:
            notes.append(f"In service again: {', '.join(mended)}.")
        return notes


class BackendStatus:
    """The latest report on a backend. Only IBM's backends give one.

    Attributes:
        blueprint: The backend to build circuits for. It still has the faulty parts, so that an
            experiment keeps its qubits, and with them its state and baseline.
    """

    def __init__(self, backend: BackendV2, retry: RetryPolicy) -> None:
        self._backend, self._retry = backend, retry
        self.blueprint = backend
        self._refreshed, self._runs = -math.inf, 0
        self._calibrated: datetime | None = None
        self._faults: tuple[list[int], list[list[int]]] = [], []

    def refresh_if_due(self) -> None:
        """Count one run, and ask for a new report if the last one is old."""
        self._runs += 1
        if self._runs >= REFRESH_RUNS or clock.ticks() - self._refreshed >= REFRESH_SECONDS:
            self.refresh()

    def refresh(self) -> bool:
        """Ask for a new report, and tell whether other parts are faulty now."""
        backend, before = self._backend, self._faults
        if not isinstance(backend, IBMBackend):
            return False
        self._retry(f"refresh {backend.name}", backend.refresh)
        properties = backend.properties()
        if properties is not None:
            gates = {tuple(sorted(gate.qubits)) for gate in properties.faulty_gates()}
            faults = sorted(properties.faulty_qubits()), list(map(list, sorted(gates)))
            if faults != before:
                self.blueprint = including_faulty_parts(backend) if any(faults) else backend
            self._faults, self._calibrated = faults, _calibration_time(properties)
        self._refreshed, self._runs = clock.ticks(), 0
        return self._faults != before

    def report(self, qubits: Collection[int], ran: datetime | None) -> BackendReport | None:
        """Return the calibration at the time of a run, and the faults among its qubits."""
        if self._calibrated is None:
            return None
        own, (faulty, gates) = set(qubits), self._faults
        return BackendReport(
            self._calibrated_at(ran) or self._calibrated,
            [qubit for qubit in faulty if qubit in own],
            [where for where in gates if own.issuperset(where)],
            calibration_id(self._backend),
        )

    def _calibrated_at(self, time: datetime | None) -> datetime | None:
        # IBM may recalibrate while a job is queued, or before we next look.
        ask = functools.partial(self._backend.properties, datetime=time or clock.now())
        try:
            properties = self._retry(f"read the calibration of {self._backend.name}", ask)
        except RequestsApiError as error:
            if is_transient(error):
                raise
            return None
        return None if properties is None else _calibration_time(properties)

    def runnable(self, circuits: Sequence[QuantumCircuit]) -> Sequence[QuantumCircuit]:
        """Return the circuits without what is out of service. A faulty qubit then reads 0."""
        return list(map(self._runnable, circuits)) if any(self._faults) else circuits

    def _runnable(self, circuit: QuantumCircuit) -> QuantumCircuit:
        faulty, gates = self._faults
        gone = {circuit.qubits[index] for index in faulty if index < circuit.num_qubits}
        doubtful = {circuit.qubits[i] for where in gates for i in where if i < circuit.num_qubits}
        kept, target = circuit.copy_empty_like(), self._backend.target
        for instruction in circuit.data:
            if instruction.name == "barrier":
                if left := [qubit for qubit in instruction.qubits if qubit not in gone]:
                    kept.barrier(left)
            elif gone.isdisjoint(instruction.qubits) and (
                doubtful.isdisjoint(instruction.qubits)
                or target.instruction_supported(
                    instruction.name, tuple(circuit.find_bit(q).index for q in instruction.qubits)
                )
            ):
                kept.append(instruction, copy=False)
        return kept


def load(backend: BackendV2 | None, retry: RetryPolicy | None = None) -> None:
    """Fetch an IBM backend's calibration, which the client would do at its first use, just once."""
    if isinstance(backend, IBMBackend):
        (retry or RetryPolicy())(f"read the calibration of {backend.name}", backend.properties)


def load_and_check(backend: BackendV2, qubits: Sequence[int] = ()) -> None:
    """Take a backend from a user: :func:`load` it, and refuse it unless it has these qubits."""
    load(backend)
    check_on_backend(qubits, backend)


def calibration_id(backend: Any) -> str | None:
    """Return the name of the special calibration that an IBM backend's jobs run under, if any."""
    return backend.calibration_id if isinstance(backend, IBMBackend) else None


def _calibration_time(properties: Any) -> datetime:
    # The client gives it in this computer's zone.
    time: datetime = properties.last_update_date
    return time.astimezone(timezone.utc)
