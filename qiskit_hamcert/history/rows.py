"""The rows of a watch's history. Their annotations are their form in a file."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, TypeVar

from qiskit_hamcert import _checks
from qiskit_hamcert.execution.backend_status import BackendReport
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.history.pending import SAVED_AS_MARK
from qiskit_hamcert.measured.units import describe
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.plain import Time, from_plain, to_plain
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.statistics.ranges import UsualRange
from qiskit_hamcert.terms import Term

#: The kinds of row, as files and the history's table name them.
BLOCK, JOB, RESTART, LEARNING = "block", "job", "restart", "experiment"
# Fields that may be large. A history keeps what it needs of them in a smaller form.
_BULKY = ("details", "estimate", "hamiltonian", "baseline", "first")

#: The columns of ``qubit_health``, with ``None`` for what was not measured.
HealthColumns = dict[str, list[float | None]]
#: The JSON form of another class, which is decoded only where it is needed.
Document = dict[str, Any]


class TermReading(NamedTuple):
    """A :class:`Quantity` as a row keeps it: rounded, and with ``None`` for what is not finite."""

    kind: str
    qubits: tuple[int, ...]
    value: float | None
    change: float | None
    error: float | None
    settled: bool


class TermChange(NamedTuple):
    """How far H0 was moved in one term, and the standard error of that."""

    kind: str
    qubits: tuple[int, ...]
    change: float
    error: float

    @property
    def quantity(self) -> Quantity:
        """The same, without a value."""
        return Quantity(self.kind, self.qubits, math.nan, self.change, self.error)


RepairOutcome = Literal[
    "worked", "fell short", "overshot", "had no clear effect", "made it worse", "is not known"
]
WORKED: RepairOutcome = "worked"


class RepairCheck(NamedTuple):
    """A term's change from H0 ``before`` a repair and ``after`` it, with that one's ``error``."""

    kind: str
    qubits: tuple[int, ...]
    before: float
    after: float
    error: float
    outcome: RepairOutcome


@dataclass(frozen=True)
class BlockDetails:
    """What one block measured.

    Attributes:
        step: The time that one gate takes, if a layer was repeated.
        terms: Each term of the Hamiltonian, with the rotation probe.
        health: Each qubit's lifetimes and readout error.
        rates: Each qubit's rejection rate and its error, with the paper's probe.
        ranges: Where ranges are learned, the ends of each term's after the block, less H0.
        restless: The indices of the terms whose range is wider than epsilon.
    """

    step: float | None = None
    terms: tuple[TermReading, ...] = ()
    health: HealthColumns = field(default_factory=dict)
    rates: tuple[tuple[float | None, float | None], ...] = ()
    ranges: tuple[tuple[float | None, float | None], ...] = ()
    restless: tuple[int, ...] = ()


@dataclass(frozen=True)
class LearnedPart:
    """The ``health`` that a learning found, and the ``part`` of the chip that is left to watch."""

    health: HealthColumns
    part: Document | None


@dataclass(frozen=True)
class LearningDetails:
    """What a learning found beside its estimate."""

    learning: LearnedPart


@dataclass(frozen=True, kw_only=True, slots=True)
class Row:
    """What every step leaves: its times and its cost. The history holds only the subclasses.

    Attributes:
        started: When the watch began the step.
        finished: When it ended it.
        qpu_seconds: What it cost, with its failed jobs. Rows of version 1 do not say.
        session_seconds: The part of that which the bills of the watch's own sessions cover.
        provisional: The receipts of its jobs whose cost the service had not given in seconds.
        corrections: Later receipts for such jobs of earlier rows, whose costs they change.
        job_ids: The jobs whose data it rests on.
        failed_job_ids: The jobs that were given up.
        shots: All the shots of a run of the watch's own.
        rate: The ratio of the service's bill for that run to our estimate.
        ran_from: When the device began the jobs, if the service says so.
        ran_until: When it ended them.
        note: Mishaps and news, for people to read.
        backend_report: The backend's calibration and faults, if they are not those of before.
        counts: A fingerprint of the counts, if the user handed them in, so that they count once.
        chip_blocks: In a chip's folder, the blocks of all parts up to and with this row. Before
            version 4 the parts always took turns in order, so that needed no saving.
    """

    kind: ClassVar[str]

    started: Time
    finished: Time
    qpu_seconds: float | None = None
    session_seconds: float | None = None
    provisional: tuple[Receipt, ...] = ()
    corrections: tuple[Receipt, ...] = ()
    job_ids: tuple[str, ...] = ()
    failed_job_ids: tuple[str, ...] = ()
    shots: int | None = None
    rate: float | None = None
    ran_from: Time | None = None
    ran_until: Time | None = None
    note: str | None = None
    backend_report: BackendReport | None = None
    counts: str | None = None
    chip_blocks: int | None = None

    @property
    def span(self) -> tuple[datetime, datetime]:
        """When the device ran the jobs, or else when the watch began and ended the step."""
        return self.ran_from or self.started, self.ran_until or self.finished

    def fields(self) -> dict[str, Any]:
        """Return the fields by name, as the constructor of a subclass takes them."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def noting(self: _Row, *notes: str) -> _Row:
        """Return this row with more sentences in its note."""
        return dataclasses.replace(self, note=" ".join(filter(None, [self.note, *notes])) or None)

    def without_bulk(self: _Row) -> _Row:
        """Return this row without the fields that may be large."""
        blanks: dict[str, Any] = {name: None for name in _BULKY if hasattr(self, name)}
        return dataclasses.replace(self, **blanks)

    def to_dict(self) -> Document:
        """Return plain JSON."""
        return {"kind": self.kind, **to_plain(self)}


@dataclass(frozen=True, kw_only=True, slots=True)
class BlockRow(Row):
    """A block. Its changepoints count the blocks of its checkpoint.

    Attributes:
        cusum: The monitor's chart after it.
        threshold: That chart's threshold.
        alarm: Whether it was reached.
        changepoint: In an alarm, the last block that most likely came before the change.
        earliest: A 95% lower bound on that.
        drifted_qubits: In an alarm, the physical qubits that changed.
        cause: In an alarm, ``"evolution"`` or ``"spam"``.
        blind_qubits: Those on which a drift of epsilon would not have shown.
        changepoints: In an alarm, the likeliest and the earliest one of each drifted qubit.
        restless_qubits: Those with a term whose usual range is wider than epsilon.
        newly_restless: The ranges of the terms that are restless for the first time.
        is_young: Whether most of the usual ranges still rest on too few blocks.
        is_reading_only: Whether H0 moved, or the device was repaired, while it was in flight. Its
            readings count, but the charts stay as they were.
        repairs: What it showed of the terms that the user's function had repaired.
        verdict: What drift did to the user's job that this block was the last to check.
        estimate: In an alarm, the ``HamiltonianEstimate`` since the changepoint.
        details: What this block alone measured.
    """

    kind: ClassVar[str] = BLOCK

    cusum: float
    threshold: float
    alarm: bool
    changepoint: int | None = None
    earliest: int | None = None
    drifted_qubits: tuple[int, ...] | None = None
    cause: str | None = None
    blind_qubits: tuple[int, ...] = ()
    changepoints: tuple[tuple[int, int], ...] = ()
    restless_qubits: tuple[int, ...] = ()
    newly_restless: tuple[UsualRange, ...] = ()
    is_young: bool = False
    is_reading_only: bool = False
    repairs: tuple[RepairCheck, ...] = ()
    verdict: JobVerdict | None = None
    estimate: Document | None = None
    details: BlockDetails | None = None

    def __post_init__(self) -> None:
        if self.alarm != (self.cusum >= self.threshold):
            raise ValueError(
                f"a block has alarm={self.alarm} at CUSUM {self.cusum:g} of {self.threshold:g}."
            )
        if self.alarm:
            _checks.integer(
                "changepoint", self.changepoint, _checks.integer("earliest", self.earliest, 0)
            )
            if self.drifted_qubits is None or min(self.drifted_qubits, default=0) < 0:
                raise ValueError(f"an alarm has the drifted qubits {self.drifted_qubits}.")


@dataclass(frozen=True, kw_only=True, slots=True)
class JobRow(Row):
    """One of the user's functions.

    Attributes:
        job: Its name.
        fingerprint: That of a function which is known only by its place.
        rerun_of: For a rerun, the place of its first run among those of its name.
    """

    kind: ClassVar[str] = JOB

    job: str
    fingerprint: Annotated[str | None, SAVED_AS_MARK] = None
    rerun_of: int | None = None


@dataclass(frozen=True, kw_only=True, slots=True)
class RestartRow(Row):
    """The answer to an alarm, or a move of H0 to where a restless term has come to rest.

    Attributes:
        first: The ``Subject`` of the monitor that the program began with, or in version 1 a digest.
        hamiltonian: The new H0, if there is one.
        baseline: The new ``Baseline``, if there is one.
        changes: With tracking, each term by which H0 moved.
        step: The time that one gate takes, if those are a layer's.
        is_local: Whether the charts of the other qubits go on. Otherwise all start from zero.
        is_hooked: Whether the user's own function answered.
        repaired: The terms that this function was handed.
        learned_qubits: The qubits that tracking paid to learn again.
        unsettled_qubits: Those of them with a term that even this did not settle.
    """

    kind: ClassVar[str] = RESTART

    first: Document | str | None
    hamiltonian: tuple[Term, ...] | None = None
    baseline: Document | None = None
    changes: tuple[TermChange, ...] | None = None
    step: float | None = None
    is_local: bool = False
    is_hooked: bool = False
    repaired: tuple[TermChange, ...] = ()
    learned_qubits: tuple[int, ...] = ()
    unsettled_qubits: tuple[int, ...] = ()

    def described_changes(self) -> list[str]:
        """Put in words each term by which H0 was moved."""
        return [describe(each.quantity, self.step) for each in self.changes or ()]


@dataclass(frozen=True, kw_only=True, slots=True)
class LearningRow(Row):
    """The learning that found the first H0, with its ``HamiltonianEstimate``."""

    kind: ClassVar[str] = LEARNING

    estimate: Document | None = None
    details: LearningDetails | None = None


_Row = TypeVar("_Row", bound=Row)
_TYPES: dict[str, type[Row]] = {
    each.kind: each for each in (BlockRow, JobRow, RestartRow, LearningRow)
}


def read_row(document: Mapping[str, Any]) -> Row:
    """Read the form of :meth:`Row.to_dict`, and refuse a row that no watch could have written."""
    return from_plain(_TYPES[_checks.one_of("kind", document["kind"], _TYPES)], document)


def check_order(previous: Row | None, row: Row) -> None:
    """Refuse rows that cannot follow each other. It is all that guards rows without checksums."""
    is_alarm = isinstance(previous, BlockRow) and previous.alarm
    before = "alarm" if is_alarm else previous and previous.kind
    allowed = {BLOCK: (None, BLOCK, JOB, RESTART), JOB: (BLOCK,), RESTART: ("alarm",)}
    is_earlier = previous and row.finished < previous.started
    if before not in allowed.get(row.kind, ()) or is_earlier or row == previous:
        raise ValueError("a row was moved, dropped or repeated.")
