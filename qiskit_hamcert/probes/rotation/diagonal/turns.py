"""The rotation probe's counts, and the mean Bloch vectors that they give.

A *cell* is one target, with its neighbours in one pattern, after one of the times. Its target is
read along the axis that H0 predicts and across it, each in both directions. With the contrast c,
the turn φ away from H0's prediction, and the readout's bias d, the mean of ±1 at the azimuth α is

    m(α) = c cos(φ - α) + d

So half the difference of two opposite directions is free of the bias:

    along = (m(0) - m(π)) / 2 = c cos φ,    across = (m(π/2) - m(-π/2)) / 2 = c sin φ

Only shots whose neighbours read as prepared are kept. A neighbour that decayed has turned the
target by a part of their ZZ rate, which would pass for a drift.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout

#: The azimuth of each axis from the predicted one: along it and against it, then across both ways.
AXES = (0.0, np.pi, np.pi / 2, -np.pi / 2)
# Stands for an infinite variance, which would give NaN when multiplied by zero.
_UNMEASURED = 1e12


class TurnSetting(NamedTuple):
    """One circuit: the indices of its group, its pattern, its time and its axis."""

    group: int
    pattern: int
    time: int
    axis: int


class TurnOutcome(NamedTuple):
    """What one circuit gave.

    Attributes:
        setting: The circuit.
        shots: How often it ran.
        kept: For each target, the shots in which its neighbours read as prepared.
        ones: For each qubit: a target's kept shots that read 1, or another's that read unprepared.
    """

    setting: TurnSetting
    shots: int
    kept: np.ndarray
    ones: np.ndarray

    @classmethod
    def from_bits(
        cls, setting: TurnSetting, layout: Layout, bits: np.ndarray, weights: np.ndarray
    ) -> TurnOutcome:
        """Count rows of bits, each of which came as often as its weight says."""
        targets = list(layout.groups[setting.group])
        unexpected = bits[:, : layout.size] ^ layout.bits[setting.group, setting.pattern]
        padded = np.concatenate([unexpected, np.zeros_like(unexpected[:, :1])], axis=1)
        is_kept = ~padded[:, layout.neighbours[targets]].any(axis=-1)
        unexpected[:, targets] &= is_kept
        return cls(setting, int(weights.sum()), weights @ is_kept, weights @ unexpected)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        counts = {"shots": self.shots, "kept": self.kept.tolist(), "ones": self.ones.tolist()}
        return {"setting": list(self.setting), **counts}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], layout: Layout, times: int) -> TurnOutcome:
        """Read :meth:`to_dict`'s form, and refuse one that no run could have given."""
        setting = read_setting(value["setting"], layout, times)
        shots, targets = (
            _checks.integer("shots", value["shots"]),
            list(layout.groups[setting.group]),
        )
        kept, ones = (np.array(value[name], dtype=float) for name in ("kept", "ones"))
        counts = np.concatenate([kept, ones])
        if not (
            (kept.shape, ones.shape) == ((len(targets),), (layout.size,))
            and ((counts >= 0) & (counts <= shots) & (counts == counts.round())).all()
            and (ones[targets] <= kept).all()
        ):
            raise ValueError(f"setting {list(setting)} has an impossible count")
        return cls(setting, shots, kept.astype(int), ones.astype(int))


def read_setting(value: Sequence[Any], layout: Layout, times: int) -> TurnSetting:
    """Return a saved setting, if a run with this layout has it."""
    setting = TurnSetting(*(_checks.integer("A setting's index", x, minimum=0) for x in value))
    limits = len(layout.groups), layout.patterns, times, len(AXES)
    if any(index >= limit for index, limit in zip(setting, limits, strict=True)):
        raise ValueError(f"no circuit has the setting {list(setting)}")
    return setting


class Vectors(NamedTuple):
    """Each cell's mean ``along`` the predicted axis and ``across`` it, with their variances."""

    along: np.ndarray
    across: np.ndarray
    along_variance: np.ndarray
    across_variance: np.ndarray


@dataclass(frozen=True, eq=False)
class TurnTally:
    """A run's counts as arrays.

    Attributes:
        kept: The shots kept, by target, pattern, time and axis.
        ones: Those of them that read 1.
        prepared: The shots in which a qubit was no target, by qubit, time and prepared bit.
        flipped: Those of them in which it read the other bit.
    """

    kept: np.ndarray
    ones: np.ndarray
    prepared: np.ndarray
    flipped: np.ndarray

    @classmethod
    def of(cls, outcomes: Sequence[TurnOutcome], layout: Layout, times: int) -> TurnTally:
        """Add up a run's outcomes."""
        kept, ones = np.zeros((2, layout.size, layout.patterns, times, len(AXES)))
        prepared, flipped = np.zeros((2, layout.size, times, 2))
        targets = [np.array(group, dtype=int) for group in layout.groups]
        others = [np.flatnonzero(columns) for columns in layout.columns]
        for (group, pattern, time, axis), shots, own_kept, own_ones in outcomes:
            kept[targets[group], pattern, time, axis] += own_kept
            ones[targets[group], pattern, time, axis] += own_ones[targets[group]]
            where = others[group], time, layout.bits[group, pattern, others[group]]
            prepared[where] += shots
            flipped[where] += own_ones[others[group]]
        return cls(kept, ones, prepared, flipped)

    @cached_property
    def bounded(self) -> Vectors:
        """The means, with the variances that Hoeffding's lemma allows for any outcomes of ±1."""
        return self._vectors(1.0)

    @cached_property
    def measured(self) -> Vectors:
        """The means, with the variances that the counts show."""
        return self._vectors(1 - self._means**2 * self.kept / (self.kept + 2))

    @cached_property
    def _means(self) -> np.ndarray:
        return (self.kept - 2 * self.ones) / np.maximum(self.kept, 1e-9)

    def _vectors(self, spread: Any) -> Vectors:
        means = (self._means[..., ::2] - self._means[..., 1::2]) / 2
        each = np.where(self.kept > 0, spread / np.maximum(self.kept, 1e-9), _UNMEASURED)
        variances = (each[..., ::2] + each[..., 1::2]) / 4
        return Vectors(means[..., 0], means[..., 1], variances[..., 0], variances[..., 1])
