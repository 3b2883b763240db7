"""Judges a job by what the blocks around it measured."""

from __future__ import annotations

import bisect
import dataclasses
import itertools
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert.history.pooling import snapshot_of
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.measured.snapshot import NOISE, ChipSnapshot
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.transpiler.compensation import STALE_AFTER
from qiskit_hamcert.transpiler.impact import job_impact

# A term that the first block did not see starts from the first of this many that did.
_STARTING_BLOCKS = 10


class NearestBlocks(NamedTuple):
    """The seconds from the last check before a job, and to the first one after, if there is one."""

    before: float | None
    after: float | None


class JobJudge:
    """Compares the chip around a job with the chip at the watch's first blocks.

    That is what was measured, and not H0, so it does not matter how H0 has followed since.

    Args:
        parts: What each part of the chip has measured.
        backend: The device, for the durations of its gates.
    """

    def __init__(self, parts: Sequence[PartSeries], backend: BackendV2) -> None:
        timed = ((part, [x.time for x in part.looks if x.is_block and x.time]) for part in parts)
        self._parts, self._backend = [(part, times) for part, times in timed if times], backend

    def verdict(
        self, circuits: Sequence[QuantumCircuit] | None, start: datetime, end: datetime
    ) -> JobVerdict:
        """Judge circuits that ran from one time to another."""
        if not self._parts:
            return JobVerdict.unknown("no block has been measured yet")
        if all(end < times[0] for _, times in self._parts):
            return JobVerdict.unknown("it ran before the watch's first block")
        before, after = [], []
        for part, times in self._parts:
            before.append(snapshot_of(part, max(start, times[0])))
            after.append(snapshot_of(part, _first_from(times, end) or max(end, times[-1])))
        around = [ChipSnapshot.merged(before), ChipSnapshot.merged(after)]
        first = ChipSnapshot.merged(_beginning(*each) for each in self._parts)
        verdict = job_impact(circuits, self._backend, around, first)
        is_stale = all(start - times[-1] > STALE_AFTER for _, times in self._parts)
        if is_stale and verdict.is_cleared:
            return JobVerdict.unknown("it ran hours after the watch's last block")
        return verdict

    def nearest(self, start: datetime, end: datetime) -> NearestBlocks:
        """Return how far off the nearest blocks were. Of several parts, the farthest counts."""
        before: list[float] = []
        after: list[float] = []
        for _, times in self._parts:
            if earlier := bisect.bisect_right(times, start):
                before.append((start - times[earlier - 1]).total_seconds())
            if later := _first_from(times, end):
                after.append((later - end).total_seconds())
        gaps = (
            max(each) if each and len(each) == len(self._parts) else None
            for each in (before, after)
        )
        return NearestBlocks(*gaps)


def _first_from(times: Sequence[datetime], time: datetime) -> datetime | None:
    index = bisect.bisect_right(times, time)
    return times[index] if index < len(times) else None


def _beginning(part: PartSeries, times: Sequence[datetime]) -> ChipSnapshot:
    """Return each term as it was first seen: in the first blocks, or when its qubit joined."""
    blocks = [look for look in part.looks if look.is_block]
    wider = (b.time for a, b in itertools.pairwise(blocks) if len(b.columns) > len(a.columns))
    first = snapshot_of(part, times[0])
    known = {key: each for key, each in first.readings.items() if each.is_known}
    terms = {key for key in part.keys if key.name not in NOISE}
    for time in sorted({*times[1:_STARTING_BLOCKS], *filter(None, wider)}):
        if terms <= known.keys():
            break
        later = snapshot_of(part, time).readings
        known = {key: each for key, each in later.items() if each.is_known} | known
    return dataclasses.replace(first, readings={**first.readings, **known})
