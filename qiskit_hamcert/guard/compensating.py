"""Compensates a finished program: after the client's twirling, decoupling and noise amplification.

Twirling would absorb an earlier ``rz``, and decoupling would flip its sign. But a template's pulses
are where they will be played, whatever angles are drawn for it, so the phases between them are too.
"""

from __future__ import annotations

import copy
from datetime import datetime

import numpy as np
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.transpiler import Target
from qiskit_ibm_runtime import QuantumProgram
from qiskit_ibm_runtime.quantum_program.quantum_program import CircuitItem, SamplexItem

from qiskit_hamcert.execution.played import TWIRL_DRAWS, Item, played_in
from qiskit_hamcert.measured.snapshot import ChipSnapshot
from qiskit_hamcert.transpiler.compensation import compensate, needed_angles, staleness
from qiskit_hamcert.transpiler.phases import RADIANS
from qiskit_hamcert.transpiler.readings import as_played
from qiskit_hamcert.transpiler.schedule import UnsupportedCircuitError

AS_THEY_WERE = "The circuits were sent as they were"
# Each set of values costs about as much to look at as the compensation itself.
_MOST_SETTINGS = 4
# An error of this angle costs a qubit 6e-6.
_SAME_RADIANS = 5e-3


def compensated(
    program: QuantumProgram, snapshot: ChipSnapshot, target: Target, calibrated: datetime | None
) -> tuple[QuantumProgram, str]:
    """Return a program in which the fresh terms are cancelled, and a sentence on what was done.

    Args:
        program: The finished program. It is unchanged.
        snapshot: All that is known of the chip.
        target: The backend's.
        calibrated: When the backend was last calibrated. That may have retuned any frequency.
    """
    readings = as_played(snapshot, target).readings
    terms = {key: each for key, each in readings.items() if key.name in RADIANS and each.is_known}
    if not terms:
        return program, f"{AS_THEY_WERE}, since the chip had not been learned yet."
    ages = {key: staleness(each.time, calibrated) for key, each in terms.items()}
    fresh = ChipSnapshot({key: terms[key] for key in terms if not ages[key]}, snapshot.backend)
    if not fresh.readings:
        reason = staleness(snapshot.time, calibrated) or next(iter(ages.values()))
        return program, f"{AS_THEY_WERE}, since the model was stale: it {reason}."
    if not target.instruction_supported("rz"):
        return program, f"{AS_THEY_WERE}, since the backend has no 'rz'."
    if any(_injects_noise(item) for item in program.items):
        # Its noise model was learned with the phases in it, so it would now be too large.
        return program, f"{AS_THEY_WERE}, since PEC and PEA rely on the noise as it was learned."

    result, refusals = copy.copy(program), []
    result.items = list(map(copy.copy, program.items))
    played = played_in(program).items if any(map(_has_values, program.items)) else ()
    swept = {id(each.circuit): each for each in played}
    for item in result.items:
        try:
            own = swept.get(id(item.circuit)) if _has_values(item) else None
            known, angles = _for_its_values(own, fresh, target) if own else (fresh, None)
            dag, _, doubts = compensate(circuit_to_dag(item.circuit), known, target, angles)
        except UnsupportedCircuitError as error:
            doubts = [f"A {error}"]
        if doubts:
            # The rest of it is advice for those who run the pass themselves.
            refusals.append(doubts[0].split(". ")[0].rstrip("."))
        else:
            item.circuit = dag_to_circuit(dag, copy_operations=False)
    if len(refusals) == len(result.items):
        return program, f"{AS_THEY_WERE}. {refusals[0]}."
    if refusals:
        count = f"{len(refusals)} of the program's {len(result.items)} circuits"
        return result, f"Of the compensated job, {count} went as they were. {refusals[0]}."
    stale = sum(map(bool, ages.values()))
    return result, "The circuits were compensated" + (
        f", but for {stale} terms whose readings were stale." if stale else "."
    )


def _for_its_values(
    item: Item, snapshot: ChipSnapshot, target: Target
) -> tuple[ChipSnapshot, np.ndarray | None]:
    """Return the terms to take out of a circuit with parameters, and the angles if values fix them.

    ZZ turns a qubit only while its neighbour is in 1, which depends on the values, and one ``rz``
    has to serve them all. Where they need different angles, ZZ is left as it is.
    """
    first = item.circuits(0, TWIRL_DRAWS)
    if len(first) > 1:  # Twirled gates put each qubit in 1 half of the time, whatever the values.
        return snapshot, None
    if len(item.settings) <= _MOST_SETTINGS:
        bound = first + [item.circuits(index, 1)[0] for index in range(1, len(item.settings))]
        angles = np.array([needed_angles(circuit_to_dag(x), snapshot, target) for x in bound])
        if np.ptp(angles, axis=0).max(initial=0.0) < _SAME_RADIANS:
            return snapshot, angles[0]
    single = {key: each for key, each in snapshot.readings.items() if len(key.qubits) == 1}
    return ChipSnapshot(single, snapshot.backend), None


def _has_values(item: CircuitItem | SamplexItem) -> bool:
    """Tell whether the user's own circuit has parameters."""
    if isinstance(item, SamplexItem):
        return "parameter_values" in item.samplex_arguments
    return bool(item.circuit.num_parameters)


def _injects_noise(item: CircuitItem | SamplexItem) -> bool:
    names = item.samplex_arguments if isinstance(item, SamplexItem) else ()
    return any(name.startswith("pauli_lindblad_maps") for name in names)
