"""All that an analysis needs: an experiment's design, and the outcomes that it gave."""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qiskit.providers import JobError, JobStatus
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert import _checks
from qiskit_hamcert.execution.jobs import RetryingJob
from qiskit_hamcert.experiments import entries
from qiskit_hamcert.experiments.design import CERTIFICATION, DESIGN_KEY, DESIGNS_KEY, Design
from qiskit_hamcert.probes.scorer import (
    Assessment,
    Finding,
    Reason,
    ThresholdCrossing,
)
from qiskit_hamcert.statistics.evidence import leaders
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.statistics.verdict import REJECT, Verdict, decide
from qiskit_hamcert.storage import Stored

RECORD_ARTIFACT = "hamcert_record"
#: The key of a circuit's round in its metadata, if it ran in one.
ROUND_KEY = "round"


@dataclass(frozen=True, eq=False)
class Record(Stored):
    """A design with its outcomes, in the order of its circuits."""

    _format, _is_sealed = "record", True

    design: Design
    outcomes: Sequence[Any]
    #: Why entries of the data were left out. It is not saved.
    refused: str | None = None
    #: For a run in rounds, the outcomes as they stood after each round but the last.
    earlier: Sequence[Sequence[Any]] = ()

    @classmethod
    def from_counts(cls, design: Design, data: Sequence[Mapping[str, Any]]) -> Record:
        """Decode the entries of ``ExperimentData.data()`` that belong to a design."""
        count = len(design.rounds.looks) if design.rounds else 1
        earlier = [
            cls.pooled(design, [datum for datum in data if _round_of(datum) <= number]).outcomes
            for number in range(count - 1)
        ]
        return replace(cls.pooled(design, data), earlier=earlier)

    @classmethod
    def pooled(cls, design: Design, data: Sequence[Mapping[str, Any]]) -> Record:
        """Decode them as :meth:`from_counts` does, but without the earlier rounds' own outcomes."""
        rules, size = {}, len(design.conditions.physical_qubits)
        counts: dict[int, Counter[str]] = defaultdict(Counter)
        faults: Counter[str] = Counter()
        for entry in entries.distinct(data):
            if fault := entries.fault(entry, design.token, design.num_circuits, size):
                faults[fault] += 1
                continue
            rule = entry["metadata"]
            rules[rule["index"]] = rule
            counts[rule["index"]].update(entry["counts"])
        decode = design.scorer.decode
        refused = "; ".join(f"{count} {fault}" for fault, count in faults.items()) or None
        if refused and len(rules) == design.num_circuits:
            warnings.warn(f"Some entries of the data are left out: {refused}.", stacklevel=2)
        return cls(design, [decode(rules[i], counts[i]) for i in sorted(rules)], refused)

    @cached_property
    def assessment(self) -> Assessment:
        """The outcomes, scored."""
        design = self.design
        return design.scorer.assess(self.outcomes, design.error_budget, design.past)

    @cached_property
    def verdict(self) -> Verdict:
        """What a certification's evidence says, before any caveat."""
        return decide(self.assessment.evidence, self.design.error_budget.rate)

    def verdicts_by_shots(self) -> dict[int, Verdict]:
        """Return what the evidence said after each round, by the shots until then."""
        rounds = self.design.rounds
        if rounds is None or self.shortfall:
            return {}
        records = [
            Record(self.design.after(rounds._replace(looks=rounds.looks[:count])), outcomes)
            for count, outcomes in enumerate(self.earlier, 1)
        ]
        pairs = zip(rounds.looks, [*records, self], strict=True)
        return {look.total: record.verdict for look, record in pairs}

    @cached_property
    def rejection(self) -> Finding | None:
        """What changed, if this is a certification whose evidence rejects."""
        if self.design.experiment != CERTIFICATION or self.verdict.value != REJECT:
            return None
        evidence = self.assessment.evidence
        levels = evidence.series.mix(evidence.scores)
        excess = levels - evidence.series.alarm_thresholds(math.exp(self.verdict.threshold))
        return self.assessment.explain(ThresholdCrossing(levels, leaders(excess)))

    def fit(self) -> Fit | None:
        """Return the run's estimate, if the probe gives one, with what a rejection names."""
        fit = self.assessment.fit()
        return self.rejection.fit if fit is not None and self.rejection else fit

    @property
    def shortfall(self) -> str | None:
        """What is missing from the data, if anything."""
        if len(self.outcomes) != self.design.num_circuits:
            found = f"only {len(self.outcomes)} of {self.design.num_circuits} circuits have counts"
            return f"{found} (entries left out: {self.refused})" if self.refused else found
        if len({outcome.shots for outcome in self.outcomes}) > 1:
            return "some circuits have fewer shots than others"
        if (rounds := self.design.rounds) and self.outcomes[0].shots != rounds.looks[-1].shots:
            had, asked = self.outcomes[0].shots, rounds.looks[-1].shots
            found = f"each circuit has {had} shots, where its rounds had {asked}"
            return found + " (a run in rounds takes no further counts)" * (had > asked)
        return None

    def caveat(self, *, has_changed: bool) -> Reason | None:
        """Say why the data cannot be taken at its word, if it cannot."""
        if self.shortfall:
            message = f"Counts are missing, so this run is not counted: {self.shortfall}."
            return Reason("incomplete_data", message)
        return self.assessment.caveat(has_changed=has_changed) or self.shortage

    @property
    def shortage(self) -> Reason | None:
        """Says so if every circuit came back with fewer shots than were asked for."""
        asked, had = self.design.shots or 0, max((each.shots for each in self.outcomes), default=0)
        if had >= asked:
            return None
        return Reason(
            "too_few_shots",
            f"Each circuit came back with {had} of the {asked} shots that were asked for, so this "
            "run sees less than it was sized to. Check what limits the backend's shots.",
        )

    def _body(self) -> dict[str, Any]:
        outcomes = [outcome.to_dict() for outcome in self.outcomes]
        earlier = [[outcome.to_dict() for outcome in each] for each in self.earlier]
        return {"design": self.design.__json_encode__(), "outcomes": outcomes, "earlier": earlier}

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> Record:
        design = Design.__json_decode__(body["design"])
        outcomes = body["outcomes"]
        if not isinstance(outcomes, list) or len(outcomes) > design.num_circuits:
            raise ValueError(f"its outcomes are not those of {design.num_circuits} circuits")
        earlier = body["earlier"] if design.rounds else []
        if design.rounds and len(earlier) != len(design.rounds.looks) - 1:
            raise ValueError("it does not have the outcomes of each round")
        last, *others = (
            list(map(design.scorer.read_outcome, each)) for each in (outcomes, *earlier)
        )
        return cls(design, last, earlier=others)


def _round_of(datum: Mapping[str, Any]) -> int:
    return int((datum.get("metadata") or {}).get(ROUND_KEY, 0))


def check_data(data: Any) -> None:
    """Refuse anything but a run's data."""
    if not isinstance(data, ExperimentData):
        raise TypeError(f"data must be the ExperimentData that run() returned, got {data!r}.")


def complete_records(data: ExperimentData, experiment: str | None) -> list[Record]:
    """Wait for a run, plain or composite, and return its records of one kind of experiment.

    Raises:
        JobError: If a job failed or was cancelled, or counts are missing.
    """
    return _of_kind(_all_records(data), experiment, data)


def _of_kind(found: list[Record], experiment: str | None, data: ExperimentData) -> list[Record]:
    records = [each for each in found if experiment in (None, each.design.experiment)]
    if not records:
        raise ValueError(
            f"data must come from a {experiment or 'qiskit-hamcert experiment'}, or from an "
            f"analysed composite that holds one; got a {data.experiment_type!r}. {data.errors()}"
        )
    return records


def one_record(
    data: ExperimentData,
    experiment: str | None,
    physical_qubits: Sequence[int] | None,
    index: int | None = None,
    serves: Callable[[Record], Any] | None = None,
) -> Record:
    """Return the one whole record in a run that a reader asks for.

    Args:
        data: The run.
        experiment: The kind of experiment that the reader takes, if not any.
        physical_qubits: The user's choice by qubits.
        index: The user's choice by place among all of the run's records.
        serves: Tells which records the reader can use. If none can, the reader says why.
    """
    records = _all_records(data)
    own = _of_kind(records, experiment, data)
    chosen = {i: each for i, each in enumerate(records) if any(each is other for other in own)}
    if physical_qubits is not None:
        wanted = set(_checks.qubit_indices("physical_qubits", physical_qubits))
        chosen = {i: each for i, each in chosen.items() if {*each.design.scorer.qubits} == wanted}
    if index is not None:
        index = _checks.integer("index", index, minimum=0)
        chosen = {i: each for i, each in chosen.items() if i == index}
    if len(chosen) > 1 and serves is not None:
        chosen = {i: each for i, each in chosen.items() if serves(each)} or chosen
    if len(chosen) != 1:
        given = {"physical_qubits": physical_qubits, "index": index}
        got = ", ".join(f"{name}={value}" for name, value in given.items() if value is not None)
        raise ValueError(
            f"physical_qubits must pick one {experiment or 'run'} in data, or else index must; got "
            f"{got or 'neither'}. {choices(records)}"
        )
    return whole(*chosen.values())


def choices(records: Sequence[Record]) -> str:
    """List a composite's runs for a user who must choose one."""
    designs = enumerate(record.design for record in records)
    runs = (f"index={i} is a {d.experiment} on {list(d.scorer.qubits)}" for i, d in designs)
    return f"Of its runs, {'; '.join(runs)}."


def whole(record: Record) -> Record:
    """Refuse a record with missing counts."""
    if record.shortfall:
        raise JobError(f"The data is incomplete, and is not counted: {record.shortfall}.")
    return record


def raise_job_error(data: ExperimentData) -> None:
    """Raise the real cause of a failed or cancelled job, which ExperimentData only logs."""
    for job in data.jobs():
        if isinstance(job, RetryingJob) and job.loss:
            raise job.loss
    if data.job_status() not in (JobStatus.ERROR, JobStatus.CANCELLED):
        return
    for job in filter(None, data.jobs()):
        status = getattr(job.status(), "name", job.status())
        if status == "CANCELLED":
            raise JobError(f"Job {job.job_id()} was cancelled, so its data is not counted.")
        if status == "ERROR":
            failure = f"Job {job.job_id()} failed, so its data is not counted"
            try:
                job.result()
            except Exception as error:  # Each provider raises its own kind.
                raise JobError(f"{failure}: {error}") from error
            raise JobError(f"{failure}: {data.job_errors()}")


def saved_records(data: ExperimentData) -> list[Record]:
    """Return the records that an analysis left in the artifacts."""
    artifacts = [each for each in data.artifacts() if each.name == RECORD_ARTIFACT]
    return [Record.__json_decode__(artifact.data) for artifact in artifacts]


def _all_records(data: ExperimentData) -> list[Record]:
    check_data(data)
    data.block_for_results()
    raise_job_error(data)
    records = list(_records(data))
    if data.metadata.keys().isdisjoint({DESIGN_KEY, DESIGNS_KEY}) and _lack_counts(records, data):
        warnings.warn(
            "data has counts that came after its analysis, and they are left out. To count them, "
            "run the composite's analysis again: data = composite.analysis.run(data).",
            stacklevel=2,
        )
    return records


def own_records(data: ExperimentData) -> list[Record]:
    """Return a run's records as it stands, from its artifacts or else from its counts."""
    saved, metadata = saved_records(data), data.metadata
    if saved and not _lack_counts(saved, data):
        return saved
    if DESIGN_KEY in metadata:
        # A saved design has the options of the analysis.
        design = saved[0].design if saved else Design.__json_decode__(metadata[DESIGN_KEY])
        return [Record.from_counts(design, data.data())]
    by_token = defaultdict(list)
    for entry in data.data():
        by_token[(entry.get("metadata") or {}).get("token")].append(entry)
    designs = map(Design.__json_decode__, metadata.get(DESIGNS_KEY, ()))
    return [Record.from_counts(each, by_token[each.token]) for each in designs] or saved


def _records(data: ExperimentData) -> Iterator[Record]:
    yield from own_records(data)
    for child in data.child_data():
        yield from _records(child)


def _lack_counts(records: Sequence[Record], data: ExperimentData) -> bool:
    """Tell whether the data has more shots of some records' circuits than they hold."""
    left = entries.shots_by_token(data.data())
    for record in records:
        left[record.design.token] -= sum(outcome.shots for outcome in record.outcomes)
    return any(left[record.design.token] > 0 for record in records)
