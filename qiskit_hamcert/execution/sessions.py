"""Runtime sessions that are opened when a job needs one, and closed when it would only cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import Batch, IBMBackend, Session

from qiskit_hamcert.execution.qiskit_internals import session_with_id
from qiskit_hamcert.execution.retry import RetryPolicy, is_transient
from qiskit_hamcert.execution.usage import session_usage

#: A closed session is billed until its jobs have run, and settled once that has been read.
OPEN, CLOSED, SETTLED = "open", "closed", "settled"
#: Takes a session's id, the seconds billed for it so far if known, and one of those states.
Meter = Callable[[str, float | None, str], Any]

# Closing also happens on the way out, where nobody wants to wait long.
_CLOSING_SECONDS = 15.0


class Sessions:
    """Holds at most one open session, made by the user's function."""

    def __init__(self, opener: Callable[[], Session], retry: RetryPolicy, meter: Meter) -> None:
        self._opener, self._retry, self._meter = opener, retry, meter
        self._open: Session | None = None

    @property
    def open_id(self) -> str | None:
        """The id of the open session, if there is one and it is IBM's."""
        return getattr(self._open, "session_id", None)

    @property
    def is_billed(self) -> bool:
        """Whether a session is open that costs QPU time between its jobs."""
        return self.open_id is not None and not isinstance(self._open, Batch)

    def current(self) -> Session:
        """Return the open session, after opening one if need be."""
        if self._open is None:
            session = self._retry("open a session", self._opener)
            if not isinstance(session, Session):
                raise TypeError(
                    "session must return a runtime Session or Batch, as in lambda: "
                    f"Session(backend); it returned {session!r}."
                )
            self._open = session
            if session.session_id:
                self._meter(session.session_id, 0.0, OPEN)
        return self._open

    def has_ended(self) -> bool:
        """Tell whether the service has stopped taking jobs in the open session."""
        if self._open is None:
            return False
        details = self._retry("read the session's state", self._open.details)
        return bool(details) and (details["state"] == "closed" or not details["accepting_jobs"])

    def read_meter(self) -> None:
        """Pass on what the open session has cost."""
        if self._open is not None and self._open.session_id:
            details = self._retry("read the session's usage", self._open.details)
            self._meter(self._open.session_id, session_usage(details or {})[0], OPEN)

    def close(self) -> None:
        """Close the open session. Jobs that it holds still run."""
        if self._open is not None:
            _close(self._open, self._retry, self._meter)
            self._open = None


def close_abandoned(session_id: str, backend: IBMBackend, retry: RetryPolicy, meter: Meter) -> None:
    """Close a session that was left open, by an earlier process or through an outage."""
    _close(session_with_id(backend, session_id), retry, meter)


def settle(session_id: str, backend: IBMBackend, retry: RetryPolicy, meter: Meter) -> None:
    """Read the bill of a closed session, which is its last once all its jobs have run."""
    _read_closed(session_with_id(backend, session_id), retry, meter)


def _close(session: Session, retry: RetryPolicy, meter: Meter) -> None:
    try:
        retry.at_most(_CLOSING_SECONDS)("close the session", session.close)
    except (QiskitError, OSError) as error:
        retry.say(f"Could not close session {session.session_id}: {error}")
    else:
        if session.session_id:
            _read_closed(session, retry, meter)


def _read_closed(session: Session, retry: RetryPolicy, meter: Meter) -> None:
    try:
        details = retry.at_most(_CLOSING_SECONDS)("read a session's usage", session.details)
    except (QiskitError, OSError) as error:
        meter(session.session_id, None, CLOSED if is_transient(error) else SETTLED)
    else:
        seconds, is_last = session_usage(details) if details else (None, True)
        meter(session.session_id, seconds, SETTLED if is_last else CLOSED)
