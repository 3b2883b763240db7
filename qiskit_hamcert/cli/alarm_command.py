"""``--on-alarm``: the user's own program, started for each alarm."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import tempfile

from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.wording import Event

#: A program that takes longer is ended, so that the watch goes on.
TIMEOUT_SECONDS = 60.0
_OUTPUT_BYTES = 10_000


def run_for_alarm(words: list[str], alarm: Event, console: Console) -> None:
    """Give a program the alarm's JSON line, and pass on what it prints. Its failure only warns."""
    # Files, since a pipe would wait for a program that does not read, or for its children.
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as printed:
        given.write(f"{console.json_line(alarm)}\n".encode())
        given.seek(0)
        try:
            process = subprocess.Popen(
                words, stdin=given, stdout=printed, stderr=printed, start_new_session=True
            )
            code = process.wait(TIMEOUT_SECONDS)
            problem = f"exited with {code}" if code else None
        except OSError as error:
            problem = f"could not be started: {error}"
        except subprocess.TimeoutExpired:
            _end(process)
            problem = f"took over {TIMEOUT_SECONDS:g} s, and was ended"
        printed.seek(0)
        if output := printed.read(_OUTPUT_BYTES).decode(errors="replace").rstrip():
            console.note(output)
    if problem:
        console.note(f"Warning: --on-alarm: {words[0]} {problem}.")


def _end(process: subprocess.Popen[bytes]) -> None:
    """End a program, and those that it has started."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
