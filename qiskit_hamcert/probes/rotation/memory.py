"""What a rotation probe keeps in a monitor's state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from qiskit_hamcert.probes.rotation.changepoint_sums import Windows, check_windows
from qiskit_hamcert.statistics.ranges import RecentReadings


class RotationMemory(NamedTuple):
    """A monitor's memory, read.

    Attributes:
        layout: What fixes the circuits, as plain JSON.
        windows: The sums since each open changepoint.
        readings: Each term's latest readings, if the ranges are learned.
    """

    layout: dict[str, Any]
    windows: Windows
    readings: RecentReadings | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        readings = {} if self.readings is None else {"readings": self.readings.to_dict()}
        return {"layout": self.layout, "windows": self.windows, **readings}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], terms: int, sums: int) -> RotationMemory:
        """Read :meth:`to_dict`'s form, for so many terms, and so many sums in a block."""
        if value["windows"] != []:
            check_windows(value["windows"], sums)
        saved = value.get("readings")
        readings = None if saved is None else RecentReadings.from_dict(saved, terms)
        return cls(value["layout"], value["windows"], readings)
