"""Is the device's Hamiltonian the one that it should be?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert.experiments import sizing
from qiskit_hamcert.experiments.analysis import CertificationAnalysis, check_delta
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.program import Program, Question
from qiskit_hamcert.experiments.record import CERTIFICATION
from qiskit_hamcert.hamiltonians import HamiltonianLike
from qiskit_hamcert.protocol.settings import Setting
from qiskit_hamcert.statistics.budgets import certification_detector
from qiskit_hamcert.statistics.detector import Detector
from qiskit_hamcert.statistics.fresh import FreshDetector
from qiskit_hamcert.statistics.replay import ReplayDetector
from qiskit_hamcert.statistics.tally import Tally


class HamiltonianCertification(DriftExperiment):
    """Tests whether a device evolves under a Hamiltonian, or under one at least epsilon away.

    Each circuit prepares a random stabilizer product state, lets it evolve, and measures it in
    bases that the hypothesis predicts. On a noisy backend it needs a ``baseline``. Without one,
    the verdict is ``"inconclusive"``, and the run is sized to serve as that baseline.

    Args:
        physical_qubits: Qubit ``i`` of the Hamiltonian is ``physical_qubits[i]``.
        hamiltonian: The hypothesis H0: a ``SparsePauliOp``, ``SparseObservable``, ``Pauli``,
            ``Operator``, Hermitian array, or list or dict of labels and coefficients.
        time: The evolution time. ``time * epsilon`` may be at most 1.
        epsilon: The size of drift to detect, as the 2-norm of its Pauli coefficients. With
            ``"local"`` and ``"static"``, that much must lie on one qubit or one pair. Drifts above
            ``π / time - epsilon`` wrap round, and can hide.
        backend: Where to run.
        evolution: A circuit that is meant to implement ``exp(-i H0 time)``, in any consistent
            units. With ``None`` the qubits idle for ``time`` seconds, and H0 is in rad/s.
        delta: The largest probability of a wrong verdict.
        strategy: ``"adaptive"`` is the paper's measurement, for up to 10 qubits. ``"local"`` and
            ``"static"`` take whole chips, and ``"static"`` needs no dynamic circuits.
        baseline: The floor of a healthy noisy device. Its panel of settings is replayed.
        num_samples: The number of random settings. By default, enough to meet ``delta``.
        seed: Fixes the settings.
        drifts: The drifts that the guarantee covers: ``"two-qubit"`` for all terms on at most two
            qubits, or ``"diagonal"`` for Z and ZZ alone, which allows longer times.
    """

    _kind = CERTIFICATION

    def __init__(
        self,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike,
        time: float,
        epsilon: float,
        backend: BackendV2 | None = None,
        *,
        evolution: QuantumCircuit | None = None,
        delta: float = 0.01,
        strategy: str = "adaptive",
        baseline: Baseline | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        drifts: str = "two-qubit",
    ) -> None:
        self._delta = check_delta(delta)
        question = Question(
            physical_qubits, hamiltonian, time, epsilon, evolution, strategy, drifts
        )
        super().__init__(question, CertificationAnalysis(), backend, baseline, num_samples, seed)

    def _detector(self, program: Program) -> Detector:
        return certification_detector(program.signal, self._floor, self._delta)

    def _design_options(self) -> dict[str, Any]:
        return {"delta": self._delta}

    def _settings(self) -> list[Setting]:
        if self._lacks_baseline:
            options = self.experiment_options
            return sizing.panel(self._program, options.num_samples, options.seed)
        return super()._settings()

    def _settings_per_series(self, detector: FreshDetector) -> int:
        return detector.settings_to_certify(self.shots, self._delta)

    def _derived_shots(self) -> int:
        if self._lacks_baseline:
            return sizing.baseline_shots(self._program, self._settings(), self._delta / 2)
        detector = self._detector(self._program)
        if isinstance(detector, ReplayDetector):
            return detector.shots_to_certify(self._delta - detector.risk)
        assert isinstance(detector, FreshDetector)
        economical, count = detector.economical_shots(), self.experiment_options.num_samples
        if count is not None:
            # The fewest shots that meet delta with these settings, if any number does.
            for shots in np.unique(np.geomspace(1, 8 * economical, 40).astype(int)).tolist():
                needed = detector.settings_to_certify(shots, self._delta)
                if sizing.in_whole_rounds(self._program, needed) <= count:
                    return int(shots)
        return economical

    def _forecast(self, settings: Sequence[Setting]) -> dict[str, Any] | None:
        if not self._lacks_baseline:
            return None
        predicted = self._program.predicted(settings)
        tally = Tally(predicted.outcomes, self.num_qubits)
        rates = tally.by_qubit(tally.mismatches) / np.maximum(tally.by_qubit(tally.shots), 1)
        return {"rates": rates.round(9).tolist(), "slopes": predicted.slopes}
