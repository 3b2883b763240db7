"""The state that a monitor carries from one block to the next."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.alarms import alarm_thresholds, read, with_sight
from qiskit_hamcert.experiments.conditions import Conditions
from qiskit_hamcert.experiments.design import MONITOR, Design
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate, time_of
from qiskit_hamcert.experiments.numeric_fingerprint import is_same_number
from qiskit_hamcert.experiments.record import Record, one_record
from qiskit_hamcert.experiments.saved_state import (
    Changepoint,
    ChartReading,
    Measured,
    read_charts,
    read_reading,
    read_restarts,
    read_trace,
    upgraded,
)
from qiskit_hamcert.probes.scorer import Memory
from qiskit_hamcert.probes.table import DEFAULT_PROBE, scorer_type
from qiskit_hamcert.protocol.visibility import DRIFT_LETTERS
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.ranges import UsualRange
from qiskit_hamcert.storage import FormatError, StoredFile

#: How many of the latest blocks a state remembers for its chart.
TRACE_LENGTH = 200
_LATER_FIELDS = {"probe": DEFAULT_PROBE, "tolerance": None, "learns_ranges": False}


@dataclass(frozen=True)
class Subject:
    """What a monitor's scores depend on. A state fits only a monitor with the same."""

    conditions: Conditions
    epsilon: float
    drifts: str
    baseline: str | None = None
    probe: str = DEFAULT_PROBE
    tolerance: float | None = None
    #: Whether each term has its usual range, of which ``tolerance`` is then the least.
    learns_ranges: bool = False

    @classmethod
    def of(cls, design: Design) -> Subject:
        """Return the subject of a monitor's design."""
        scorer, learns = design.scorer, design.past.learns_ranges
        return cls(design.conditions, scorer.epsilon, **scorer.traits, learns_ranges=learns)

    @property
    def measures_terms(self) -> bool:
        """Whether the probe estimates each term. The paper's only sees that something changed."""
        return scorer_type(self.probe).measures_terms

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON. Histories hold its digest, so later fields appear only if set."""
        fields = {**vars(self), "conditions": self.conditions.to_dict()}
        return {k: v for k, v in fields.items() if (k, v) not in _LATER_FIELDS.items()}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> Subject:
        """Read :meth:`to_dict`'s form."""
        epsilon = _checks.above("epsilon", value["epsilon"])
        conditions = Conditions.from_dict(value["conditions"])
        probe, tolerance, learns = (value.get(*field) for field in _LATER_FIELDS.items())
        tolerance = None if tolerance is None else _checks.real("tolerance", tolerance)
        drifts, baseline = (
            _checks.one_of("drifts", value["drifts"], DRIFT_LETTERS),
            value["baseline"],
        )
        baseline = None if baseline is None else _checks.fingerprint("baseline", baseline)
        return cls(conditions, epsilon, drifts, baseline, probe, tolerance, learns is True)

    def differences(self, other: Subject) -> Iterator[str]:
        """Describe how this saved subject differs from a monitor's."""
        yield from self.conditions.differences(other.conditions)
        if not is_same_number(self.epsilon, other.epsilon):
            yield f"epsilon={self.epsilon:.9g}, not {other.epsilon:.9g}"
        if self.drifts != other.drifts:
            yield f"drifts={self.drifts!r}, not {other.drifts!r}"
        if self.baseline != other.baseline:
            yield "another baseline"
        mine, theirs = self.tolerance or 0.0, other.tolerance or 0.0
        if self.probe != other.probe:
            yield f"probe={self.probe!r}, not {other.probe!r}"
        elif self.learns_ranges != other.learns_ranges:
            kinds = {True: "tolerance='learned'", False: "a fixed tolerance"}
            yield f"{kinds[self.learns_ranges]}, not {kinds[other.learns_ranges]}"
        elif not is_same_number(mine, theirs):
            yield f"tolerance={mine:g}, not {theirs:g}"


class MonitorState(StoredFile):
    """A monitor's charts after some blocks. Make one with :meth:`from_data` or :meth:`load`."""

    _format = "monitor-state"

    def __init__(
        self,
        subject: Subject,
        charts: Charts,
        reading: ChartReading,
        trace: list[list[float]],
        memory: Memory = None,
        restarts: tuple[int, ...] = (),
    ) -> None:
        self.subject, self._charts, self._reading = subject, charts, reading
        # For each recent block: the highest chart of each family of series.
        self.trace, self._memory = trace, memory
        # For each qubit: after how many blocks its charts were last restarted.
        self._restarts = restarts or (0,) * len(subject.conditions.physical_qubits)

    @classmethod
    def from_data(
        cls,
        data: ExperimentData,
        *,
        physical_qubits: Sequence[int] | None = None,
        index: int | None = None,
    ) -> MonitorState:
        """Return the state after the block in ``data``. Doing so twice gives the same state.

        Args:
            data: A ``ChangePointMonitor`` run, or a composite with one. This waits for it.
            physical_qubits: Which monitor to take, if the composite has several.
            index: The same by its place among the composite's runs, for those on the same qubits.

        Raises:
            qiskit.providers.JobError: If a job failed or was cancelled, or counts are missing.
        """
        return state_after(one_record(data, MONITOR, physical_qubits, index), time_of(data))

    def counted(self, record: Record, time: datetime | None = None) -> MonitorState:
        """Return the state after one more block, which ended at ``time``."""
        assessment, charts = record.assessment, self._charts
        evidence = assessment.evidence
        if evidence.scores.shape != charts.sums.shape:
            raise FormatError("The block or its state is damaged: their series are not the same.")
        charts = charts.step(evidence)
        levels = evidence.series.mix(charts.sums)
        tops = [round(top, 4) for top in evidence.series.highest(levels)]
        trace = [*self.trace[1 - TRACE_LENGTH :], tops]
        memory = assessment.remember(charts)
        reading = replace(read(record, charts, memory, self._restarts), ranges=assessment.ranges())
        reading = with_sight(reading, self._reading if self.blocks else None, assessment)
        if reading.fit is not None:
            reading = replace(reading, measured=Measured(time, record.design.backend))
        return MonitorState(self.subject, charts, reading, trace, memory, self._restarts)

    def restarted(self) -> MonitorState:
        """Return the state to go on from once an alarm has been dealt with.

        With ``probe="rotation"`` only the charts of the drifted qubits go back to zero. The other
        qubits keep their evidence, and all keep their usual ranges. With the paper's probe every
        chart does. The count of blocks goes on. If H0 changes too, use
        :meth:`ChangePointMonitor.restarted`.
        """
        return self.carried_to(self.subject, ())

    def carried_to(self, subject: Subject, recalibrated: Collection[int]) -> MonitorState:
        """Restart for a monitor whose H0 differs on some physical qubits, and on those as well."""
        charts, reading = self._charts, self._reading
        qubits = subject.conditions.physical_qubits
        excess = np.array(reading.excess or [reading.cusum - reading.threshold] * len(charts.sums))
        answered = {*reading.drifted_qubits, *recalibrated}
        own = {index for index, qubit in enumerate(qubits) if qubit in answered}
        series = scorer_type(subject.probe).series_qubits(len(qubits), self._memory)
        # A qubit's drift lifts the charts of its pairs too, but says nothing of when they moved.
        is_inside = np.array([own.issuperset(each) for each in series])
        cleared = is_inside | [not own.isdisjoint(each) for each in series] | (excess >= 0)
        excess = np.where(cleared, -reading.threshold, excess)
        quiet = ChartReading(
            max(reading.threshold + float(excess.max()), 0.0),
            reading.threshold,
            blind_qubits=reading.blind_qubits,
            ranges=reading.ranges,
            wavering=reading.wavering,
            is_strained=reading.is_strained,
            excess=tuple(excess.tolist()),
        )
        restarts = tuple(charts.blocks if q in own else x for q, x in enumerate(self._restarts))
        charts = charts.restarted(cleared, is_inside)
        return MonitorState(subject, charts, quiet, self.trace, self._memory, restarts)

    def forgetting(self, terms: Sequence[int]) -> MonitorState:
        """Start the usual ranges of repaired terms anew, given by their places in the estimate.

        Their drift, and the error of the repair itself, would otherwise pass for wander.
        """
        size = len(self.subject.conditions.physical_qubits)
        memory = scorer_type(self.subject.probe).forgetting(self._memory, size, terms)
        return MonitorState(
            self.subject, self._charts, self._reading, self.trace, memory, self._restarts
        )

    def widened_to(self, subject: Subject, layout: dict[str, Any]) -> MonitorState:
        """Go on with more qubits. The others keep their evidence and ranges."""
        assert self._memory is not None
        old, new = self.subject.conditions.physical_qubits, subject.conditions.physical_qubits
        rows, memory = scorer_type(subject.probe).widened(self._memory, old, layout, new)
        reading, blocks = self._reading, self._charts.blocks
        excess = np.append(reading.excess, -reading.threshold)[rows] if reading.excess else ()
        restarts = dict(zip(old, self._restarts, strict=True))
        return MonitorState(
            subject,
            self._charts.rearranged(rows),
            replace(reading, excess=tuple(map(float, excess))),
            self.trace,
            memory,
            tuple(restarts.get(qubit, blocks) for qubit in new),
        )

    def descends_from(self, earlier: MonitorState) -> bool:
        """Tell whether this is ``earlier``, or came from it as far as their traces show."""
        later = self.blocks - earlier.blocks
        if later == 0:
            ours, theirs = self._charts.sums, earlier._charts.sums
            return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, rtol=1e-9))
        shared = self.trace[:-later]
        return later > 0 and shared == earlier.trace[len(earlier.trace) - len(shared) :]

    @property
    def layout(self) -> dict[str, Any] | None:
        """The layout that the next block must keep, if the state fixes one."""
        return self._memory and self._memory["layout"]

    @property
    def is_strained(self) -> bool:
        """Whether beats or wide ranges hide drifts so well that blocks take twice the shots."""
        return self._reading.is_strained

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
    def changepoints(self) -> dict[int, Changepoint]:
        """During an alarm, each drifted qubit's own ``likeliest`` and ``earliest`` changepoint."""
        return dict(zip(self._reading.drifted_qubits, self._reading.changepoints, strict=True))

    @property
    def drifted_qubits(self) -> list[int]:
        """During an alarm, the physical qubits that changed."""
        return list(self._reading.drifted_qubits)

    @property
    def cause(self) -> str | None:
        """During an alarm, ``"evolution"``, or ``"spam"`` for preparation and readout."""
        return self._reading.cause

    @property
    def blind_qubits(self) -> list[int]:
        """The physical qubits on which the latest blocks could not have seen a drift of epsilon."""
        return list(self._reading.blind_qubits)

    @property
    def restless_qubits(self) -> list[int]:
        """The physical qubits with a term whose usual range is wider than epsilon."""
        return sorted({q for each in self._reading.ranges if each.restless for q in each.qubits})

    @property
    def ranges(self) -> list[UsualRange]:
        """With ``tolerance="learned"``, each term's usual range after the latest block."""
        return list(self._reading.ranges)

    @property
    def estimate(self) -> HamiltonianEstimate | None:
        """During an alarm of ``probe="rotation"``, the estimate since the changepoint."""
        fit, measured = self._reading.fit, self._reading.measured
        return None if fit is None else HamiltonianEstimate(fit, *measured)

    def __eq__(self, other: object) -> bool:
        # As for an estimate, it does not matter when and where the same counts were taken.
        return isinstance(other, MonitorState) and self._undated() == other._undated()

    def _undated(self) -> dict[str, Any]:
        return {**self._body(), "reading": replace(self._reading, measured=Measured()).to_dict()}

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
            "reading": self._reading.to_dict(),
            "restarts": list(self._restarts),
            "memory": self._memory,
            "trace": self.trace,
        }

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> MonitorState:
        subject = Subject.from_dict(body)
        qubits = subject.conditions.physical_qubits
        body = upgraded(body, len(qubits))
        series = scorer_type(subject.probe).series_qubits(len(qubits), body["memory"])
        charts = read_charts(body, len(series))
        reading = read_reading(body["reading"], charts, qubits)
        trace = read_trace(body["trace"], min(charts.blocks, TRACE_LENGTH))
        restarts = read_restarts(body["restarts"], charts.blocks, len(qubits))
        return cls(subject, charts, reading, trace, body["memory"], restarts)


def state_after(record: Record, time: datetime | None = None) -> MonitorState:
    """Count a record's block, unless it is incomplete."""
    design = record.design
    if design.options["state"] is None:
        zero = ChartReading(0.0, float(alarm_thresholds(record).min()))
        charts = Charts.zero(record.assessment.evidence.series)
        before = MonitorState(Subject.of(design), charts, zero, [])
    else:
        before = MonitorState.__json_decode__(design.options["state"])
    state = before if record.shortfall else before.counted(record, time)
    if caveat := record.caveat(has_changed=state.alarm):
        warnings.warn(caveat.message, stacklevel=2)
    return state
