"""What drift did to a job: the infidelity that it caused in the worst of the job's circuits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2

from qiskit_hamcert.measured.snapshot import NOISE, ChipSnapshot, Reading, TermKey
from qiskit_hamcert.measured.verdict import HURT, JobVerdict
from qiskit_hamcert.transpiler import stamp
from qiskit_hamcert.transpiler.assessment import Assessor, CircuitAssessment, changes
from qiskit_hamcert.transpiler.phases import RADIANS
from qiskit_hamcert.transpiler.readings import as_played
from qiskit_hamcert.transpiler.schedule import Action, TimedCircuit, schedule

#: A watch waits for its jobs' verdicts, so only the likeliest worst circuits get state vectors.
_SIMULATIONS, _MAX_WORK = 6, 2e8
#: More of them do while it is open whether the job is hurt.
_MOST_SIMULATIONS = 50
#: The standard errors from which a term has clearly moved.
_SIGNIFICANT = 5


def job_impact(
    circuits: Sequence[QuantumCircuit] | None,
    backend: BackendV2,
    around: Sequence[ChipSnapshot],
    start: ChipSnapshot,
) -> JobVerdict:
    """Judge a job by the drift since ``start``, or since a circuit was compensated.

    Args:
        circuits: The job's circuits, if they are known.
        backend: The backend that ran them.
        around: The chip at the blocks before and after the job. The worse one counts.
        start: The chip when the watch began.
    """
    if not circuits:
        return JobVerdict.unknown("its circuits are not known")
    start, *around = (as_played(each, backend.target) for each in (start, *around))
    cases = []
    for circuit in circuits:
        try:
            timed = schedule(circuit_to_dag(circuit, copy_operations=False), backend.target)
            compensated = stamp.taken_out(circuit.metadata, timed)
        except ValueError as error:
            return JobVerdict.unknown(f"a {str(error).removesuffix('.')}")
        except QiskitError as error:
            return JobVerdict.unknown(f"Qiskit cannot schedule a circuit ({error.message})")
        if not compensated and (timed.action == Action.CORRECTION).any():
            return JobVerdict.unknown("a compensated circuit has lost its metadata")
        expected = {**start.readings, **compensated}
        for now in (snapshot.readings for snapshot in around):
            if reason := next(_blind_spots(timed, now, expected), None):
                return JobVerdict.unknown(reason)
            moved = {key for key, new in now.items() if _has_moved(new, expected.get(key))}
            cases.append(_Case(Assessor(timed, changes(now, expected)), moved))

    worst, doubt = _worst(cases)
    if worst.infidelity >= HURT:
        return JobVerdict(worst.infidelity, f"Hurt by drift of {'; '.join(worst.blame())}.")
    # A gate's phases show too little of a detuning to clear the time between gates.
    if qubits := sorted({qubit for case in cases for qubit in case.assessor.unwatched_qubits}):
        return JobVerdict.unknown(f"nobody watched the detuning of {_qubits(qubits)}")
    if doubt:
        return JobVerdict.unknown(
            f"it is estimated at {worst.infidelity:.2g}, but a circuit was not simulated and may "
            f"have lost up to {doubt:.2g}"
        )
    has_gaps = any(case.assessor.unwatched_gates for case in cases)
    return JobVerdict(worst.infidelity, "Its gates' own errors were not all watched." * has_gaps)


class _Case(NamedTuple):
    """One circuit on the chip of one block, and the terms that had clearly moved by then."""

    assessor: Assessor
    moved: set[TermKey]


def _worst(cases: Sequence[_Case]) -> tuple[CircuitAssessment, float]:
    """Return the worst assessment, and the highest bound that leaves open whether a job is hurt.

    The sum of phases can be far too low. Its bound counts only the terms that clearly moved, or
    the errors of a whole chip's readings would leave every large job in doubt.
    """
    found: list[CircuitAssessment] = []
    highest = doubt = 0.0
    for assessor, moved in sorted(cases, key=lambda case: -case.assessor.estimate):
        bound = assessor.bound_of(moved)
        is_open = highest < HURT <= bound
        is_simulated = len(found) < (_MOST_SIMULATIONS if is_open else _SIMULATIONS)
        is_exact = False
        if not found or (assessor.bound if is_simulated else assessor.estimate) > highest:
            found.append(result := assessor.result(_MAX_WORK * is_simulated))
            highest, is_exact = max(highest, result.infidelity), result.method == "state vector"
        if is_open and not is_exact:
            doubt = max(doubt, bound)
    return max(found, key=lambda each: each.infidelity), doubt


def _has_moved(new: Reading, old: Reading | None) -> bool:
    if old is None:
        return False
    return abs(new.value - old.value) > _SIGNIFICANT * math.hypot(new.error, old.error)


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
            if _has_moved(new, old):
                yield f"the {key.name} term of {where} moved, and only phases can be followed"
        elif not new.is_known or old is None or not old.is_known:
            yield f"a term of {where} was not settled"
    if unwatched := sorted(used - watched):
        yield f"nobody watched {_qubits(unwatched)}"


def _qubits(qubits: Sequence[int]) -> str:
    return f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"
