"""A certification's result, as one value that reads."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from qiskit.exceptions import QiskitError
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import RuntimeJobV2

from qiskit_hamcert.execution.cost import SECONDS_PER_JOB
from qiskit_hamcert.experiments.analysis import conclusion
from qiskit_hamcert.experiments.design import CERTIFICATION, COST_KEY, DESIGN_KEY, runs_in
from qiskit_hamcert.experiments.record import Record, one_record
from qiskit_hamcert.measured.units import READABLE, display, in_words
from qiskit_hamcert.statistics.fit import DETUNING
from qiskit_hamcert.statistics.verdict import ACCEPT, REJECT
from qiskit_hamcert.wording import counted, named_qubits, show_qpu

# How long to try for a bill, in seconds, before the forecast stands in for it.
_PATIENCE = 10.0


@dataclass(frozen=True, repr=False)
class Certificate:
    """What a :class:`HamiltonianCertification` has shown. Make one with :meth:`from_data`.

    It prints as a few sentences. In an ``if`` it is true only for ``"accept"``.

    Attributes:
        verdict: ``"accept"``, ``"reject"`` or ``"inconclusive"``.
        reason: A word for why it is not accepted, such as ``"too_few_shots"``, or ``None``.
        message: What was ruled out or found, or what to do.
        delta: The largest probability of a wrong verdict.
        physical_qubits: The qubits that were tested.
        drifted_qubits: After a rejection, those that changed, if any stands out.
        blind_qubits: Those on which a drift of epsilon could not have been seen.
        shots: The shots of all circuits together.
        qpu_seconds: What IBM billed for the run. Without a bill of its own, as on a simulator or in
            a composite, it is what IBM's formula gives. Data of an earlier release may not say.
        backend_name: Where it ran.
    """

    verdict: str
    reason: str | None
    message: str
    delta: float
    physical_qubits: list[int]
    drifted_qubits: list[int]
    blind_qubits: list[int]
    shots: int
    qpu_seconds: float | None
    backend_name: str | None

    @classmethod
    def from_data(
        cls,
        data: ExperimentData,
        *,
        physical_qubits: Sequence[int] | None = None,
        index: int | None = None,
    ) -> Certificate:
        """Read a certification.

        Args:
            data: What its ``run`` or ``run_until_decided`` returned, or a composite's data that
                holds one. This waits for it.
            physical_qubits: Which run to take, if the composite has several.
            index: The same by its place among them, for runs on the same qubits.

        Raises:
            qiskit.providers.JobError: If a job failed or was cancelled, or counts are missing.
        """
        record = one_record(data, CERTIFICATION, physical_qubits, index)
        found, design = conclusion(record), record.design
        shots = sum(outcome.shots for outcome in record.outcomes)
        is_accepted = found.verdict.value == ACCEPT
        return cls(
            verdict=found.verdict.value,
            reason=found.reason.code,
            message=found.reason.message + (_epsilon_in_words(record) if is_accepted else ""),
            delta=design.options["delta"],
            physical_qubits=list(design.scorer.qubits),
            drifted_qubits=list(found.finding.qubits),
            blind_qubits=found.blind,
            shots=shots,
            qpu_seconds=_qpu_seconds(record, data, shots),
            backend_name=design.backend,
        )

    def __bool__(self) -> bool:
        return self.verdict == ACCEPT

    def __repr__(self) -> str:
        subject = named_qubits(self.physical_qubits)
        subject += f" of {self.backend_name}" if self.backend_name else ""
        rate = f"in at most {100 * self.delta:.3g}% of runs"
        if self.verdict == ACCEPT:
            lines = [f"Accepted: {subject}.", self.message]
            lines.append(f"A device with such a drift is accepted {rate}.")
        elif self.verdict == REJECT:
            lines = [f"Rejected: {subject}.", self.message]
            lines += [f"Changed: {named_qubits(self.drifted_qubits)}."] * bool(self.drifted_qubits)
            lines.append(f"A healthy device is rejected {rate}.")
        else:
            lines = [f"Inconclusive: {subject}. This is no all-clear.", self.message]
        cost = "" if self.qpu_seconds is None else f", and {show_qpu(self.qpu_seconds)}"
        return "\n".join([*lines, f"It took {counted(self.shots, 'shot')}{cost}."])


def _epsilon_in_words(record: Record) -> str:
    """Give epsilon in the unit in which the run's own terms are shown, if they have one."""
    fit = record.assessment.fit()
    if fit is None or fit.quantities[0].kind != DETUNING:
        return ""
    name, scale, unit = display(DETUNING, fit.step)
    multiple, unit = READABLE[unit]
    size = record.design.scorer.epsilon / math.pi * scale / multiple
    return f" The first size is that of a {in_words(name)} of {size:.3g} {unit}."


def _qpu_seconds(record: Record, data: ExperimentData, shots: int) -> float | None:
    if record.design.rounds is not None:
        return record.design.rounds.qpu_seconds
    forecast = None
    for metadata in runs_in(data.metadata):
        if metadata[DESIGN_KEY]["token"] == record.design.token and COST_KEY in metadata:
            cost = metadata[COST_KEY]
            forecast = cost["jobs"] * SECONDS_PER_JOB + shots * cost["shot_seconds"]
    # A composite's jobs are not this run's alone.
    jobs = data.jobs() if DESIGN_KEY in data.metadata else []
    is_billed = jobs and all(isinstance(getattr(job, "job", None), RuntimeJobV2) for job in jobs)
    if forecast and is_billed:
        # A service that cannot be reached must not keep the verdict from the user.
        with contextlib.suppress(QiskitError, OSError):
            return math.fsum(job.usage(forecast / len(jobs), _PATIENCE)[0] for job in jobs)
    return forecast
