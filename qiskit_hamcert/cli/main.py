"""The entry point, which turns every ending into a message and an exit code."""

from __future__ import annotations

import argparse
import sys
import traceback
from collections.abc import Sequence

from qiskit_hamcert.cli.arguments import parse
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import (
    FAILED,
    PIPE_CLOSED,
    REFUSED,
    Failure,
    OutputClosed,
    Refusal,
    Signals,
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    console, signals = Console(), Signals()
    with console.capturing():
        try:
            with signals:
                return _run(options, console, signals)
        # Python's own traceback would not hide tokens. And compiled code that a signal interrupts
        # may raise anything in place of KeyboardInterrupt.
        except BaseException as error:
            if signals.received or isinstance(error, KeyboardInterrupt):
                return signals.exit_code
            return _explain(error, f"hamcert {options.command}", console)


def _run(options: argparse.Namespace, console: Console, signals: Signals) -> int:
    # These import Qiskit, which takes seconds.
    if options.command == "report":
        from qiskit_hamcert.cli.report import report

        report(options.folder, options.output, console)
        return 0
    console.as_json = options.json
    if options.command == "check":
        from qiskit_hamcert.cli.check import check

        check(options, console)
        return 0
    with console.working("Starting", announce=False):
        from qiskit_hamcert.cli.watch import watch
    return watch(options, console, signals)


def _explain(error: BaseException, command: str, console: Console) -> int:
    if isinstance(error, OutputClosed):
        return PIPE_CLOSED
    if isinstance(error, (Refusal, Failure, OSError)):
        console.note(f"{command}: error: {error}")
    else:
        console.note("".join(traceback.format_exception(error)), end="")
        console.note(f"{command}: error: this is a fault of the program. What was saved is kept.")
    return REFUSED if isinstance(error, Refusal) else FAILED
