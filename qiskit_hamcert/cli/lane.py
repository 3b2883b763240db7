"""One part and its checkpoint: first its learning, then its watch."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.calibration import coupled_pairs
from qiskit_hamcert.chip.parts import ChipPart, learned_h0
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.devices import Device
from qiskit_hamcert.cli.endings import Refusal, Signals
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.jobs import Receipt
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.rows import EXPERIMENT, LearnedPart, LearningDetails, LearningRow, Row
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.storage import FormatError, damage_reported, digest
from qiskit_hamcert.watch.budget import Budget
from qiskit_hamcert.watch.runner import Runner
from qiskit_hamcert.watch.stepped import SteppedWatch

UNSETTLED = "learning did not settle its terms"


class CommandLedger(Ledger):
    """Saves no token that an error quotes, and holds signals from a row's saving to its telling."""

    def __init__(self, path: Path, console: Console, signals: Signals) -> None:
        super().__init__(path)
        self._console, self._signals = console, signals

    def lock(self) -> contextlib.AbstractContextManager[Any]:
        """Keep a ``Watch`` in Python out of the checkpoint."""
        try:
            return super().lock()
        except RuntimeError as error:
            raise Refusal(str(error)) from error

    def commit(self, row: Row, state: MonitorState | None, **about: Any) -> None:
        """Add a row. The caller releases the signals."""
        self._signals.hold()
        super().commit(row, state, **about)

    def write_off(
        self, keys: Collection[str], receipts: list[Receipt], note: str | None = None
    ) -> None:
        """Give up jobs."""
        super().write_off(keys, receipts, note and self._console.hide(note))


class Lane:
    """Takes a part from its learning to its blocks, from wherever its checkpoint stands.

    Attributes:
        layer: The layer's number from 1, or ``None`` for idle qubits.
        part: The part as announced, and after learning as it is watched. That may leave no qubit.
        ledger: The record.
    """

    def __init__(self, number: int, part: ChipPart, ledger: CommandLedger, device: Device) -> None:
        self.layer = number if part.gate else None
        self.part, self.ledger = part, ledger
        self._announced, self._device = part, device
        self._mark = digest([number, part.qubits, part.pairs, part.gate, part.shots])
        self._watch: SteppedWatch | None = None
        ledger.load()
        about = ledger.head.about
        if about and (about.get("part"), about.get("backend")) != (self._mark, device.backend.name):
            raise FormatError(f"{ledger.path} is from another watch's folder. Restore its own.")
        if self.is_learned:
            self._take_in_learning()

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
        step = None if is_simulator(self._device.backend) else self.ledger.step
        return step.job_ids if step else []

    @property
    def watch(self) -> SteppedWatch:
        """The watch, after :meth:`open_watch`."""
        assert self._watch is not None
        return self._watch

    @cached_property
    def fit(self) -> Fit:
        """What the learning found."""
        with damage_reported(f"The history of {self.ledger.path}"):
            return HamiltonianEstimate.__json_decode__(self._learning_row().estimate).fit

    def learning_seconds(self) -> float:
        """Return the QPU time of a learning that has still to be sent."""
        return 0.0 if self.is_learned or self.ledger.promised else self._learning.qpu_seconds()

    def block_size(self) -> tuple[int, float]:
        """Return the shots and the QPU time of a block."""
        if not self.part.qubits:
            return 0, 0.0
        return self._monitor.shots * self._monitor.num_samples, self._monitor.qpu_seconds()

    def start(self, left_out: dict[int, str], **about: Any) -> None:
        """Get ready to write, and tell readers of the checkpoint what is watched."""
        backend = self._device.blueprint()
        reasons = {**left_out, **dict.fromkeys(self.unsettled, UNSETTLED)}
        pairs = coupled_pairs(backend.target, range(backend.num_qubits)) or ()
        self.ledger.start(
            self.ledger.head.state,
            part=self._mark,
            backend=backend.name,
            coupling=list(map(list, pairs)),
            physical_qubits=list(self.part.qubits or self._announced.qubits),
            left_out=list(map(list, sorted(reasons.items()))),
            **about,
        )

    def learn(self, budget: Budget | None, console: Console) -> None:
        """Run the learning, or pick up its job, and size the blocks by what it finds."""
        backend = self._device.blueprint()
        runner = Runner(self.ledger, backend, budget=budget, say=console.note)
        run = runner.run(EXPERIMENT, self._learning, _read)
        estimate, health = run.answer
        part = self.part.without(self.part.unlearned(estimate.fit))
        if part.qubits and health:
            try:
                part = part.resized(backend, estimate.physical_qubits, health)
            except ValueError as error:
                console.note(f"Blocks keep the announced size, for planning again failed: {error}")
        details = LearningDetails(LearnedPart(health, part.to_dict() if part.qubits else None))
        row = LearningRow(**run.row.fields(), estimate=estimate.__json_encode__(), details=details)
        self.ledger.commit(row, None)
        self._take_in_learning()

    def open_watch(self, budget: Budget | None, interval: float | None, console: Console) -> None:
        """Take up the watch where the checkpoint leaves it."""
        self._watch = SteppedWatch(self._monitor, self.ledger, budget, interval, console.note)

    @cached_property
    def _learning(self) -> DriftExperiment:
        learning = self.part.learning(self._device.blueprint())
        learning.analysis = None
        return learning

    @cached_property
    def _monitor(self) -> ChangePointMonitor:
        h0 = learned_h0(self.fit, self.part.qubits) if self.is_learned else None
        return self.part.monitor(self._device.blueprint(), h0)

    def _learning_row(self) -> LearningRow:
        if not isinstance(row := next(self.ledger.rows()), LearningRow):
            raise TypeError("its first row is no learning.")
        return row

    def _take_in_learning(self) -> None:
        with damage_reported(f"The history of {self.ledger.path}"):
            details = self._learning_row().details
            saved = details.learning.part if details else None
            self.part = ChipPart.from_dict(saved) if saved else self.part.without(self.part.qubits)
        for outdated in "_learning", "_monitor":
            vars(self).pop(outdated, None)


def _read(data: ExperimentData) -> tuple[HamiltonianEstimate, dict[str, list[float | None]]]:
    columns = one_record(data, None, None).assessment.health() or {}
    health = {
        name: [float(f"{x:.4g}") if math.isfinite(x) else None for x in column]
        for name, column in columns.items()
    }
    return HamiltonianEstimate.from_data(data), health
