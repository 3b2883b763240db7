"""Compensates a finished program: after the client's twirling, decoupling and noise amplification.

Twirling would absorb an earlier ``rz``, and decoupling would flip its sign. But a template's pulses
are where they will be played, whatever angles are drawn for it, so the phases between them are too.
"""

from __future__ import annotations

import copy
from datetime import datetime

from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.transpiler import Target
from qiskit_ibm_runtime import QuantumProgram

from qiskit_hamcert.measured.snapshot import ChipSnapshot
from qiskit_hamcert.transpiler.compensation import compensate, staleness
from qiskit_hamcert.transpiler.phases import RADIANS
from qiskit_hamcert.transpiler.readings import as_played
from qiskit_hamcert.transpiler.schedule import UnsupportedCircuitError

AS_THEY_WERE = "The circuits were sent as they were"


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

    result, refusals = copy.copy(program), []
    result.items = list(map(copy.copy, program.items))
    for item in result.items:
        try:
            dag, _, doubts = compensate(circuit_to_dag(item.circuit), fresh, target)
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
