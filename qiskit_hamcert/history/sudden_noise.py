"""The noise that one block read by itself, in which a sudden change shows before the mean moves."""

from __future__ import annotations

import dataclasses

import numpy as np

from qiskit_hamcert.history.series import GATES, PartSeries
from qiskit_hamcert.measured.snapshot import (
    BEAT,
    NOISE,
    SECONDS,
    T1,
    T2_STAR,
    ChipSnapshot,
    Reading,
)
from qiskit_hamcert.statistics.wander import median

# A figure's usual error is that of this many blocks before.
_EARLIER = 10


def with_own_noise(snapshot: ChipSnapshot, part: PartSeries, block: int) -> ChipSnapshot:
    """Return a block's snapshot with the noise as that block alone read it.

    A decay rate is the logarithm of a measured share, so its error grows with it. The error that
    fits its rise from the usual rate is the geometric mean of its own error and the usual one.
    T2* keeps its own, since a faint fringe now and then reads far too short by chance.
    """
    runs = [run for run in part.runs if run.is_block][: block + 1][-_EARLIER - 1 :]
    table, is_lifetime = part.table(runs), np.array(part.units) == SECONDS
    scale = np.where(is_lifetime, table.values**2, 1.0)
    errors = table.errors / scale
    is_read = np.isfinite(errors)
    usual = median(np.where(is_read, errors, 0.0), is_read)
    is_t1 = np.array([key.name == T1 for key in part.keys])
    error = np.where(is_t1, np.sqrt(errors[-1] * np.fmin(errors[-1], usual)), errors[-1])
    beating, readings = snapshot.by_qubit(BEAT), dict(snapshot.readings)
    for column in np.flatnonzero(is_read[-1]).tolist():
        key = part.keys[column]
        # Beside a beat T2* is an envelope, which one block does not tell from the beat.
        is_mixed = key.name in (T2_STAR, BEAT) and key.qubits[0] in beating
        if key.name in NOISE and key in readings and part.units[column] != GATES and not is_mixed:
            value, spread = table.values[-1, column], error[column] * scale[-1, column]
            readings[key] = Reading(float(value), float(spread), runs[-1].time)
    return dataclasses.replace(snapshot, readings=readings)
