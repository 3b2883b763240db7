"""Waiting for a job, and learning what it cost."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from dateutil.parser import isoparse
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2, JobTimeoutError
from qiskit_ibm_runtime import RuntimeJobV2

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.retry import RetryPolicy, is_transient

DONE, CANCELLED, ERROR = FINAL_STATES = "DONE", "CANCELLED", "ERROR"
# The first and the longest pause between polls.
_LOCAL_POLLS, _REMOTE_POLLS = (0.001, 0.02), (0.1, 10.0)
_DOWNLOADS = 3
_STOPPING_SECONDS = 15.0
# The service settles a job's usage a little after its end.
_USAGE_PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 0.0)


@dataclass(frozen=True)
class Receipt:
    """What one job cost, and when the device ran it. The times are ISO text in UTC, if known."""

    id: str
    seconds: float
    ran_from: str | None
    ran_until: str | None


class RetryingJob:
    """A job whose polls and downloads are tried again. All else is the job's own."""

    def __init__(self, job: Any, backend: BackendV2 | None, retry: RetryPolicy) -> None:
        self.job, self._backend, self._retry = job, backend, retry
        self._final: Any = None
        self._result: Any = None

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
            self._result = self._download(options)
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
            self._retry.at_most(_STOPPING_SECONDS)(
                f"cancel job {self.job.job_id()}", self.job.cancel
            )
            return _name(self.status(_STOPPING_SECONDS)) in (CANCELLED, ERROR)
        return False

    def receipt(self, estimate: float) -> Receipt:
        """Return what an ended job cost: as the service reports it, or else the estimate."""
        seconds = None
        times: dict[str, str] = {}
        for pause in _USAGE_PAUSES if isinstance(self.job, RuntimeJobV2) else ():
            metrics = self._retry(f"read the usage of job {self.job.job_id()}", self.job.metrics)
            usage, times = metrics.get("usage") or {}, metrics.get("timestamps") or {}
            if usage.get("status") != "pending":
                seconds = usage.get("qpu_charge_time_seconds", usage.get("quantum_seconds"))
                break
            clock.sleep(pause)
        return Receipt(
            id=str(self.job.job_id()),
            seconds=float(estimate if seconds is None else seconds),
            ran_from=_in_utc(times.get("running")),
            ran_until=_in_utc(times.get("finished") if times.get("running") else None),
        )

    def _download(self, options: dict[str, Any]) -> Any:
        what = f"download job {self.job.job_id()}"
        # A download that was cut short arrives as nothing, as bare text or as a parser's error.
        for attempt in range(1, _DOWNLOADS + 1):
            try:
                result = self._retry(what, lambda: self.job.result(**options))
            except (TypeError, ValueError):
                if attempt == _DOWNLOADS:
                    raise
            else:
                if result is not None and not isinstance(result, str):
                    return result
            clock.sleep(attempt)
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


def _in_utc(text: str | None) -> str | None:
    if not text:
        return None
    # Python 3.10 reads neither "Z" nor most lengths of fraction.
    moment: datetime = isoparse(text)
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).astimezone(timezone.utc).isoformat()
