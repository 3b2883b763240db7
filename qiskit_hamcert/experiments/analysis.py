"""The analyses: from counts and metadata to results, artifacts and a plot."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

from qiskit.providers import Options
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
)

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.alarms import alarm_thresholds, block_fit
from qiskit_hamcert.experiments.block_result import BlockResult
from qiskit_hamcert.experiments.design import CERTIFICATION, MONITOR, Design
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate, time_of
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.record_analysis import Output, RecordAnalysis
from qiskit_hamcert.experiments.rounds import Rounds
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.probes.fit_results import term_results
from qiskit_hamcert.probes.scorer import TOO_FEW_SHOTS, Finding, Reason
from qiskit_hamcert.probes.spec import check_delta, check_interval
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.statistics.verdict import ACCEPT, INCONCLUSIVE, REJECT, Verdict
from qiskit_hamcert.visualization.results import FigurePanel, certification_figure, monitor_figure

STATE_ARTIFACT = "monitor_state"

_CHANGES: dict[str | None, Reason] = {
    "evolution": Reason("evolution_changed", "The evolution differs from the Hamiltonian."),
    "spam": Reason("spam_changed", "Preparation or readout has changed."),
}
_STOPS = {
    "shot_budget": "The run stopped at its shot_budget.",
    "qpu_budget": "The run stopped at its qpu_budget.",
    "failure": "The run stopped at a round that did not finish.",
}


class Conclusion(NamedTuple):
    """A certification's last word, any caveat that went into it, and its blind qubits."""

    verdict: Verdict
    reason: Reason
    finding: Finding
    caveat: Reason | None
    blind: list[int]


class CertificationAnalysis(RecordAnalysis):
    """The likelihood-ratio test of a :class:`HamiltonianCertification`.

    Its results are ``verdict``, ``log_likelihood_ratio``, ``drifted_qubits``,
    ``blind_qubits`` and ``cause``. The default probe adds ``rejection_rate`` and
    ``qubit_rejection_rate``, and the rotation probe this run's ``estimate`` and a result for each
    term. A run in rounds adds its ``shots``. Its options are ``plot``, and ``delta`` and
    ``epsilon``, which replace the experiment's unless ``None``.
    """

    _experiment = CERTIFICATION
    _option_checks: ClassVar = {"delta": check_delta, "epsilon": partial(_checks.above, "epsilon")}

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

    def is_settled(self, record: Record) -> bool:
        """Tell whether a further round could add nothing to a run's answer."""
        verdict, reason, *_ = conclusion(self.with_options(record))
        # Terms that a repeated gate hides keep a run inconclusive, when all else is ruled out.
        return verdict.value != INCONCLUSIVE or reason.code == "hidden_terms"

    def _analyse(self, record: Record, plot: bool) -> Output:
        verdict, reason, finding, caveat, blind = conclusion(record)
        if caveat:
            warnings.warn(caveat.message, stacklevel=2)
        rounds, looks = record.design.rounds, record.verdicts_by_shots()
        quality = {ACCEPT: "good", REJECT: "bad"}.get(verdict.value, "unknown")
        results = [
            AnalysisResultData("verdict", verdict.value, quality=quality, extra=_extra(reason)),
            AnalysisResultData(
                "log_likelihood_ratio",
                verdict.for_drift,
                quality=quality,
                extra={"threshold": verdict.threshold, "acceptance": verdict.against_drift},
            ),
            *_shared_results(record, finding.qubits, blind, finding.cause, quality),
            *_term_results(record, finding.fit, blind),
        ]
        panel = FigurePanel(finding.qubits, record.assessment.draw)
        if rounds is not None:
            results.append(_shots_result(rounds, looks, quality))
        if not plot:
            return results, []
        return results, [certification_figure(verdict, reason.message, panel, looks)]


class ChangePointAnalysis(RecordAnalysis):
    """One CUSUM step of a :class:`ChangePointMonitor`.

    Its results are ``alarm``, ``cusum``, ``changepoint``, ``drifted_qubits``,
    ``blind_qubits`` and ``cause``. The default probe adds ``rejection_rate`` and
    ``qubit_rejection_rate``, the rotation probe this run's ``estimate`` and a result for each
    term, and learned ranges ``restless_qubits``. Its options are ``plot``; ``term_results``, which
    is false to save the time of those rows; and
    ``false_alarm_interval``, which replaces the experiment's unless ``None``.
    """

    _experiment = MONITOR
    _option_checks: ClassVar = {"false_alarm_interval": check_interval}
    _scored: BlockResult | None = None

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(false_alarm_interval=None, term_results=True)
        return options

    def report(self, data: ExperimentData, result: BlockResult) -> ExperimentData:
        """Give a run the results of a block that has been scored already, and wait for them."""
        analysis = self.copy()
        analysis._scored = result
        return BaseAnalysis.run(analysis, data).block_for_results()

    def _record_of(self, data: ExperimentData) -> Record:
        if self._scored is None:  # Each run has a copy of the analysis to itself.
            self._scored = BlockResult.of(
                self.with_options(super()._record_of(data)), time_of(data)
            )
        return self._scored.record

    def _with_options(self, design: Design) -> Design:
        if self.options.false_alarm_interval in (None, design.options["false_alarm_interval"]):
            return design
        interval = check_interval(self.options.false_alarm_interval)
        return dataclasses.replace(
            design, options={**design.options, "false_alarm_interval": interval}
        )

    def _analyse(self, record: Record, plot: bool) -> Output:
        assert self._scored is not None
        state = self._scored.state
        quality, reason = "good", Reason(None, "No change has been found.")
        if state.alarm:
            quality, reason = "bad", _change(state.cause, state.estimate)
            reason = Reason(reason.code, reason.message + _youth(state))
        elif state.blind_qubits:
            message = f"{reason.message} {_unseen(state.blind_qubits)}"
            quality, reason = "unknown", Reason("blind_qubits", message)
        caveat = record.caveat(has_changed=state.alarm)
        if caveat and state.alarm and not record.shortfall:
            reason = Reason(reason.code, f"{reason.message} {caveat.message}")
        elif caveat:
            quality, reason = "unknown", caveat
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
            *_shared_results(
                record, state.drifted_qubits, state.blind_qubits, state.cause, quality
            ),
            ArtifactData(STATE_ARTIFACT, state),
        ]
        if state.subject.learns_ranges:
            results.append(
                AnalysisResultData("restless_qubits", state.restless_qubits, quality=quality)
            )
        if self.options.term_results:
            found = None if state.estimate is None else state.estimate.fit
            results += _term_results(record, found, state.blind_qubits)
        if not plot:
            return results, []
        series = record.assessment.evidence.series
        thresholds = dict(
            zip(series.families, series.highest(alarm_thresholds(record)), strict=True)
        )
        panel = FigurePanel(state.drifted_qubits, record.assessment.draw)
        figure = monitor_figure(
            state.trace, state.blocks, thresholds, state.changepoint, reason.message, panel
        )
        return results, [figure]


def conclusion(record: Record) -> Conclusion:
    """Return a certification's verdict, once blind qubits and caveats have had their say."""
    verdict, reason, finding = _judged(record)
    if caveat := record.caveat(has_changed=verdict.value == REJECT):
        if verdict.value == REJECT or (record.assessment.obstacle and not record.shortfall):
            reason = Reason(reason.code, f"{reason.message} {caveat.message}")
        else:
            verdict, reason = verdict._replace(value=INCONCLUSIVE), caveat
    rounds = record.design.rounds
    if rounds and rounds.ending in _STOPS and verdict.value == INCONCLUSIVE:
        reason = Reason(reason.code, f"{_STOPS[rounds.ending]} {reason.message}")
    seen = finding.qubits if finding.cause == "evolution" else ()
    blind = [qubit for qubit in record.assessment.blind() if qubit not in seen]
    return Conclusion(verdict, reason, finding, caveat, blind)


def _shots_result(rounds: Rounds, looks: dict[int, Verdict], quality: str) -> AnalysisResultData:
    extra = {
        "rounds": len(rounds.looks),
        "stopped_by": rounds.ending,
        "qpu_seconds": rounds.qpu_seconds,
        "evidence": [[shots, *numbers] for shots, (_, *numbers) in looks.items()],
    }
    return AnalysisResultData("shots", rounds.looks[-1].total, quality=quality, extra=extra)


def _judged(record: Record) -> tuple[Verdict, Reason, Finding]:
    assessment = record.assessment
    verdict, obstacle = record.verdict, assessment.obstacle
    if record.shortfall:
        obstacle = record.caveat(has_changed=False)
    if obstacle is not None:
        return Verdict(INCONCLUSIVE, math.nan, math.nan, verdict.threshold), obstacle, Finding()
    if (finding := record.rejection) is not None:
        estimate = None if finding.fit is None else HamiltonianEstimate(finding.fit)
        return verdict, _change(finding.cause, estimate), finding
    blind = assessment.blind()
    if blind:
        code, message = doubt = assessment.doubt()
        if doubt == TOO_FEW_SHOTS:
            code, message = "blind_qubits", "No drift was found."
        reason = Reason(code, f"{message} {_unseen(blind)}")
        return verdict._replace(value=INCONCLUSIVE), reason, Finding()
    if verdict.value == ACCEPT:
        return verdict, Reason(None, assessment.claim()), Finding()
    return verdict, assessment.doubt(), Finding()


def _change(cause: str | None, estimate: HamiltonianEstimate | None) -> Reason:
    code, message = _CHANGES[cause]
    if estimate is not None:
        message = f"{message[:-1]}: {'; '.join(estimate.changes())}."
    return Reason(code, message)


def _youth(state: MonitorState) -> str:
    drifted = set(state.drifted_qubits)
    young = [each for each in state.ranges if each.is_young and drifted.issuperset(each.qubits)]
    return " Its usual range is not known yet, so this may be its usual wander." * bool(young)


def _unseen(blind: Sequence[int]) -> str:
    return (
        f"A drift of epsilon could not have been seen on qubits {list(blind)}: they are dead, "
        "stuck or too noisy for these shots. Take more shots or a shorter time, or leave them out."
    )


def _extra(reason: Reason) -> dict[str, Any]:
    return {"reason": reason.code, "message": reason.message}


def _term_results(
    record: Record, found: Fit | None, blind: Sequence[int]
) -> list[AnalysisResultData]:
    """Return this run's terms. Only those that were ``found`` to have moved are bad."""
    fit = None if record.shortfall else record.fit()
    if fit is None:
        return []
    results, moved = term_results(fit, "good"), set(found.moved if found else ())
    for index, (result, term) in enumerate(zip(results, fit.quantities, strict=True)):
        result.extra["moved"] = index in moved
        is_seen = term.settled and set(term.qubits).isdisjoint(blind)
        result.quality = "bad" if index in moved else "good" if is_seen else "unknown"
    return results


def _shared_results(
    record: Record, drifted: Sequence[int], blind: list[int], cause: str | None, quality: str
) -> list[AnalysisResultData]:
    fit = None if record.shortfall else block_fit(record) if drifted else record.fit()
    estimates = [] if fit is None else [HamiltonianEstimate(fit)]
    return [
        *record.assessment.results(drifted, quality),
        *(AnalysisResultData("estimate", each, quality=quality) for each in estimates),
        AnalysisResultData("drifted_qubits", list(drifted), quality=quality),
        AnalysisResultData("blind_qubits", blind, quality="bad" if blind else quality),
        AnalysisResultData("cause", cause, quality=quality),
    ]
