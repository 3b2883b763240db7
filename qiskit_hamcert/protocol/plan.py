"""Measurement plans: the plain value that every strategy makes and one builder compiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.protocol.bases import STABILIZER_AXES, Z_AXIS
from qiskit_hamcert.protocol.settings import Setting

#: Axes this close count as one. The false rejections that follow are below 1e-18.
SAME_AXIS = 1e-9


class Measurement(NamedTuple):
    """Measure ``qubit`` along ``axes[v]``, where bit ``i`` of ``v`` came from ``controls[i]``."""

    qubit: int
    controls: tuple[int, ...] = ()
    axes: np.ndarray = Z_AXIS[None]


class Plan(NamedTuple):
    """How to measure one setting, and which outcomes reject.

    Attributes:
        setting: What is prepared, and which qubits are targets.
        measurements: One for each qubit, each after its controls.
        expected: For each target, the outcome that accepts.
        witnesses: Qubits whose joint outcome can reject by itself.
        forbidden: The joint outcomes that do; bit ``i`` is that of ``witnesses[i]``.
    """

    setting: Setting
    measurements: tuple[Measurement, ...]
    expected: tuple[int, ...]
    witnesses: tuple[int, ...] = ()
    forbidden: tuple[int, ...] = ()

    def layers(self) -> list[list[Measurement]]:
        """Group the measurements by how many rounds of feed-forward they wait for."""
        depth: dict[int, int] = {}
        layers: list[list[Measurement]] = []
        for measurement in self.measurements:
            level = 1 + max((depth[control] for control in measurement.controls), default=-1)
            depth[measurement.qubit] = level
            if level == len(layers):
                layers.append([])
            layers[level].append(measurement)
        return layers

    def fed_forward(self) -> set[int]:
        """Return the qubits whose outcome chooses a later basis."""
        return {control for each in self.measurements for control in each.controls}


def reference_plan(setting: Setting) -> Plan:
    """Measure each qubit along the axis that it was prepared on.

    The axis has a fixed sign, so that references expect both outcomes and see both readout errors.
    """
    states = setting.states
    measurements = tuple(
        Measurement(qubit, (), STABILIZER_AXES[None, state & ~1])
        for qubit, state in enumerate(states)
    )
    return Plan(setting, measurements, tuple(states[target] & 1 for target in setting.targets))


def conditional_measurements(
    qubit: int, controls: Sequence[int], axes: np.ndarray, possible: np.ndarray
) -> list[Measurement]:
    """Make one measurement for each row of tables, without the controls that change nothing.

    Each control dropped halves the conditionals, and may spare the qubit a wait.

    Args:
        qubit: The qubit to measure.
        controls: The qubits whose outcomes index the tables.
        axes: The axis, by row and outcome.
        possible: Whether the hypothesis allows the outcome. The others may get any axis.
    """
    rows = len(axes)
    axes, possible = np.where(possible[..., None], axes, Z_AXIS), possible.copy()
    needed = np.zeros((rows, len(controls)), dtype=bool)
    for bit in range(len(controls)):
        halves = axes.reshape(rows, -1, 2, 2**bit, 3)
        allowed = possible.reshape(rows, -1, 2, 2**bit)
        differs = np.abs(halves[:, :, 0] - halves[:, :, 1]).max(axis=-1) > SAME_AXIS
        needed[:, bit] = (differs & allowed.all(axis=2)).any(axis=(1, 2))
        drop = ~needed[:, bit]
        merged = np.where(allowed[:, :, 0, :, None], halves[:, :, 0], halves[:, :, 1])
        halves[drop] = merged[drop][:, :, None]
        allowed[drop] = allowed[drop].any(axis=2, keepdims=True)
        axes, possible = halves.reshape(rows, -1, 3), allowed.reshape(rows, -1)

    tables = axes.reshape(rows, *[2] * len(controls), 3)
    return [
        Measurement(
            qubit,
            tuple(control for control, keep in zip(controls, keeps, strict=True) if keep),
            table[tuple(slice(None) if keep else 0 for keep in keeps[::-1])].reshape(-1, 3),
        )
        for table, keeps in zip(tables, needed.tolist(), strict=True)
    ]
