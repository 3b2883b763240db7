"""Which of the user's jobs run again: those that a drift spoiled, once it has been repaired."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from qiskit_hamcert.history.chip_history import ChipHistory, JobEntry, JobName
from qiskit_hamcert.history.repairs import MOST_ATTEMPTS, OpenRepair

#: A job runs again at most this many times, however often it is hurt. It is a bound on cost.
MOST_RERUNS = 2


class Rerun(NamedTuple):
    """A spoiled ``job``. It ``is_ready`` unless a block has still to check the repair."""

    job: JobName
    is_ready: bool


def reruns_due(history: ChipHistory) -> Iterator[Rerun]:
    """Yield the jobs that were hurt, or that are suspect and cannot be judged, oldest first.

    A job is left out if no repair has followed it, or if the repair that it needs has failed. It
    would only be paid for and spoiled once more.
    """
    verdicts, suspects = history.verdicts(), history.suspects()
    for name, attempts in history.attempts().items():
        job, verdict = attempts[-1], verdicts.get(attempts[-1])
        is_spoiled = job in suspects if verdict is None or verdict.hurt is None else verdict.hurt
        qubits = verdict.qubits if verdict and verdict.hurt else ()
        if is_spoiled and len(attempts) <= MOST_RERUNS and _is_repaired(history, job, qubits):
            needed = list(_open_repairs(history, job, qubits))
            if not any(each.is_checked or each.attempts > MOST_ATTEMPTS for each in needed):
                yield Rerun(name, is_ready=history.is_checked(job) and not needed)


def _is_repaired(history: ChipHistory, job: JobEntry, qubits: tuple[int, ...]) -> bool:
    """Tell whether a repair has followed a job: on one of its hurt qubits, if those are known."""
    return any(
        history.number(name, block) > job.after
        for name, journal in history.journals.items()
        for qubit, block in journal.history.repairs.latest_on.items()
        if qubit is None or not qubits or qubit in qubits
    )


def _open_repairs(
    history: ChipHistory, job: JobEntry, qubits: tuple[int, ...]
) -> Iterator[OpenRepair]:
    """Yield the open repairs on a job's hurt qubits or, without those, all that it may need."""
    for name, journal in history.journals.items():
        for repair in journal.history.repairs.open.values():
            if qubits and repair.term.qubits:
                is_needed = not set(qubits).isdisjoint(repair.term.qubits)
            elif history.number(name, repair.since) <= job.after:
                is_needed = repair.followed is None  # The job ran while that repair was open.
            else:
                is_needed = job in history.suspects_of(name, repair.since)
            if is_needed:
                yield repair
