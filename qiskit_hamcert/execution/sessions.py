"""Runtime sessions that are opened when a job needs one, and closed when it would only cost."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import Batch, Session

from qiskit_hamcert.execution.retry import RetryPolicy

#: A closed session is billed until its jobs have run, and settled once that has been read.
OPEN, CLOSED, SETTLED = "open", "closed", "settled"
#: Takes a session's id, the seconds billed for it so far, and one of those states.
Meter = Callable[[str, float, str], Any]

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
            seconds = self._retry("read the session's usage", self._open.usage)
            self._meter(self._open.session_id, seconds or 0.0, OPEN)

    def close(self) -> None:
        """Close the open session. Jobs that it holds still run."""
        if self._open is not None:
            _close(self._open, self._retry, self._meter)
            self._open = None


def close_abandoned(session_id: str, service: Any, retry: RetryPolicy, meter: Meter) -> None:
    """Close a session that an earlier process left open."""
    # The id may be a batch's, which costs nothing while it is open.
    with contextlib.suppress(QiskitError):
        find = functools.partial(Session.from_id, session_id, service)
        _close(retry.at_most(_CLOSING_SECONDS)("find the last session", find), retry, meter)


def settle(session_id: str, service: Any, retry: RetryPolicy, meter: Meter) -> None:
    """Read the last bill of a session that was closed before its jobs had run."""
    seconds, ask = None, retry.at_most(_CLOSING_SECONDS)
    with contextlib.suppress(QiskitError):
        seconds = ask(
            "read a session's usage", lambda: Session.from_id(session_id, service).usage()
        )
    meter(session_id, seconds or 0.0, SETTLED)


def _close(session: Session, retry: RetryPolicy, meter: Meter) -> None:
    ask = retry.at_most(_CLOSING_SECONDS)
    try:
        ask("close the session", session.close)
        seconds = ask("read the session's usage", session.usage)
    except (QiskitError, OSError) as error:
        ask.say(f"Could not close session {session.session_id}: {error}")
    else:
        if session.session_id:
            meter(session.session_id, seconds or 0.0, CLOSED)
