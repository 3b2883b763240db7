"""The counts that a backend's reported noise would give, for choosing shots and times.

With the readout errors e0 and e1, and the chance g of escaping all gate errors, a target has::

    c = (1 - e0 - e1) · g · exp(-idle time / T2),        P(1) = (1 - c cos(2ht - α)) / 2

on the axis at the azimuth α from the predicted one. A shot is kept only if every neighbour reads as
prepared, which T1, gate errors and the readout decide. The forecast never enters a verdict.
"""

from __future__ import annotations

import numpy as np

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.noise.prediction import gate_noise
from qiskit_hamcert.probes.compiler import CircuitCompiler
from qiskit_hamcert.probes.rotation.diagonal.schedule import Schedule
from qiskit_hamcert.probes.rotation.diagonal.turns import AXES, TurnTally

# The readout error to assume where the backend reports none, since a simulator may have noise that
# its target does not show. It is a guess that no benchmark chose.
_UNREPORTED_ERROR = 0.04


class DiagonalForecast:
    """Predicts a schedule's tally. It leaves out leaks, which hardly change the shots needed.

    Attributes:
        contrast: Each qubit's contrast, by time.
    """

    def __init__(self, compiler: CircuitCompiler, schedule: Schedule) -> None:
        layout, self._times = schedule.layout, schedule.times
        fraction = schedule.times / compiler.time
        misread = np.full((layout.size, 2), _UNREPORTED_ERROR)
        excited, coherent, intact = np.ones((3, layout.size, 1))
        if compiler.backend is not None and compiler.is_noisy:
            calibration, qubits = Calibration.of(compiler.backend), compiler.spec.qubits
            waits = [compiler.time] * layout.size
            if compiler.spec.evolution is not None:
                survival, waits = gate_noise(compiler.native_evolution, calibration, qubits)
                intact = np.array(survival)[:, None]
            decays = [calibration.decay(q, wait) for q, wait in zip(qubits, waits, strict=True)]
            excited, coherent = np.array(decays).T[..., None]
            reported = np.array([calibration.readout_errors("measure", q) for q in qubits])
            misread = reported if reported.any() else misread
        visibility = np.maximum(1 - misread.sum(axis=1, keepdims=True), 0.0)
        self.contrast = visibility * (coherent * intact) ** fraction
        raised = (1 - intact**fraction) / 2
        lowered = 1 - (1 - raised) * excited**fraction
        self._flips = misread[:, None] + visibility[..., None] * np.stack([raised, lowered], -1)

        circuits = np.zeros((len(layout.groups), layout.patterns, len(fraction), len(AXES)))
        np.add.at(circuits, tuple(np.transpose(schedule.settings)), 1)
        stays = np.pad(1 - self._flips, ((0, 1), (0, 0), (0, 0)), constant_values=1).clip(0, 1)
        kept = stays[layout.neighbours[:, None], :, layout.neighbour_bits].prod(axis=2)
        self._kept = circuits[layout.group_of] * kept[..., None]
        roles = np.eye(2)[layout.bits] * (layout.columns > 0)[:, None, :, None]
        self._prepared = np.einsum("gpt,gpqb->qtb", circuits.sum(axis=-1), roles)

    def tally(
        self, shots: float, fields: np.ndarray | None = None, rng: np.random.Generator | None = None
    ) -> TurnTally:
        """Return the mean counts, or with ``rng`` a draw, for fields by target and pattern."""
        turns = 0.0 if fields is None else 2 * fields[..., None, None] * self._times[:, None]
        rates = (1 - self.contrast[:, None, :, None] * np.cos(turns - np.array(AXES))) / 2
        kept, prepared = shots * self._kept, shots * self._prepared
        if rng is None:
            return TurnTally(kept, kept * rates, prepared, prepared * self._flips)
        kept = np.floor(kept + rng.random(kept.shape))
        ones = rng.binomial(kept.astype(int), rates)
        flipped = rng.binomial(prepared.astype(int), self._flips.clip(0, 1))
        return TurnTally(kept, ones.astype(float), prepared, flipped.astype(float))
