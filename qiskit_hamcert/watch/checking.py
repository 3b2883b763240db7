"""Judges a job that was sent without the watch, for ``ChipWatch.check`` and ``hamcert check``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import QuantumProgram

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.jobs import DONE, RetryingJob
from qiskit_hamcert.execution.played import Played, played_in
from qiskit_hamcert.execution.retry import RetryPolicy
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.execution.usage import running_span
from qiskit_hamcert.history.chip_history import ChipHistory
from qiskit_hamcert.history.rows import JOB
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.transpiler.drift import Span
from qiskit_hamcert.watch.judge import JobJudge, NearestBlocks

_RETRY_SECONDS = 60.0


class JobNotFoundError(ValueError):
    """No job has this id."""


class JobRun(NamedTuple):
    """What a job played, and when, if that is known. Bare circuits are a forecast."""

    played: Played
    span: Span | None = None
    is_forecast: bool = False


class JobChecker:
    """Finds out what jobs played and when, and judges them by a watch's history.

    Args:
        history: The watch's.
        backend: Its device.
        note: Is told of each request that failed, and is tried again.
    """

    def __init__(
        self, history: ChipHistory, backend: BackendV2, note: Callable[[str], Any] = RetryPolicy.say
    ) -> None:
        self._history, self._judge = history, JobJudge(history.series, backend)
        self._route = Route(backend, None, None, RetryPolicy(_RETRY_SECONDS, note))

    def run_of(self, job: Any, at: datetime | None = None) -> JobRun:
        """Read a job, its id, or circuits. ``at`` is when it ran, if the job does not say."""
        fallback = (at, at) if at else None
        if isinstance(job, str):
            job = self._fetched(job)
        if not callable(getattr(job, "job_id", None)):
            return JobRun(played_in(_as_circuits(job)), fallback or (clock.now(),) * 2, True)
        job = self._route.patient(job)
        if (state := job.state()) != DONE:
            return JobRun(Played(gap=f"its status is {state}"))
        span = self._span_of(job)
        if span and at:
            raise ValueError(f"at is for circuits. Job {job.job_id()} says when it ran.")
        if span is None and at is None:
            return JobRun(Played(gap="it does not say when it ran"))
        return JobRun(job.played(), span or fallback)

    def runs_since(self, time: datetime) -> Iterator[tuple[str, JobRun]]:
        """Yield the account's jobs on this backend by id, oldest first, but for the watch's own."""
        for job in self._route.jobs_since(time):
            run = self.run_of(job)
            if job.job_id() not in self._own_jobs or run.played.carries_block:
                yield job.job_id(), run

    def verdict(self, run: JobRun) -> JobVerdict:
        """Judge a job."""
        if run.span is None:
            return JobVerdict.unknown(run.played.gap)
        return self._judge.verdict(run.played, *run.span, is_forecast=run.is_forecast)

    def nearest(self, run: JobRun) -> NearestBlocks:
        """Return how far off the nearest blocks were."""
        return self._judge.nearest(*run.span) if run.span else NearestBlocks(None, None)

    @cached_property
    def _own_jobs(self) -> set[str]:
        rows = (row for each in self._history.journals.values() for row in each.history.rows)
        return {
            job_id for row in rows if row.kind != JOB for job_id in row.job_ids + row.failed_job_ids
        }

    def _fetched(self, job_id: str) -> RetryingJob:
        if job := self._route.fetch(job_id):
            return job
        if is_simulator(self._route.backend):
            raise JobNotFoundError(
                f"The jobs of a simulated device end with their program, so {job_id!r} cannot be "
                "found. Give the job itself, or its circuits."
            )
        raise JobNotFoundError(f"Your account has no job {job_id!r}.")

    def _span_of(self, job: RetryingJob) -> Span | None:
        """Return when a job ran: as the watch saw it, or else as the job's own metrics say."""
        for row in map(self._history.row_of, self._history.jobs):
            if row.job_ids == (job.job_id(),):
                return row.span
        return running_span(job.metrics()) if hasattr(job.job, "metrics") else None


def _as_circuits(given: Any) -> QuantumProgram | list[QuantumCircuit]:
    if isinstance(given, QuantumProgram):
        return given
    circuits = list(given) if isinstance(given, (list, tuple)) else [given]
    if not circuits or not all(isinstance(each, QuantumCircuit) for each in circuits):
        raise TypeError(
            "job must be a job, its id, or one or more transpiled circuits; got "
            f"{repr(given)[:80]}. Check several jobs one by one."
        )
    return circuits
