"""Reading a monitor's charts: whether they alarm, on which qubits, and since when.

Each series' *excess* is its mixed CUSUM less its threshold, in nats, as ``statistics.cusum``
defines them. The monitor alarms when any excess reaches zero, and the probe then names the terms.

A changepoint is a number of blocks before the change, and each named qubit gets two. The
*likeliest* is where its chart last left zero. The *earliest* is the first that the evidence against
a drift of epsilon has not ruled out. Neither lies before that qubit's last restart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_hamcert.experiments.design import MONITOR
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.saved_state import (
    Changepoint,
    ChartReading,
    read_charts,
    read_restarts,
    upgraded,
)
from qiskit_hamcert.probes.scorer import Assessment, Memory, ThresholdCrossing
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.evidence import leaders
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.storage import reading

# None of these affects the rate of false alarms, and no benchmark chose them.
# test/benchmarks/real_traces.py counts the qubits that an alarm names and the shots of a block, and
# test/benchmarks/rotation_quiet.py the changes of the blind list.

# A chart within this many nats of its threshold joins an alarm, since a change often moves many
# qubits at once.
_NEAR = 3.0
# A marginal qubit joins or leaves the blind list once this many blocks in a row say so.
_BLOCKS_TO_CONVINCE = 3
# A monitor is *strained*, and doubles its shots, once a drift of epsilon would take more than the
# first number of blocks to alarm. It stays so until that falls to the second. These count the
# evidence of the best alternative; the mixture takes about twice as many blocks.
_STRAINED_BLOCKS, _EASY_BLOCKS = 1.2, 0.45


def alarm_thresholds(record: Record) -> np.ndarray:
    """Return the threshold of each series in a monitor's record."""
    interval = record.design.options["false_alarm_interval"]
    return record.assessment.evidence.series.alarm_thresholds(interval)


def block_fit(record: Record) -> Fit | None:
    """Return a run's own estimate, with the terms that its alarm or its rejection names."""
    fit, design = record.fit(), record.design
    if fit is None or design.experiment != MONITOR:
        return fit
    evidence, size = record.assessment.evidence, len(fit.qubits)
    charts, restarts = Charts.zero(evidence.series), (0,) * size
    if design.options["state"] is not None:
        with reading("monitor-state", design.options["state"]) as saved:
            body = upgraded(saved, size)
            charts = read_charts(body, len(evidence.scores))
            restarts = read_restarts(body["restarts"], charts.blocks, size)
    charts = charts.step(evidence)
    found = read(record, charts, record.assessment.remember(charts), restarts).fit
    return fit if found is None else fit._replace(moved=found.moved)


def read(record: Record, charts: Charts, memory: Memory, restarts: Sequence[int]) -> ChartReading:
    """Say what the charts show after a record's block.

    Args:
        record: The block.
        charts: The charts with it counted.
        memory: What the probe remembers with it counted.
        restarts: For each qubit, after how many blocks its charts were last restarted.
    """
    series, thresholds = record.assessment.evidence.series, alarm_thresholds(record)
    levels = series.mix(charts.sums)
    excess = levels - thresholds
    leader = shown = int(np.argmax(excess))
    is_quiet = excess[leader] < 0
    if series.headline is not None and (is_quiet or excess[series.headline] >= 0):
        shown = series.headline
    # Mixing charts that are all at zero leaves a rounding error.
    cusum = float(levels[shown]) if charts.sums[shown].any() else 0.0
    chart = cusum, float(thresholds[shown])
    # Rounding down keeps the sign. A series that never alarms has no finite threshold.
    saved = tuple((np.floor(1e4 * np.maximum(excess, -chart[1])) / 1e4).tolist())
    if is_quiet:
        return ChartReading(*chart, excess=saved)

    qubits, alarmed = record.design.scorer.qubits, leaders(excess)
    near = leaders(excess + _NEAR)
    owners = [
        {qubits[index] for index in each} or set(qubits)
        for each in record.design.scorer.series_qubits(len(qubits), memory)
    ]
    floors = dict(zip(qubits, restarts, strict=True))
    likeliest: dict[int, int] = {}
    # A pair's chart may have been lifted by either qubit, so a qubit's own comes first.
    for index in sorted(near, key=lambda index: len(owners[index])):
        for qubit in owners[index] - likeliest.keys():
            likeliest[qubit] = charts.likeliest_changepoint(series, index)
    overall = charts.likeliest_changepoint(series, leader)
    likeliest = {qubit: max(likeliest.get(qubit, overall), floors[qubit]) for qubit in qubits}
    finding = record.assessment.explain(ThresholdCrossing(levels, alarmed, memory, likeliest, near))

    def dated(qubit: int) -> Changepoint:
        own = (index for index in finding.witnesses if qubit in owners[index])
        earliest = min([likeliest[qubit], *map(charts.earliest_changepoint, own)])
        return Changepoint(likeliest[qubit], max(earliest, floors[qubit]))

    dates = tuple(map(dated, finding.qubits))
    bounds = [each.earliest for each in dates] or map(
        charts.earliest_changepoint, finding.witnesses
    )
    return ChartReading(
        *chart,
        changepoint=overall,
        earliest_changepoint=min([overall, *bounds]),
        drifted_qubits=finding.qubits,
        cause=finding.cause,
        fit=finding.fit,
        changepoints=dates,
        excess=saved,
    )


def with_sight(
    reading: ChartReading, before: ChartReading | None, assessment: Assessment
) -> ChartReading:
    """Add to a block's reading its blind qubits, and whether the monitor is strained.

    ``before`` is the reading of the block before, if there is one. A marginal qubit is *wavering*
    while it waits for enough blocks in a row to join or leave the blind list.
    """
    was_blind = set(before.blind_qubits if before else ())
    blind, wavering = set(assessment.blind(was_blind)), {}
    if before is not None:
        streaks = dict(before.wavering)
        for qubit in sorted((blind ^ was_blind) & assessment.marginal()):
            if (streak := streaks.get(qubit, 0) + 1) < _BLOCKS_TO_CONVINCE:
                wavering[qubit] = streak
    seen = set(reading.drifted_qubits if reading.cause == "evolution" else ())
    limit = _EASY_BLOCKS if before and before.is_strained else _STRAINED_BLOCKS
    return replace(
        reading,
        blind_qubits=tuple(sorted((blind ^ set(wavering)) - seen)),
        wavering=tuple(wavering.items()),
        is_strained=bool(reading.ranges) and assessment.blocks_to_alarm() > limit,
    )
