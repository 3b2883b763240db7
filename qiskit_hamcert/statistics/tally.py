"""Rejection counts: all that the statistics see of a run of the paper's probe.

A shot *rejects* for a target if the target reads the opposite of what H0 predicts, a *mismatch*, or
if the earlier qubits gave outcomes that H0 *forbids*. Counts are kept apart by the axis that the
target was prepared on, since a drift along one axis leaves the states on that axis alone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.protocol.settings import EVOLUTION, KINDS, LETTERS, Setting
from qiskit_hamcert.protocol.visibility import DRIFT_LETTERS

#: A qubit has four cells: prepared along Z, X or Y before an evolution, and this one.
REFERENCE_CELL = 3
# Beyond this, counts are no longer exact as floats.
_MAX_SHOTS = 2**53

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
    def from_dict(
        cls, value: Mapping[str, Any], num_qubits: int, *, is_predicted: bool = False
    ) -> Outcome:
        """Read :meth:`to_dict`'s form, and refuse one that no run could have given."""
        setting = Setting(value["preparation"], tuple(value["targets"]), value["kind"])
        shots, counts = value["shots"], [value["forbidden"], *value["mismatches"]]
        whole = [shots, *setting.targets, *([] if is_predicted else counts)]
        if not (
            isinstance(setting.preparation, str)
            and len(setting.preparation) == num_qubits
            and set(setting.preparation) <= set(LETTERS)
            and setting.kind in KINDS
            and set(map(type, whole)) == {int}
            and set(map(type, counts)) <= {int, float}
            and len(counts) - 1 == len(setting.targets) == len(set(setting.targets)) > 0
            and 0 <= min(setting.targets) <= max(setting.targets) < num_qubits
            and 0 < shots <= (1 if is_predicted else _MAX_SHOTS)
            and all(0 <= count <= shots - counts[0] + 1e-9 for count in counts[1:])
            and counts[0] >= 0
        ):
            raise ValueError(f"setting {setting.preparation!r} has an impossible kind or count")
        # A baseline's fingerprint tells 0 from 0.0, and other JSON tools do not.
        forbidden, *mismatches = map(float, counts) if is_predicted else counts
        return cls(setting, shots, tuple(mismatches), forbidden)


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
        """Return how far a predicted rate may be off: ``margin * (rate + 0.005)``.

        The offset, a judgement that no benchmark chose, gives a rate of zero some room too.
        """
        return (self.margin or 0.0) * (rate + 0.005)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        outcomes = [each.to_dict() for each in self.outcomes]
        return {"margin": self.margin, "slopes": self.slopes, "outcomes": outcomes}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], num_qubits: int) -> Floor:
        """Read :meth:`to_dict`'s form."""
        margin = value["margin"]
        margin = None if margin is None else _checks.between("margin", margin, 0, 1)
        outcomes = [
            Outcome.from_dict(each, num_qubits, is_predicted=margin is not None)
            for each in value["outcomes"]
        ]
        if len({outcome.shots for outcome in outcomes}) != 1:
            raise ValueError("its settings do not all have the same number of shots")
        return cls(outcomes, margin, read_slopes(value["slopes"], num_qubits))


def read_slopes(value: Any, num_qubits: int) -> Slopes | None:
    """Read saved slopes."""
    if value is None:
        return None
    return {
        drifts: {
            series: read_rates("slope", value[drifts][series], num_qubits)
            for series in ("targets", "pooled")
        }
        for drifts in DRIFT_LETTERS
    }


def read_rates(name: str, values: Any, num_qubits: int) -> list[float]:
    """Read one saved number, not negative, for each qubit."""
    numbers = [_checks.real(f"Each {name}", each) for each in values]
    if len(numbers) != num_qubits or min(numbers) < 0:
        raise ValueError(f"it does not have one possible {name} for each qubit")
    return numbers


class Tally:
    """Outcomes as arrays, with one entry for each target of each setting."""

    def __init__(self, outcomes: Sequence[Outcome], num_qubits: int) -> None:
        rows = [
            (
                target,
                LETTERS.index(setting.preparation[target]),
                setting.kind == EVOLUTION,
                shots,
                count,
                count + forbidden,
            )
            for setting, shots, mismatches, forbidden in outcomes
            for target, count in zip(setting.targets, mismatches, strict=True)
        ]
        columns = np.reshape(rows, (-1, 6)).T
        self.qubit, state, evolves = columns[:3].astype(int)
        self.shots, self.mismatches, self.rejections = columns[3:]
        self.cell = np.where(evolves, state // 2, REFERENCE_CELL)
        #: Whether the target was prepared in 1, − or −i.
        self.is_negative = state % 2 == 1
        self.num_qubits = num_qubits

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Sum one of the arrays by qubit and cell."""
        index = 4 * self.qubit + self.cell
        return np.bincount(index, values, minlength=4 * self.num_qubits).reshape(-1, 4)

    def by_qubit(self, values: np.ndarray) -> np.ndarray:
        """Sum one of the arrays by qubit, without the references."""
        return self.by_cell(values)[:, :REFERENCE_CELL].sum(axis=1)
