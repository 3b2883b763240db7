"""What the analyses share: finding a run's record, and checking their options early."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

from matplotlib.figure import Figure
from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisConfig,
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
)

from qiskit_hamcert.experiments.design import DESIGN_KEY, Design
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate, time_of
from qiskit_hamcert.experiments.record import RECORD_ARTIFACT, Record, saved_records
from qiskit_hamcert.storage import reading, stamped

Output = tuple[list[AnalysisResultData | ArtifactData], list[Figure]]


class CheckedAnalysis(BaseAnalysis):
    """An analysis that checks its options at once, and is saved with a version."""

    _option_checks: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.plot = True
        return options

    def set_options(self, **fields: Any) -> None:
        """Set options, and refuse an unknown name or an impossible value at once."""
        unknown = set(fields) - set(self.options)
        if unknown:
            raise ValueError(f"The options are {sorted(self.options)}, got {sorted(unknown)}.")
        for name, check in self._option_checks.items():
            if fields.get(name) is not None:
                check(fields[name])
        super().set_options(**fields)

    @property
    def _plots(self) -> bool:
        return bool(self.options.plot) and getattr(self, "_generate_figures", "always") != "never"

    def __json_encode__(self) -> dict[str, Any]:
        return stamped("analysis", {"config": self.config()})

    @classmethod
    def __json_decode__(cls, value: Any) -> BaseAnalysis:
        with reading("analysis", value) as body:
            if not isinstance(body["config"], AnalysisConfig):
                raise TypeError("its config could not be read.")
            return cls.from_config(body["config"])


class RecordAnalysis(CheckedAnalysis):
    """Finds the record in an ``ExperimentData``, and reports what the analyses of one share."""

    _experiment: ClassVar[str]
    _saved: Record | None = None

    def check_fits(self, metadata: Mapping[str, Any]) -> None:
        """Refuse the experiment with this metadata, if its run could not be analysed."""
        document = metadata.get(DESIGN_KEY)
        design = document and Design.__json_decode__(document)
        if design is None or design.experiment != self._experiment:
            raise ValueError(
                f"{type(self).__name__} analyses only a {self._experiment}. Keep the experiment's "
                "own analysis."
            )
        self._with_options(design)

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the counts, or the artifact of an earlier analysis if they are gone.

        The arguments are those of ``BaseAnalysis.run``.
        """
        # An error in the analysis thread would reach the user as "result not found", so whatever
        # can be checked is checked here.
        analysis = self.copy()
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

    def with_options(self, record: Record) -> Record:
        """Return a record under this analysis's options. One that they leave alone stays scored."""
        design = self._with_options(record.design)
        return record if design is record.design else replace(record, design=design)

    def _record_of(self, data: ExperimentData) -> Record:
        if self._saved is not None:
            return self._saved
        return Record.from_counts(Design.__json_decode__(data.metadata[DESIGN_KEY]), data.data())

    def _run_analysis(self, experiment_data: ExperimentData) -> Output:
        record = self.with_options(self._record_of(experiment_data))
        results, figures = self._analyse(record, self._plots)
        results.append(ArtifactData(RECORD_ARTIFACT, record.__json_encode__()))
        for result in results:
            qubits = record.design.conditions.physical_qubits
            result.device_components = result.device_components or list(map(Qubit, qubits))
            if isinstance(estimate := getattr(result, "value", None), HamiltonianEstimate):
                ended, backend = time_of(experiment_data), record.design.backend
                result.value = HamiltonianEstimate(estimate.fit, ended, backend)
        return results, figures

    @abstractmethod
    def _with_options(self, design: Design) -> Design:
        """Return the design with this analysis's options in place of the experiment's."""

    @abstractmethod
    def _analyse(self, record: Record, plot: bool) -> Output:
        """Return the results and the figures."""
