"""The figures of the analyses."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from qiskit_hamcert.statistics.verdict import Verdict
from qiskit_hamcert.visualization.style import BAD, GOOD, NEUTRAL, REFERENCES, TARGETS


class FigurePanel(NamedTuple):
    """A figure's right half: the physical qubits that drifted, and a function that draws it."""

    drifted: Sequence[int]
    draw: Callable[[Axes, Sequence[int]], None]


def certification_figure(
    verdict: Verdict, message: str, panel: FigurePanel, looks: Mapping[int, Verdict] | None = None
) -> Figure:
    """Draw the evidence against its threshold, beside the probe's panel.

    For a run in rounds, ``looks`` has the evidence after each, by the shots until then.
    """
    colour = {"accept": GOOD, "reject": BAD}.get(verdict.value, NEUTRAL)
    figure, axes = _two_panels(verdict.value.capitalize(), message, colour, panel)
    if np.isnan(verdict.for_drift):
        axes.text(0.5, 0.5, "No test was made.", ha="center", color=NEUTRAL)
        axes.set_axis_off()
        return figure
    if looks:
        _draw_rounds(axes, looks)
        return figure
    values = [verdict.for_drift, verdict.against_drift]
    bars = axes.bar(["for a drift\n(rejects)", "against a drift\n(accepts)"], values, 0.5)
    for bar, shade in zip(bars, (BAD, GOOD), strict=True):
        bar.set_color(shade)
    axes.bar_label(bars, [f"{value:,.1f}" for value in values], padding=2)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.axhline(
        verdict.threshold, color="black", ls="--", label=f"threshold {verdict.threshold:.1f}"
    )
    _evidence_scale(axes, "Evidence", verdict.threshold)
    axes.set_ylim(min(*values, -1) * 3, max(*values, verdict.threshold) * 3)
    axes.legend(frameon=False)
    return figure


def _draw_rounds(axes: Axes, looks: Mapping[int, Verdict]) -> None:
    shots, (_, for_drift, against, thresholds) = list(looks), zip(*looks.values(), strict=True)
    lines = (for_drift, BAD, "for a drift (rejects)"), (against, GOOD, "against a drift (accepts)")
    for values, colour, label in lines:
        axes.plot(
            [0, *shots],
            [0, *values],
            marker="o",
            markevery=slice(1, None),
            color=colour,
            label=label,
        )
    axes.step([0, *shots], [thresholds[0], *thresholds], "k--", label="threshold")
    axes.axhline(0, color="black", linewidth=0.6)
    _evidence_scale(axes, "Evidence", max(thresholds))
    levels = np.nan_to_num([*for_drift, *against, *thresholds, -1], posinf=0, neginf=0)
    axes.set(xlabel="Shots", xlim=(0, 1.05 * shots[-1]), ylim=(1.5 * min(levels), 3 * max(levels)))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(frameon=False, fontsize="small", loc="upper left")


def monitor_figure(
    trace: Sequence[Sequence[float]],
    blocks: int,
    thresholds: Mapping[str, float],
    changepoint: int | None,
    message: str,
    panel: FigurePanel,
) -> Figure:
    """Draw the CUSUM charts with their alarm and changepoint, beside the latest block."""
    is_alarm = changepoint is not None
    headline = f"Alarm at block {blocks}" if is_alarm else f"No alarm after block {blocks}"
    figure, axes = _two_panels(headline, message, BAD if is_alarm else GOOD, panel)
    levels = np.reshape(trace, (-1, len(thresholds)))
    steps = np.arange(blocks - len(levels), blocks) + 1
    colours = itertools.cycle((GOOD, TARGETS, REFERENCES))
    for column, (label, threshold), colour in zip(
        levels.T, thresholds.items(), colours, strict=False
    ):
        if np.isfinite(threshold):
            axes.plot(steps, column, marker="o", markersize=3, color=colour, label=label)
            axes.axhline(threshold, color=colour, linestyle="--", linewidth=1)
    axes.plot([], [], "--", color=NEUTRAL, linewidth=1, label="thresholds")
    if changepoint is not None:
        axes.axvline(
            changepoint + 0.5,
            color=BAD,
            ls=":",
            label=f"change after block {changepoint}",
        )
        axes.plot(blocks, levels[-1].max(), "*", color=BAD, markersize=14, label="alarm")
    cusum_axes(axes, max(filter(np.isfinite, thresholds.values())), levels.max(initial=0.0))
    axes.set_xlim(blocks - len(levels) + 0.25, blocks + 0.75)
    # Above the axes, where no point of a chart can fall.
    axes.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return figure


def learning_figure(headline: str, message: str, *rows: Callable[[Sequence[Axes]], None]) -> Figure:
    """Draw a learned Hamiltonian. Each function fills a row of two panels."""
    figure, panels = _titled(headline, message, GOOD, len(rows))
    for index, draw in enumerate(rows):
        draw(panels[2 * index : 2 * index + 2])
    return figure


def cusum_axes(axes: Axes, threshold: float, highest: float) -> None:
    """Label and scale a chart of CUSUM against blocks."""
    _evidence_scale(axes, "CUSUM", threshold)
    axes.set(xlabel="Block", ylim=(-0.3, 6 * max(threshold, highest)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _evidence_scale(axes: Axes, name: str, threshold: float) -> None:
    # Linear up to the threshold, so that a large drift does not flatten it against the axis.
    axes.set_yscale("symlog", linthresh=max(10.0, threshold), linscale=1.5)
    ticks = np.array([5, 10, 30, 100, 300, *10 ** np.arange(3, 9)])
    axes.yaxis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set_ylabel(f"{name} (nats; log scale beyond {max(10.0, threshold):.0f})")


def _two_panels(
    headline: str, message: str, colour: str, panel: FigurePanel
) -> tuple[Figure, Axes]:
    if panel.drifted:
        names = textwrap.shorten(", ".join(map(str, panel.drifted)), 50, placeholder=" ...")
        headline += f": qubit{'s' * (len(panel.drifted) > 1)} {names}"
    figure, (left, right) = _titled(headline, message, colour)
    panel.draw(right, panel.drifted)
    return figure, left


def _titled(
    headline: str, message: str, colour: str, rows: int = 1
) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure(figsize=(10, 1.2 + 3 * rows), layout="constrained")
    panels = list(figure.subplots(rows, 2).flat)
    figure.suptitle(headline, color=colour, fontsize="x-large", fontweight="bold")
    figure.supxlabel(textwrap.fill(message, 120, max_lines=3), fontsize="medium")
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels
