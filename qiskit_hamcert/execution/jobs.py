"""Waiting for a job, and learning what it cost."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Sequence
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2, JobError, JobTimeoutError
from qiskit_aer import AerJob
from qiskit_ibm_runtime import RuntimeJobV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError, RuntimeInvalidStateError

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.cost import SECONDS_PER_JOB
from qiskit_hamcert.execution.job_contents import execution_spans
from qiskit_hamcert.execution.played import Played, played_in
from qiskit_hamcert.execution.retry import RetryPolicy, is_transient
from qiskit_hamcert.execution.usage import Basis, Receipt, job_usage, running_span

DONE, CANCELLED, ERROR = FINAL_STATES = "DONE", "CANCELLED", "ERROR"
# The first and the longest pause between polls.
_LOCAL_POLLS, _REMOTE_POLLS = (0.001, 0.02), (0.1, 10.0)
_DOWNLOADS = 3
_READ_ONCE = " A private job gives it only once, and that download was lost."
_STOPPING_SECONDS = 15.0
# The service often settles a job's usage within seconds of its end.
_USAGE_PAUSES = (1.0, 2.0, 4.0)


class ResultGone(JobError):
    """A job is done, but the service no longer has its result."""


class RetryingJob:
    """A job whose polls and downloads are tried again. All else is the job's own.

    Attributes:
        loss: Why the result can no longer be had, once a download has shown that.
    """

    def __init__(self, job: Any, backend: BackendV2 | None, retry: RetryPolicy) -> None:
        self.job, self._backend, self._retry = job, backend, retry
        self._final: Any = None
        self._result: Any = None
        self.loss: ResultGone | None = None

    def __getattr__(self, name: str) -> Any:
        if name == "job" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.job, name)

    def __repr__(self) -> str:
        return repr(self.job)

    def backend(self) -> BackendV2 | None:
        """Return the backend that it was sent to."""
        return self._backend

    def status(self, seconds: float = math.inf) -> Any:
        """Return the status as the provider gives it, trying for at most ``seconds``."""
        if self._final is not None:
            return self._final
        status = self._retry.at_most(seconds)(f"poll job {self.job.job_id()}", self.job.status)
        if _name(status) in FINAL_STATES:
            self._final = status
        return status

    def state(self) -> str:
        """Return the name of the status."""
        return _name(self.status())

    def wait(self, timeout: float | None = None) -> str:
        """Return the final state.

        Raises:
            JobTimeoutError: If there is none after ``timeout`` seconds. The job goes on.
        """
        end = clock.ticks() + (math.inf if timeout is None else timeout)
        pause, longest = _LOCAL_POLLS if is_simulator(self._backend) else _REMOTE_POLLS
        while (state := _name(self.status(end - clock.ticks()))) not in FINAL_STATES:
            left = end - clock.ticks()
            if left <= 0:
                raise JobTimeoutError(f"Job {self.job.job_id()} took over {timeout:g} s.")
            clock.sleep(min(pause, left))
            pause = min(1.3 * pause, longest)
        return state

    def result(self, timeout: float | None = None, **options: Any) -> Any:
        """Wait for the result. It is downloaded once."""
        if self._result is None or options:
            self.wait(timeout)
            try:
                self._result = self._download(options)
            except ResultGone as error:
                self.loss = error
                raise
        return self._result

    def failure(self) -> str | None:
        """Wait, and return a sentence with the provider's reason if the job has no result."""
        state, name = self.wait(), f"Job {self.job.job_id()}"
        if state == DONE:
            return None
        if state == CANCELLED:
            return f"{name} was cancelled, so its data is not counted."
        reason: Any = "no reason was given"
        try:
            self.job.result()
        except Exception as error:  # Each provider raises its own kind.
            reason = error
        return f"{name} failed, so its data is not counted: {reason}"

    def stop(self) -> bool:
        """Try to cancel the job, and tell whether it has now ended without a result."""
        # It may have ended meanwhile, some providers cannot cancel, and the service may be down.
        with contextlib.suppress(QiskitError, OSError, NotImplementedError):
            # A second try is refused if only the first one's answer was lost.
            with contextlib.suppress(RuntimeInvalidStateError):
                what = f"cancel job {self.job.job_id()}"
                self._retry.at_most(_STOPPING_SECONDS)(what, self.job.cancel)
            return _name(self.status(_STOPPING_SECONDS)) in (CANCELLED, ERROR)
        return False

    def receipt(self, estimate: float, metered: Collection[str] = ()) -> Receipt:
        """Return what an ended job cost, and when it ran.

        Args:
            estimate: The seconds that we expected, or 0. They count where nothing is reported.
            metered: The ids of the sessions whose own bills are counted.
        """
        name = str(self.job.job_id())
        if not isinstance(self.job, RuntimeJobV2):
            return Receipt(name, float(estimate))
        spans = execution_spans(self._result)
        if spans:
            on_qpu = sum((stop - start).total_seconds() for start, stop in spans)
            estimate = max(estimate, on_qpu + SECONDS_PER_JOB)
        metrics = self.metrics()
        is_pending = job_usage(metrics, estimate)[1] == "pending"
        session = None
        if metered or is_pending:
            session = self._retry(f"find the session of job {name}", lambda: self.job.session_id)
        # In a session, the wait would be billed.
        for pause in _USAGE_PAUSES if session is None else ():
            if job_usage(metrics, estimate)[1] == "pending":
                clock.sleep(pause)
                metrics = self.metrics()
        seconds, basis = job_usage(metrics, estimate)
        times = [time for span in spans or filter(None, [running_span(metrics)]) for time in span]
        start, end = (min(times).isoformat(), max(times).isoformat()) if times else (None, None)
        return Receipt(name, seconds, start, end, basis, session in metered)

    def usage(self, estimate: float, seconds: float = math.inf) -> tuple[float, Basis]:
        """Return the present figure for an ended IBM job, trying for at most ``seconds``."""
        return job_usage(self.metrics(seconds), estimate)

    def played(self) -> Played:
        """Return what the job played on this backend, or why that is not known."""
        own = getattr(self.job, "backend", None)
        name = getattr(own() if callable(own) else own, "name", None)
        if name and self._backend and name != self._backend.name:
            return Played(gap=f"it ran on {name}")
        if getattr(self.job, "private", False):
            return Played(gap="it is private, so it does not keep its circuits")
        if isinstance(self.job, AerJob):
            return played_in(self.job.circuits())
        what = f"download the circuits of job {self.job.job_id()}"
        return played_in(self._retry(what, lambda: getattr(self.job, "inputs", None)))

    def metrics(self, seconds: float = math.inf) -> dict[str, Any]:
        """Return a runtime job's times and usage, as far as the service gives them."""
        what = f"read the usage of job {self.job.job_id()}"
        try:
            return self._retry.at_most(seconds)(what, self.job.metrics) or {}
        except IBMRuntimeError as error:
            if is_transient(error):
                raise
            return {}

    def _download(self, options: dict[str, Any]) -> Any:
        what, is_private = f"download job {self.job.job_id()}", getattr(self.job, "private", False)
        gone = f"The result of job {self.job.job_id()} is no longer at the service."
        # A download that was cut short arrives as nothing, as bare text or as a parser's error.
        for attempt in range(1, _DOWNLOADS + 1):
            try:
                result = self._retry(what, lambda: self.job.result(**options))
            except (TypeError, ValueError):
                if attempt == _DOWNLOADS and not is_private:
                    raise
            except RequestsApiError as error:
                if error.status_code in (404, 410):
                    raise ResultGone(gone + (_READ_ONCE if is_private else "")) from error
                raise
            else:
                if result is not None and not isinstance(result, str):
                    return result
            clock.sleep(attempt)
        if is_private:
            raise ResultGone(gone + _READ_ONCE)
        raise ConnectionError(f"Could not {what}: its result arrives empty or cut short.")


def wait_for_all(jobs: Sequence[RetryingJob], timeout: float | None) -> bool:
    """Wait until all the jobs have ended, and tell whether they did within ``timeout`` seconds."""
    end = None if timeout is None else clock.ticks() + timeout
    try:
        for job in jobs:
            job.wait(None if end is None else max(end - clock.ticks(), 0.0))
    except JobTimeoutError:
        return False
    except (QiskitError, OSError) as error:
        if end is None or clock.ticks() < end or not is_transient(error):
            raise
        return False
    return True


def _name(status: Any) -> str:
    return str(getattr(status, "name", status))
