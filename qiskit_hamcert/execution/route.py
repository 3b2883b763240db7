"""The way from circuits to a job: a backend, a session or the user's Sampler."""

from __future__ import annotations

import contextlib
import functools
import math
import uuid
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend, SamplerV2, Session
from qiskit_ibm_runtime.exceptions import IBMRuntimeError, RuntimeJobNotFound

from qiskit_hamcert.calibration import has_noise_model
from qiskit_hamcert.circuits.limits import check_sampler
from qiskit_hamcert.execution import clock, options
from qiskit_hamcert.execution.backend_kinds import is_simulator, sampler_runs
from qiskit_hamcert.execution.backend_status import calibration_id, load
from qiskit_hamcert.execution.jobs import RetryingJob
from qiskit_hamcert.execution.options import Options
from qiskit_hamcert.execution.qiskit_internals import (
    account_of,
    backend_of,
    instances_of,
    keep_to_own_instance,
)
from qiskit_hamcert.execution.retry import RetryPolicy, is_transient
from qiskit_hamcert.execution.sessions import Sessions

# A new job may take a moment to be listed, so one look is not enough.
_LOOK_AGAIN_AFTER = (2.0, 0.0)


def new_tag() -> str:
    """Return a tag that no other job has."""
    return f"hamcert-{uuid.uuid4().hex[:16]}"


def sampler_for(sampler: Any, session: Any, meant: Any = None) -> BaseSamplerV2 | None:
    """Return the checked Sampler that the arguments ``sampler`` and ``session`` stand for.

    ``meant`` is the backend that the user has named besides, if any. Both get loaded.
    """
    load(meant)
    if session is not None:
        if not isinstance(session, Session):
            raise TypeError(f"session must be a runtime Session or Batch, got {session!r}.")
        if sampler is not None:
            raise ValueError("session excludes sampler and backend_run; use Sampler(session).")
        sampler = SamplerV2(mode=session)
    if sampler is not None:
        backend = backend_of(sampler)
        if backend is None:
            raise TypeError(f"sampler must be a Sampler bound to a backend, got {sampler!r}.")
        load(backend)
        if options.is_runtime_sampler(sampler) and not sampler_runs(backend):
            raise ValueError(
                f"IBM's Sampler and sessions would not run {backend.name}, but a simulation of "
                "it. Leave them out, which is like backend_run=True, or use the vendor's Sampler."
            )
        if isinstance(meant, BackendV2) and not is_simulator(meant) and is_simulator(backend):
            raise ValueError(
                f"The Sampler or session runs on the simulator {backend.name}, not on "
                f"{meant.name}. Leave it out; for a rehearsal, make the simulator the backend."
            )
        if isinstance(meant, IBMBackend) and calibration_id(backend) != calibration_id(meant):
            raise ValueError(
                f"The Sampler or session has calibration_id={calibration_id(backend)!r}, and the "
                f"backend {calibration_id(meant)!r}. Make it from that same backend."
            )
        check_sampler(sampler)
    return sampler


class Route:
    """Sends jobs to one backend, each at most once, and finds them again.

    Args:
        backend: Where the jobs run.
        sampler: The user's Sampler, bound to that backend.
        sessions: The sessions to run in, in place of a Sampler.
        retry: How long to keep trying.
    """

    def __init__(
        self,
        backend: BackendV2,
        sampler: BaseSamplerV2 | None = None,
        sessions: Sessions | None = None,
        retry: RetryPolicy | None = None,
    ) -> None:
        self.backend, self.retry = backend, retry or RetryPolicy()
        self.service: Any = account_of(backend) if isinstance(backend, IBMBackend) else None
        self._sampler, self._sessions = sampler_for(sampler, None), sessions
        self._sent: dict[str, Any] = {}

    def check(self, run_options: Options) -> None:
        """Refuse run options that are wrong, or that would not reach the job."""
        options.check_values(run_options, self.backend)
        if not self._is_direct(run_options):
            sampler = self._sampler or SamplerV2(self.backend)
            options.check_configured(options.configured(sampler, run_options, None), self.backend)
        elif self.service is not None:
            raise ValueError(f"backend_run must be False: {self.backend.name} needs a Sampler.")
        else:
            options.for_backend(run_options, self.backend)

    def check_duration(self, seconds: float, run_options: Options) -> None:
        """Refuse a job of this QPU time if the service would cancel it, and bill it, on the way."""
        allowed = options.max_execution_time(run_options, self._sampler)
        if self.service is not None and allowed is not None and seconds > allowed:
            raise ValueError(
                f"max_execution_time={allowed} would cancel a job that takes {seconds:.1f} s of "
                "QPU time. Raise it, or make the jobs smaller with the option max_circuits."
            )

    def rep_delay(self, run_options: Options) -> float | None:
        """Return the repetition delay of a job with these options, unless it is the default."""
        sampler = None if run_options.get("backend_run") else self._sampler
        return options.chosen_rep_delay(run_options, sampler, self.backend)

    def send(
        self, circuits: Sequence[QuantumCircuit], run_options: Options, tag: str
    ) -> RetryingJob:
        """Submit one job. After a failure it looks for the tag before it submits again."""
        tries: list[None] = []

        def attempt() -> RetryingJob:
            found = self.find(tag) if tries else None
            tries.append(None)
            return found or self._submit_in_a_live_session(circuits, run_options, tag)

        # Another vendor's jobs cannot be looked up, so a second try could pay twice.
        return attempt() if self.service is None else self.retry("submit a job", attempt)

    def find(self, tag: str) -> RetryingJob | None:
        """Return the job with this tag, if it was ever submitted."""
        for pause in _LOOK_AGAIN_AFTER if self.service and tag not in self._sent else ():
            found = self.retry(
                f"look for a job tagged {tag}",
                lambda: self.service.jobs(job_tags=[tag], limit=1, descending=False),
            )
            if found:
                self._sent[tag] = found[0]
                break
            clock.sleep(pause)
        return self.patient(self._sent[tag]) if tag in self._sent else None

    def fetch(self, job_id: str, seconds: float = math.inf) -> RetryingJob | None:
        """Return the job with this id, unless it ended with its process or has been deleted.

        Failing requests are tried again for at most ``seconds``.
        """
        for job in self._sent.values():
            if job.job_id() == job_id:
                return self.patient(job)
        if self.service is None:
            # Most vendors' backends have retrieve_job, though BackendV2 does not ask for it.
            getters = list(filter(None, [getattr(self.backend, "retrieve_job", None)]))
        else:
            # A user's job may be in any instance. The client's own search hides failed requests.
            getters = [account_of(self.backend, name).job for name in instances_of(self.backend)]
        ask = self.retry.at_most(seconds)
        for get in getters:
            with contextlib.suppress(RuntimeJobNotFound):
                return self.patient(ask(f"find job {job_id}", functools.partial(get, job_id)))
        return None

    def jobs_since(self, time: datetime) -> list[RetryingJob]:
        """Return the jobs that any instance of the account has sent here since a time, in order."""
        jobs: dict[str, Any] = {}
        for name in instances_of(self.backend):
            listing = functools.partial(
                account_of(self.backend, name).jobs,
                backend_name=self.backend.name,
                created_after=time,
                limit=None,
            )
            jobs |= {job.job_id(): job for job in self.retry("list the jobs", listing)}
        ordered = sorted(jobs.values(), key=lambda job: job.creation_date)
        return [self.patient(job) for job in ordered]

    def patient(self, job: Any) -> RetryingJob:
        """Return a job of this backend in the form that survives a failed call."""
        return job if isinstance(job, RetryingJob) else RetryingJob(job, self.backend, self.retry)

    def forget(self) -> None:
        """Let go of the jobs so far, and of their results."""
        self._sent = {}

    def _is_direct(self, run_options: Options) -> bool:
        if run_options.get("backend_run"):
            return True
        if self._sampler is not None or self._sessions is not None or self.service is not None:
            return False
        # The Sampler would drop a simulator's own options, and a fake backend's own noise model.
        drops_noise = not hasattr(self.backend, "from_backend") and has_noise_model(self.backend)
        needs_more = drops_noise or bool(options.beyond_the_sampler(run_options))
        return needs_more or not is_simulator(self.backend)

    def _submit_in_a_live_session(
        self, circuits: Sequence[QuantumCircuit], run_options: Options, tag: str
    ) -> RetryingJob:
        try:
            return self._submit(circuits, run_options, tag)
        except IBMRuntimeError as error:
            if is_transient(error):
                raise
            says_closed = "session" in str(error).lower() and "closed" in str(error).lower()
            if self._sessions is None and says_closed:
                raise IBMRuntimeError(
                    f"{error.message} A watch opens another if you give it a function, as in "
                    "session=lambda: Session(backend)."
                ) from error
            if self._sessions is None or not (says_closed or self._sessions.has_ended()):
                raise
        self._sessions.close()
        return self._submit(circuits, run_options, tag)

    def _submit(
        self, circuits: Sequence[QuantumCircuit], run_options: Options, tag: str
    ) -> RetryingJob:
        if self._is_direct(run_options):
            send, keywords = self.backend.run, options.for_backend(run_options, self.backend)
        else:
            self._check_quota()
            sampler = options.configured(self._current_sampler(), run_options, self.service and tag)
            if self.service is not None and options.is_runtime_sampler(sampler):
                keep_to_own_instance(sampler)
            send, keywords = sampler.run, {"shots": run_options.get("shots")}
        # One statement, so that an interruption cannot come between sending and remembering.
        self._sent[tag] = send(list(circuits), **keywords)
        return self.patient(self._sent[tag])

    def _current_sampler(self) -> BaseSamplerV2:
        if self._sessions is None:
            return self._sampler or SamplerV2(self.backend)
        session = self._sessions.current()
        if session.backend() != self.backend.name:
            raise ValueError(
                f"session must open sessions on {self.backend.name}, the monitor's backend, but "
                f"it opened one on {session.backend()}."
            )
        return sampler_for(None, session, self.backend)

    def _check_quota(self) -> None:
        # The client only warns, and the job would wait in the queue until time is added.
        if self.service is not None and self.service.usage().get("usage_limit_reached"):
            raise IBMRuntimeError(
                "The instance has reached its usage limit, so no job was sent. Add QPU time to "
                "it, and run again."
            )
