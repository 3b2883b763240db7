"""``hamcert watch``: check everything, show the plan, and only then spend."""

from __future__ import annotations

import argparse
import contextlib
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qiskit.exceptions import QiskitError

from qiskit_hamcert.chip.folder import LEFT_ALONE, OtherWatchError, WatchFolder
from qiskit_hamcert.chip.settings import ArgumentError, WatchScope
from qiskit_hamcert.cli import devices, events
from qiskit_hamcert.cli.alarm_command import run_for_alarm
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import ALARMED, Failure, OutputClosed, Refusal, Signals, refusing
from qiskit_hamcert.probes.spec import DEFAULT_TOLERANCE
from qiskit_hamcert.storage import FormatError
from qiskit_hamcert.watch.chip_watch import ChipWatch
from qiskit_hamcert.watch.listener import Listener
from qiskit_hamcert.wording import Event, show_epsilon, show_qubits

_OPTIONS = {"drift_hz": "epsilon", "drift_rad": "epsilon", "qpu_budget": "budget"}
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
    folder, listener = (
        WatchFolder(options.folder),
        _ConsoleListener(console, signals, options.on_alarm),
    )
    with _refusing(folder.path):
        # Before the device, which takes seconds to reach.
        if folder.settings_for(scope) is not None and not options.dry_run:
            folder.lock().release()
    if options.simulated:
        backend = devices.simulate(scope.backend, seed or 0)
    else:
        backend = devices.connect(scope.backend, options.account, console)
    with _refusing(folder.path):
        with console.working("Planning", announce=False):
            chip = ChipWatch(
                backend,
                folder.path,
                qubits=scope.qubits,
                parts=scope.parts,
                drift_hz=scope.drift_hz,
                drift_rad=scope.drift_rad,
                tolerance=None if options.strict else DEFAULT_TOLERANCE,
                interval=options.every,
                qpu_budget=options.budget,
                progress=listener,
            )
            limits = chip.limits(options.blocks)
            plan = events.plan(chip, limits, options.simulated)
        console.emit(plan)
        chip.check_budget(limits)
    if options.dry_run:
        console.emit(events.stop("dry_run", "A dry run sends nothing.", chip))
    elif not (options.simulated or options.yes or console.agrees("Spend this QPU time?")):
        console.emit(events.stop("declined", "Nothing was sent.", chip))
    else:
        signals.release()
        _run_to_the_end(chip, options.blocks, listener, console, signals)
    return ALARMED if options.fail_on_alarm and listener.has_alarmed else 0


class _ConsoleListener(Listener):
    """Holds signals from a row's saving to its telling, and starts the user's alarm command."""

    def __init__(self, console: Console, signals: Signals, on_alarm: list[str] | None) -> None:
        super().__init__(console.note)
        self._console, self._signals, self._on_alarm = console, signals, on_alarm
        self.has_alarmed = self.has_begun = False
        self.shortfall = ""

    def tell(self, event: Event) -> None:
        self._console.emit(event)
        if not event.fields.get("alarm"):
            return self._signals.release()
        # Signals wait for the next step, so that the alarm is first marked as told.
        self.has_alarmed = True
        if self._on_alarm:
            run_for_alarm(self._on_alarm, event, self._console)
        return None

    def working(self, label: str, announce: bool = False) -> contextlib.AbstractContextManager[Any]:
        self._signals.release()
        return self._console.working(label, announce=announce)

    def out_of_budget(self, shortfall: str) -> None:
        self.shortfall = shortfall

    def ending(self) -> contextlib.AbstractContextManager[Any]:
        self._signals.hold()
        self.has_begun = True
        return self._console.working("Writing the page", announce=False)

    def saving(self) -> None:
        self._signals.hold()

    def hide(self, text: str) -> str:
        return self._console.hide(text)


def _run_to_the_end(
    chip: ChipWatch,
    blocks: int | None,
    listener: _ConsoleListener,
    console: Console,
    signals: Signals,
) -> None:
    """However a run that has begun ends, say so."""
    try:
        chip.run(blocks)
    except BaseException as error:
        if not listener.has_begun:
            with _refusing(chip.folder):
                raise
        # What ended the run matters more than that it cannot be told.
        with contextlib.suppress(OutputClosed, OSError):
            if signals.received or isinstance(error, KeyboardInterrupt):
                console.emit(events.stop("signal", "Stopped. The same command goes on.", chip))
            else:
                console.emit(events.stop("failure", "Stopped by an error.", chip))
        if isinstance(error, QiskitError):
            raise Failure(error.message) from error
        raise
    if chip.stop_reason == "qpu_budget":
        message = f"Stopped: {listener.shortfall} A larger --budget goes on."
        console.emit(events.stop("budget", message, chip))
    else:
        console.emit(events.stop("blocks", "Done.", chip))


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
