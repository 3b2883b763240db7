"""Follows the jobs that carry checks, and hands each check's counts to the folder once."""

from __future__ import annotations

import dataclasses
import threading
from datetime import timedelta
from typing import Any, NamedTuple

from qiskit.providers import JobError
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.qiskit_internals import account_of, instances_of, raw_result
from qiskit_hamcert.execution.usage import Receipt, job_usage, running_span
from qiskit_hamcert.guard.folder import FolderBusy, GuardedFolder
from qiskit_hamcert.guard.rides import Ride, RideFiles, RidingStep
from qiskit_hamcert.guard.unpacking import counts_of, spans_of
from qiskit_hamcert.storage import FormatError
from qiskit_hamcert.transpiler.drift import Span

# A job that cannot be found after this long was never sent.
_LONGEST_UPLOAD = timedelta(hours=1)
_PATIENCE = 3


class SentJob:
    """One of the client's jobs, whose raw result is downloaded once.

    Attributes:
        job: The client's job.
        sent: When it was sent.
    """

    def __init__(self, job: Any) -> None:
        self.job, self.sent = job, clock.now()
        self._raw: Any = None
        self._lock = threading.Lock()

    def raw(self, **waiting: Any) -> Any:
        """Wait for the result, before a primitive's decoder has had it. It must not be changed."""
        if self._raw is None:
            self.job.wait_for_final_state(**waiting)
            # A private job's result can be read only once.
            with self._lock:
                self._raw = raw_result(self.job) if self._raw is None else self._raw
        return self._raw

    def spans(self, items: range) -> list[Span]:
        """Return when the QPU worked on some of the items, as closely as the service says."""
        if not isinstance(self.job.backend(), IBMBackend):
            return [(self.sent, self.sent)]  # A simulator takes its device as it is at the start.
        if spans := spans_of(self.raw(), items):
            return spans
        return [running_span(self.job.metrics()) or (self.sent, clock.now())]


class _Ended(NamedTuple):
    """A ride whose job has ended: each step's receipt and counts, or else why there are none."""

    ride: Ride
    receipts: list[Receipt]
    entries: list[list[dict[str, Any]]]
    failure: str | None = None


class Collector:
    """Keeps a folder's rides: those of this process, and those that others have left.

    Attributes:
        folder: Where they are counted.
        lock: Held by whoever uses the folder, since one guard may serve several threads.
    """

    def __init__(self, folder: GuardedFolder) -> None:
        self.folder, self._files, self.lock = folder, RideFiles(folder.path), threading.RLock()
        self._jobs: dict[str, SentJob] = {}
        # A simulator's jobs end with the process, so their rides have no files.
        self._local: dict[str, Ride] = {}
        self._damaged: set[object] = set()

    def rides(self) -> list[Ride]:
        """Return the rides that are not counted yet, the oldest first."""
        found = list(self._local.values())
        for path in set(self._files.paths()) - self._damaged:
            try:
                found.append(self._files.read(path))
            except FileNotFoundError:
                continue  # Another process has just counted it.
            except FormatError as error:
                self._damaged.add(path)
                self.folder.warn(f"{error} Its check is not counted.")
        return sorted(found, key=lambda ride: ride.sent)

    def expect(self, ride: Ride) -> None:
        """Save a ride whose job is about to be sent."""
        if isinstance(self.folder.backend, IBMBackend):
            self._files.save(ride)

    def follow(self, ride: Ride, sent: SentJob) -> None:
        """Save the job that carries a ride."""
        ride, self._jobs[ride.tag] = dataclasses.replace(ride, job_id=sent.job.job_id()), sent
        if isinstance(self.folder.backend, IBMBackend):
            self._files.save(ride)
        else:
            self._local[ride.tag] = ride

    def forget(self, ride: Ride) -> None:
        """Let go of a ride that has been counted, or whose job was refused."""
        self._files.remove(ride)
        self._local.pop(ride.tag, None)
        self._jobs.pop(ride.tag, None)

    def try_to_collect(self, wanted: Ride | None = None, patience: float = _PATIENCE) -> None:
        """Do as :meth:`collect` does, but only warn of what fails. A later call tries it again."""
        try:
            self.collect(wanted, patience)
        except FolderBusy:
            pass
        except Exception as error:  # No fault of ours may keep users from their jobs or results.
            self.folder.warn(f"A check could not be counted yet: {error!r}")

    def collect(self, wanted: Ride | None = None, patience: float = _PATIENCE) -> None:
        """Count the rides whose jobs have ended, in the order in which they ran.

        Args:
            wanted: A ride to look at in any case.
            patience: Jobs mostly end in turn, so after this many that have not, the rest can wait.

        Raises:
            Exception: The first that any ride met, once the others have been counted.
        """
        with self.lock:
            ended, errors = [], []
            for ride in self.rides():
                if patience <= 0 and not (wanted and ride.tag == wanted.tag):
                    continue
                try:
                    found = self._ended(ride)
                except Exception as error:  # One job's trouble must not hold up the others.
                    found = None
                    errors.append(error)
                patience -= found is None
                ended += [found] if found else []
            if ended:
                with self.folder.opened():
                    for each in sorted(ended, key=lambda x: [r.ran_from or "" for r in x.receipts]):
                        try:
                            self._hand_over(each)
                        except Exception as error:
                            errors.append(error)
            if errors:
                raise errors[0]

    def _hand_over(self, ended: _Ended) -> None:
        for index, receipt in enumerate(ended.receipts):
            step = ended.ride.steps[index]
            if ended.failure:
                self.folder.write_off(step.part, receipt, ended.failure)
                continue
            try:
                entries = ended.entries[index]
                self.folder.take_in(step.part, step.kind, step.design, entries, receipt)
            except (FormatError, JobError) as error:  # No later try would read it either.
                reason = f"The check in job {receipt.id} cannot be read: {error}"
                self.folder.write_off(step.part, receipt, reason)
                self.folder.warn(reason)
        self.forget(ended.ride)

    def _ended(self, ride: Ride) -> _Ended | None:
        sent = self._jobs.get(ride.tag) or self._find(ride)
        if sent is None:
            if ride.job_id is not None:
                return _failed(ride, ride.job_id, 1.0, "is no longer known to the service")
            return _Ended(ride, [], []) if clock.now() - ride.sent > _LONGEST_UPLOAD else None
        job, status = sent.job, sent.job.status()
        if status not in job.JOB_FINAL_STATES:
            return None
        if status != "DONE":
            billed = job_usage(job.metrics(), ride.job_seconds)[0] / ride.job_seconds
            fate = "was cancelled" if status == "CANCELLED" else "failed"
            return _failed(ride, job.job_id(), min(billed, 1.0), fate)
        raw = sent.raw()
        if raw is None or len(raw) < max(step.items.stop for step in ride.steps):
            return _failed(ride, job.job_id(), 1.0, "has no result any more")
        receipts = [_receipt(job.job_id(), step, sent.spans(step.items)) for step in ride.steps]
        entries = [
            [
                {"metadata": rule, "counts": counts_of(raw[index]), "job_id": job.job_id()}
                for index, rule in zip(step.items, step.circuits, strict=True)
            ]
            for step in ride.steps
        ]
        return _Ended(ride, receipts, entries)

    def _find(self, ride: Ride) -> SentJob | None:
        """Ask the service for a job that another process sent, or whose answer was lost."""
        backend = self.folder.backend
        for account in (account_of(backend, name) for name in instances_of(backend)):
            try:
                known = [account.job(ride.job_id)] if ride.job_id else []
            except RuntimeJobNotFound:
                continue
            for job in known or account.jobs(job_tags=[ride.tag], limit=1):
                self.follow(ride, SentJob(job))
                return self._jobs[ride.tag]
        return None


def _receipt(job_id: str, step: RidingStep, spans: list[Span]) -> Receipt:
    # The service bills the job as a whole, so our own figure for a share of it is the last word.
    return Receipt(job_id, step.seconds, spans[0][0].isoformat(), spans[-1][1].isoformat())


def _failed(ride: Ride, job_id: str, fraction: float, fate: str) -> _Ended:
    receipts = [Receipt(job_id, fraction * step.seconds) for step in ride.steps]
    return _Ended(ride, receipts, [], f"Job {job_id}, which carried a check, {fate}.")
