"""Sums over the blocks since each changepoint that a chart still holds open.

Both rotation probes reduce a block to weighted sums, which add over blocks. A *window* holds their
total since one block at which some CUSUM chart left zero. A monitor keeps the windows in its state,
so that an alarm's estimate covers the blocks since the change and none before. Their size does not
grow with the number of blocks.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.storage import FormatError

# A limit on the size of a state. A chart whose window was dropped gets an estimate from fewer
# blocks.
_MAX_WINDOWS = 8

#: Plain JSON, earliest first: how many blocks came before each ``start``, and the ``sums`` since.
Windows = list[dict[str, Any]]


def carried(windows: Windows, block: np.ndarray, charts: Charts) -> Windows:
    """Add a block's sums to the windows, and keep those of the highest charts after it."""
    if any(len(window["sums"]) != block.size for window in windows):
        raise FormatError("The block or its state is damaged: they do not watch the same terms.")
    newest = charts.blocks - 1

    def height(window: dict[str, Any]) -> float:
        return float(charts.sums[charts.starts == window["start"]].max(initial=0.0))

    highest = sorted(filter(height, windows), key=height)[1 - _MAX_WINDOWS :]
    sums = {each["start"]: np.array(each["sums"]) + block.ravel() for each in highest}
    sums[newest] = block.ravel()
    return [
        {"start": start, "sums": [float(f"{x:.7g}") for x in sums[start].tolist()]}
        for start in sorted(sums)
    ]


def since(windows: Windows, changepoint: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield the start, blocks and flat sums of each window of several blocks, the longest first."""
    for window in windows[:-1]:
        if (start := window["start"]) >= changepoint:
            yield start, windows[-1]["start"] + 1 - start, np.array(window["sums"])


def check_windows(windows: Sequence[Any], size: int) -> None:
    """Refuse saved windows that do not each hold ``size`` numbers."""
    starts = [_checks.integer("A window's start", each["start"], minimum=0) for each in windows]
    sums = np.array([each["sums"] for each in windows], dtype=float)
    if sums.shape != (len(starts), size) or starts != sorted(set(starts)) or np.isnan(sums).any():
        raise ValueError("its sums since the changepoints are not those of any monitor")
