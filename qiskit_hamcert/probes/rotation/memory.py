"""What a rotation probe keeps in a monitor's state, from one block to the next.

It keeps no counts, only sums and recent readings, so the state does not grow with a watch's length.
A running sum is ``S = latest + kept · S_before``, which remembers about ``1 / (1 - kept)`` blocks.
All of it comes from earlier blocks, so a block may choose its ranges and bets by it without harm to
the false-alarm rate.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.changepoint_sums import Windows, check_windows
from qiskit_hamcert.statistics.ranges import RecentReadings
from qiskit_hamcert.storage import FormatError

# The averages are saved with so many decimals, which keeps the state short.
_DECIMALS = 3


class RotationMemory(NamedTuple):
    """A monitor's memory, read.

    Attributes:
        layout: What fixes the circuits, as plain JSON.
        windows: The sums since each open changepoint.
        readings: Each term's latest readings, if the ranges are learned.
        averages: The probe's own running averages, by name.
    """

    layout: dict[str, Any]
    windows: Windows
    readings: RecentReadings | None = None
    averages: Mapping[str, np.ndarray] = {}

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        readings = {} if self.readings is None else {"readings": self.readings.to_dict()}
        averages = {name: each.round(_DECIMALS).tolist() for name, each in self.averages.items()}
        return {"layout": self.layout, "windows": self.windows, "averages": averages, **readings}

    def average(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        """Return a running average, if there is one yet."""
        found = self.averages.get(name)
        if found is not None and found.shape != shape:
            raise FormatError(f"The block or its state is damaged: its {name} has another shape.")
        return found

    def added_to(self, name: str, latest: np.ndarray, kept: float) -> np.ndarray:
        """Return a block's sums with the ``kept`` part of the earlier ones."""
        before = self.average(name, latest.shape)
        return latest if before is None else latest + kept * before

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], terms: int, sums: int) -> RotationMemory:
        """Read :meth:`to_dict`'s form, for so many terms, and so many sums in a block."""
        if value["windows"] != []:
            check_windows(value["windows"], sums)
        saved = value.get("readings")
        readings = None if saved is None else RecentReadings.from_dict(saved, terms)
        averages = {name: np.array(x, dtype=float) for name, x in value.get("averages", {}).items()}
        if not all(np.isfinite(each).all() for each in averages.values()):
            raise ValueError("one of its averages is not a number")
        return cls(value["layout"], value["windows"], readings, averages)
