"""``hamcert watch``: check everything, show the plan, and only then spend."""

from __future__ import annotations

import argparse
import contextlib
import shlex
from collections.abc import Iterator
from pathlib import Path

from qiskit.exceptions import QiskitError

from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.chip.folder import LEFT_ALONE, OtherWatchError, WatchFolder
from qiskit_hamcert.chip.settings import ArgumentError, WatchScope
from qiskit_hamcert.cli import devices
from qiskit_hamcert.cli.alarm_command import run_for_alarm
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import ALARMED, Failure, OutputClosed, Refusal, Signals, refusing
from qiskit_hamcert.cli.results import result_of
from qiskit_hamcert.cli.summaries import describe_plan, describe_stop
from qiskit_hamcert.storage import FormatError
from qiskit_hamcert.watch import events
from qiskit_hamcert.watch.chip_engine import ChipEngine
from qiskit_hamcert.watch.connection import Access
from qiskit_hamcert.watch.lines import ChipLines
from qiskit_hamcert.wording import show_epsilon, show_qubits

_OPTIONS = {
    "drift_hz": "epsilon",
    "drift_rad": "epsilon",
    "qpu_budget": "budget",
    "rep_delay": "rep-delay",
}
_LABELS = {"backend": "the backend ", "parts": "", "strict": ""}


def watch(options: argparse.Namespace, console: Console, signals: Signals) -> int:
    """Run the command, and return its exit code."""
    seed = (options.seed or 0) if options.simulated else None
    scope = WatchScope(
        options.backend,
        options.parts,
        options.drift_hz,
        options.drift_rad,
        options.qubits,
        seed,
        options.strict or None,
    )
    folder = WatchFolder(options.folder)
    observer = _ConsoleObserver(console, signals, options.on_alarm)
    with _refusing(folder.path):
        # Before the device, which takes seconds to reach.
        if folder.settings_for(scope) is not None and not options.dry_run:
            folder.lock()
            folder.unlock()
    if options.simulated:
        backend = devices.simulate(scope.backend, seed or 0)
    else:
        backend = devices.connect(scope.backend, options.account, console)
    with _refusing(folder.path):
        with console.working("Planning", announce=False):
            engine = ChipEngine(
                backend,
                folder,
                scope._replace(backend=backend.name.removeprefix(SIMULATED_PREFIX)),
                [observer],
                interval=options.every,
                qpu_budget=options.budget,
                access=Access(rep_delay=options.rep_delay),
                secrets=console.secrets,
            )
            plan = engine.plan_run(options.blocks)
            described = describe_plan(plan, folder.path, backend, options.rep_delay)
            dear = plan.dear_layers("drop --gates or --all", "--qubits")
        console.emit(described)
        if dear:
            console.note(f"Warning: {dear}")
        plan.check_budget()
    if options.dry_run:
        console.emit(describe_stop("dry_run", "A dry run sends nothing.", engine))
    elif not (options.simulated or options.yes or console.agrees("Spend this QPU time?")):
        console.emit(describe_stop("declined", "Nothing was sent.", engine))
    else:
        signals.release()
        _run_to_the_end(engine, options.blocks, observer, console, signals)
    return ALARMED if options.fail_on_alarm and observer.has_alarmed else 0


class _ConsoleObserver:
    """Prints an engine's events, and starts the user's alarm command.

    A signal waits from the saving of a row until that row has been printed, so none goes unsaid.
    """

    def __init__(self, console: Console, signals: Signals, on_alarm: list[str] | None) -> None:
        self._console, self._signals, self._on_alarm = console, signals, on_alarm
        self._lines = ChipLines()
        self.working = contextlib.ExitStack()
        self.has_alarmed = self.has_begun = False
        self.shortfall: str | None = None

    def __call__(self, event: events.Event) -> None:
        console = self._console
        if isinstance(event, events.RowAdded):
            self._print(event)
        elif isinstance(event, events.Working):
            self._signals.release()
            self.working.enter_context(console.working(event.label, announce=event.is_announced))
        elif isinstance(event, events.Idle):
            self.working.close()
        elif isinstance(event, events.Saving):
            self._signals.hold()
        elif isinstance(event, events.Stopped):
            self._signals.hold()
            self.has_begun, self.shortfall = True, event.shortfall
            self.working.enter_context(console.working("Writing the page", announce=False))
        else:
            for line in self._lines(event):
                console.note(line)

    def _print(self, event: events.RowAdded) -> None:
        self._console.emit(result := result_of(event, "\n".join(self._lines(event))))
        if not (isinstance(event, events.BlockCounted) and event.alarm):
            self._signals.release()
            return
        # Signals wait for the next step, so that the alarm is first marked as reported.
        self.has_alarmed = True
        if self._on_alarm:
            run_for_alarm(self._on_alarm, result, self._console)


def _run_to_the_end(
    engine: ChipEngine,
    blocks: int | None,
    observer: _ConsoleObserver,
    console: Console,
    signals: Signals,
) -> None:
    """However a run that has begun ends, say so."""
    try:
        with observer.working:
            engine.watch(blocks)
    except BaseException as error:
        if not observer.has_begun:
            with _refusing(engine.folder.path):
                raise
        # What ended the run matters more than that it cannot be said.
        with contextlib.suppress(OutputClosed, OSError):
            if signals.received or isinstance(error, KeyboardInterrupt):
                console.emit(describe_stop("signal", "Stopped. The same command goes on.", engine))
            else:
                console.emit(describe_stop("failure", "Stopped by an error.", engine))
        if isinstance(error, QiskitError):
            raise Failure(error.message) from error
        raise
    if observer.shortfall:
        message = f"Stopped: {observer.shortfall} A larger --budget goes on."
        console.emit(describe_stop("budget", message, engine))
    else:
        console.emit(describe_stop("blocks", "Done.", engine))


@contextlib.contextmanager
def _refusing(folder: Path) -> Iterator[None]:
    """Turn the library's complaints into the command's, which name options."""
    with refusing():
        try:
            yield
        except OtherWatchError as error:
            saved, asked = _shown(error.saved), _shown(error.asked)
            differences = "; ".join(
                f"{_LABELS.get(name, f'{_option(name)} ')}{saved[name]}, not {asked[name]}"
                for name in error.saved.differences(error.asked)
            )
            raise Refusal(
                f"--folder: {folder} holds another watch, with {differences}. {LEFT_ALONE}, or go "
                f"on with that one:\n  {_command(error.saved, folder)}"
            ) from error
        except ArgumentError as error:
            raise Refusal(f"{_option(error.argument)}: {error.problem}") from error
        except FormatError as error:
            raise Refusal(f"{error} Another --folder starts a new watch.") from error


def _option(argument: str) -> str:
    return f"--{_OPTIONS.get(argument, argument)}"


def _shown(scope: WatchScope) -> dict[str, object]:
    return scope._asdict() | {
        "parts": "idle qubits" if scope.parts == "idle" else f"--{scope.parts}",
        "drift_hz": show_epsilon(scope.drift_hz or 0.0, False),
        "drift_rad": show_epsilon(scope.drift_rad or 0.0, True),
        "qubits": show_qubits(scope.qubits or ()) or "(all usable)",
        "strict": "--strict" if scope.strict else "usual ranges",
    }


def _command(scope: WatchScope, folder: Path) -> str:
    """Return the command that goes on with a folder."""
    words = ["hamcert", "watch", scope.backend, *[f"--{scope.parts}"] * (scope.parts != "idle")]
    for drift, is_gate in (scope.drift_hz, False), (scope.drift_rad, True):
        words += ["--epsilon", show_epsilon(drift, is_gate).replace(" ", "")] if drift else []
    words += ["--qubits", show_qubits(scope.qubits)] if scope.qubits else []
    words += ["--seed", str(scope.seed)] if scope.seed else []
    return shlex.join([*words, "--folder", str(folder)])
