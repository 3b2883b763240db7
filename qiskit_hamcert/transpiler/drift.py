"""How far the terms had moved around a job, and how well that is known."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.measured.snapshot import BEAT, NOISE, Pair, Reading, TermKey
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE
from qiskit_hamcert.transpiler.phases import RADIANS
from qiskit_hamcert.wording import named_qubits

Readings = Mapping[TermKey, Reading]
#: When a job's first shot and its last were played.
Span = tuple[datetime, datetime]

#: A block inside a job speaks for all of it, unless the job took longer than this.
SHORT_JOB = timedelta(minutes=10)
#: The standard errors from which a term has probably moved, and from which it clearly has.
_PROBABLE, _SIGNIFICANT = 3, 5
#: Measured frequencies move by up to this many hertz in an hour, though one in five by far more.
_HOURLY_WANDER = 1000.0
#: A fit to faint fringes is trusted up to this error, which is widened by this factor. In
#: test/benchmarks/verdicts.py a third of the jobs would else be unknown.
_ROUGHEST_HERTZ, _ROUGH_MARGIN = 5e3, 1.5


class Drift(NamedTuple):
    """What one block says of some terms.

    Attributes:
        change: How far each is from where the circuit expects it.
        error: The standard error of that, from the shots.
        unseen: The rms by which it may have been elsewhere while the job ran.
        swing: The same, but for a qubit that is known to switch, at least the way to the other
            block's reading. So a spike in one block does not condemn a job.
    """

    change: np.ndarray
    error: np.ndarray
    unseen: np.ndarray
    swing: np.ndarray

    @property
    def clear_change(self) -> np.ndarray:
        """The changes that shot noise hardly explains, and 0 for the others."""
        return np.asarray(self.change * (np.abs(self.change) > _PROBABLE * self.error))


def with_rough_readings(readings: Readings) -> Readings:
    """Accept idle terms that were read too roughly for an alarm, with wider errors.

    "Blind" and "unsettled" are relative to epsilon. Many a job would not feel far more than that.
    """
    rough = {
        key: each._replace(status="steady", error=_ROUGH_MARGIN * each.error)
        for key, each in readings.items()
        if key.name in (DETUNING, ZZ_RATE) and not each.is_known and each.error < _ROUGHEST_HERTZ
    }
    return {**readings, **rough}


def drifts(
    terms: Sequence[TermKey], around: Sequence[Readings], expected: Readings, ran: Span | None
) -> list[Drift]:
    """Return each block's drift. A term that it or ``expected`` does not know has none."""
    table = np.zeros((len(around), len(Drift._fields), len(terms)))
    for column, key in enumerate(terms):
        old = expected.get(key)
        read = {at: now[key] for at, now in enumerate(around) if key in now and now[key].is_known}
        if old is None or not old.is_known or not read:
            continue
        unseen = _unseen(key, list(read.values()), ran)
        beats = any(TermKey(BEAT, key.qubits) in each for each in (expected, *around))
        switches = beats or any(each.status == "restless" for each in read.values())
        swing = max(unseen, switches * float(np.ptp([each.value for each in read.values()])))
        for at, new in read.items():
            # The first block is both the start and the block before the first job.
            error = math.hypot(new.error, old.error) * (new[:3] != old[:3])
            table[at, :, column] = new.value - old.value, error, unseen, swing
    return [Drift(*each) for each in table]


def distance(time: datetime | None, ran: Span | None) -> timedelta:
    """Return how long before or after a job a reading was taken."""
    if time is None or ran is None:
        return timedelta()
    return max(ran[0] - time, time - ran[1], timedelta())


def _unseen(key: TermKey, read: Sequence[Reading], ran: Span | None) -> float:
    gap, *others = sorted(distance(time, ran) for time in {each.time for each in read})
    if ran is not None and ran[1] - ran[0] > SHORT_JOB:
        gap, others = max(gap, (ran[1] - ran[0]) / 4), []
    if not gap and (ran is not None or len(read) == 1):
        return 0.0
    wander = max(0.0 if math.isnan(each.wander) else each.wander for each in read)
    hourly = _HOURLY_WANDER * (key.name == DETUNING)
    variance = wander**2 + hourly**2 * (gap / timedelta(hours=1))
    # Between two readings, t1 and t2 away, a random walk has the variance of t1 t2 / (t1 + t2).
    return math.sqrt(variance * (others[0] / (gap + others[0]) if others and gap else 1.0))


def blind_spots(
    qubits: set[int], gates: set[Pair], now: Readings, expected: Readings
) -> Iterator[str]:
    """Yield the reasons for which a drift could have hurt a circuit without being counted."""
    watched: set[int] = set()
    for key, new in now.items():
        if key.name in NOISE or not qubits.issuperset(key.qubits):
            continue
        watched.update(key.qubits)
        if not gates.issuperset(zip(key.gate[::2], key.gate[1::2], strict=True)):
            continue
        old, where = expected.get(key), named_qubits(key.qubits)
        if new.status == "blind":
            yield f"the watch was blind on {where}"
        elif not key.gate and key.name in ("Z", "ZZ"):
            continue  # They count as detunings and ZZ rates.
        elif key.name not in RADIANS:
            if old and abs(new.value - old.value) > _SIGNIFICANT * math.hypot(new.error, old.error):
                yield f"the {key.name} term of {where} moved, and only phases can be followed"
        elif not new.is_known or old is None or not old.is_known:
            yield f"a term of {where} was not settled"
    if unwatched := qubits - watched:
        yield f"nobody watched {named_qubits(unwatched)}"
    # A gate's phases show too little of a detuning to clear the time between gates.
    if unwatched := {qubit for qubit in qubits if TermKey(DETUNING, (qubit,)) not in now}:
        yield f"nobody watched the detuning of {named_qubits(unwatched)}"
