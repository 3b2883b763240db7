"""Rejection counts: all that the statistics ever see of a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.protocol.settings import EVOLUTION, KINDS, LETTERS, Setting

#: A qubit has four cells: prepared along Z, X or Y before an evolution, and this one.
REFERENCE_CELL = 3

#: For each class of drifts, how steeply a rate can fall with the angle of a drift on each qubit:
#: that qubit's own rate under "targets", and the pooled rate under "pooled".
Slopes = dict[str, dict[str, list[float]]]


class Outcome(NamedTuple):
    """What one setting gave. A prediction holds probabilities, with one shot.

    Attributes:
        setting: The setting.
        shots: How often it ran.
        mismatches: For each target, the shots that its own outcome rejected.
        forbidden: The shots rejected before any target was looked at.
    """

    setting: Setting
    shots: int
    mismatches: tuple[float, ...]
    forbidden: float = 0

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "preparation": self.setting.preparation,
            "targets": list(self.setting.targets),
            "kind": self.setting.kind,
            "shots": self.shots,
            "mismatches": list(self.mismatches),
            "forbidden": self.forbidden,
        }

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], num_qubits: int) -> Outcome:
        """Read :meth:`to_dict`'s form, and refuse one that no run could have given."""
        setting = Setting(value["preparation"], tuple(value["targets"]), value["kind"])
        shots, forbidden = value["shots"], value["forbidden"]
        mismatches = tuple(value["mismatches"])
        if not (
            len(setting.preparation) == num_qubits
            and set(setting.preparation) <= set(LETTERS)
            and setting.kind in KINDS
            and all(isinstance(k, int) and 0 <= k < num_qubits for k in setting.targets)
            and len(mismatches) == len(setting.targets) > 0
            and shots > 0
            and forbidden >= 0
            and all(0 <= count <= shots - forbidden + 1e-9 for count in mismatches)
        ):
            raise ValueError(f"setting {setting.preparation!r} has an impossible kind or count")
        return cls(setting, shots, mismatches, forbidden)


class Floor(NamedTuple):
    """A healthy device's outcomes.

    Attributes:
        outcomes: The counts, or the predicted probabilities.
        margin: For a prediction, its relative margin.
        slopes: What the calibration data predicted, if the device was noisy.
    """

    outcomes: Sequence[Outcome]
    margin: float | None = None
    slopes: Slopes | None = None

    def spread(self, rate: Any) -> Any:
        """Return how far a predicted rate may be off. The offset keeps that above zero."""
        return (self.margin or 0.0) * (rate + 0.005)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        outcomes = [each.to_dict() for each in self.outcomes]
        return {"margin": self.margin, "slopes": self.slopes, "outcomes": outcomes}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], num_qubits: int) -> Floor:
        """Read :meth:`to_dict`'s form."""
        margin, slopes = value["margin"], value["slopes"]
        if margin is not None:
            _checks.between("margin", margin, 0, 1)
        for row in (row for each in (slopes or {}).values() for row in each.values()):
            if len([_checks.real("Each slope", slope) for slope in row]) != num_qubits:
                raise ValueError("it does not have one slope for each qubit")
        outcomes = [Outcome.from_dict(each, num_qubits) for each in value["outcomes"]]
        return cls(outcomes, margin, slopes)


class Tally:
    """Outcomes as arrays, with one entry for each target of each setting."""

    def __init__(self, outcomes: Sequence[Outcome], num_qubits: int) -> None:
        rows = [
            (
                target,
                LETTERS.index(setting.preparation[target]) // 2
                if setting.kind == EVOLUTION
                else REFERENCE_CELL,
                shots,
                count,
                count + forbidden,
            )
            for setting, shots, mismatches, forbidden in outcomes
            for target, count in zip(setting.targets, mismatches, strict=True)
        ]
        qubit, cell, self.shots, self.mismatches, self.rejections = np.reshape(rows, (-1, 5)).T
        self.qubit, self.cell = qubit.astype(int), cell.astype(int)
        self.num_qubits = num_qubits

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sum one of the arrays by qubit and cell."""
        index = 4 * self.qubit + self.cell
        return np.bincount(index, values, minlength=4 * self.num_qubits).reshape(-1, 4)

    def by_qubit(self, values: np.ndarray) -> np.ndarray:
        """Sum one of the arrays by qubit, without the references."""
        return self.by_cell(values)[:, :REFERENCE_CELL].sum(axis=1)
