"""The state that a monitor carries from one block to the next."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.conditions import Conditions
from qiskit_hamcert.experiments.outline import is_same_number
from qiskit_hamcert.experiments.record import MONITOR, Design, Record, one_record
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.storage import StoredFile

#: How many of the latest blocks a state remembers for its chart.
TRACE_LENGTH = 200


@dataclass(frozen=True)
class Subject:
    """What a monitor's scores depend on. A state fits only a monitor with the same."""

    conditions: Conditions
    epsilon: float
    drifts: str
    baseline: str | None

    @classmethod
    def of(cls, design: Design) -> Subject:
        """Return the subject of a monitor's design."""
        return cls(design.conditions, design.scorer.epsilon, **design.scorer.traits)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {**vars(self), "conditions": self.conditions.to_dict()}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> Subject:
        """Read :meth:`to_dict`'s form."""
        epsilon = _checks.above("epsilon", value["epsilon"])
        conditions = Conditions.from_dict(value["conditions"])
        return cls(conditions, epsilon, value["drifts"], value["baseline"])

    def differences(self, other: Subject) -> Iterator[str]:
        """Describe how this saved subject differs from a monitor's."""
        yield from self.conditions.differences(other.conditions)
        if not is_same_number(self.epsilon, other.epsilon):
            yield f"epsilon={self.epsilon:.9g}, not {other.epsilon:.9g}"
        if self.drifts != other.drifts:
            yield f"drifts={self.drifts!r}, not {other.drifts!r}"
        if self.baseline != other.baseline:
            yield "another baseline"


@dataclass(frozen=True)
class Reading:
    """What the charts say after a block. The fields are ``MonitorState``'s properties."""

    cusum: float
    threshold: float
    changepoint: int | None = None
    earliest_changepoint: int | None = None
    drifted_qubits: tuple[int, ...] = ()
    cause: str | None = None


class MonitorState(StoredFile):
    """A monitor's charts after some blocks. Make one with :meth:`from_data` or :meth:`load`."""

    _format = "monitor-state"

    def __init__(
        self, subject: Subject, charts: Charts, reading: Reading, trace: list[list[float]]
    ) -> None:
        self.subject, self._charts, self._reading = subject, charts, reading
        # For each recent block: the highest chart of each family of series.
        self.trace = trace

    @classmethod
    def from_data(
        cls, data: ExperimentData, *, physical_qubits: Sequence[int] | None = None
    ) -> MonitorState:
        """Return the state after the block in ``data``. Doing so twice gives the same state.

        Args:
            data: A ``ChangePointMonitor`` run, or a composite with one. This waits for it.
            physical_qubits: Which monitor to take, if the composite has several.

        Raises:
            qiskit.providers.JobError: If a job failed or was cancelled, or counts are missing.
        """
        return state_after(one_record(data, MONITOR, physical_qubits))

    def counted(self, record: Record) -> MonitorState:
        """Return the state after one more block."""
        evidence = record.assessment.evidence
        charts = self._charts.step(evidence)
        levels = evidence.series.mix(charts.sums)
        tops = [round(top, 4) for top in evidence.series.highest(levels)]
        trace = [*self.trace[1 - TRACE_LENGTH :], tops]
        return MonitorState(self.subject, charts, _read(record, charts, levels), trace)

    @property
    def blocks(self) -> int:
        """How many blocks have been counted."""
        return self._charts.blocks

    @property
    def alarm(self) -> bool:
        """Whether a chart is at or above its threshold."""
        return self.cusum >= self.threshold

    @property
    def cusum(self) -> float:
        """The pooled chart in nats; a qubit's chart if only that alarms, or if none is pooled."""
        return self._reading.cusum

    @property
    def threshold(self) -> float:
        """The threshold of that chart."""
        return self._reading.threshold

    @property
    def changepoint(self) -> int | None:
        """During an alarm, how many blocks most likely came before the change."""
        return self._reading.changepoint

    @property
    def earliest_changepoint(self) -> int | None:
        """During an alarm, a 95% lower bound on that number, for the drifts that epsilon covers."""
        return self._reading.earliest_changepoint

    @property
    def drifted_qubits(self) -> list[int]:
        """During an alarm, the physical qubits that changed."""
        return list(self._reading.drifted_qubits)

    @property
    def cause(self) -> str | None:
        """During an alarm, ``"evolution"``, or ``"spam"`` for preparation and readout."""
        return self._reading.cause

    def __repr__(self) -> str:
        return (
            f"<MonitorState after {self.blocks} blocks, cusum={self.cusum:.3g}, alarm={self.alarm}>"
        )

    def _body(self) -> dict[str, Any]:
        charts = self._charts
        return {
            **self.subject.to_dict(),
            "conditions": self.subject.conditions.to_saved(),
            "blocks": charts.blocks,
            "sums": charts.sums.tolist(),
            "starts": charts.starts.tolist(),
            "candidates": [[list(pair) for pair in each] for each in charts.candidates],
            "reading": {**asdict(self._reading), "drifted_qubits": self.drifted_qubits},
            "trace": self.trace,
        }

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> MonitorState:
        subject = Subject.from_dict(body)
        charts = Charts(
            _checks.integer("blocks", body["blocks"], minimum=0),
            np.array(body["sums"], dtype=float),
            np.array(body["starts"], dtype=int),
            tuple(tuple((int(i), float(x)) for i, x in each) for each in body["candidates"]),
        )
        series = 2 * len(subject.conditions.physical_qubits) + 1
        if not (
            charts.sums.ndim == 2
            and charts.sums.shape == charts.starts.shape
            and len(charts.sums) == len(charts.candidates) == series
            and all(charts.candidates)
            and np.isfinite(charts.sums).all()
            and (charts.sums >= 0).all()
        ):
            raise ValueError("its charts are not those of any monitor")
        fields = body["reading"]
        cusum, threshold = (_checks.real(name, fields[name]) for name in ("cusum", "threshold"))
        likeliest, earliest = (
            _checks.integer(name, fields[name], minimum=0) if cusum >= threshold else None
            for name in ("changepoint", "earliest_changepoint")
        )
        drifted = tuple(_checks.integer("Each qubit", q, 0) for q in fields["drifted_qubits"])
        reading = Reading(cusum, threshold, likeliest, earliest, drifted, fields["cause"])
        return cls(subject, charts, reading, [list(map(float, row)) for row in body["trace"]])


def state_after(record: Record) -> MonitorState:
    """Count a record's block, unless it is incomplete."""
    design = record.design
    if design.options["state"] is None:
        zero = Reading(0.0, float(alarm_thresholds(record).min()))
        charts = Charts.zero(record.assessment.evidence.series)
        before = MonitorState(Subject.of(design), charts, zero, [])
    else:
        before = MonitorState.__json_decode__(design.options["state"])
    return before if record.shortfall else before.counted(record)


def alarm_thresholds(record: Record) -> np.ndarray:
    """Return the threshold of each series in a monitor's record."""
    interval = record.design.options["false_alarm_interval"]
    return record.assessment.evidence.series.alarm_thresholds(interval)


def _read(record: Record, charts: Charts, levels: np.ndarray) -> Reading:
    series, thresholds = record.assessment.evidence.series, alarm_thresholds(record)
    excess = levels - thresholds
    leader = shown = int(np.argmax(excess))
    is_quiet = excess[leader] < 0
    if series.headline is not None and (is_quiet or excess[series.headline] >= 0):
        shown = series.headline
    # Mixing charts that are all at zero leaves a rounding error.
    cusum = float(levels[shown]) if charts.sums[shown].any() else 0.0
    chart = cusum, float(thresholds[shown])
    if is_quiet:
        return Reading(*chart)
    finding = record.assessment.explain(levels)
    likeliest = charts.likeliest_changepoint(series, leader)
    earliest = min(likeliest, *map(charts.earliest_changepoint, finding.witnesses))
    return Reading(*chart, likeliest, earliest, finding.qubits, finding.cause)
