"""Checks of a watch's arguments."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from qiskit_ibm_runtime import Batch, Session

from qiskit_hamcert import _checks
from qiskit_hamcert.execution.cost import SECONDS_PER_JOB
from qiskit_hamcert.watch.connection import Access
from qiskit_hamcert.watch.events import Event, Observer
from qiskit_hamcert.watch.job_queue import JobQueue, refuse_async, takes
from qiskit_hamcert.watch.tracking import TRACK


def check_functions(recalibrate: Any, session: Any, progress: Any, on_alarm: Any = None) -> None:
    """Refuse a function that could not be called when its time comes."""
    given = {
        "recalibrate": recalibrate,
        "session": session,
        "progress": progress,
        "on_alarm": on_alarm,
    }
    for name, function in given.items():
        refuse_async(name, function)
        if inspect.isgeneratorfunction(function):
            raise TypeError(f"{name} must not yield, for its body would never run. Use return.")
    if not (on_alarm is None or takes(on_alarm, 1)):
        raise TypeError(f"on_alarm must be a function of the alarm, got {on_alarm!r}.")
    if not (recalibrate in (None, TRACK) or takes(recalibrate, 1)):
        raise TypeError(
            f"recalibrate must be a function of one argument, the alarm, or {TRACK!r}; got "
            f"{recalibrate!r}."
        )
    if not (session is None or isinstance(session, Session) or takes(session, 0)):
        raise TypeError(
            "session must be a runtime Session or Batch, or a function without arguments that "
            f"opens one, such as lambda: Session(backend); got {session!r}."
        )
    if not (progress in (True, False, None) or takes(progress, 1)):
        raise TypeError(f"progress must be True, False or a function of a line, got {progress!r}.")


def job_queue(jobs: Any, rerun: Any, recalibrate: Any) -> JobQueue:
    """Return the user's jobs, and refuse to run them again on a device that nobody repairs."""
    if rerun not in (True, False):
        raise TypeError(f"rerun must be True or False, got {rerun!r}.")
    if rerun and not callable(recalibrate):
        raise ValueError(
            "rerun=True needs a function as recalibrate. Without a repair, a job that runs again "
            "would meet the same drift."
        )
    return JobQueue(jobs, keeps_finished=bool(rerun))


def line_writer(
    progress: bool | Callable[[str], Any] | None, lines: Callable[[Event], Iterable[str]]
) -> Observer:
    """Return the observer that puts events in words, and gives those to the user's ``progress``."""

    def write(event: Event) -> None:
        for line in lines(event) if progress else ():
            progress(line) if callable(progress) else print(line, flush=True)

    return write


def checked_access(session: Any, sampler: Any, timeout: Any, rep_delay: Any = None) -> Access:
    """Return how the jobs are to be sent."""
    timeout = None if timeout is None else _checks.above("timeout", timeout)
    rep_delay = None if rep_delay is None else _checks.real("rep_delay", rep_delay)
    return Access(session, sampler, timeout, rep_delay)


def checked_interval(interval: Any, session: Any) -> float | None:
    """Return the seconds between blocks, and warn if a session would be billed for them."""
    if interval is None:
        return None
    seconds = _checks.real("interval", interval)
    if seconds < 0:
        raise ValueError(f"interval must not be negative, got {interval!r}.")
    is_billed = isinstance(session, Session) and not isinstance(session, Batch)
    if is_billed and session.session_id and seconds > SECONDS_PER_JOB:
        warnings.warn(
            "This session stays open between blocks, and is billed for that time. Give "
            "session=lambda: Session(backend), so that the watch can close it.",
            stacklevel=3,
        )
    return seconds
