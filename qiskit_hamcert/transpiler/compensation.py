"""Cancels measured phases with ``rz`` gates, which cost no pulse and no time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from qiskit.circuit import Delay, QuantumCircuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TransformationPass

from qiskit_hamcert.execution import clock, qiskit_internals
from qiskit_hamcert.history.snapshot import ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler import stamp
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.same_chip import check_same_chip
from qiskit_hamcert.transpiler.schedule import LABEL, Action, Schedule, Scheduler, schedule

#: On measured chips a reading serves for hours, and is worth little after a day.
STALE_AFTER = timedelta(hours=4)
_NEGLIGIBLE_RADIANS = 1e-12


def compensation(snapshot: ChipSnapshot, backend: BackendV2) -> PassManager:
    """Return a pass manager that cancels the snapshot's known terms."""
    check_same_chip(snapshot, backend)
    if not backend.target.instruction_supported("rz"):
        raise ValueError(f"backend must offer 'rz' to be compensated, and {backend.name} does not.")
    staleness = _staleness(snapshot.time, _last_calibration(backend))
    if staleness:
        warnings.warn(f"This model {staleness}", stacklevel=3)
    task = CompensatePhases(dict(snapshot.readings), backend.target, backend.name, not staleness)
    return LayoutKeepingPassManager(task)


class LayoutKeepingPassManager(PassManager):
    """A pass manager whose output has its input's layout, which Qiskit's own drops."""

    def _passmanager_frontend(self, input_program: QuantumCircuit, **kwargs: Any) -> DAGCircuit:
        if input_program.layout is not None:
            input_program.layout.write_into_property_set(self.property_set)
        return super()._passmanager_frontend(input_program, **kwargs)

    def __radd__(self, other: PassManager) -> PassManager:
        return LayoutKeepingPassManager([other.to_flow_controller(), self.to_flow_controller()])


class CompensatePhases(TransformationPass):
    """Puts an ``rz`` before each pulse, and at the end of each qubit that is not measured.

    It fills idle time with delays, so that the service has nothing left to schedule. An earlier
    compensation is replaced.

    Args:
        readings: The terms. Those that are blind or unsettled are left alone.
        target: The backend's.
        chip: The backend's name.
        checks_age: Whether to warn of a stale term.
    """

    def __init__(
        self, readings: dict[TermKey, Reading], target: Target, chip: str, checks_age: bool
    ) -> None:
        super().__init__()
        self._snapshot = ChipSnapshot(readings, chip)
        self._target, self._checks_age = target, checks_age

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the compensated circuit."""
        timed, readings = schedule(dag, self._target), self._snapshot.readings
        stamp.taken_out(dag.metadata, timed)
        phases = Phases(timed, (key for key, each in readings.items() if each.is_known))
        used = [readings[key] for key in phases.terms]
        oldest = min((each.time for each in used if each.time), default=self._snapshot.time)
        if self._checks_age and (staleness := _staleness(oldest, None)):
            warnings.warn(f"A term that this circuit meets {staleness}", stacklevel=2)
        if len(timed.used) and not used:
            warnings.warn(
                f"The model knows no term on this circuit's qubits, {timed.used.tolist()}, so "
                "nothing is compensated. Watch them, or choose others with initial_layout.",
                stacklevel=2,
            )

        angles = -(phases.matrix @ np.array([each.value for each in used]))[: len(phases.qubits)]
        rows = np.flatnonzero(np.abs(angles) > _NEGLIGIBLE_RADIANS)
        places = phases.qubits.site[rows], phases.qubits.end[rows]
        result = dag.copy_empty_like()
        qiskit_internals.append_nodes(result, self._instructions(timed, *places, angles[rows]))
        note = stamp.stamp(self._snapshot, phases.terms, len(rows))
        result.metadata = {**(dag.metadata or {}), stamp.KEY: note}
        if self.property_set["node_start_time"]:
            starts = Scheduler(result, self._target).start_times(result)
            self.property_set["node_start_time"] = starts
        return result

    def _instructions(
        self, timed: Schedule, qubits: np.ndarray, before: np.ndarray, angles: np.ndarray
    ) -> list[DAGOpNode]:
        """Return the circuit's instructions, with the delays and then the ``rz`` before each."""
        wires = [(qubit,) for qubit in timed.qubits]
        kept = np.flatnonzero(timed.action != Action.CORRECTION)
        gaps = list(self._gaps(timed))
        lengths = {ticks for _, _, ticks in gaps}
        is_in_dt = bool(self._target.dt)
        delays = {n: Delay(n) if is_in_dt else Delay(n * timed.tick, "s") for n in lengths}
        turns = zip(qubits.tolist(), angles.tolist(), strict=True)
        everything = [
            *(DAGOpNode(delays[ticks], wires[qubit]) for qubit, _, ticks in gaps),
            *(qiskit_internals.rz_node(angle, wires[qubit], LABEL) for qubit, angle in turns),
            *(timed.instructions[index] for index in kept.tolist()),
        ]
        positions = np.concatenate([[index for _, index, _ in gaps], before, kept])
        return [everything[at] for at in np.argsort(positions, kind="stable").tolist()]

    def _gaps(self, timed: Schedule) -> Iterator[tuple[int, int, int]]:
        """Yield each idle stretch of a used qubit: the qubit, the next instruction and the ticks.

        Qiskit's ``PadDelay`` gives the same, but takes longer than a whole transpilation.
        """
        is_real = (timed.action != Action.BARRIER) & (timed.action != Action.CORRECTION)
        qubits, indices = timed.on_qubits(is_real)
        index_of = {qubit: index for index, qubit in enumerate(timed.qubits)}
        others = [(qubit, len(timed.action)) for qubit in timed.used.tolist()]
        for index in np.flatnonzero(timed.action == Action.BARRIER).tolist():
            others += [(index_of[qubit], index) for qubit in timed.instructions[index].qargs]
        places = np.vstack([np.column_stack([qubits, indices]), np.reshape(others, (-1, 2))])
        places = places[np.isin(places[:, 0], timed.used)].astype(int)
        qubits, indices = places[np.lexsort(places.T[::-1])].T
        start = np.append(timed.start, timed.length)[indices]
        finish = start + np.append(timed.duration, 0)[indices]
        ticks = start - np.where(np.diff(qubits, prepend=-1) > 0, 0, np.roll(finish, 1))
        # Without a grid, times are rounded one by one.
        is_gap = ticks > (0 if self._target.dt else 2)
        return zip(*(each[is_gap].tolist() for each in (qubits, indices, ticks)), strict=True)


def _last_calibration(backend: BackendV2) -> datetime | None:
    """Return when the backend last reported on its two-qubit gates, if it says."""
    properties = getattr(backend, "properties", None)
    gates = getattr(properties() if callable(properties) else None, "gates", None) or ()
    dates = (each.date for gate in gates if len(gate.qubits) == 2 for each in gate.parameters)
    return max((date.astimezone() for date in dates), default=None)


def _staleness(measured: datetime | None, calibrated: datetime | None) -> str | None:
    if measured is None:
        reason = "does not say when it was measured"
    elif (age := clock.now() - measured) > STALE_AFTER:
        reason = f"is {age / timedelta(hours=1):.0f} hours old"
    elif calibrated is not None and calibrated > measured:
        reason = "is older than the backend's last calibration of its gates"
    else:
        return None
    return f"{reason}. Compensating with a stale one can do harm: run the watch for another block."
