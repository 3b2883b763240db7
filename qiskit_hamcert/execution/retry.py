"""Which errors may pass, and how long to keep trying."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import requests
from qiskit.exceptions import QiskitError
from qiskit.qpy import QpyError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError

from qiskit_hamcert.execution import clock

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 300.0
# The client gives -1 when no answer came, and for maintenance.
_PASSING_CODES = (-1, 408, 425, 429)
_REFUSING_CODES = (400, 413, 422)
_NETWORK_ERRORS = (
    ConnectionError,
    TimeoutError,
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
    # An answer that was cut short, or a gateway's page in its place.
    requests.JSONDecodeError,
)

_T = TypeVar("_T")


def is_transient(error: BaseException | None) -> bool:
    """Tell whether the same call could succeed later."""
    # The client wraps the HTTP error with "from None", which keeps it as the context.
    while isinstance(error, QiskitError) and not isinstance(error, IBMNotAuthorizedError):
        if isinstance(error, RequestsApiError):
            return error.status_code in _PASSING_CODES or error.status_code >= 500
        error = error.__cause__ or error.__context__
    return isinstance(error, _NETWORK_ERRORS)


def is_refusal(error: BaseException | None) -> bool:
    """Tell whether a submission failed for what it held, so that no job was made."""
    if isinstance(error, ValueError | TypeError | QpyError):  # The client could not encode it.
        return not is_transient(error)
    while isinstance(error, QiskitError) and not isinstance(error, RequestsApiError):
        error = error.__cause__ or error.__context__
    return isinstance(error, RequestsApiError) and error.status_code in _REFUSING_CODES


@dataclass(frozen=True)
class RetryPolicy:
    """Repeats a call, with pauses that double, while it fails in a way that may pass.

    Attributes:
        seconds: The error is raised once the pauses add up to this.
        say: Takes a line about each failure.
    """

    seconds: float = 600.0
    say: Callable[[str], Any] = logging.getLogger(__name__).warning

    def at_most(self, seconds: float) -> RetryPolicy:
        """Return a policy that ends after this many seconds, if not before."""
        return RetryPolicy(min(seconds, self.seconds), self.say)

    def __call__(self, what: str, action: Callable[[], _T]) -> _T:
        """Return what ``action`` returns. ``what`` completes the sentence "Could not ..."."""
        waited, pause = 0.0, FIRST_PAUSE
        while True:
            try:
                return action()
            except (QiskitError, OSError) as error:
                if waited >= self.seconds or not is_transient(error):
                    raise
                pause = min(pause, LONGEST_PAUSE, self.seconds - waited)
                self.say(f"Could not {what}; trying again in {pause:.3g} s: {error}")
            clock.sleep(pause)
            waited, pause = waited + pause, 2 * pause
