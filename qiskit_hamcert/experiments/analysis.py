"""The analyses: from counts and metadata to results, artifacts and a plot."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from matplotlib.figure import Figure
from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
)

from qiskit_hamcert.experiments.record import (
    CERTIFICATION,
    DESIGN_KEY,
    MONITOR,
    RECORD_ARTIFACT,
    Design,
    Record,
    saved_records,
)
from qiskit_hamcert.experiments.state import alarm_thresholds, state_after
from qiskit_hamcert.probes.question import check_delta, check_interval
from qiskit_hamcert.probes.scorer import Finding, Reason
from qiskit_hamcert.statistics.verdict import ACCEPT, INCONCLUSIVE, REJECT, Verdict, decide
from qiskit_hamcert.storage import reading, stamped
from qiskit_hamcert.visualization.results import Panel, certification_figure, monitor_figure

STATE_ARTIFACT = "monitor_state"

_CHANGES: dict[str | None, Reason] = {
    "evolution": Reason("evolution_changed", "The evolution differs from the Hamiltonian."),
    "spam": Reason("spam_changed", "Preparation or readout has changed since the baseline."),
}
_INCOMPLETE = "incomplete_data"

_Output = tuple[list[AnalysisResultData | ArtifactData], list[Figure]]


class _RecordAnalysis(BaseAnalysis):
    """Finds the record in an ``ExperimentData``, and reports what both analyses share."""

    _experiment: ClassVar[str]
    _saved: Record | None = None

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.plot = True
        return options

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the counts, or the artifact of an earlier analysis if they are gone.

        The arguments are those of ``BaseAnalysis.run``.
        """
        # An error in the analysis thread would reach the user as "result not found", so whatever
        # can be checked is checked here.
        analysis = self.copy()
        unknown = set(options) - set(self.options)
        if unknown:
            raise ValueError(f"The options are {sorted(self.options)}, got {sorted(unknown)}.")
        analysis.set_options(**options)
        document = experiment_data.metadata.get(DESIGN_KEY)
        saved = saved_records(experiment_data)
        saved = [each for each in saved if each.design.experiment == self._experiment]
        if len(saved) == 1 and (document is None or not experiment_data.data()):
            analysis._saved, design = saved[0], saved[0].design
        else:
            design = document and Design.__json_decode__(document)
        if design is None or design.experiment != self._experiment:
            raise ValueError(
                f"experiment_data must come from one {self._experiment}, got a "
                f"{experiment_data.experiment_type!r}. For a composite, run its own analysis."
            )
        analysis._with_options(design)
        return BaseAnalysis.run(analysis, experiment_data, replace_results)

    def _run_analysis(self, experiment_data: ExperimentData) -> _Output:
        record = self._saved or Record.from_counts(
            Design.__json_decode__(experiment_data.metadata[DESIGN_KEY]), experiment_data.data()
        )
        record = Record(self._with_options(record.design), record.outcomes)
        plot = self.options.plot and getattr(self, "_generate_figures", "always") != "never"
        results, figures = self._analyse(record, plot)
        results.append(ArtifactData(RECORD_ARTIFACT, record.__json_encode__()))
        for result in results:
            qubits = record.design.conditions.physical_qubits
            result.device_components = result.device_components or list(map(Qubit, qubits))
        return results, figures

    @abstractmethod
    def _with_options(self, design: Design) -> Design:
        """Return the design with this analysis's options in place of the experiment's."""

    @abstractmethod
    def _analyse(self, record: Record, plot: bool) -> _Output:
        """Return the results and the figures."""

    def __json_encode__(self) -> dict[str, Any]:
        return stamped("analysis", {"config": self.config()})

    @classmethod
    def __json_decode__(cls, value: Any) -> BaseAnalysis:
        with reading("analysis", value) as body:
            return cls.from_config(body["config"])


class CertificationAnalysis(_RecordAnalysis):
    """The likelihood-ratio test of a :class:`HamiltonianCertification`.

    Its results are ``verdict``, ``log_likelihood_ratio``, ``rejection_rate``,
    ``qubit_rejection_rate``, ``drifted_qubits`` and ``cause``. Its options are ``plot``, and
    ``delta`` and ``epsilon``, which replace the experiment's unless they are ``None``.
    """

    _experiment = CERTIFICATION

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(delta=None, epsilon=None)
        return options

    def _with_options(self, design: Design) -> Design:
        if self.options.delta is not None:
            design = dataclasses.replace(design, options={"delta": check_delta(self.options.delta)})
        if self.options.epsilon is not None:
            scorer = design.scorer.with_epsilon(self.options.epsilon)
            design = dataclasses.replace(design, scorer=scorer)
        return design

    def _analyse(self, record: Record, plot: bool) -> _Output:
        verdict, reason, finding = _judged(record)
        quality = {ACCEPT: "good", REJECT: "bad"}.get(verdict.value, "unknown")
        results = [
            AnalysisResultData("verdict", verdict.value, quality=quality, extra=_extra(reason)),
            AnalysisResultData(
                "log_likelihood_ratio",
                verdict.for_drift,
                quality=quality,
                extra={"threshold": verdict.threshold, "acceptance": verdict.against_drift},
            ),
            *_shared_results(record, finding.qubits, finding.cause, quality),
        ]
        panel = Panel(finding.qubits, record.assessment.draw)
        return results, [certification_figure(verdict, reason.message, panel)] if plot else []


class ChangePointAnalysis(_RecordAnalysis):
    """One CUSUM step of a :class:`ChangePointMonitor`.

    Its results are ``alarm``, ``cusum``, ``changepoint``, ``rejection_rate``,
    ``qubit_rejection_rate``, ``drifted_qubits`` and ``cause``. Its options are ``plot``, and
    ``false_alarm_interval``, which replaces the experiment's unless it is ``None``.
    """

    _experiment = MONITOR

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.false_alarm_interval = None
        return options

    def _with_options(self, design: Design) -> Design:
        if self.options.false_alarm_interval is None:
            return design
        interval = check_interval(self.options.false_alarm_interval)
        return dataclasses.replace(
            design, options={**design.options, "false_alarm_interval": interval}
        )

    def _analyse(self, record: Record, plot: bool) -> _Output:
        state = state_after(record)
        quality, reason = "good", Reason(None, "No change has been found.")
        if state.alarm:
            quality, reason = "bad", _CHANGES[state.cause]
        if record.shortfall:
            quality = "unknown"
            reason = Reason(_INCOMPLETE, f"This block is not counted: {record.shortfall}.")
        results = [
            AnalysisResultData("alarm", state.alarm, quality=quality, extra=_extra(reason)),
            AnalysisResultData(
                "cusum",
                state.cusum,
                quality=quality,
                extra={"threshold": state.threshold, "blocks": state.blocks},
            ),
            AnalysisResultData(
                "changepoint",
                state.changepoint,
                quality=quality,
                extra={"earliest": state.earliest_changepoint},
            ),
            *_shared_results(record, state.drifted_qubits, state.cause, quality),
            ArtifactData(STATE_ARTIFACT, state),
        ]
        if not plot:
            return results, []
        series = record.assessment.evidence.series
        thresholds = dict(
            zip(series.families, series.highest(alarm_thresholds(record)), strict=True)
        )
        panel = Panel(state.drifted_qubits, record.assessment.draw)
        figure = monitor_figure(
            state.trace, state.blocks, thresholds, state.changepoint, reason.message, panel
        )
        return results, [figure]


def _judged(record: Record) -> tuple[Verdict, Reason, Finding]:
    assessment = record.assessment
    evidence, obstacle = assessment.evidence, assessment.obstacle
    verdict = decide(evidence, record.design.options["delta"])
    if record.shortfall:
        obstacle = Reason(_INCOMPLETE, f"Counts are missing: {record.shortfall}.")
    if obstacle is not None:
        return Verdict(INCONCLUSIVE, math.nan, math.nan, verdict.threshold), obstacle, Finding()
    if verdict.value == REJECT:
        finding = assessment.explain(evidence.series.mix(evidence.scores))
        return verdict, _CHANGES[finding.cause], finding
    if verdict.value == ACCEPT:
        return verdict, Reason(None, assessment.claim()), Finding()
    return verdict, assessment.doubt(), Finding()


def _extra(reason: Reason) -> dict[str, Any]:
    return {"reason": reason.code, "message": reason.message}


def _shared_results(
    record: Record, drifted: Sequence[int], cause: str | None, quality: str
) -> list[AnalysisResultData]:
    return [
        *record.assessment.results(drifted, quality),
        AnalysisResultData("drifted_qubits", list(drifted), quality=quality),
        AnalysisResultData("cause", cause, quality=quality),
    ]
