"""Judges a job by what the blocks around it measured."""

from __future__ import annotations

import bisect
import dataclasses
import itertools
import math
from collections.abc import Sequence
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from qiskit.providers import BackendV2

from qiskit_hamcert.execution.played import Played
from qiskit_hamcert.history.pooling import block_snapshot, snapshot_of
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.history.sudden_noise import with_own_noise
from qiskit_hamcert.measured.snapshot import BEAT, NOISE, ChipSnapshot, TermKey
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.transpiler.drift import SHORT_JOB
from qiskit_hamcert.transpiler.verdict import judge_job

# A term that the first run did not settle starts from the first of this many blocks that did.
_STARTING_BLOCKS = 10


class NearestBlocks(NamedTuple):
    """The seconds from the last check before a job, and to the first one after, if there is one."""

    before: float | None
    after: float | None


class JobJudge:
    """Compares the chip around a job with the chip as the watch first measured it.

    That is what was measured, and not H0, so it does not matter how H0 has followed since.

    Args:
        parts: What each part of the chip has measured.
        backend: The device, for the durations and the reported errors of its gates.
    """

    def __init__(self, parts: Sequence[PartSeries], backend: BackendV2) -> None:
        self._parts = [blocks for blocks in map(_Blocks, parts) if blocks.began]
        self._backend = backend

    def verdict(
        self, played: Played, start: datetime, end: datetime, *, is_forecast: bool = False
    ) -> JobVerdict:
        """Judge what a job played from one time to another. A forecast needs no block after it."""
        if not played.items:
            return JobVerdict.unknown(played.gap)
        if not any(part.times for part in self._parts):
            return self._before_any_block(played)
        if all(end < part.began for part in self._parts if part.began):
            return JobVerdict.unknown("it ran before the watch began")
        own = [part.around(start, end, played.carries_block) for part in self._parts if part.times]
        turns = range(max(map(len, own)))
        blocks = [[each[min(turn, len(each) - 1)] for each in own] for turn in turns]
        around = [ChipSnapshot.merged(each.snapshot for each in parts) for parts in blocks]
        sudden = [ChipSnapshot.merged(each.sudden for each in parts) for parts in blocks]
        return judge_job(
            played,
            around,
            self._beginning,
            self._backend,
            (start, end),
            sudden,
            is_forecast=is_forecast,
        )

    def nearest(self, start: datetime, end: datetime) -> NearestBlocks:
        """Return how far off the nearest blocks were. Of several parts, the farthest counts."""
        before: list[float] = []
        after: list[float] = []
        for times in (part.times for part in self._parts):
            first, last = bisect.bisect(times, start), bisect.bisect(times, end)
            if last:
                before.append(max((start - times[last - 1]).total_seconds(), 0.0))
            if first < len(times):
                after.append(max((times[first] - end).total_seconds(), 0.0))
        gaps = (
            max(each) if each and len(each) == len(self._parts) else None
            for each in (before, after)
        )
        return NearestBlocks(*gaps)

    def _before_any_block(self, played: Played) -> JobVerdict:
        """Nothing shows a change yet, but the learning does show what stands."""
        unknown = JobVerdict.unknown("no block has been measured yet")
        found = judge_job(played, [self._beginning], self._beginning, self._backend)
        if found.hurt is None:
            return unknown
        if found.hurt:  # It was compensated for other terms than those that were learned.
            return found
        note = f"{unknown.note} {found.note}".rstrip()
        return dataclasses.replace(unknown, note=note, standing=found.standing)

    @cached_property
    def _beginning(self) -> ChipSnapshot:
        return ChipSnapshot.merged(part.beginning() for part in self._parts)


class _Block(NamedTuple):
    """The chip by one block: with its noise averaged over earlier ones, and as read alone."""

    snapshot: ChipSnapshot
    sudden: ChipSnapshot


class _Blocks:
    """One part's blocks. One that rode in a job may have been saved after later ones.

    Attributes:
        times: When they ran, in order.
        began: When the part was first measured: by its learning, or else by a block.
    """

    def __init__(self, part: PartSeries) -> None:
        self._part, self._runs = part, [run for run in part.runs if run.is_block]
        dated = sorted((run.time, at) for at, run in enumerate(self._runs) if run.time)
        self.times, self._numbers = [time for time, _ in dated], [at for _, at in dated]
        self.began = min((run.time for run in part.runs if run.time), default=None)
        self._snapshots: dict[tuple[int, frozenset[int]], _Block] = {}

    def around(self, start: datetime, end: datetime, carries_block: bool) -> list[_Block]:
        """Return the blocks inside a job, or else those before and after it."""
        # A block that ended just as a job began was before it, unless the job carried it.
        first = (bisect.bisect_left if carries_block else bisect.bisect)(self.times, start)
        last = bisect.bisect(self.times, end)
        if first == last or end - start > SHORT_JOB:
            first, last = max(first - 1, 0), last + 1
        *earlier, latest = self._numbers[first:last]
        # A new beat looks like a short T2* until a second block has confirmed it.
        beating = frozenset(self._block(latest).snapshot.by_qubit(BEAT))
        return [*(self._block(number, beating) for number in earlier), self._block(latest)]

    def _block(self, number: int, beating: frozenset[int] = frozenset()) -> _Block:
        if (number, beating) not in self._snapshots:
            snapshot = block_snapshot(self._part, number, beating=beating)
            snapshot = _without_old_guesses(snapshot, self._runs[number].time)
            sudden = with_own_noise(snapshot, self._part, number)
            self._snapshots[number, beating] = _Block(snapshot, sudden)
        return self._snapshots[number, beating]

    def beginning(self) -> ChipSnapshot:
        """Return each term as it was first seen: at the start, or when it settled or joined."""
        part, pairs = self._part, itertools.pairwise(self._runs)
        wider = (b.time for a, b in pairs if len(b.columns) > len(a.columns))
        first = snapshot_of(part, self.began)
        found = dict(first.readings)

        def lacks(key: TermKey) -> bool:
            # Noise that is not settled is only too faint, and that is a start like any other.
            return key not in found or not (found[key].is_known or key.name in NOISE)

        wanted = [key for key in snapshot_of(part).readings if key.name != BEAT]
        for time in sorted({*self.times[:_STARTING_BLOCKS], *filter(None, wider)}):
            if not any(map(lacks, wanted)):
                break
            seen = {key.qubits for key in found}
            for key, each in snapshot_of(part, time).readings.items():
                # A beat that a known qubit did not show at first is a change.
                if lacks(key) and not (key.name == BEAT and key.qubits in seen):
                    found[key] = each
        return dataclasses.replace(first, readings=found)


def _without_old_guesses(snapshot: ChipSnapshot, time: datetime | None) -> ChipSnapshot:
    """Let a blind or unsettled term be anywhere, unless the block of this time did read it."""
    old = {
        key: each._replace(error=math.inf)
        for key, each in snapshot.readings.items()
        if key.name not in NOISE and not each.is_known and each.time != time
    }
    return dataclasses.replace(snapshot, readings={**snapshot.readings, **old})
