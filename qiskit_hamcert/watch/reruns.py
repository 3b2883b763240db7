"""Which of the user's jobs run again: those that a drift spoiled, once it has been repaired."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from qiskit_hamcert.history.chip_history import ChipHistory, JobEntry, JobName
from qiskit_hamcert.history.repairs import OpenRepair

#: A job runs again at most this many times, however often it is hurt.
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
    repaired = max(
        history.number(name, journal.history.repairs.latest_block)
        for name, journal in history.journals.items()
    )
    for name, attempts in history.attempts().items():
        job, verdict = attempts[-1], verdicts.get(attempts[-1])
        is_spoiled = job in suspects if verdict is None or verdict.hurt is None else verdict.hurt
        if is_spoiled and job.after < repaired and len(attempts) <= MOST_RERUNS:
            needed = list(_open_repairs(history, job, verdict.qubits if verdict else ()))
            if not any(each.is_checked for each in needed):
                yield Rerun(name, is_ready=history.is_checked(job) and not needed)


def _open_repairs(
    history: ChipHistory, job: JobEntry, qubits: tuple[int, ...]
) -> Iterator[OpenRepair]:
    """Yield the repairs on a job's hurt qubits or, without those, of the alarms that suspect it."""
    for name, journal in history.journals.items():
        for repair in journal.history.repairs.open.values():
            if qubits and repair.term.qubits:
                if not set(qubits).isdisjoint(repair.term.qubits):
                    yield repair
            elif job in history.suspects_of(name, repair.since):
                yield repair
