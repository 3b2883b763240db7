"""What an engine emits as it runs. The progress lines, the command and the page all take these."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.chip.parts import ChipPart
from qiskit_hamcert.experiments.block_result import BlockResult
from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.history.rows import BlockRow, JobRow, LearningRow, RestartRow, Row
from qiskit_hamcert.report.advice import Advice
from qiskit_hamcert.statistics.fit import Fit, Quantity


class Event:
    """Something that has happened in a watch."""


Observer = Callable[[Event], object]


@dataclass(frozen=True)
class Started(Event):
    """The files are locked and up to date. However the run ends, :class:`Stopped` follows."""


@dataclass(frozen=True)
class Stopped(Event):
    """The run has ended. If that was at the budget, ``shortfall`` says what it lacked."""

    shortfall: str | None


@dataclass(frozen=True)
class Advised(Event):
    """After a run, the ``advice`` that its page begins with."""

    advice: Advice


@dataclass(frozen=True)
class Working(Event):
    """Something begins that may take long. It lasts until :class:`Idle`.

    Attributes:
        label: What it is.
        is_announced: Whether it is rare and long enough to be worth a line in a log.
        round: For a step on the device, the blocks that its part will have had after it.
    """

    label: str
    is_announced: bool = False
    round: int | None = None


@dataclass(frozen=True)
class Idle(Event):
    """The latest :class:`Working` is over."""


@dataclass(frozen=True)
class Pausing(Event):
    """The watch sleeps until a ``block`` is ``due``."""

    block: int
    due: datetime


@dataclass(frozen=True)
class Mishap(Event):
    """Something went wrong or changed, and the watch goes on. ``text`` has no secret in it."""

    text: str


@dataclass(frozen=True)
class Saving(Event):
    """A row is about to be saved. Its :class:`RowAdded` follows."""


@dataclass(frozen=True)
class PartSize:
    """What the blocks of a chip's part cover and cost.

    Attributes:
        layer: The layer's number from 1, or ``None`` for the idle qubits.
        watched: Its qubits and gates.
        unsettled: The qubits that were left out after learning.
        block_shots: The shots of its next block.
        block_seconds: The QPU time of that block.
    """

    layer: int | None
    watched: ChipPart
    unsettled: list[int]
    block_shots: int
    block_seconds: float


@dataclass(frozen=True)
class RowAdded(Event):
    """A step has been counted.

    Attributes:
        row: Its row.
        layer: The number of its part among the layers of gates, if it is one.
        pairs: The qubits of each of that layer's gates.
        spent: The QPU seconds of the whole watch so far.
    """

    row: Row
    layer: int | None
    pairs: tuple[tuple[int, int], ...]
    spent: float


@dataclass(frozen=True)
class Learned(RowAdded):
    """A part's H0 has been learned, or else its left-out qubits have had another try.

    Attributes:
        is_first: Whether it was the first learning.
        fit: What all its learnings have found.
        size: What its blocks now cover and cost.
    """

    row: LearningRow
    is_first: bool
    fit: Fit
    size: PartSize


@dataclass(frozen=True)
class ScoredRun:
    """A block that this process has scored: its ``data``, its ``result``, and its ``news``."""

    data: ExperimentData
    result: BlockResult
    news: tuple[str, ...]


@dataclass(frozen=True)
class BlockCounted(RowAdded):
    """A block. One that alarms is emitted again by the next run, until an observer has taken it.

    Attributes:
        block: Its number over all parts.
        step: The time that one gate takes, if a layer was repeated.
        alarm: What it found.
        returned: Those of the terms that it names which are back near their first values.
        notices: The worse noise that it showed.
        judged_job: The name of the job that its row has the verdict on.
        run: Its counts, unless an earlier process scored them.
    """

    row: BlockRow
    block: int
    step: float | None
    alarm: Alarm | None
    returned: list[Quantity]
    notices: list[Notice]
    judged_job: str | None
    run: ScoredRun | None


@dataclass(frozen=True)
class JobFinished(RowAdded):
    """One of the user's functions, and every job that it returned, has ended."""

    row: JobRow


@dataclass(frozen=True)
class Restarted(RowAdded):
    """The alarm of a ``block`` has been answered."""

    row: RestartRow
    block: int
