"""What a panel would give under the backend's reported noise: its contrast, and its bias.

The exact chances of ``branches`` go through the same weights as a run's counts. Without a drift,
the turns that come out are the *bias*: mostly the second order of the noise. A run is refused
before it is paid for if the bias would pass the tolerance.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from qiskit.transpiler import Target

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.probes.compiler import CircuitCompiler
from qiskit_hamcert.probes.rotation.general.branches import BranchPredictor
from qiskit_hamcert.probes.rotation.general.moments import Moments
from qiskit_hamcert.probes.rotation.general.panel import Panel
from qiskit_hamcert.terms import Term

# Exact chances are summed as this many shots, where corrections for few shots vanish.
_MANY = 1e6


class GeneralForecast:
    """Exact chances for a program's panel. Without a backend the device is taken as perfect."""

    def __init__(self, compiler: CircuitCompiler, panel: Panel) -> None:
        self.panel, backend = panel, compiler.backend
        calibration = Calibration(Target()) if backend is None else Calibration.of(backend)
        has_gates = backend is not None and compiler.spec.evolution is not None
        gates = compiler.native_evolution if has_gates else None
        self.predictor = BranchPredictor(panel.strategy, calibration, compiler.spec.qubits, gates)

    def chances(self, drift: Sequence[Term] = ()) -> list[np.ndarray]:
        """Return each qubit's mean counts at one shot a circuit, with terms added to H0."""
        touched = {qubit for term in drift for qubit in term.qubits}
        return [
            healthy if touched.isdisjoint(patch.qubits) else self.predictor.chances(patch, drift)
            for patch, healthy in zip(self.panel.patches, self._healthy, strict=True)
        ]

    @cached_property
    def healthy(self) -> Moments:
        """The mean turns, which are the bias, and contrasts; with spreads at one shot a circuit."""
        tables = [_MANY * each for each in self.chances()]
        return self.panel.estimator.moments(tables, _MANY).repeated(1 / _MANY)

    @cached_property
    def bias(self) -> np.ndarray:
        """The size of each region's bias, as ``time * coefficient``."""
        return np.array([np.linalg.norm(self.healthy.turn[each]) for each in self.panel.regions])

    @cached_property
    def _healthy(self) -> list[np.ndarray]:
        return [self.predictor.chances(patch) for patch in self.panel.patches]


def drawn(chances: Sequence[np.ndarray], shots: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Sample a run's counts, treating the targets as independent."""
    tables = []
    for table in chances:
        flat = table.reshape(*table.shape[:2], -1)
        totals = flat.sum(axis=-1, keepdims=True)
        counts = rng.multinomial(2 * shots * (totals[..., 0] > 0), flat / np.maximum(totals, 1e-9))
        tables.append(counts.reshape(table.shape))
    return tables
