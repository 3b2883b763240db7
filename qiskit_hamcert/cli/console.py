"""Results on standard output; progress, warnings and errors on standard error; tokens nowhere."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from datetime import datetime
from typing import Any, TextIO

from qiskit_hamcert.cli.endings import OutputClosed
from qiskit_hamcert.redaction import Secrets
from qiskit_hamcert.wording import Event

# A terminal's line is redrawn this often. A log gets a line after this long, and then ever rarer.
_REDRAW_SECONDS, _FIRST_LOG_SECONDS = 0.5, 15.0


class Console:
    """All that the command writes. Within its context, what libraries print goes through it too."""

    def __init__(self) -> None:
        self.as_json = False
        self._out, self._err = sys.stdout, sys.stderr
        self.secrets = Secrets()
        self._lock = threading.RLock()
        self._status_width = 0

    @contextlib.contextmanager
    def capturing(self) -> Iterator[None]:
        """Send whatever else is printed, logged or warned of to standard error, without tokens."""
        stray: Any = _Stray(self)
        with (
            contextlib.redirect_stdout(stray),
            contextlib.redirect_stderr(stray),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = lambda message, *_, **__: self.note(f"Warning: {message}")
            yield

    def json_line(self, event: Event) -> str:
        """Return a result as one JSON object."""
        return json.dumps(self._plain({"kind": event.kind, **event.fields}), allow_nan=False)

    def emit(self, event: Event) -> None:
        """Write a result. Some have nothing to say to people."""
        line = self.json_line(event) if self.as_json else self.secrets.hide(event.text)
        if not line:
            return
        with self._lock:
            self._show_status("")
            try:
                _write(self._out, line + "\n")
            except BrokenPipeError as error:
                raise OutputClosed from error

    def note(self, line: str, end: str = "\n") -> None:
        """Write to standard error. If nobody reads that, the watch goes on."""
        with self._lock, contextlib.suppress(OSError):
            self._show_status("")
            _write(self._err, self.secrets.hide(line) + end)

    @contextlib.contextmanager
    def working(self, label: str, *, announce: bool = True) -> Iterator[None]:
        """Show that a step goes on: in one line on a terminal, and now and then in a log."""
        done, on_terminal = threading.Event(), _is_terminal(self._err)
        if announce and not on_terminal:
            self.note(f"{label} ...")

        def tick(started: float = time.monotonic()) -> None:
            pause = _REDRAW_SECONDS if on_terminal else _FIRST_LOG_SECONDS
            while not done.wait(pause):
                minutes, seconds = divmod(round(time.monotonic() - started), 60)
                line = f"{label} ... {minutes}:{seconds:02}"
                if on_terminal:
                    self._show_status(line)
                else:
                    self.note(line)
                    pause *= 2

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
            self._show_status("")

    def agrees(self, question: str) -> bool:
        """Ask a question, if there is someone to ask. Otherwise the answer is yes."""
        if not (_is_terminal(sys.stdin) and _is_terminal(self._err) and _is_in_foreground()):
            return True
        self.note(f"{question} [y/N] ", end="")
        return sys.stdin.readline().strip().lower() in ("y", "yes")

    def _show_status(self, line: str) -> None:
        with self._lock, contextlib.suppress(OSError):
            if line or self._status_width:
                line = line[-max(shutil.get_terminal_size().columns - 1, 1) :]
                blank, self._status_width = " " * self._status_width, len(line)
                _write(self._err, f"\r{blank}\r{line}")

    def _plain(self, node: Any) -> Any:
        if isinstance(node, dict):
            return {key: self._plain(value) for key, value in node.items()}
        if isinstance(node, (list, tuple)):
            return list(map(self._plain, node))
        if isinstance(node, float):
            return float(f"{node:.9g}") if math.isfinite(node) else None
        if isinstance(node, datetime):
            return node.isoformat()
        return self.secrets.hide(node) if isinstance(node, str) else node


class _Stray(io.TextIOBase):
    """Stands in for both streams."""

    def __init__(self, console: Console) -> None:
        self._console = console

    def write(self, text: str) -> int:
        self._console.note(text, end="")
        return len(text)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        try:
            stream.write(text)
        except UnicodeEncodeError:
            plain = text.replace("±", "+/-").replace("µ", "u")
            stream.write(plain.encode("ascii", "backslashreplace").decode())
        stream.flush()
    except OSError:
        # Python would try the rest of the buffer again at its exit, and complain.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and not stream.closed and stream.isatty()


def _is_in_foreground() -> bool:
    """Tell whether reading the terminal is allowed. A job in the background would be suspended."""
    try:
        return sys.platform == "win32" or os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except OSError:  # It is not the controlling terminal, so anyone may read it.
        return True
