"""The ways in which the command ends early, and the exit code of each."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from qiskit_hamcert.disk import is_disk_fault

FAILED, REFUSED, ALARMED = 1, 2, 3
#: Shells report an end by a signal as this plus its number.
_BY_SIGNAL = 128
#: The code of SIGPIPE, which Windows lacks.
PIPE_CLOSED = _BY_SIGNAL + 13


class Refusal(Exception):
    """A mistake in use, found before anything was spent."""


class Failure(Exception):
    """Something went wrong that other arguments would not have mended."""


class OutputClosed(Exception):
    """Nobody reads standard output any more."""


@contextlib.contextmanager
def refusing() -> Iterator[None]:
    """Take the library's complaints about values and files for mistakes in use."""
    try:
        yield
    except (ConnectionError, TimeoutError):
        raise
    except (ValueError, OSError) as error:
        if is_disk_fault(error):
            raise
        raise Refusal(str(error)) from error


class Signals:
    """Turns Ctrl-C, SIGTERM and a hang-up into ``KeyboardInterrupt``. A second one kills.

    Attributes:
        received: The first signal, if one has come.
    """

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._is_held = False
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Signals:
        numbers = [signal.SIGINT, signal.SIGTERM]
        # nohup ignores the hang-up, and that must stay so.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._receive) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    @property
    def exit_code(self) -> int:
        """What a shell would report for the signal."""
        return _BY_SIGNAL + (self.received or signal.SIGINT)

    def hold(self) -> None:
        """Let a signal wait until :meth:`release`."""
        self._is_held = True

    def release(self) -> None:
        """Raise for a signal that has waited, or whose exception a library has swallowed."""
        self._is_held = False
        if self.received:
            raise KeyboardInterrupt

    def _receive(self, number: int, _: object) -> None:
        self.received = signal.Signals(number)
        for each in self._handlers:
            signal.signal(each, signal.SIG_DFL)
        if not self._is_held:
            raise KeyboardInterrupt
