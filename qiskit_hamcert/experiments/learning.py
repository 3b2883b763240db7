"""What is the device's Hamiltonian?"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import AnalysisResultData

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.design import LEARNING, Design
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.presets import Layer, check_layer
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.record_analysis import Output, RecordAnalysis
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_term_sum
from qiskit_hamcert.probes.fit_results import draw_values, term_results
from qiskit_hamcert.probes.rotation.diagonal.learning import LearningProbe
from qiskit_hamcert.probes.rotation.diagonal.scorer import DiagonalScorer
from qiskit_hamcert.probes.rotation.diagonal.transverse import rotated_qubits
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget
from qiskit_hamcert.terms import TermSum, is_diagonal
from qiskit_hamcert.visualization.fringes import draw_fringes
from qiskit_hamcert.visualization.results import learning_figure
from qiskit_hamcert.wording import named_qubits

# About the free decay time of a good transmon, where a phase tells most.
_LONGEST_IDLE = 64e-6
# With a high max_frequency, the default time shrinks to this many of its periods.
_MOST_PERIODS = 25
_DEFAULT_REPETITIONS = 64
# Gate phases far above this, in radians, are taken to be less likely where the data cannot choose.
_USUAL_PHASE_ERROR = 0.2
_BEYOND = {True: "beyond max_frequency", False: "off by half a turn, as with a dead gate"}


class HamiltonianLearning(DriftExperiment):
    """Finds every detuning and every coupled pair's ZZ rate on its qubits, in one job.

    Read the result with :meth:`HamiltonianEstimate.from_data`. It can also find the phase errors
    of a layer of CZ gates: see :meth:`for_layer`.

    Args:
        physical_qubits: The qubits to learn. Those that the backend couples are pairs.
        backend: Where to run.
        max_frequency: The largest detuning or ZZ rate to allow for, in hertz. For gates it is not
            used, since every phase is allowed for.
        time: The longest idle time in seconds, by default 64 µs. For gates, the time of all the
            repetitions, by default one for each.
        hamiltonian: A first guess made of Z alone. The pairs that it couples are learned too.
        evolution: One step of gates, in place of idling.
        repetitions: The most steps in a circuit, by default 64.
    """

    _kind = LEARNING

    def __init__(
        self,
        physical_qubits: Sequence[int],
        backend: BackendV2 | None = None,
        *,
        max_frequency: float = 200e3,
        time: float | None = None,
        hamiltonian: HamiltonianLike | None = None,
        evolution: QuantumCircuit | None = None,
        repetitions: int | None = None,
    ) -> None:
        qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
        max_frequency = _checks.above("max_frequency", max_frequency)
        time = None if time is None else _checks.above("time", time)
        if evolution is None:
            time = time or min(_LONGEST_IDLE, _MOST_PERIODS / max_frequency)
            largest = math.pi * max_frequency
        elif hamiltonian is None:
            raise ValueError(
                "hamiltonian must be given with evolution: it says what one step is meant to do. "
                "Pass the layer's, as in hamiltonian=layer.hamiltonian."
            )
        else:
            given = _DEFAULT_REPETITIONS if repetitions is None else repetitions
            repetitions = _checks.integer("repetitions", given)
            time = time or float(repetitions)
            largest = _USUAL_PHASE_ERROR / 2 * repetitions / time
        guess = TermSum(len(qubits), ()) if hamiltonian is None else hamiltonian
        spec = DriftSpec(
            qubits, guess, time, largest, evolution, "static", "diagonal", repetitions=repetitions
        )
        if not is_diagonal(spec.hamiltonian.terms):
            raise ValueError(
                "hamiltonian must be made of Z alone, as that of idle qubits or of CZ gates is. "
                "For any other, take the estimate of a certification with probe='rotation'."
            )
        super().__init__(
            spec, LearningProbe, ErrorBudget(), LearningAnalysis(), backend, None, None, 0
        )
        self._remember(max_frequency=max_frequency)

    @classmethod
    def for_layer(
        cls, layer: Layer, backend: BackendV2, *, repetitions: int | None = None
    ) -> HamiltonianLearning:
        """Learn the phase errors of a layer of CZ gates, which is one of :func:`gate_layers`."""
        if not is_diagonal(as_term_sum(check_layer(layer).hamiltonian).terms):
            raise ValueError(
                "layer must be one of CZ gates. For any other, take the estimate of "
                "HamiltonianCertification.for_layer(layer, layer.hamiltonian, backend)."
            )
        return cls(
            layer.physical_qubits,
            backend,
            hamiltonian=layer.hamiltonian,
            evolution=layer.evolution,
            repetitions=repetitions,
        )

    def _outline(self) -> list[str]:
        steps = self.spec.repetitions
        return [f"up to {steps} gates" if steps else f"idle for up to {self.spec.time:.3g} s"]

    def _design_options(self) -> dict[str, Any]:
        return {}


class LearningAnalysis(RecordAnalysis):
    """The fit of a :class:`HamiltonianLearning`.

    Its results are the ``estimate``, a ``detuning`` for each qubit and a ``zz_rate`` for each pair;
    for gates, a ``z_phase`` and a ``zz_phase``. One that is not settled has the quality ``"bad"``.
    It warns where the counts show a term that is neither Z nor ZZ. Its option is ``plot``.
    """

    _experiment = LEARNING

    def _with_options(self, design: Design) -> Design:
        return design

    def _analyse(self, record: Record, plot: bool) -> Output:
        fit = record.assessment.fit()
        assert fit is not None
        estimate = HamiltonianEstimate(fit)
        total, open_ = len(fit.quantities), len(estimate.unsettled)
        quality, reason, message = "good", None, f"All {total} terms are settled."
        if open_:
            quality, reason = "unknown", "unsettled_terms"
            message = (
                f"{open_} of {total} terms are not settled. Their qubits may be too noisy for "
                "these shots, stuck, beating unevenly, coupled to a qubit that neither hamiltonian "
                f"nor the backend pairs them with, or {_BEYOND[fit.step is None]}."
            )
        if sentence := other_terms(record):
            quality, reason, message = "bad", "other_terms", sentence
            warnings.warn(message, stacklevel=2)
        if record.shortage:
            quality, (reason, message) = "unknown", record.shortage
            warnings.warn(message, stacklevel=2)
        if record.shortfall:
            quality, reason = "bad", "incomplete_data"
            message = f"Counts are missing: {record.shortfall}."
            warnings.warn(message, stacklevel=2)
        extra = {"reason": reason, "message": message}
        results: list[Any] = [
            AnalysisResultData("estimate", estimate, quality=quality, extra=extra),
            *term_results(fit, "unknown" if record.shortfall else "good"),
        ]
        if not plot:
            return results, []
        headline = f"{total - open_} of {total} terms settled"
        fringes = record.assessment.fringes()
        assert fringes is not None
        unsettled = {qubit for qubits in estimate.unsettled for qubit in qubits}
        figure = learning_figure(
            headline,
            message,
            lambda panels: draw_values(panels, fit),
            lambda panels: draw_fringes(panels, fringes, fit.step, unsettled),
        )
        return results, [figure]


def other_terms(record: Record) -> str:
    """Name the qubits on which a run of Z and ZZ terms shows others too, or return nothing."""
    scorer = record.design.scorer
    if not isinstance(scorer, DiagonalScorer):
        return ""
    tally = TurnTally.of(record.outcomes, scorer.layout, len(scorer.times))
    found = rotated_qubits(tally, scorer.times, is_idle=scorer.step is None)
    if not len(found):
        return ""
    return (
        f"The counts of {named_qubits(scorer.qubits[index] for index in found)} show more than Z "
        "and ZZ terms: something moves population between 0 and 1, such as a stray drive, an "
        "exchange with a neighbour or a defect. The estimate lacks those terms, and its own may be "
        "wrong there. To measure them, certify with probe='rotation' and strategy='local'."
    )
