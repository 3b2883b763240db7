"""``hamcert watch``: check everything, show the plan, and only then spend."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

from qiskit.exceptions import QiskitError

from qiskit_hamcert.cli import devices, events
from qiskit_hamcert.cli.choice import choose
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import Failure, OutputClosed, Refusal, Signals, refusing
from qiskit_hamcert.cli.events import Limits
from qiskit_hamcert.cli.folder import Folder, Request
from qiskit_hamcert.cli.lane import CommandLedger, Lane
from qiskit_hamcert.cli.page import PageKeeper
from qiskit_hamcert.cli.quantities import show_duration
from qiskit_hamcert.cli.rounds import Rounds
from qiskit_hamcert.report.page import write_report
from qiskit_hamcert.watch.budget import OverBudget

# For a real device without --blocks. The budget is half of what IBM's Open plan gives in 28 days.
_USUAL_EVERY, _USUAL_BUDGET = 3600.0, 300.0


def watch(options: argparse.Namespace, console: Console, signals: Signals) -> None:
    """Run the command."""
    request = Request(
        options.backend, options.gates, options.epsilon, options.qubits, options.seed or 0
    )
    folder = Folder(options.folder)
    with contextlib.ExitStack() as locks:
        with refusing():
            saved = folder.settings_for(request)
            is_locked = saved is not None and not options.dry_run
            if is_locked:
                locks.enter_context(folder.lock())
                saved = folder.settings_for(request)
        if options.simulated:
            device = devices.simulate(request.backend, request.seed)
        else:
            device = devices.connect(request.backend, options.account, console)

        with refusing(), console.working("Planning", announce=False):
            settings = saved or choose(request, device.backend)
            if options.budget is not None:
                settings = dataclasses.replace(settings, budget=options.budget)
            limits = _limits(options, settings.budget)
            paths = {name: folder.checkpoint(name) for name in settings.names}
            ledgers = [CommandLedger(path, console, signals) for path in paths.values()]
            for ledger in ledgers if is_locked else ():
                locks.enter_context(ledger.lock())
            lanes = [
                Lane(number, part, ledger, device)
                for number, (part, ledger) in enumerate(
                    zip(settings.parts, ledgers, strict=True), 1
                )
            ]
            plan = events.plan(settings, lanes, limits, folder.path, options.simulated)
        console.emit(plan)
        _check_budget(lanes, limits)
        if options.dry_run:
            return console.emit(events.stop("dry_run", "A dry run sends nothing.", lanes, None))
        if not (options.simulated or options.yes or console.agrees("Spend this QPU time?")):
            return console.emit(events.stop("declined", "Nothing was sent.", lanes, None))

        signals.release()
        with refusing():
            if not is_locked:
                locks.enter_context(folder.lock())
                if folder.settings_for(request) is not None:
                    raise Refusal(f"Another watch has just begun in {folder.path}. Try again.")
                for ledger in ledgers:
                    locks.enter_context(ledger.lock())
            folder.write(settings)
        keeper = PageKeeper(partial(write_report, paths, folder.page), console.note)

        def finish(reason: str, message: str) -> None:
            signals.hold()
            with console.working("Writing the page", announce=False):
                keeper.close()
            page = folder.page if keeper.is_current else None
            console.emit(events.stop(reason, message, lanes, page))

        rounds = Rounds(lanes, settings, limits, device, console, signals, keeper.touch)
        return _run_to_the_end(rounds, signals, finish)


def _run_to_the_end(rounds: Rounds, signals: Signals, finish: Callable[[str, str], None]) -> None:
    """However the run ends, bring the page up to date and say so."""
    try:
        rounds.run()
    except OverBudget as shortfall:
        finish("budget", f"Stopped: {shortfall} A larger --budget goes on.")
    except BaseException as error:
        # What ended the run matters more than that it cannot be told.
        with contextlib.suppress(OutputClosed, OSError):
            if signals.received or isinstance(error, KeyboardInterrupt):
                finish("signal", "Stopped. The same command goes on.")
            else:
                finish("failure", "Stopped by an error.")
        if isinstance(error, QiskitError):
            raise Failure(error.message) from error
        raise
    else:
        finish("blocks", "Done.")


def _limits(options: argparse.Namespace, budget: float | None) -> Limits:
    every = options.every
    # Only here could a command that is left alone spend without end.
    if not options.simulated and options.blocks is None:
        every = _USUAL_EVERY if every is None else every
        budget = _USUAL_BUDGET if budget is None else budget
    return Limits(options.blocks, every or None, None if budget == math.inf else budget)


def _check_budget(lanes: Sequence[Lane], limits: Limits) -> None:
    """Refuse to pay for a learning that no block could follow."""
    learning = sum(lane.learning_seconds() for lane in lanes)
    if limits.budget is None or not learning:
        return
    needed = learning + sum(lane.block_size()[1] for lane in lanes[: limits.blocks])
    needed += events.spent_by(lanes) + sum(lane.ledger.promised for lane in lanes)
    if needed > limits.budget:
        raise Refusal(
            f"A budget of {show_duration(limits.budget)} is too small: learning and the first "
            f"check take {needed:.1f} s of QPU time. Give --budget {math.ceil(needed)}s or more."
        )
