"""All that an analysis needs: an experiment's design, and the outcomes that it gave."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit.providers import JobError, JobStatus
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.conditions import Conditions
from qiskit_hamcert.probes.question import Goal
from qiskit_hamcert.probes.scorer import Assessment, Scorer
from qiskit_hamcert.probes.table import DEFAULT_PROBE, scorer_type
from qiskit_hamcert.storage import Stored

#: The key of the design in an experiment's metadata.
DESIGN_KEY = "hamcert"
RECORD_ARTIFACT = "hamcert_record"
CERTIFICATION, MONITOR = "HamiltonianCertification", "ChangePointMonitor"
LEARNING = "HamiltonianLearning"


@dataclass(frozen=True, eq=False)
class Design(Stored):
    """What an experiment tells its analysis, through the metadata.

    Attributes:
        experiment: ``CERTIFICATION``, ``MONITOR`` or ``LEARNING``.
        conditions: What must match between runs.
        scorer: The probe's part.
        backend: The backend's name.
        token: The mark on this run's circuits.
        num_circuits: How many there are.
        options: ``delta``, or ``false_alarm_interval`` and the ``state`` before this block.
    """

    _format = "design"

    experiment: str
    conditions: Conditions
    scorer: Scorer
    backend: str | None
    token: str
    num_circuits: int
    options: dict[str, Any]

    def _body(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
            "conditions": self.conditions.to_saved(),
            "probe": self.scorer.key,
            "epsilon": self.scorer.epsilon,
            **self.scorer.to_dict(),
        }

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> Design:
        conditions = Conditions.from_dict(body["conditions"])
        kind = scorer_type(body["probe"] if body["version"] > 1 else DEFAULT_PROBE)
        scorer = kind.from_dict(body, conditions.physical_qubits, body["epsilon"])
        plain = {name: body[name] for name in _PLAIN_FIELDS}
        return cls(conditions=conditions, scorer=scorer, **plain)


_PLAIN_FIELDS = ("experiment", "backend", "token", "num_circuits", "options")


@dataclass(frozen=True, eq=False)
class Record(Stored):
    """A design with its outcomes, in the order of its circuits."""

    _format = "record"

    design: Design
    outcomes: Sequence[Any]

    @classmethod
    def from_counts(cls, design: Design, data: Sequence[Mapping[str, Any]]) -> Record:
        """Decode the entries of ``ExperimentData.data()`` that belong to a design."""
        rules, seen = {}, set()
        counts: dict[int, Counter[str]] = defaultdict(Counter)
        for datum in data:
            rule, own = datum.get("metadata") or {}, datum.get("counts") or {}
            shots = sum(own.values())
            if rule.get("token") != design.token or not shots or datum.get("shots", shots) != shots:
                continue
            # Further jobs add shots to a circuit. The same job added twice does not.
            if (rule["index"], datum.get("job_id")) not in seen:
                seen.add((rule["index"], datum.get("job_id")))
                rules[rule["index"]] = rule
                counts[rule["index"]].update(own)
        decode = design.scorer.decode
        return cls(design, [decode(rules[index], counts[index]) for index in sorted(rules)])

    @cached_property
    def assessment(self) -> Assessment:
        """The outcomes, scored."""
        return self.design.scorer.assess(self.outcomes, Goal.of(self.design.options))

    @property
    def shortfall(self) -> str | None:
        """What is missing from the data, if anything."""
        if len(self.outcomes) != self.design.num_circuits:
            return f"only {len(self.outcomes)} of {self.design.num_circuits} circuits have counts"
        if len({outcome.shots for outcome in self.outcomes}) > 1:
            return "some circuits have fewer shots than others"
        return None

    def _body(self) -> dict[str, Any]:
        outcomes = [outcome.to_dict() for outcome in self.outcomes]
        return {"design": self.design.__json_encode__(), "outcomes": outcomes}

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> Record:
        design = Design.__json_decode__(body["design"])
        return cls(design, list(map(design.scorer.read_outcome, body["outcomes"])))


def check_data(data: Any) -> None:
    """Refuse anything but a run's data."""
    if not isinstance(data, ExperimentData):
        raise TypeError(f"data must be the ExperimentData that run() returned, got {data!r}.")


def complete_records(data: ExperimentData, experiment: str | None) -> list[Record]:
    """Wait for a run, plain or composite, and return its records of one kind of experiment.

    Raises:
        JobError: If a job failed or was cancelled, or counts are missing.
    """
    check_data(data)
    data.block_for_results()
    raise_job_error(data)
    records = [each for each in _records(data) if experiment in (None, each.design.experiment)]
    if not records:
        raise ValueError(
            f"data must come from a {experiment or 'qiskit-hamcert experiment'}, or from an "
            f"analysed composite that holds one; got a {data.experiment_type!r}. {data.errors()}"
        )
    return records


def one_record(
    data: ExperimentData, experiment: str | None, physical_qubits: Sequence[int] | None
) -> Record:
    """Return the one whole record in a run, or the one on ``physical_qubits``."""
    records = complete_records(data, experiment)
    groups = [list(record.design.conditions.physical_qubits) for record in records]
    if physical_qubits is not None:
        wanted = list(_checks.qubit_indices("physical_qubits", physical_qubits))
        records = [each for each, group in zip(records, groups, strict=True) if group == wanted]
    if len(records) != 1:
        raise ValueError(
            f"physical_qubits must pick one of the runs in data, which are on {groups}; got "
            f"{physical_qubits}. For runs on the same qubits, pass one of data.child_data()."
        )
    return whole(records[0])


def whole(record: Record) -> Record:
    """Refuse a record with missing counts."""
    if record.shortfall:
        raise JobError(f"The data is incomplete, and is not counted: {record.shortfall}.")
    return record


def raise_job_error(data: ExperimentData) -> None:
    """Raise the real cause of a failed or cancelled job, which ExperimentData only logs."""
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


def _records(data: ExperimentData) -> Iterator[Record]:
    saved = saved_records(data)
    yield from saved
    if not saved and DESIGN_KEY in data.metadata:
        yield Record.from_counts(Design.__json_decode__(data.metadata[DESIGN_KEY]), data.data())
    for child in data.child_data():
        yield from _records(child)
