"""One step of a watch: as it is planned, as its jobs come back, and while it is under way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.experiments.alarms import block_fit
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.history.chip_history import PartName
from qiskit_hamcert.history.header import Header
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.watch.events import ScoredRun


class PlannedStep(NamedTuple):
    """What is due next. Planning writes and sends nothing, so anyone's job may run it.

    Attributes:
        part: The part that it belongs to.
        kind: The kind of its row: ``BLOCK`` or ``LEARNING``.
        experiment: What to run.
    """

    part: PartName
    kind: str
    experiment: DriftExperiment


class FinishedRun(NamedTuple):
    """The counts of an experiment, whoever sent it.

    Attributes:
        data: The run.
        record: Its counts, decoded and complete.
        cost: Its times, its jobs and its QPU seconds, for its row.
        earlier: Of a run with several records, those before ``record``.
        is_before_repair: Whether someone else's job ran it before the chip was last repaired.
    """

    data: ExperimentData
    record: Record
    cost: Row
    earlier: tuple[Record, ...] = ()
    is_before_repair: bool = False

    def estimate(self) -> HamiltonianEstimate:
        """Return the terms that it measured."""
        fit = block_fit(self.record)
        assert fit is not None
        return HamiltonianEstimate(fit, self.cost.span[1], self.record.design.backend)


#: Runs a learning that following an alarm needs.
Learn = Callable[[DriftExperiment], FinishedRun]


class Outcome(NamedTuple):
    """What a step changes. It counts once :meth:`Part.commit` has saved it.

    Attributes:
        row: Its row.
        monitor: The monitor for the next block, if the step changes that.
        header: The journal's header, if it changes that.
        scored: For a block, what observers get of its counts.
    """

    row: Row
    monitor: ChangePointMonitor | None = None
    header: Header | None = None
    scored: ScoredRun | None = None


@dataclass
class StepInFlight:
    """What a part holds in memory for its next row. The journal has what can be saved of it.

    It outlasts a Ctrl-C, so that the same watch neither pays twice nor calls a function twice.

    Attributes:
        after_rows: The rows before it. A journal that has more has gone on without this object.
        monitor: The monitor for the next block, once it has been built.
        previous: The block of the row before, if this process scored it.
        run: The experiment that the step has paid for.
        answer: In a list, what the user's ``recalibrate`` returned.
        returned: What the user's job function returned.
    """

    after_rows: int
    monitor: ChangePointMonitor | None = None
    previous: ScoredRun | None = None
    run: FinishedRun | None = None
    answer: list[Any] | None = None
    returned: list[Any] | None = None
