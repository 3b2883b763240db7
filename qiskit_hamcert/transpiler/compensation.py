"""Cancels measured phases with ``rz`` gates, which cost no pulse and no time."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Delay, QuantumCircuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, TransformationPass
from qiskit_ibm_runtime import IBMBackend

from qiskit_hamcert.execution import clock, qiskit_internals
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler import stamp
from qiskit_hamcert.transpiler.corrections import EMPTY_DELAYS, KEY, LABEL, signed
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.readings import as_played, check_same_chip
from qiskit_hamcert.transpiler.schedule import Action, Scheduler, TimedCircuit, schedule

#: On measured chips a reading serves for hours, and is worth little after a day.
STALE_AFTER = timedelta(hours=4)
_NEGLIGIBLE_RADIANS = 1e-12
_STALE_ADVICE = "Compensating with a stale one can do harm: run the watch for another block."


def compensation(snapshot: ChipSnapshot, backend: BackendV2) -> PassManager:
    """Return a pass manager that cancels the snapshot's known terms."""
    check_same_chip(snapshot, backend)
    if not backend.target.instruction_supported("rz"):
        raise ValueError(f"backend must offer 'rz' to be compensated, and {backend.name} does not.")
    if reason := staleness(snapshot.time, last_calibration(_current_properties(backend))):
        warnings.warn(f"This model {reason}. {_STALE_ADVICE}", stacklevel=3)
    readings = dict(as_played(snapshot, backend.target).readings)
    task = CompensatePhases(readings, backend.target, backend.name, not reason)
    return LayoutKeepingPassManager(task)


class LayoutKeepingPassManager(PassManager):
    """A pass manager whose output has its input's layout, which Qiskit's own drops."""

    def run(self, circuits: Any, *args: Any, **kwargs: Any) -> Any:
        """Return a compensated circuit, or a list of them."""
        for each in circuits if isinstance(circuits, list) else [circuits]:
            if not isinstance(each, QuantumCircuit):
                raise TypeError(
                    "circuits must be a QuantumCircuit or a list of them, got a "
                    f"{type(each).__name__}. Compensate a PUB's circuit alone, or let "
                    "ChipWatch.guard(primitive) compensate whole PUBs."
                )
        return super().run(circuits, *args, **kwargs)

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
        result, used, doubts = compensate(dag, self._snapshot, self._target)
        oldest = min((each.time for each in used if each.time), default=self._snapshot.time)
        if self._checks_age and (reason := staleness(oldest, None)):
            doubts.append(f"A term that this circuit meets {reason}. {_STALE_ADVICE}")
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        if self.property_set["node_start_time"]:
            starts = Scheduler(result, self._target).start_times(result)
            self.property_set["node_start_time"] = starts
        return result


class Compensated(NamedTuple):
    """A compensated circuit, the readings that went into it, and why it may not be better."""

    dag: DAGCircuit
    used: list[Reading]
    doubts: list[str]


def compensate(
    dag: DAGCircuit, snapshot: ChipSnapshot, target: Target, angles: np.ndarray | None = None
) -> Compensated:
    """Cancel the known terms of a snapshot, which must be :func:`as_played`.

    ``angles`` are the :func:`needed_angles` of the circuit with values for its parameters. Without
    them, a qubit whose state depends on a parameter is taken to be in 1 half of the time.
    """
    timed, readings = schedule(dag, target), snapshot.readings
    stamp.taken_out(dag.metadata, timed)
    phases = Phases(timed, (key for key, each in readings.items() if each.is_known))
    used = [readings[key] for key in phases.terms]
    doubts = list(filter(None, [stamp.doubt(dag.metadata, timed)]))
    if len(timed.used) and not used:
        doubts.append(
            f"The model knows no term on this circuit's qubits, {timed.used.tolist()}, so "
            "nothing is compensated. Watch them, or choose others with initial_layout."
        )
    if used and len(timed.used) > 1 and (timed.action == Action.RESET).any():
        doubts.append(
            "This circuit has a reset, at which IBM's service may make all qubits wait. The "
            "delays that compensation adds could then make it longer, and its phases wrong."
        )

    angles = _angles(phases, snapshot) if angles is None else angles
    rows = np.flatnonzero(np.abs(angles) > _NEGLIGIBLE_RADIANS)
    places = phases.qubits.site[rows], phases.qubits.end[rows]
    result = dag.copy_empty_like()
    qiskit_internals.append_nodes(result, _instructions(timed, target, *places, angles[rows]))
    note = stamp.stamp(snapshot, phases.terms, len(rows))
    result.metadata = {**(dag.metadata or {}), KEY: note}
    return Compensated(result, used, doubts)


def needed_angles(dag: DAGCircuit, snapshot: ChipSnapshot, target: Target) -> np.ndarray:
    """Return the angle that :func:`compensate` would put before each of a circuit's pulses."""
    known = (key for key, each in snapshot.readings.items() if each.is_known)
    return _angles(Phases(schedule(dag, target), known), snapshot)


def _angles(phases: Phases, snapshot: ChipSnapshot) -> np.ndarray:
    values = np.array([snapshot.readings[key].value for key in phases.terms])
    return np.asarray(-(phases.matrix @ values)[: len(phases.qubits)])


def _instructions(
    timed: TimedCircuit, target: Target, qubits: np.ndarray, before: np.ndarray, angles: np.ndarray
) -> Iterable[DAGOpNode]:
    """Return the circuit's instructions, with a delay and then an ``rz`` before some."""
    is_old_gap = (timed.action == Action.WAIT) & np.isin(timed.first, timed.used)
    kept = np.sort(timed.place[~is_old_gap & (timed.action != Action.CORRECTION)])
    # Where a qubit has no delay, Qiskit's own padding leaves the gaps open too.
    can_wait = [q for q in timed.used.tolist() if target.instruction_supported("delay", (q,))]
    gaps = np.array(timed.gaps())
    waiting, until, ticks = gaps[:, np.isin(gaps[0], can_wait)]
    wires = [(qubit,) for qubit in timed.qubits]
    delay = cache(lambda n: Delay(n) if target.dt else Delay(n * timed.tick, "s"))
    delay_node = cache(lambda qubit, n: DAGOpNode(delay(n), wires[qubit]))
    places = map(wires.__getitem__, qubits.tolist())
    everything = [
        *map(delay_node, waiting.tolist(), ticks.tolist()),
        *qiskit_internals.rz_nodes(signed(angles).tolist(), places, LABEL),
        *map(timed.nodes.__getitem__, kept.tolist()),
    ]
    # In the order of time, the nodes would be all over the memory, and far slower to append.
    added = np.append(timed.place, len(timed.place))[np.append(until, before)]
    order = np.argsort(np.append(added, kept), kind="stable")
    marks = [delay_node(can_wait[0], 0)] * EMPTY_DELAYS if can_wait and len(angles) else []
    return itertools.chain(marks, map(everything.__getitem__, order.tolist()))


def _current_properties(backend: BackendV2) -> Any:
    """Return a backend's properties as they are now. IBM's backends keep those of their loading."""
    if isinstance(backend, IBMBackend):
        try:
            # Given a time, the client asks the service and leaves the backend's own copy alone.
            return backend.properties(datetime=clock.now())
        except QiskitError:
            warnings.warn(
                f"The service did not say whether {backend.name} has been calibrated since it was "
                "loaded. If it has, this model is out of date: run the watch for another block.",
                stacklevel=4,
            )
    properties = getattr(backend, "properties", None)
    return properties() if callable(properties) else None


def last_calibration(properties: Any) -> datetime | None:
    """Return when a backend's properties last reported on its two-qubit gates, if they say."""
    gates = getattr(properties, "gates", None) or ()
    dates = (each.date for gate in gates if len(gate.qubits) == 2 for each in gate.parameters)
    return max((date.astimezone() for date in dates), default=None)


def staleness(measured: datetime | None, calibrated: datetime | None) -> str | None:
    """Say why a reading is too old to compensate with, if it is."""
    if measured is None:
        return "does not say when it was measured"
    if (age := clock.now() - measured) > STALE_AFTER:
        return f"is {age / timedelta(hours=1):.0f} hours old"
    if calibrated is not None and calibrated > measured:
        return "is older than the backend's last calibration"
    return None
