"""A measurement plan under noise, as the observables of its rejections.

A qubit first relaxes (Λ) while it waits for earlier outcomes. Then 0, 1 or 2 pulses turn the axis n
to Z, each of which keeps the part g of the Bloch vector. The reading errs with ``e0 = P(1|0)`` and
``e1 = P(0|1)``. So the operator of the recorded outcome 0 is::

    E_0 = (1 - e0 + e1) / 2 + (1 - e0 - e1) g^pulses Λ†(n·σ) / 2,        E_1 = 1 - E_0

Later axes follow the *recorded* outcomes, right or wrong. The observable of a rejection is the sum,
over all strings of outcomes that reject, of the tensor product of their operators.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.protocol.plan import SAME_AXIS, Plan
from qiskit_hamcert.protocol.settings import MID_CIRCUIT_REFERENCE


class _Step(NamedTuple):
    """One qubit's measurement: its place in the plan, its controls, and its operators."""

    order: int
    controls: tuple[int, ...]
    effects: np.ndarray


class Readout:
    """One plan's measurements, with their waits, pulse errors and readout errors."""

    def __init__(self, plan: Plan, calibration: Calibration, qubits: Sequence[int]) -> None:
        self._plan = plan
        self._steps: dict[int, _Step] = {}
        fed_forward = plan.fed_forward()
        ends: dict[int, float] = {}
        for order, (qubit, controls, axes) in enumerate(plan.measurements):
            mid_circuit = qubit in fed_forward or plan.setting.kind == MID_CIRCUIT_REFERENCE
            name = calibration.measure_name(qubits[qubit], mid_circuit=mid_circuit)
            wait = max((ends[k] + calibration.feed_forward() for k in controls), default=0.0)
            ends[qubit] = wait + calibration.duration(name, (qubits[qubit],))
            effects = _effects(axes, calibration, qubits[qubit], name, wait)
            self._steps[qubit] = _Step(order, controls, effects)

    def mismatch(self, patch: Sequence[int], target: int) -> np.ndarray:
        """Return the observable, on ``patch``, of a rejection by the target's own outcome."""
        order = self._order(patch)
        expected = self._plan.expected[self._plan.setting.targets.index(target)]
        wrong = _outcomes(order, len(order), [target]) != expected
        return self._observable(patch, wrong & ~self._is_forbidden(order))

    def forbidden(self, patch: Sequence[int]) -> np.ndarray:
        """Return the observable of an outcome that the hypothesis forbids."""
        return self._observable(patch, self._is_forbidden(self._order(patch)))

    def _order(self, patch: Sequence[int]) -> list[int]:
        return sorted(patch, key=lambda qubit: self._steps[qubit].order)

    def _is_forbidden(self, order: list[int]) -> np.ndarray:
        witnessed = _outcomes(order, len(order), self._plan.witnesses)
        return np.isin(witnessed, self._plan.forbidden)

    def _observable(self, patch: Sequence[int], leaves: np.ndarray) -> np.ndarray:
        """Fold the chosen leaves of the tree of outcomes back up to its root."""
        order, size = self._order(patch), len(patch)
        folded = leaves[:, None] + 0j
        for depth in reversed(range(size)):
            _, controls, effects = self._steps[order[depth]]
            chosen = effects[_outcomes(order, depth, controls)]
            folded = (chosen @ folded.reshape(2, 2**depth, -1).swapaxes(0, 1)).reshape(2**depth, -1)
        axes = [2 * order.index(qubit) + side for side in (0, 1) for qubit in reversed(patch)]
        return folded.reshape([2] * 2 * size).transpose(axes).reshape(2**size, -1)


def _outcomes(order: list[int], depth: int, qubits: Sequence[int]) -> np.ndarray:
    """Return the joint outcome of ``qubits`` in each branch after ``depth`` measurements."""
    branches = np.arange(2**depth)
    bits = ((branches >> order.index(qubit) & 1) << i for i, qubit in enumerate(qubits))
    return sum(bits, np.zeros_like(branches))


def _effects(
    axes: np.ndarray, calibration: Calibration, qubit: int, name: str, wait: float
) -> np.ndarray:
    """Return the measurement operators, by axis, matrix entry (00, 01, 10, 11) and outcome."""
    pulse = 1 - calibration.pulse_depolarisation(qubit)
    false_one, false_zero = calibration.readout_errors(name, qubit)
    sharp, zero = 1 - false_one - false_zero, (1 - false_one + false_zero) / 2
    population, coherence = calibration.decay(qubit, wait)
    effects = []
    for x, y, z in axes.tolist():
        pulses = 0 if z > 1 - SAME_AXIS else 1 if abs(z * (1 + z)) < SAME_AXIS else 2
        half = sharp * pulse**pulses / 2
        up, down, across = (
            half * z,
            half * z * (1 - 2 * population),
            half * coherence * (x + 1j * y),
        )
        above = across.conjugate()
        effects.append(
            [
                [zero + up, 1 - zero - up],
                [above, -above],
                [across, -across],
                [zero + down, 1 - zero - down],
            ]
        )
    return np.array(effects)
