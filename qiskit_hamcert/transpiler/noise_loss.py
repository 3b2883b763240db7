"""What decay, readout and gate errors cost each qubit of a circuit, to first order.

Over a time t, a qubit that is in 1 with probability p loses

    t (Γ1 a + Γφ b),    Γ1 = 1 / T1,    Γφ = 1 / T2 - Γ1 / 2,    b = 2 p (1 - p),

where ``a = p²`` for a qubit by itself, and ``a = p`` for an entangled one. Where no result can
show its phase, ``a = p`` and ``b = 0``. A measurement loses its readout error. A gate on n qubits
loses ``1 + 1 / 2^n`` times its average error, in equal shares on its qubits.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.execution.played import Item
from qiskit_hamcert.measured.snapshot import (
    BEAT,
    GATE_ERROR,
    READOUT_ERROR,
    T1,
    T2_STAR,
    Reading,
    TermKey,
)
from qiskit_hamcert.transpiler.assessment import described
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.schedule import Action

#: A beat of about this many hertz may go unseen, and count as a shorter T2*.
_UNSEEN_BEAT = 5e3
_Readings = Mapping[TermKey, Reading]


class Worsening(NamedTuple):
    """The change of one figure of noise, and what that costs one qubit.

    Attributes:
        key: The figure.
        qubit: The physical qubit.
        loss: The added loss, which is negative for a figure that got better.
        error: Its standard error.
        certain: The share of that loss which remains if echoes remove all that they can.
        words: What changed.
    """

    key: TermKey
    qubit: int
    loss: float
    error: float
    certain: float
    words: str


class NoiseExposure:
    """How much of each kind of noise the qubits of a circuit meet.

    Args:
        draws: The circuit's intervals, for each of its twirls.
        item: What was played, for the qubits whose readout counts.
        qubits: The qubits that the results depend on.
    """

    def __init__(self, draws: Sequence[Phases], item: Item, qubits: list[int]) -> None:
        timed = draws[0].schedule
        self._timed, self._qubits, size = timed, qubits, len(timed.qubits)
        means = np.mean([_exposures(each) for each in draws], axis=0)
        self._decay, self._dephasing, self._idle_decay, self._idle_dephasing, self._unechoed = means
        self._readouts = np.bincount(timed.first[timed.action == Action.MEASURE], minlength=size)
        if item.observed is not None:
            # An Estimator measures every qubit at the end, though its pub may not say so.
            self._readouts[:] = 0
            self._readouts[sorted(item.observed)] = not item.mitigates_readout

    def reported(self, calibration: Calibration) -> dict[int, float]:
        """Return what the backend's reported errors cost each qubit."""
        timed, costs = self._timed, dict.fromkeys(self._qubits, 0.0)
        for qubit in self._qubits:
            decay, decoherence = (1 / each for each in calibration.lifetimes(qubit))
            costs[qubit] += decay * self._idle_decay[qubit]
            costs[qubit] += (decoherence - decay / 2) * self._idle_dephasing[qubit]
            costs[qubit] += calibration.error("measure", (qubit,)) * self._readouts[qubit]
        is_gate = np.isin(timed.action, (Action.FLIP, Action.TURN)) | (timed.second >= 0)
        names = (timed.nodes[place].name for place in timed.place[is_gate].tolist())
        places = timed.first[is_gate].tolist(), timed.second[is_gate].tolist()
        for (name, first, second), count in Counter(zip(names, *places, strict=True)).items():
            qubits = (first,) if second < 0 else (first, second)
            for qubit in qubits if first in costs else ():
                costs[qubit] += count * _share(len(qubits)) * calibration.error(name, qubits)
        return costs

    def worsenings(
        self, now: _Readings, start: _Readings, sensitivity: Callable[[int], float]
    ) -> Iterator[Worsening]:
        """Yield each figure that the circuit meets, and that was measured at both times.

        ``sensitivity`` gives a qubit's loss for a detuning of 1 Hz, which a beat is in each shot.
        """
        # Decay during a CZ may count twice, since the gate's error may be of another time.
        for qubit in self._qubits:
            t1, t2, readout = (
                _change(TermKey(name, (qubit,)), now, start)
                for name in (T1, T2_STAR, READOUT_ERROR)
            )
            decay, dephasing = self._decay[qubit], self._dephasing[qubit]
            if t1:
                yield t1.costing(qubit, decay)
            if readout:
                yield readout.costing(qubit, self._readouts[qubit])
            parts = []
            if t2 and dephasing > 0:
                if t1:
                    error = math.hypot(t2.error, t1.error / 2)
                    t2 = t2._replace(size=t2.size - t1.size / 2, error=error)
                # T2* does not tell slow noise, which an echo removes, from fast noise.
                unechoed = self._unechoed[qubit] / self._dephasing[qubit]
                parts.append(t2.costing(qubit, dephasing, unechoed))
            if beat := _beat_change(TermKey(BEAT, (qubit,)), now, start):
                parts.append(beat.costing(qubit, sensitivity(qubit)))
            if parts:
                yield _together(parts)
        for (pair, is_cz), gates in self._timed.gates.items():
            change = _change(TermKey(GATE_ERROR, pair, pair), now, start)
            if change and is_cz and pair[0] in self._qubits:
                yield from (change.costing(qubit, len(gates) * _share(2)) for qubit in pair)


def _exposures(phases: Phases) -> list[np.ndarray]:
    """Return by qubit Σ t a and Σ t b, the same without gates' time, and Σ t b net of echoes."""
    timed, own, p = phases.schedule, phases.qubits, phases.population
    closer, size = np.append(timed.action, Action.WAIT)[own.end], len(timed.qubits)
    is_over = (closer == Action.WAIT) & (np.roll(closer, 1) == Action.MEASURE)
    finish = timed.moments[own.end]
    seconds = finish - np.where(own.is_first, 0.0, np.roll(finish, 1))
    shows = phases.shows[: len(own)]
    a = np.where(phases.is_alone & shows, p**2, p) * ~(is_over | (closer == Action.RESET))
    b = 2 * p * (1 - p) * shows
    sums = [np.bincount(own.site, t * share, size) for t in (seconds, own.idle) for share in (a, b)]
    heads = np.flatnonzero(np.diff(phases.segment, prepend=-1))
    net = np.abs(np.bincount(phases.segment, phases.sign * seconds * b))
    return [*sums, np.bincount(own.site[heads], net, size)]


def _together(parts: list[Worsening]) -> Worsening:
    """Join a qubit's T2* and its beat, since a fit may take either for the other."""
    loss = sum(each.loss for each in parts)
    certain = sum(each.loss * each.certain for each in parts)
    return max(parts, key=lambda each: each.loss)._replace(
        loss=loss,
        error=math.hypot(*(each.error for each in parts)),
        certain=min(max(certain / loss, 0.0), 1.0) if loss > 0 else 1.0,
    )


class _Change(NamedTuple):
    """The change of a decay rate or of an error's probability, its error, and its description."""

    key: TermKey
    size: float
    error: float
    words: str

    def costing(self, qubit: int, exposure: float, certain: float = 1.0) -> Worsening:
        return Worsening(
            self.key, qubit, self.size * exposure, self.error * exposure, certain, self.words
        )


def _change(key: TermKey, now: _Readings, start: _Readings) -> _Change | None:
    new, old = now.get(key), start.get(key)
    if new is None or old is None or new[:2] == old[:2]:
        return None
    if key.name not in (T1, T2_STAR):
        what = f"qubit {key.qubits[0]}: readout error"
        if key.gate:
            what = f"the CZ {key.gate[0]}-{key.gate[1]}: error"
        words = f"{what} up from {old.value:.1%} to {new.value:.1%}"
        return _Change(key, new.value - old.value, math.hypot(new.error, old.error), words)
    # A rate has an even error, and a lifetime has not.
    error = math.hypot(new.error / new.value**2, old.error / old.value**2)
    before = f" from {old.value * 1e6:.0f}" * (old.is_known and 0 < old.value < math.inf)
    name = "T1" if key.name == T1 else "T2*"
    words = f"qubit {key.qubits[0]}: {name} down{before} to {new.value * 1e6:.0f} µs"
    return (
        _Change(key, 1 / new.value - 1 / old.value, error, words) if math.isfinite(error) else None
    )


def _beat_change(key: TermKey, now: _Readings, start: _Readings) -> _Change | None:
    """Return the change of a beat's square, which is what costs, and has an even error."""
    new, old = (each.get(key, Reading(0.0, _UNSEEN_BEAT)) for each in (now, start))
    if new[:2] == old[:2]:
        return None
    error = math.hypot(*(each.error * (2 * each.value + each.error) for each in (new, old)))
    return _Change(key, new.value**2 - old.value**2, error, described(*key, 0.0, new.value))


def _share(qubits: int) -> float:
    return (1 + 0.5**qubits) / qubits
