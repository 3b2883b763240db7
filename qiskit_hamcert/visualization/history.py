"""The chart of a whole watch."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

from qiskit_hamcert.visualization.results import cusum_axes
from qiskit_hamcert.visualization.style import BAD, GOOD, NEUTRAL


def history_figure(history: pd.DataFrame) -> Figure:
    """Draw CUSUM by block, with alarms, changepoints, and the user's jobs along the top."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots()
    blocks, jobs = history[history.kind == "block"], history[history.kind == "job"]
    alarms = blocks[blocks.alarm]
    # The chart that alarmed starts again from zero, so the line breaks there.
    for index, (_, stretch) in enumerate(blocks.groupby(blocks.alarm.cumsum() - blocks.alarm)):
        label = None if index else "CUSUM"
        axes.plot(stretch.block, stretch.cusum, "o-", color=GOOD, markersize=3, label=label)
    axes.step(blocks.block, blocks.threshold, "--", where="mid", color=NEUTRAL, label="threshold")
    top = axes.get_xaxis_transform()
    if len(alarms):
        axes.plot(alarms.block, alarms.cusum, "*", color=BAD, markersize=14, label="alarm")
        changes = alarms.changepoint.astype(float) + 0.5
        axes.vlines(changes, 0, 0.92, BAD, ":", transform=top, label="likeliest change")
    for suspect, marker, colour, label in (
        (False, "s", NEUTRAL, "job"),
        (True, "X", BAD, "suspect job"),
    ):
        at = jobs.block[jobs.suspect == suspect] + 0.5
        if len(at):
            axes.plot(at, [0.96] * len(at), marker, color=colour, transform=top, label=label)
    cusum_axes(axes, max(blocks.threshold, default=1.0), max(blocks.cusum, default=0.0))
    title = f"{len(blocks)} blocks, {len(alarms)} alarm{'s' * (len(alarms) != 1)}"
    axes.set_title(title, fontweight="bold", color=BAD if len(alarms) else GOOD)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    return figure
