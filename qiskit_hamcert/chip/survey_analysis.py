"""A survey's model, its rows and its figure."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
)
from uncertainties import ufloat

from qiskit_hamcert.chip.model import ChipModel, model_of
from qiskit_hamcert.experiments.estimate import time_of
from qiskit_hamcert.experiments.record import RECORD_ARTIFACT, Record, own_records
from qiskit_hamcert.experiments.record_analysis import CheckedAnalysis, Output
from qiskit_hamcert.measured.snapshot import NOISE, Pair, TermKey
from qiskit_hamcert.plain import from_plain, to_plain
from qiskit_hamcert.storage import Stored
from qiskit_hamcert.visualization.survey import survey_figure
from qiskit_hamcert.wording import counted, first_few, named_qubits

#: The key of the backend's report in a survey's metadata.
SURVEY_KEY = "hamcert_survey"


@dataclass(frozen=True)
class ReportedChip(Stored):
    """The chip as the backend described it when the survey was planned.

    Attributes:
        size: How many qubits it has.
        couplers: Its coupled pairs, whether their gates work or not.
        figures: The T1, readout errors and CZ errors that it reported.
        omissions: What the survey does not measure, and why, in sentences.
    """

    _format = "survey"

    size: int
    couplers: tuple[Pair, ...]
    figures: tuple[tuple[TermKey, float], ...]
    omissions: tuple[str, ...]

    def _body(self) -> dict[str, Any]:
        return to_plain(self)

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> ReportedChip:
        return from_plain(cls, body)


class SurveyAnalysis(CheckedAnalysis):
    """The fit of a :class:`ChipSurvey`.

    Its results are the ``model``, and a row for each figure of each qubit and gate, under the names
    of :meth:`ChipModel.table`. A row has the backend's own figure, if there is one, as
    ``reported``. Its option is ``plot``.
    """

    _records: Sequence[Record] = ()

    def check_fits(self, metadata: Mapping[str, Any]) -> None:
        """Refuse the experiment with this metadata, unless it is a survey."""
        if SURVEY_KEY not in metadata:
            raise ValueError(
                "SurveyAnalysis analyses only a ChipSurvey. Keep the experiment's own analysis, "
                "and for a composite run the composite's."
            )

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the counts, or the artifacts of an earlier analysis if they are gone.

        The arguments are those of ``BaseAnalysis.run``.
        """
        self.check_fits(experiment_data.metadata)
        analysis = self.copy()
        analysis.set_options(**options)
        # The artifacts are cleared before the analysis starts.
        if experiment_data.artifacts() and not experiment_data.data():
            analysis._records = own_records(experiment_data)
        return BaseAnalysis.run(analysis, experiment_data, replace_results)

    def _run_analysis(self, experiment_data: ExperimentData) -> Output:
        chip = ReportedChip.__json_decode__(experiment_data.metadata[SURVEY_KEY])
        records = self._records or own_records(experiment_data)
        artifacts = [ArtifactData(RECORD_ARTIFACT, each.__json_encode__()) for each in records]
        if shortfall := next(filter(None, (each.shortfall for each in records)), None):
            message = f"Counts are missing, so the survey gives no model: {shortfall}."
            warnings.warn(message, stacklevel=2)
            why = {"reason": "incomplete_data", "message": message}
            return [AnalysisResultData("model", None, quality="bad", extra=why), *artifacts], []
        model = model_of(records, time_of(experiment_data))
        reason, message = _summary(model, chip)
        if shortage := records[0].shortage:
            reason, message = shortage
            warnings.warn(message, stacklevel=2)
        quality, extra = "unknown" if reason else "good", {"reason": reason, "message": message}
        headline = AnalysisResultData("model", model, quality=quality, extra=extra)
        reported = dict(chip.figures)
        results = [headline, *_rows(model, reported), *artifacts]
        if not self._plots:
            return results, []
        title, readings = f"Survey of {model.backend_name}", model.snapshot.readings
        figure = survey_figure(
            title, message, chip.couplers, chip.size, reported, readings, model.qubits_to_avoid
        )
        return results, [figure]


def _summary(model: ChipModel, chip: ReportedChip) -> tuple[str | None, str]:
    """Return why the model is in doubt, if it is, and what it holds in words."""
    terms = [each for key, each in model.snapshot.readings.items() if key.name not in NOISE]
    unsettled, avoided = sum(not each.is_known for each in terms), model.qubits_to_avoid
    gates = model.snapshot.gate_errors
    dark = [f"{a}-{b}" for a, b in model.snapshot.gate_phases if (a, b) not in gates]
    sentences = [
        f"Measured {counted(len(model.physical_qubits), 'qubit')} and "
        f"{counted(len(gates), 'CZ gate')}.",
        *[f"Avoid {named_qubits(avoided)}."] * bool(avoided),
        *[f"The CZ left no signal to measure on the pairs {first_few(dark)}."] * bool(dark),
        *[f"Not settled: {unsettled} of {len(terms)} terms."] * bool(unsettled),
        *chip.omissions,
    ]
    return "unsettled_terms" if unsettled else None, " ".join(sentences)


def _rows(model: ChipModel, reported: Mapping[TermKey, float]) -> Iterator[AnalysisResultData]:
    for key, each in model.snapshot.readings.items():
        yield AnalysisResultData(
            key.name,
            ufloat(each.value, each.error),
            quality="good" if each.is_known else "bad",
            device_components=list(map(Qubit, key.qubits)),
            extra={"unit": key.unit, "gate": list(key.gate), "reported": reported.get(key)},
        )
