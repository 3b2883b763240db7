"""Runs one of the user's functions, and waits for every job that it returns."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Mapping
from types import GeneratorType
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import JobError
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_ibm_runtime import RuntimeJobV2
from qiskit_ibm_runtime.fake_provider.local_runtime_job import LocalRuntimeJob

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.jobs import RetryingJob, wait_for_all
from qiskit_hamcert.execution.played import Played, played_in
from qiskit_hamcert.execution.qiskit_internals import download_again
from qiskit_hamcert.execution.retry import is_transient
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.experiments.record import raise_job_error
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.pending import FailedJob, JobPlan, SentJob
from qiskit_hamcert.history.rows import JOB, JobRow
from qiskit_hamcert.watch.job_queue import QueuedJob
from qiskit_hamcert.watch.part import Part
from qiskit_hamcert.watch.step import StepInFlight

_CONTAINERS = (Mapping, list, tuple, set, frozenset, GeneratorType, map)
_SECONDS_FOR_CIRCUITS = 300.0


class UserJobs:
    """Calls each function once, unless its jobs fail or end with their process."""

    def __init__(self) -> None:
        # The latest function's jobs, and the circuits that it returned beside them.
        self._latest: dict[str, RetryingJob] = {}
        self._circuits: list[QuantumCircuit] = []

    def pick_up(self, part: Part) -> JobRow | None:
        """Finish the function that was interrupted, if there is one and its jobs can be found."""
        journal, step = part.journal, part.journal.step
        if step is None or not isinstance(step.plan, JobPlan):
            return None
        if part.step.returned is not None:
            return self._finish(part)
        found = {job_id: part.connection.route.fetch(job_id) for job_id in step.job_ids}
        if found and all(found.values()) and all(job.is_all for job in step.jobs.values()):
            part.step.returned = list(found.values())
            return self._finish(part)
        if found:
            jobs = list(filter(None, found.values()))
            wait_for_all(jobs, None)
            note = f"Some of {step.plan.job} ended with its process, so it was run again."
            journal.write_off(
                found, [job.receipt(0.0, journal.pending.sessions) for job in jobs], note
            )
        return None

    def run(self, part: Part, entry: QueuedJob) -> JobRow:
        """Call a function, wait for what it returns, and return the row."""
        part.journal.begin(JOB, JobPlan(entry.name, entry.fingerprint, entry.rerun_of))
        try:
            # One statement, so that an interruption cannot come between the call and keeping it.
            part.step.returned = [entry.function()]
        except Exception as error:
            _record_failure(part.journal, entry.name, error, ())
            raise
        return self._finish(part)

    def played(self, row: JobRow, route: Route) -> Played:
        """Return what all of a function's jobs played."""
        found = [] if row.job_ids else [Played(gap="its function returned no job")]
        for job_id in row.job_ids:
            try:
                job = self._latest.get(job_id) or route.fetch(job_id, _SECONDS_FOR_CIRCUITS)
                found.append(job.played() if job else Played(gap="it cannot be found again"))
            except Exception as error:  # The block that waits for this is paid for, and must count.
                found.append(Played(gap=f"its circuits could not be read ({type(error).__name__})"))
        played = Played.joined(found)
        if not (self._circuits and tuple(self._latest) == row.job_ids):
            return played
        # IBM's primitives may add pulses to a circuit, so their own record is the better one.
        is_runtime = (
            isinstance(j.job, (RuntimeJobV2, LocalRuntimeJob)) for j in self._latest.values()
        )
        return played if all(is_runtime) and not played.gap else played_in(self._circuits)

    def _finish(self, part: Part) -> JobRow:
        journal, route = part.journal, part.connection.route
        assert journal.step is not None
        assert isinstance(journal.step.plan, JobPlan)
        plan = journal.step.plan
        try:
            handles = _handles(part.step)  # A generator's body runs only now.
        except Exception as error:
            _record_failure(part.journal, plan.job, error, ())
            raise
        inner = [job for handle in handles for job in _jobs_in(handle)]
        jobs = {str(job.job_id()): route.patient(job) for job in inner if _has_id(job)}
        remote = [job for job in jobs.values() if isinstance(job.job, RuntimeJobV2)]
        is_all = all(isinstance(route.patient(job).job, RuntimeJobV2) for job in inner)
        journal.set_jobs({job.job_id(): SentJob(id=job.job_id(), is_all=is_all) for job in remote})
        wait_for_all(remote, None)
        failures = [found for handle in handles if (found := _failure(plan.job, handle, route))]
        receipts = [job.receipt(0.0, journal.pending.sessions) for job in jobs.values()]
        part.connection.read_meter()
        if failures:
            part.step.returned = None
            journal.write_off(
                jobs, receipts, f"{plan.job} failed, and was run again: {failures[0]}"
            )
            _record_failure(part.journal, plan.job, failures[0], jobs)
            raise failures[0]
        circuits = [each for each in part.step.returned or () if isinstance(each, QuantumCircuit)]
        self._latest, self._circuits = jobs, circuits if handles else []
        cost = journal.row(receipts, ["Run again after the repair."] * (plan.rerun_of is not None))
        return JobRow(
            **cost.fields(), job=plan.job, fingerprint=plan.fingerprint, rerun_of=plan.rerun_of
        )


def _record_failure(journal: Journal, name: str, error: Exception, job_ids: Iterable[str]) -> None:
    failure = FailedJob(clock.now(), type(error).__name__, tuple(job_ids))
    journal.remember(failed_jobs={**journal.pending.failed_jobs, name: failure})


def _handles(step: StepInFlight) -> list[Any]:
    """Return all that can be waited for. It unpacks in place, as a generator runs only once."""
    items, index = step.returned or [], 0
    unpacked: dict[int, Any] = {}
    while index < len(items):
        item = items[index]
        if _is_handle(item) or not isinstance(item, _CONTAINERS) or id(item) in unpacked:
            index += 1
            continue
        unpacked[id(item)] = item
        try:
            items[index : index + 1] = item.values() if isinstance(item, Mapping) else item
        except BaseException:
            # What it had given is lost, so the function cannot count as finished.
            if isinstance(item, map) or (inspect.isgenerator(item) and not item.gi_frame):
                step.returned = None
            raise
    handles = list(filter(_is_handle, items))
    if not handles and any(isinstance(item, QuantumCircuit) for item in items):
        warnings.warn(
            "A function in jobs returned a circuit, which the watch does not run. Send it in "
            "the function, and return the job.",
            stacklevel=2,
        )
    return handles


def _failure(name: str, handle: Any, route: Route) -> Exception | None:
    """Wait for one handle, and return its error if it has failed for good."""
    if isinstance(handle, BaseExperiment):
        return TypeError(f"Job {name} returned an experiment that has not run. Add .run().")
    if isinstance(route.patient(handle).job, RuntimeJobV2):
        # Its result is the user's to download: a private job gives it only once.
        failure = route.patient(handle).failure()
        return JobError(failure) if failure else None
    try:
        if isinstance(handle, ExperimentData):
            download_again(handle, route.patient)
            raise_job_error(handle)
        elif isinstance(handle, LocalRuntimeJob):
            # The client's decoders use up a local job's result, so only a failure is read.
            handle.wait_for_final_state()
            if not handle.done():
                handle.result()
        else:
            route.retry(f"get the result of {name}", handle.result)
    except Exception as error:  # It is raised once the function's other jobs have ended.
        if is_transient(error) and _has_id(handle):
            raise
        return error
    return None


def _is_handle(item: Any) -> bool:
    is_run = isinstance(item, (ExperimentData, BaseExperiment))
    return is_run or callable(getattr(item, "result", None))


def _jobs_in(handle: Any) -> list[Any]:
    return list(filter(None, handle.jobs())) if isinstance(handle, ExperimentData) else [handle]


def _has_id(job: Any) -> bool:
    return callable(getattr(job, "job_id", None))
