"""Is the device's Hamiltonian the one that it should be?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert.experiments.analysis import CertificationAnalysis
from qiskit_hamcert.experiments.baseline import Baseline, floor_of
from qiskit_hamcert.experiments.design import CERTIFICATION
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.presets import (
    DEFAULT_DRIFT_HZ,
    DEFAULT_DRIFT_RAD,
    Layer,
    idle_arguments,
    layer_arguments,
)
from qiskit_hamcert.experiments.sequential import SequentialExperiment
from qiskit_hamcert.hamiltonians import HamiltonianLike
from qiskit_hamcert.probes.spec import (
    DEFAULT_DRIFTS,
    DEFAULT_STRATEGY,
    Drifts,
    DriftSpec,
    ErrorBudget,
    ProbeName,
    StrategyName,
    check_delta,
)
from qiskit_hamcert.probes.table import DEFAULT_PROBE, probe_for


class HamiltonianCertification(SequentialExperiment):
    """Tests whether a device evolves under a Hamiltonian, or under one at least epsilon away.

    Each circuit prepares a random stabilizer product state, lets it evolve, and measures it in
    bases that the hypothesis predicts. On a noisy backend the default probe needs a ``baseline``.
    Without one, the verdict is ``"inconclusive"``, and the run is sized to serve as that baseline.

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
        probe: ``"fidelity"`` is the paper's test, of whether the state is still the predicted
            one. ``"rotation"`` measures which way it has turned, so it ignores noise, takes no
            baseline, and gives a :class:`HamiltonianEstimate`.
        tolerance: With ``"rotation"``, the drift that still counts as healthy, in epsilon's units.
            By default a quarter of epsilon.
        repetitions: How often ``evolution`` is applied. It is then one step, and ``time`` is the
            total.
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
        strategy: StrategyName = DEFAULT_STRATEGY,
        baseline: Baseline | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        drifts: Drifts = DEFAULT_DRIFTS,
        probe: ProbeName = DEFAULT_PROBE,
        tolerance: float | None = None,
        repetitions: int | None = None,
    ) -> None:
        error_budget, floor = ErrorBudget(delta=check_delta(delta)), floor_of(baseline)
        spec = DriftSpec(
            physical_qubits,
            hamiltonian,
            time,
            epsilon,
            evolution,
            strategy,
            drifts,
            floor=floor,
            tolerance=tolerance,
            repetitions=repetitions,
        )
        kind, analysis = probe_for(probe, spec), CertificationAnalysis()
        super().__init__(spec, kind, error_budget, analysis, backend, baseline, num_samples, seed)

    @classmethod
    def for_idle(
        cls,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike | HamiltonianEstimate,
        backend: BackendV2,
        *,
        drift_hz: float = DEFAULT_DRIFT_HZ,
        tolerance: float | None = None,
        time: float | None = None,
        **options: Any,
    ) -> HamiltonianCertification:
        """Certify idle qubits with the rotation probe, and choose the strategy and the time.

        Args:
            physical_qubits: The qubits, up to a whole chip.
            hamiltonian: Their Hamiltonian in rad/s, or an estimate that covers them.
            backend: Where to run. Its reported noise decides the time and the shots.
            drift_hz: The change of a detuning to detect, in hertz.
            tolerance: The change that counts as healthy, in hertz. By default a quarter of that.
            time: Keep this idle time, in seconds.
            options: The constructor's ``delta`` and ``seed``.
        """
        given = physical_qubits, hamiltonian, backend, drift_hz, tolerance, time
        return cls(**idle_arguments(*given, options))

    @classmethod
    def for_layer(
        cls,
        layer: Layer,
        hamiltonian: HamiltonianLike | HamiltonianEstimate,
        backend: BackendV2,
        *,
        drift_rad: float = DEFAULT_DRIFT_RAD,
        tolerance: float | None = None,
        repetitions: int | None = None,
        **options: Any,
    ) -> HamiltonianCertification:
        """Certify a layer of gates with the rotation probe, and choose how often to repeat it.

        Args:
            layer: One of :func:`gate_layers`.
            hamiltonian: ``layer.hamiltonian`` for the ideal gates, or an estimate of the layer.
            backend: Where to run.
            drift_rad: The change of a phase to detect, in radians a gate.
            tolerance: The change that counts as healthy, likewise. By default a quarter of that.
            repetitions: Keep this many gates in the longest circuit.
            options: The constructor's ``delta`` and ``seed``.
        """
        given = layer, hamiltonian, backend, drift_rad, tolerance, repetitions
        return cls(**layer_arguments(*given, options))

    def _design_options(self) -> dict[str, Any]:
        return {"delta": self._error_budget.delta}
