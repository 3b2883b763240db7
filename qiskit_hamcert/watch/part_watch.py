"""One part of a chip and its checkpoint: first its learning, then its monitor's steps."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path
from typing import Any

from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.chip.parts import ChipPart
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.rows import (
    BLOCK,
    EXPERIMENT,
    HealthColumns,
    LearnedPart,
    LearningDetails,
    LearningRow,
    Row,
)
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.storage import FormatError, digest
from qiskit_hamcert.watch.budget import OverBudget
from qiskit_hamcert.watch.left_out import Learned, is_due
from qiskit_hamcert.watch.listener import Listener
from qiskit_hamcert.watch.resume import signature
from qiskit_hamcert.watch.runner import Runner
from qiskit_hamcert.watch.steps import MonitorSteps
from qiskit_hamcert.watch.tracking import TRACK
from qiskit_hamcert.wording import named_qubits

UNSETTLED = "learning did not settle its terms"


class PartWatch:
    """Takes a part from its learning to its blocks, from wherever its checkpoint stands.

    Attributes:
        name: ``"idle"``, or ``"layer 1"`` and so on.
        layer: The layer's number from 1, or ``None`` for idle qubits.
        part: The part as announced, and after learning as it is watched. That may leave no qubit.
        ledger: The record.
    """

    def __init__(
        self,
        name: str,
        layer: int | None,
        part: ChipPart,
        checkpoint: Path,
        backend: BackendV2,
        listener: Listener,
    ) -> None:
        self.name, self.layer, self.part = name, layer, part
        self.ledger: Ledger = _HeardLedger(checkpoint, listener)
        self._announced, self._backend, self._listener = part, backend, listener
        self._mark = digest([layer or 1, part.qubits, part.pairs, part.gate, part.shots])
        self._runner: Runner | None = None
        self._learned: Learned | None = None
        self._learnings = 0
        self.load()

    def load(self) -> None:
        """Catch up with the checkpoint."""
        self.ledger.load()
        about, name = self.ledger.head.about, self._backend.name
        if about and about.get("part") != self._mark:
            raise FormatError(
                f"{self.ledger.path} is from another watch's folder. Restore its own."
            )
        if about and about.get("backend") != name:
            raise FormatError(
                f"{self.ledger.path} is from a watch on {about.get('backend')}, not on {name}. "
                "Give this watch another folder."
            )
        self._take_in_learning()

    def connect(self, runner_for: Callable[[Ledger], Runner]) -> None:
        """Take a new way to the device."""
        self._runner = runner_for(self.ledger)
        vars(self).pop("steps", None)

    @property
    def runner(self) -> Runner:
        """The way to the device, after :meth:`connect`."""
        assert self._runner is not None
        return self._runner

    @cached_property
    def steps(self) -> MonitorSteps:
        """The monitor's steps, once a learning has left some qubits to watch."""
        return MonitorSteps(self._monitor, self.ledger, self.runner, TRACK)

    @property
    def is_learned(self) -> bool:
        """Whether the learning is in the checkpoint, as its first row."""
        return self.ledger.head.rows > 0

    @property
    def unsettled(self) -> list[int]:
        """The qubits that were left out after learning."""
        return sorted(set(self._announced.qubits) - set(self.part.qubits))

    @property
    def pending_job_ids(self) -> list[str]:
        """The jobs that the next run will pick up. A simulator's end with the process."""
        step = None if is_simulator(self._backend) else self.ledger.step
        return step.job_ids if step else []

    @property
    def fit(self) -> Fit:
        """What the learnings found."""
        assert self._learned is not None
        return self._learned.fit

    def learning_seconds(self) -> float:
        """Return the QPU time of a learning that has still to be sent."""
        return (
            0.0 if self.is_learned or self.ledger.promised else self.runner.estimate(self._learning)
        )

    def block_size(self) -> tuple[int, float]:
        """Return the shots and the QPU time of a block."""
        if not self.part.qubits:
            return 0, 0.0
        monitor = self._next_monitor
        circuits = monitor.job_info()["Total number of circuits in the experiment"]
        return monitor.shots * circuits, self.runner.estimate(monitor)

    def block_forecast(self) -> float:
        """Return the seconds that a budget must have left for a block to be sent."""
        return self.runner.forecast(BLOCK, self._next_monitor) if self.part.qubits else 0.0

    def start(self, left_out: dict[int, str], **about: Any) -> None:
        """Get ready to write, and tell readers of the checkpoint what is watched."""
        backend = self._backend
        reasons = {**left_out, **dict.fromkeys(self.unsettled, UNSETTLED)}
        reasons = {qubit: why for qubit, why in reasons.items() if qubit not in self.part.qubits}
        pairs = couplers(backend, range(backend.num_qubits)) or ()
        self.ledger.start(
            self.ledger.head.state,
            part=self._mark,
            backend=backend.name,
            coupling=list(map(list, pairs)),
            physical_qubits=list(self.part.qubits or self._announced.qubits),
            left_out=list(map(list, sorted(reasons.items()))),
            **about,
        )

    def learn(self) -> None:
        """Run the learning, or pick up its job, and size the blocks by what it finds."""
        backend = self._backend
        run = self.runner.run(EXPERIMENT, self._learning, _read)
        estimate, health = run.answer
        part = self.part.without(self.part.unlearned(estimate.fit))
        if part.qubits and health:
            try:
                part = part.resized(backend, estimate.physical_qubits, health)
            except ValueError as error:
                self._listener.note(
                    f"Blocks keep the announced size, for planning again failed: {error}"
                )
        details = LearningDetails(LearnedPart(health, part.to_dict() if part.qubits else None))
        row = LearningRow(**run.row.fields(), estimate=estimate.__json_encode__(), details=details)
        self.ledger.commit(row, None)
        self._take_in_learning()

    def another_try(self, usable: Callable[[], Collection[int]]) -> Callable[[], None] | None:
        """Return the step that learns the left-out qubits again, if that is due and can be paid.

        Args:
            usable: Gives the qubits that were not chosen at first, and that the backend now
                reports as good.
        """
        step, learned, wanted = self.ledger.step, self._learned, self._announced
        is_busy = step is not None and step.kind != EXPERIMENT
        if learned is None or is_busy or not is_due(self.part, self.ledger.history.rows):
            return None
        if not wanted.gate:
            qubits = {*wanted.qubits, *self.part.qubits, *usable()}
            wanted = dataclasses.replace(wanted, qubits=tuple(sorted(qubits)))
        if wanted.qubits == self.part.qubits:
            return None
        first = self.ledger.history.rows[0].shots or 0
        learning = learned.learning(wanted, self._backend, first)
        learning.analysis = None
        try:
            if not self.ledger.promised:
                self.runner.require_budget(EXPERIMENT, learning, more=self.block_forecast())
        except OverBudget:
            return None
        return lambda: self._try_again(learned, wanted, learning)

    def _try_again(self, learned: Learned, wanted: ChipPart, learning: DriftExperiment) -> None:
        run = self.runner.run(EXPERIMENT, learning, _read)
        (estimate, health), state = run.answer, self.ledger.head.state
        part = learned.widened(wanted, estimate.fit)
        details = LearningDetails(LearnedPart(health, part.to_dict() if part.qubits else None))
        row = LearningRow(**run.row.fields(), estimate=estimate.__json_encode__(), details=details)
        about: dict[str, Any] = {}
        if returned := sorted(set(part.qubits) - set(self.part.qubits)):
            h0 = learned.after(estimate.fit, part, self.ledger.history.rows).h0()
            monitor = part.monitor(self._backend, h0).continuing(state)
            state = monitor.state
            about = {"subject": signature(monitor), "physical_qubits": list(part.qubits)}
            row = row.noting(f"Now watched too: {named_qubits(returned)}.")
        self.ledger.commit(row, state, **about)
        self._take_in_learning()

    @cached_property
    def _learning(self) -> DriftExperiment:
        learning = self.part.learning(self._backend)
        learning.analysis = None
        return learning

    @cached_property
    def _monitor(self) -> ChangePointMonitor:
        return self.part.monitor(self._backend, self._learned and self._learned.h0())

    @property
    def _next_monitor(self) -> ChangePointMonitor:
        """The next block's monitor, whose state may call for more shots than the first took."""
        return self.steps.monitor if self.ledger.history.blocks else self._monitor

    def _take_in_learning(self) -> None:
        count = sum(row.kind == EXPERIMENT for row in self.ledger.history.rows)
        if not self.is_learned or (self._learned and count == self._learnings):
            return
        self._learned = Learned.read(self.ledger, self._announced)
        self.part = self._learned.part
        for outdated in "_learning", "_monitor":
            vars(self).pop(outdated, None)
        if "steps" in vars(self):
            self.steps.start_from(self._monitor)
        self._learnings = count


class _HeardLedger(Ledger):
    """Lets the listener know before a row is saved, and hide what an error quotes."""

    def __init__(self, path: Path, listener: Listener) -> None:
        super().__init__(path)
        self._listener = listener

    def commit(self, row: Row, state: MonitorState | None, **about: Any) -> None:
        self._listener.saving()
        super().commit(row, state, **about)

    def write_off(
        self, keys: Collection[str], receipts: list[Receipt], note: str | None = None
    ) -> None:
        super().write_off(keys, receipts, note and self._listener.hide(note))


def _read(data: ExperimentData) -> tuple[HamiltonianEstimate, HealthColumns]:
    columns = one_record(data, None, None).assessment.health() or {}
    health = {
        name: [float(f"{x:.4g}") if math.isfinite(x) else None for x in column]
        for name, column in columns.items()
    }
    return HamiltonianEstimate.from_data(data), health
