"""The exact chance of each branch and outcome of a patch, under a backend's reported noise.

The patch's density matrix evolves as in ``noise.prediction``, and its unread qubits are traced out.
Each measured qubit then splits every branch in two, ``ρ → Tr_qubit(E_b ρ)``, with the noisy
operators ``E_b`` that ``noise.readout`` describes. Nothing is linearised, so this shows the bias
that the least squares leaves.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.noise.prediction import Predictor
from qiskit_hamcert.noise.splitting import slice_count
from qiskit_hamcert.probes.rotation.general.patches import Patch, measured_axes
from qiskit_hamcert.protocol.plan import SAME_AXIS
from qiskit_hamcert.terms import Term


class BranchPredictor(Predictor):
    """Predicts the rows of patches. It takes the arguments of :class:`Predictor`."""

    def chances(self, patch: Patch, drift: Sequence[Term] = ()) -> np.ndarray:
        """Return the mean counts of one shot in each direction of each axis that is played.

        They are by preparation, axis, branch and outcome, with outcome 0 for the axis itself.
        """
        qubits, members = list(patch.qubits), set(patch.qubits)
        terms = [t for t in [*self._strategy.terms, *drift] if members.issuperset(t.qubits)]
        rho = self._prepared(patch.states, qubits)
        decays = any(self._calibration.lifetimes(self._qubits[q])[1] < np.inf for q in qubits)
        slices = slice_count(terms, self._strategy.time) * decays + 1
        for _ in self._evolve(rho, terms, qubits, slices):
            pass
        count, read = len(rho), 2 ** (len(patch.axes) + 1)
        split = rho.reshape(count, -1, read, len(rho[0]) // read, read)
        rho = np.einsum("puiuj->pij", split)[:, None]

        calibration, ready = self._calibration, 0.0
        for qubit, axes in zip(qubits, patch.axes, strict=False):
            waits = _is_conditional(axes)
            name = calibration.measure_name(self._qubits[qubit], mid_circuit=True)
            effects = self._effects(qubit, name, axes, ready * waits)
            end = (ready if waits.any() else 0.0) + calibration.feed_forward()
            ready = max(ready, end + calibration.duration(name, (self._qubits[qubit],)))
            rest = rho.shape[-1] // 2
            split = rho.reshape(count, -1, rest, 2, rest, 2)
            rho = np.einsum("pboji,pbrisj->pobrs", effects, split).reshape(count, -1, rest, rest)

        wait, found = ready * _is_conditional(patch.frames[:, -1]), []
        for axes in patch.frames.swapaxes(0, 1):
            plus, minus = (self._effects(patch.target, "measure", s * axes, wait) for s in (1, -1))
            found.append(np.einsum("pboji,pbij->pbo", plus + minus[:, :, ::-1], rho).real)
        return np.maximum(np.stack(found, axis=1), 0.0) * measured_axes(count)[..., None, None]

    def _effects(self, qubit: int, name: str, axes: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """Return the operator of each recorded outcome, by preparation and branch."""
        calibration, qubit = self._calibration, self._qubits[qubit]
        up, down = calibration.readout_errors(name, qubit)
        population, coherence = (np.exp(-waits / t)[:, None] for t in calibration.lifetimes(qubit))
        x, y, z = np.moveaxis(axes, -1, 0)
        pulses = np.where(z > 1 - SAME_AXIS, 0, np.where(np.abs(z * (1 + z)) < SAME_AXIS, 1, 2))
        sharp = (1 - up - down) * (1 - calibration.pulse_depolarisation(qubit)) ** pulses
        across = coherence * (x + 1j * y)
        sign = np.array([[z + 0j, across.conj()], [across, z * (1 - 2 * population)]]) * sharp
        sign = np.moveaxis(sign, (0, 1), (2, 3)) + (down - up) * np.eye(2)
        return np.stack([np.eye(2) + sign, np.eye(2) - sign], axis=2) / 2


def _is_conditional(axes: np.ndarray) -> np.ndarray:
    """Tell for each preparation whether a qubit must wait for earlier outcomes."""
    return np.asarray((np.abs(axes - axes[:, :1]) > SAME_AXIS).any(axis=(1, 2)))
