"""The spending part of a run: the learnings, then blocks, each layer in its turn."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial

from qiskit.providers import JobError

from qiskit_hamcert.cli import events
from qiskit_hamcert.cli.console import Console, Event
from qiskit_hamcert.cli.devices import Device
from qiskit_hamcert.cli.endings import Failure, Signals
from qiskit_hamcert.cli.events import Limits
from qiskit_hamcert.cli.folder import Settings
from qiskit_hamcert.cli.lane import Lane
from qiskit_hamcert.cli.quantities import show_duration
from qiskit_hamcert.execution import clock
from qiskit_hamcert.watch.budget import Budget

#: The seconds before a failed job is sent again. A failure after the last of them ends the run.
RETRY_PAUSES = (10.0, 300.0)


class Rounds:
    """Takes the steps, and tells of each.

    Args:
        lanes: The idle qubits, or the layers. Their checkpoints are locked.
        settings: The folder's settings.
        limits: How long to go on.
        device: Where the lanes run.
        console: Where to tell.
        signals: Held by a lane's ledger from each row's saving, and released here.
        changed: Called whenever a checkpoint has changed.
    """

    def __init__(
        self,
        lanes: Sequence[Lane],
        settings: Settings,
        limits: Limits,
        device: Device,
        console: Console,
        signals: Signals,
        changed: Callable[[], None],
    ) -> None:
        self._lanes, self._settings, self._limits, self._device = lanes, settings, limits, device
        self._console, self._signals, self._changed = console, signals, changed
        self._budget = None if limits.budget is None else Budget(limits.budget)
        self._qubits = sorted({qubit for part in settings.parts for qubit in part.qubits})

    def run(self) -> None:
        """Go on until the blocks are done.

        Raises:
            OverBudget: If the next job does not fit the budget.
        """
        for lane in self._lanes:
            self._start(lane)
            if self._budget is not None:
                self._budget.cover(lane.ledger)
        self._changed()
        for lane in self._lanes:
            if not lane.is_learned:
                self._learn(lane)
        watched = [lane for lane in self._lanes if lane.part.qubits]
        if not watched:
            raise Failure(
                "Learning settled no qubit, so there is nothing to watch. They may be stuck, or "
                "detuned by over 200 kHz. To try again, use a new --folder."
            )
        with self._console.working("Reading the history", announce=False):
            for lane in watched:
                lane.open_watch(self._budget, self._limits.every, self._console)
        for lane in watched:
            self._track(lane)
        more = math.inf if self._limits.blocks is None else self._limits.blocks
        last = events.blocks_of(watched) + more
        while events.blocks_of(watched) < last:
            lane = min(watched, key=lambda lane: lane.ledger.history.blocks)
            self._block(lane)
            self._track(lane)

    def _start(self, lane: Lane) -> None:
        limits = self._limits
        lane.start(self._settings.left_out, qpu_budget=limits.budget, interval=limits.every)

    def _learn(self, lane: Lane) -> None:
        label = f"Learning {f'layer {lane.layer}' if lane.layer else 'the Hamiltonian'}"
        self._device.reach(0, self._qubits)
        self._step(label, partial(lane.learn, self._budget, self._console), announce=True)
        self._start(lane)
        self._tell(events.learned(lane, self._lanes))

    def _block(self, lane: Lane) -> None:
        label = f"Block {events.blocks_of(self._lanes) + 1}"
        lane.watch.require_budget()
        self._pause(lane, label)
        self._device.reach(lane.ledger.history.blocks + 1, self._qubits)
        self._step(f"Running {label.lower()}", lane.watch.run_block)
        self._tell(events.block(lane, self._lanes))

    def _track(self, lane: Lane) -> None:
        if lane.ledger.history.open_alarm is not None:
            self._device.reach(lane.ledger.history.blocks, self._qubits)
            self._step("Following the alarm", lane.watch.follow_alarm)
            self._tell(events.tracked(lane, self._lanes))

    def _pause(self, lane: Lane, label: str) -> None:
        last, every = lane.ledger.history.last_block, self._limits.every
        if not every or last is None or lane.ledger.promised:
            return
        # A clock that was set back must not lengthen it.
        seconds = every - max((clock.now() - last.started).total_seconds(), 0.0)
        if seconds > 0:
            due = clock.now() + timedelta(seconds=seconds)
            self._console.note(f"{label} is due at {due:%Y-%m-%d %H:%M:%S} UTC.")
            clock.sleep(seconds)

    def _step(self, label: str, action: Callable[[], None], announce: bool = False) -> None:
        """Take a step, and again if its job fails, which happens now and then on hardware."""
        for pause in (*RETRY_PAUSES, None):
            self._signals.release()
            try:
                with self._console.working(label, announce=announce):
                    action()
                return
            except JobError as error:
                self._changed()
                if pause is None:
                    tries = len(RETRY_PAUSES) + 1
                    raise Failure(
                        f"A job failed {tries} times in a row: {error.message}"
                    ) from error
                self._console.note(f"{error.message} Trying again in {show_duration(pause)}.")
            clock.sleep(pause)

    def _tell(self, event: Event) -> None:
        self._changed()
        self._console.emit(event)
        self._signals.release()
