"""A part of a chip, which builds its own monitor from what it has learned."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping

from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.chip.parts import ChipPart
from qiskit_hamcert.chip.selection import usable_again
from qiskit_hamcert.chip.settings import WatchSettings
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.learning import other_terms
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.history.header import Header
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.rows import (
    BLOCK,
    LEARNING,
    HealthColumns,
    LearnedPart,
    LearningDetails,
    LearningRow,
    Row,
)
from qiskit_hamcert.storage import FormatError, digest
from qiskit_hamcert.watch.budget import OverBudget
from qiskit_hamcert.watch.connection import Connection
from qiskit_hamcert.watch.events import PartSize
from qiskit_hamcert.watch.left_out import Learnings, is_due
from qiskit_hamcert.watch.part import Part, Recalibrate
from qiskit_hamcert.watch.step import FinishedRun, Outcome
from qiskit_hamcert.wording import named_qubits

UNSETTLED = "learning did not settle its terms"


class LearningPart(Part):
    """The idle qubits or one layer of gates, from its first learning to its blocks.

    Args:
        journal: The record.
        connection: The way to the device.
        recalibrate: What answers an alarm.
        settings: The folder's settings.
        index: Which of their parts this is.
        backend: What the experiments are built for.

    Attributes:
        learnings: What has been learned, after the first learning.
    """

    bounds_repairs = True

    def __init__(
        self,
        journal: Journal,
        connection: Connection,
        recalibrate: Recalibrate,
        settings: WatchSettings,
        index: int,
        backend: BackendV2,
    ) -> None:
        super().__init__(journal, connection, None, recalibrate)
        self.name, self.layer = settings.names[index], settings.layers[index]
        self._settings, self._backend = settings, backend
        self._announced = part = settings.parts[index]
        self._fingerprint = digest(
            [self.layer or 1, part.qubits, part.pairs, part.gate, part.shots]
        )
        self.learnings: Learnings | None = None
        self._first_learning: DriftExperiment | None = None

    @property
    def watched(self) -> ChipPart:
        """The part as announced, and after learning as it is watched. That may leave no qubit."""
        return self.learnings.part if self.learnings else self._announced

    @property
    def is_watched(self) -> bool:
        """Whether a learning has left some qubits to watch."""
        return self.learnings is not None and bool(self.watched.qubits)

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The qubits of each gate that is watched."""
        return self.watched.pairs

    def first_monitor(self) -> ChangePointMonitor:
        """Return the monitor with the learned H0. Before that it only tells what a block costs."""
        if self._first is None:
            self._first = self._monitor_of(self.watched, self.learnings)
        return self._first

    def catch_up(self) -> None:
        """Read what the files have gained, and refuse those of another folder."""
        super().catch_up()
        header, path, name = self.journal.header, self.journal.path, self._backend.name
        if header.id and header.part != self._fingerprint:
            raise FormatError(f"{path} is from another watch's folder. Restore its own.")
        if header.id and header.backend != name:
            raise FormatError(
                f"{path} is from a watch on {header.backend}, not on {name}. Give this watch "
                "another folder."
            )
        self._read_learnings()

    def header(self, monitor: ChangePointMonitor | None = None) -> Header:
        """Return the header of any part, with the qubits that this one leaves out."""
        qubits, backend = self.watched.qubits, self._backend
        reasons = self._settings.left_out | dict.fromkeys(self._unsettled, UNSETTLED)
        header = self.journal.header
        return dataclasses.replace(
            super().header(monitor) if self.is_watched else header,
            part=self._fingerprint,
            backend=backend.name,
            coupling=header.coupling or tuple(couplers(backend, range(backend.num_qubits)) or ()),
            physical_qubits=qubits or self._announced.qubits,
            left_out=tuple(sorted(each for each in reasons.items() if each[0] not in qubits)),
        )

    def size(self) -> PartSize:
        """Return what the next block covers and costs."""
        shots, seconds = 0, 0.0
        if self.watched.qubits:
            monitor = self._next_monitor
            circuits = monitor.job_info()["Total number of circuits in the experiment"]
            shots, seconds = monitor.shots * circuits, self.connection.estimate(monitor)
        return PartSize(self.layer, self.watched, self._unsettled, shots, seconds)

    def first_learning(self) -> DriftExperiment:
        """Return the experiment that finds the first H0."""
        if self._first_learning is None:
            learning = self._announced.learning(self._backend)
            learning.analysis = None
            self._first_learning = learning
        return self._first_learning

    def learning_seconds(self) -> float:
        """Return the QPU time of a first learning that has still to be sent."""
        is_paid = self.learnings or self.journal.promised
        return 0.0 if is_paid else self.connection.estimate(self.first_learning())

    def block_forecast(self) -> float:
        """Return the seconds that a budget must have left for a block to be sent."""
        return self.connection.forecast(BLOCK, self._next_monitor) if self.watched.qubits else 0.0

    def learning_due(self) -> DriftExperiment | None:
        """Return the first learning, or another try for left-out qubits if that can be paid."""
        if self.learnings is None:
            return self.first_learning()
        step, rows = self.journal.step, self.history.rows
        if (step is not None and step.kind != LEARNING) or not is_due(self.watched, rows):
            return None
        if (wanted := self._wanted()).qubits == self.watched.qubits:
            return None
        learning = self.learnings.another_try(wanted, self._backend, rows[0].shots or 0)
        learning.analysis = None
        try:
            if not self.journal.promised:
                self.connection.require_budget(LEARNING, learning, more=self.block_forecast())
        except OverBudget:
            return None
        return learning

    def outcome_of(self, kind: str, run: FinishedRun) -> Outcome:
        """Score a block, or take in a learning and size the blocks by what it found."""
        if kind == BLOCK:
            return super().outcome_of(kind, run)
        estimate, health = run.estimate(), _rounded(run.record.assessment.health() or {})
        if self.learnings is None:
            part = self.watched.without(self.watched.unlearned(estimate.fit))
            if part.qubits and health:
                part = self._resized(part, estimate.physical_qubits, health)
        else:
            part = self.learnings.widened(self._wanted(), estimate.fit)
        details = LearningDetails(LearnedPart(health, part.to_dict() if part.qubits else None))
        row = LearningRow(**run.cost.fields(), estimate=estimate.__json_encode__(), details=details)
        row = row.noting(other_terms(run.record))
        if not (self.learnings and (returned := set(part.qubits) - set(self.watched.qubits))):
            return Outcome(row)
        learnings = self.learnings.after(estimate.fit, part, self.history.rows)
        monitor = self._monitor_of(part, learnings).continuing(self.journal.head.state)
        row = row.noting(f"Now watched too: {named_qubits(returned)}.")
        return Outcome(row, monitor, super().header(monitor))

    def commit(self, outcome: Outcome) -> Row:
        """Let a step count. After a learning, the monitor and the header follow from it."""
        row = super().commit(outcome)
        if row.kind == LEARNING:
            self._read_learnings()
            self.start(self.journal.header.qpu_budget, self.journal.header.interval)
        return row

    @property
    def _unsettled(self) -> list[int]:
        return sorted(set(self._announced.qubits) - set(self.watched.qubits))

    @property
    def _next_monitor(self) -> ChangePointMonitor:
        """The next block's monitor, whose state may call for more shots than the first took."""
        return self.monitor if self.history.blocks else self.first_monitor()

    def _monitor_of(self, part: ChipPart, learnings: Learnings | None) -> ChangePointMonitor:
        monitor = part.monitor(self._backend, learnings and learnings.h0())
        monitor.analysis = None  # The engine scores each block, and nobody else gets its data.
        return monitor

    def _wanted(self) -> ChipPart:
        """Return the part with every qubit that deserves another try."""
        if self._announced.gate:
            return self._announced
        qubits = {*self._announced.qubits, *self.watched.qubits}
        qubits.update(usable_again(self._settings, self._backend))
        return dataclasses.replace(self._announced, qubits=tuple(sorted(qubits)))

    def _resized(
        self, part: ChipPart, measured: tuple[int, ...], health: HealthColumns
    ) -> ChipPart:
        try:
            return part.resized(self._backend, measured, health)
        except ValueError as error:
            self.connection.retry.say(
                f"Blocks keep the announced size, for planning again failed: {error}"
            )
            return part

    def _read_learnings(self) -> None:
        learnings = Learnings.read(self.journal, self._announced)
        if learnings != self.learnings:
            self._first = self._first_learning = self.step.monitor = None
            self.learnings = learnings


def _rounded(columns: Mapping[str, Iterable[float]]) -> HealthColumns:
    return {
        name: [float(f"{x:.4g}") if math.isfinite(x) else None for x in column]
        for name, column in columns.items()
    }
