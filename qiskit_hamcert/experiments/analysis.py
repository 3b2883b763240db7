"""The analyses: from counts and metadata to results, artifacts and a plot."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure
from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
)
from uncertainties import UFloat, ufloat

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.record import (
    CERTIFICATION,
    DESIGN_KEY,
    MONITOR,
    RECORD_ARTIFACT,
    Design,
    Record,
    saved_records,
)
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.protocol.settings import EVOLUTION
from qiskit_hamcert.protocol.visibility import MAX_ANGLE
from qiskit_hamcert.statistics.budgets import certification_detector, monitor_detector
from qiskit_hamcert.statistics.detector import Detector
from qiskit_hamcert.statistics.tally import REFERENCE_CELL
from qiskit_hamcert.statistics.verdict import Verdict, decide
from qiskit_hamcert.storage import reading, stamped
from qiskit_hamcert.visualization.results import (
    QubitRates,
    certification_figure,
    monitor_figure,
)

STATE_ARTIFACT = "monitor_state"

_EXPLANATIONS = {
    None: "No drift of size {epsilon:.3g} to {largest:.3g} is present{where}.",
    "evolution_changed": "The evolution differs from the Hamiltonian.",
    "spam_changed": "Preparation or readout has changed since the baseline.",
    "too_few_shots": "There is too little evidence either way. Use more shots or settings.",
    "unresolved": "No drift was found, but the baseline is too uncertain to rule one out.",
    "no_baseline": (
        "The backend is noisy, and without a baseline its rejections say nothing about the "
        "Hamiltonian. If the device is known to be good, Baseline.from_data makes one of this run."
    ),
    "incomplete_data": "Counts are missing.",
}

_Output = tuple[list[AnalysisResultData | ArtifactData], list[Figure]]


def check_delta(delta: Any) -> float:
    """Return a valid error probability."""
    return _checks.between("delta", delta, 0, 0.5)


def check_interval(interval: Any) -> float:
    """Return a valid mean number of blocks between false alarms."""
    return _checks.above("false_alarm_interval", interval, 1)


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
            time = design.signal.angle / design.epsilon
            epsilon = _checks.between("epsilon", self.options.epsilon, 0, MAX_ANGLE / time)
            if not design.signal.pooled and design.floor is None and epsilon < design.epsilon:
                raise ValueError(
                    f"epsilon must be at least the experiment's, {design.epsilon:g}, because that "
                    f"set the width of the windows; got {epsilon:g}. Run the experiment again."
                )
            signal = design.signal.at(time * epsilon)
            design = dataclasses.replace(design, epsilon=epsilon, signal=signal)
        return design

    def _analyse(self, record: Record, plot: bool) -> _Output:
        design, delta = record.design, record.design.options["delta"]
        detector = certification_detector(design.signal, design.floor, delta)
        verdict = decide(detector, record.tally, delta)
        needs_baseline = design.forecast is not None
        if record.shortfall or needs_baseline:
            reason = "incomplete_data" if record.shortfall else "no_baseline"
            verdict = Verdict("inconclusive", reason, math.nan, math.nan, verdict.threshold)
        quality = {"accept": "good", "reject": "bad"}.get(verdict.value, "unknown")
        message = _EXPLANATIONS[verdict.reason].format(
            epsilon=design.epsilon,
            largest=design.epsilon * (math.pi / design.signal.angle - 1),
            where="" if design.signal.pooled else " on any one qubit or pair",
        )
        if record.shortfall:
            message = f"{message[:-1]}: {record.shortfall}."
        qubits = design.conditions.physical_qubits
        drifted = sorted(qubits[index] for index in verdict.diagnosis.qubits)
        rates = _qubit_rates(record, None if needs_baseline else detector, drifted)
        results = [
            AnalysisResultData(
                "verdict",
                verdict.value,
                quality=quality,
                extra={"reason": verdict.reason, "message": message},
            ),
            AnalysisResultData(
                "log_likelihood_ratio",
                verdict.for_drift,
                quality=quality,
                extra={"threshold": verdict.threshold, "acceptance": verdict.against_drift},
            ),
            *_shared_results(record, detector, rates, verdict.diagnosis.cause, quality),
        ]
        return results, [certification_figure(verdict, message, rates)] if plot else []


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
        design = record.design
        detector = monitor_detector(design.signal, design.floor)
        state = MonitorState._after(record, detector)
        quality, reason = ("bad", f"{state.cause}_changed") if state.alarm else ("good", None)
        message = _EXPLANATIONS[reason] if state.alarm else "No change has been found."
        if record.shortfall:
            quality, reason = "unknown", "incomplete_data"
            message = f"This block is not counted: {record.shortfall}."
        rates = _qubit_rates(record, detector, state.drifted_qubits)
        results = [
            AnalysisResultData(
                "alarm", state.alarm, quality=quality, extra={"reason": reason, "message": message}
            ),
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
            *_shared_results(record, detector, rates, state.cause, quality),
            ArtifactData(STATE_ARTIFACT, state),
        ]
        if not plot:
            return results, []
        thresholds = detector.alarm_thresholds(design.options["false_alarm_interval"])[[0, 1, -1]]
        changepoint = state.changepoint
        return results, [
            monitor_figure(state._trace, state.blocks, thresholds, changepoint, message, rates)
        ]


def _shared_results(
    record: Record, detector: Detector, rates: QubitRates, cause: str | None, quality: str
) -> list[AnalysisResultData]:
    evolved = [each for each in record.outcomes if each.setting.kind == EVOLUTION]
    fractions = np.array([(np.mean(o.mismatches) + o.forbidden) / o.shots for o in evolved])
    weights = np.array([o.shots * len(o.mismatches) for o in evolved])
    tested = detector.certifying[0]
    extra = {}
    if detector.signal.pooled and rates.null is not None:
        extra = {
            "null_rate": float(detector.null_rates[tested]),
            "alternative_rate": float(detector.drift_rates[tested]),
        }
    pooled = _mean_rate(fractions, weights, fresh=_is_fresh(record))
    innocent = "good" if quality == "bad" else quality
    return [
        AnalysisResultData("rejection_rate", pooled, quality=quality, extra=extra),
        *(
            AnalysisResultData(
                "qubit_rejection_rate",
                rate,
                quality="bad" if qubit in rates.drifted else innocent,
                device_components=[Qubit(qubit)],
            )
            for qubit, rate in zip(rates.qubits, rates.rates, strict=True)
        ),
        AnalysisResultData("drifted_qubits", list(rates.drifted), quality=quality),
        AnalysisResultData("cause", cause, quality=quality),
    ]


def _qubit_rates(record: Record, detector: Detector | None, drifted: list[int]) -> QubitRates:
    tally, qubits = record.tally, record.design.conditions.physical_qubits
    rows = np.flatnonzero(tally.cell != REFERENCE_CELL)
    rows = rows[np.argsort(tally.qubit[rows], kind="stable")]
    rates = [
        _mean_rate(
            tally.rejections[own] / tally.shots[own], tally.shots[own], fresh=_is_fresh(record)
        )
        for own in np.split(rows, np.searchsorted(tally.qubit[rows], range(1, len(qubits))))
    ]
    if detector is None:
        return QubitRates(qubits, rates, drifted, None, None)
    return QubitRates(qubits, rates, drifted, *detector.target_levels())


def _is_fresh(record: Record) -> bool:
    return record.design.floor is None and record.design.forecast is None


def _mean_rate(fractions: np.ndarray, shots: np.ndarray, *, fresh: bool) -> UFloat:
    """Return a mean with its standard error, which for fresh settings includes their spread."""
    if not len(fractions):
        return ufloat(math.nan, math.nan)
    total = shots.sum()
    mean = float(fractions @ shots / total)
    variance = (mean * (1 - mean) + 1 / total) / total
    if fresh and len(fractions) > 1:
        variance = max(variance, fractions.var(ddof=1) / len(fractions))
    return ufloat(mean, math.sqrt(variance))
