"""What drift did to a job: the infidelity that it caused in the worst of the job's circuits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.providers import BackendV2

from qiskit_hamcert.history.snapshot import NOISE, ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler import stamp
from qiskit_hamcert.transpiler.assessment import Assessor, changes
from qiskit_hamcert.transpiler.phases import RADIANS
from qiskit_hamcert.transpiler.readings import as_played
from qiskit_hamcert.transpiler.schedule import TimedCircuit, schedule

#: From this infidelity on, a job is worth running again.
HURT = 0.01
#: A watch waits for its jobs' verdicts, so only the likeliest worst circuits get state vectors.
_SIMULATIONS, _MAX_WORK = 6, 2e8
#: The standard errors from which a term that is not a phase counts as changed.
_SIGNIFICANT = 5


class JobImpact(NamedTuple):
    """The verdict on one job.

    Attributes:
        infidelity: That of its worst circuit, or ``None`` if it cannot be known.
        note: Why it cannot be known, or what hurt the job. It is empty for an unhurt job.
    """

    infidelity: float | None
    note: str = ""


def job_impact(
    circuits: Sequence[QuantumCircuit] | None,
    backend: BackendV2,
    around: Sequence[ChipSnapshot],
    start: ChipSnapshot,
) -> JobImpact:
    """Judge a job by the drift since ``start``, or since a circuit was compensated.

    Args:
        circuits: The job's circuits, if they are known.
        backend: The backend that ran them.
        around: The chip at the blocks before and after the job. The worse one counts.
        start: The chip when the watch began.
    """
    if not circuits:
        return _unknown("its circuits are not known")
    if not around:
        return _unknown("no block was measured near it")
    start, *around = (as_played(each, backend.target) for each in (start, *around))
    assessors = []
    for circuit in circuits:
        try:
            timed = schedule(circuit_to_dag(circuit, copy_operations=False), backend.target)
            expected = {**start.readings, **stamp.taken_out(circuit.metadata, timed)}
        except ValueError as error:
            return _unknown(f"a {str(error).removesuffix('.')}")
        for snapshot in around:
            if reason := next(_blind_spots(timed, snapshot.readings, expected), None):
                return _unknown(reason)
            assessors.append(Assessor(timed, changes(snapshot.readings, expected)))

    assessors.sort(key=lambda each: -each.estimate)
    worst, simulations = assessors[0].result(_MAX_WORK), 1
    for assessor in assessors[1:]:
        is_simulated = simulations < _SIMULATIONS
        if (assessor.bound if is_simulated else assessor.estimate) > worst.infidelity:
            found, simulations = assessor.result(_MAX_WORK * is_simulated), simulations + 1
            worst = max(worst, found, key=lambda each: each.infidelity)
    if worst.infidelity < HURT:
        return JobImpact(worst.infidelity)
    return JobImpact(worst.infidelity, f"Hurt by drift of {'; '.join(worst.blame())}.")


def _unknown(reason: str) -> JobImpact:
    return JobImpact(None, f"Impact unknown: {reason}.")


def _blind_spots(
    timed: TimedCircuit, now: Mapping[TermKey, Reading], expected: Mapping[TermKey, Reading]
) -> Iterator[str]:
    """Yield the reasons for which a drift could have hurt a circuit without being counted."""
    used, played = set(timed.used.tolist()), {pair for pair, _ in timed.gates}
    watched: set[int] = set()
    for key, new in now.items():
        if key.name in NOISE or not used.issuperset(key.qubits):
            continue
        watched.update(key.qubits)
        if not played.issuperset(zip(key.gate[::2], key.gate[1::2], strict=True)):
            continue
        old, where = expected.get(key), _qubits(key.qubits)
        if new.status == "blind":
            yield f"the watch was blind on {where}"
        elif not key.gate and key.name in ("Z", "ZZ"):
            continue  # They count as detunings and ZZ rates.
        elif key.name not in RADIANS:
            if old and abs(new.value - old.value) > _SIGNIFICANT * math.hypot(new.error, old.error):
                yield f"the {key.name} term of {where} moved, and only phases can be followed"
        elif not new.is_known or old is None or not old.is_known:
            yield f"a term of {where} was not settled"
    if unwatched := sorted(used - watched):
        yield f"nobody watched {_qubits(unwatched)}"


def _qubits(qubits: Sequence[int]) -> str:
    return f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"
