"""Cancels measured phases with ``rz`` gates, which cost no pulse and no time."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import Delay, QuantumCircuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TransformationPass

from qiskit_hamcert.execution import clock, qiskit_internals
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler import stamp
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.readings import as_played, check_same_chip
from qiskit_hamcert.transpiler.schedule import LABEL, Action, Scheduler, TimedCircuit, schedule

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
    readings = dict(as_played(snapshot, backend.target).readings)
    task = CompensatePhases(readings, backend.target, backend.name, not staleness)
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
        self, timed: TimedCircuit, qubits: np.ndarray, before: np.ndarray, angles: np.ndarray
    ) -> Iterable[DAGOpNode]:
        """Return the circuit's instructions, with a delay and then an ``rz`` before some."""
        is_old_gap = (timed.action == Action.WAIT) & np.isin(timed.first, timed.used)
        kept = np.sort(timed.place[~is_old_gap & (timed.action != Action.CORRECTION)])
        waiting, until, ticks = timed.gaps()
        wires = [(qubit,) for qubit in timed.qubits]
        delay = cache(lambda n: Delay(n) if self._target.dt else Delay(n * timed.tick, "s"))
        delay_node = cache(lambda qubit, n: DAGOpNode(delay(n), wires[qubit]))
        places = map(wires.__getitem__, qubits.tolist())
        everything = [
            *map(delay_node, waiting.tolist(), ticks.tolist()),
            *qiskit_internals.rz_nodes(angles.tolist(), places, LABEL),
            *map(timed.nodes.__getitem__, kept.tolist()),
        ]
        # In the order of time, the nodes would be all over the memory, and far slower to append.
        added = np.append(timed.place, len(timed.place))[np.append(until, before)]
        order = np.argsort(np.append(added, kept), kind="stable")
        return map(everything.__getitem__, order.tolist())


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
