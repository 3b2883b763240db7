"""One run of a chip's watch: the learnings, and then the loop, with each step told."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple, Protocol, runtime_checkable

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2, JobError, JobTimeoutError

from qiskit_hamcert.chip.selection import usable_again
from qiskit_hamcert.chip.settings import WatchSettings
from qiskit_hamcert.execution import clock
from qiskit_hamcert.history.history import Alarm
from qiskit_hamcert.history.rows import BLOCK
from qiskit_hamcert.watch import events
from qiskit_hamcert.watch.job_queue import JobQueue
from qiskit_hamcert.watch.listener import Listener
from qiskit_hamcert.watch.loop import LoopHooks, WatchLoop, early_stop_recorded
from qiskit_hamcert.watch.part_watch import PartWatch
from qiskit_hamcert.watch.steps import MonitorSteps
from qiskit_hamcert.wording import show_duration

#: The seconds before a failed job is sent again. A failure after the last of them ends the run.
RETRY_PAUSES = (10.0, 300.0)


class RunLimits(NamedTuple):
    """How long one run goes on: more ``blocks``, seconds between rounds, and QPU seconds in all."""

    blocks: int | None
    every: float | None
    budget: float | None


@runtime_checkable
class MadeUpDrifts(Protocol):
    """A simulated device whose drifts follow from a seed, by one step for each round of blocks."""

    drift_seed: int

    def set_step(self, step: int, watched: Sequence[int] | None, *, lively: bool) -> None:
        """Take the device to a step."""


class ChipRun(LoopHooks):
    """Takes the steps of locked and connected parts, sends a failed job again, and tells of each.

    Args:
        parts: The idle qubits and the layers.
        settings: The folder's settings.
        backend: Where the parts run.
        listener: Where to tell.
        changed: Called whenever a checkpoint has changed.
        on_alarm: Called with each alarm, once it has been told.
    """

    is_impatient = True

    def __init__(
        self,
        parts: Sequence[PartWatch],
        settings: WatchSettings,
        backend: BackendV2,
        listener: Listener,
        changed: Callable[[], None],
        on_alarm: Callable[[Alarm], Any] | None,
    ) -> None:
        self._parts, self._settings, self._backend = parts, settings, backend
        self._listener, self._changed, self._on_alarm = listener, changed, on_alarm

    def run(self, limits: RunLimits, queue: JobQueue) -> str:
        """Go on until the blocks or the jobs are done, and return which.

        Raises:
            OverBudget: If the next job does not fit the budget.
        """
        ledgers = [part.ledger for part in self._parts]
        for part in self._parts:
            self._start(part, limits)
        try:
            with early_stop_recorded(ledgers):
                self._changed()
                self._close_sessions()
                self._learn(limits)
                reason = self._loop(limits, queue)
            for ledger in ledgers:
                ledger.stop(reason)
        finally:
            self._close_sessions()
            self._changed()
        return reason

    def take(self, part: MonitorSteps, kind: str, step: Callable[[], None]) -> None:
        """Take a block or a restart."""
        self._reach(part.ledger.history.blocks + (kind == BLOCK))
        self._attempt(
            f"Running block {self._next}" if kind == BLOCK else "Following the alarm", step
        )

    def tell(self, part: MonitorSteps) -> None:
        """Tell of a part's latest row, and pass on its alarm."""
        watched = next(each for each in self._parts if each.ledger is part.ledger)
        self._tell(watched)
        alarm = part.ledger.history.open_alarm
        if alarm is not None and self._on_alarm is not None:
            self._on_alarm(events.joint(self._parts).alarm(watched.name, alarm))

    def prepare(self, part: MonitorSteps) -> None:
        """Give a part's left-out qubits another try, if that is due."""
        self._try_again(next(each for each in self._parts if each.ledger is part.ledger))

    def pausing(self, seconds: float) -> None:
        """Say when the next block is due."""
        due = clock.now() + timedelta(seconds=seconds)
        self._listener.note(f"Block {self._next} is due at {due:%Y-%m-%d %H:%M:%S} UTC.")

    @property
    def _next(self) -> int:
        return events.joint(self._parts).blocks + 1

    def _start(self, part: PartWatch, limits: RunLimits) -> None:
        part.start(self._settings.left_out, qpu_budget=limits.budget, interval=limits.every)

    def _learn(self, limits: RunLimits) -> None:
        for part in self._parts:
            if not part.is_learned:
                self._reach(0)
                label = f"Learning {part.name if part.layer else 'the Hamiltonian'}"
                self._attempt(label, part.learn, announce=True)
                self._start(part, limits)
                self._tell(part)
            if not part.ledger.history.blocks:
                self._try_again(part)
            if len(self._parts) > 1:
                part.runner.close_sessions()

    def _try_again(self, part: PartWatch) -> None:
        if step := part.another_try(lambda: usable_again(self._settings, self._backend)):
            self._reach(part.ledger.history.blocks)
            self._attempt("Learning the left-out qubits again", step)
            part.start(self._settings.left_out)
            self._tell(part)

    def _loop(self, limits: RunLimits, queue: JobQueue) -> str:
        if not any(part.part.qubits for part in self._parts):
            raise QiskitError(
                "Learning settled no qubit, so there is nothing to watch. They may be stuck, or "
                "detuned by megahertz. To try again, use a new folder."
            )
        with self._listener.working("Reading the history"):
            watched = [part.steps for part in self._parts if part.part.qubits]
            for steps in watched:
                steps.resume()
                steps.ledger.start(steps.monitor.state, **steps.about())
        most = None if limits.blocks is None else self._next - 1 + limits.blocks
        blocks = WatchLoop(watched, queue, limits.every, self).blocks(most, lambda: None)
        # It must end while the ledgers are locked, even if a traceback keeps it alive.
        with contextlib.closing(blocks):
            while True:
                try:
                    next(blocks)
                except StopIteration as end:
                    return str(end.value)

    def _reach(self, step: int) -> None:
        if isinstance(self._backend, MadeUpDrifts):
            qubits = {qubit for part in self._settings.parts for qubit in part.qubits}
            # A folder of the first version goes on with the calm chip that it began with.
            self._backend.set_step(step, sorted(qubits), lively=self._settings.first_version > 1)

    def _attempt(self, label: str, step: Callable[[], None], announce: bool = False) -> None:
        """Take a step, and again if its job fails, which happens now and then on hardware."""
        for pause in (*RETRY_PAUSES, None):
            try:
                with self._listener.working(label, announce):
                    step()
                return
            except JobError as error:
                self._changed()
                if pause is None:
                    tries = len(RETRY_PAUSES) + 1
                    kind = JobTimeoutError if isinstance(error, JobTimeoutError) else JobError
                    raise kind(f"A job failed {tries} times in a row: {error.message}") from error
                self._listener.note(f"{error.message} Trying again in {show_duration(pause)}.")
            self._close_sessions()
            clock.sleep(pause)

    def _tell(self, part: PartWatch) -> None:
        self._changed()
        self._listener.tell(events.latest(part, self._parts))

    def _close_sessions(self) -> None:
        for part in self._parts:
            part.runner.close_sessions()
