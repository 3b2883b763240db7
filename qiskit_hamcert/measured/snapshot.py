"""What is known of a chip at one time, as plain values. ``ChipModel`` is its public face."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

from qiskit_hamcert.measured.units import HERTZ, RADIANS
from qiskit_hamcert.plain import Time, from_plain, to_plain
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE

Z_PHASE, ZZ_PHASE, CROSSTALK = "z_phase", "zz_phase", "crosstalk"
T1, T2_STAR, READOUT_ERROR = "t1", "t2_star", "readout_error"
#: The error of a CZ, as an average infidelity. Its key has the pair as its qubits and as its gate.
GATE_ERROR = "gate_error"
#: In a run's readings, the envelope is T2* as fitted with a beat. No snapshot has that name.
BEAT, T2_ENVELOPE = "beat", "t2_envelope"
#: The figures that are no terms of a Hamiltonian.
NOISE = T1, T2_STAR, READOUT_ERROR, GATE_ERROR, BEAT, T2_ENVELOPE
SECONDS, FRACTION = "s", "fraction"
_UNITS = {
    **dict.fromkeys((DETUNING, ZZ_RATE, BEAT), HERTZ),
    **dict.fromkeys((Z_PHASE, ZZ_PHASE, CROSSTALK), RADIANS),
    **{T1: SECONDS, T2_STAR: SECONDS, READOUT_ERROR: FRACTION, GATE_ERROR: FRACTION},
}

Status = Literal["steady", "restless", "moved", "blind", "unsettled"]
Pair = tuple[int, int]


class TermKey(NamedTuple):
    """Names one measured figure.

    Attributes:
        name: Its name in tables. A term of a gate that is not a CZ has its Pauli letters.
        qubits: Its physical qubits.
        gate: The sorted pair of the gate that it belongs to; for crosstalk, both gates' pairs. It
            is empty for idle terms and for a qubit's noise.
    """

    name: str
    qubits: tuple[int, ...]
    gate: tuple[int, ...] = ()

    @property
    def unit(self) -> str:
        """The unit of its reading. A Pauli term has that of H0, which has no name."""
        return _UNITS.get(self.name, "")


class Reading(NamedTuple):
    """One figure, in hertz, radians a gate, seconds, or as a probability.

    Attributes:
        value: The best value. A CZ's phase is its error from the ideal gate.
        error: Its standard error, from shot noise.
        time: When it was measured, in UTC. An estimate from an earlier release does not say.
        status: A ``"blind"`` one is no longer watched. An ``"unsettled"`` one has an error that
            spans the values still open. An unsettled lifetime is too long to resolve, but its rate
            ``1 / value`` still has the error ``error / value²``.
        wander: The rms by which the figure itself moves from ``value`` by the next block, if that
            is known.
        usual_range: The half-width of the range in which it raises no alarm, if that was learned.
    """

    value: float
    error: float
    time: datetime | None = None
    status: Status = "steady"
    wander: float = math.nan
    usual_range: float = math.nan

    @property
    def is_known(self) -> bool:
        """Whether the value can be acted on."""
        return self.status not in ("blind", "unsettled")


class GateReadings(NamedTuple):
    """A CZ on ``(a, b)`` is followed by ``RZ(z_a)``, ``RZ(z_b)`` and ``CPhase(-zz)``."""

    z_a: Reading
    z_b: Reading
    zz: Reading


@dataclass(frozen=True)
class ChipSnapshot:
    """Every figure that was measured up to one time. What nobody measured has no entry.

    Idle qubits follow ``H = 2π (-Σ detuning n + Σ zz_rate n n)``, with ``n = |1><1|``. A qubit
    with a ``BEAT`` has the frequency ``detuning ± beat``, with a sign that changes between shots.
    So after a free time ``t`` its coherence is ``exp(-t / t2_star) cos(2π beat t)``. An echo
    removes a beat, and no ``rz`` does. A qubit has that entry only where a beat was seen.

    Attributes:
        readings: The figures.
        backend: The backend's name, if it is known.
        restless_qubits: Those with a term whose usual range is wider than epsilon.
        layers: Each set of CZ gates that was measured together, the newest last.
    """

    readings: Mapping[TermKey, Reading]
    backend: str | None = None
    restless_qubits: tuple[int, ...] = ()
    layers: tuple[tuple[Pair, ...], ...] = ()

    @classmethod
    def merged(cls, snapshots: Iterable[ChipSnapshot]) -> ChipSnapshot:
        """Join parts of one chip. The newer figure wins, or the later given if neither is dated.

        The parts of one job each read the readout errors, and those readings are averaged.
        """
        snapshots = list(snapshots)
        by_age = sorted(snapshots, key=lambda each: each.time.timestamp() if each.time else 0.0)
        layers = tuple(layer for snapshot in by_age for layer in snapshot.layers)
        readings: dict[TermKey, Reading] = {}
        backends, restless = set(), set[int]()
        for snapshot in snapshots:
            backends.add(snapshot.backend)
            restless.update(snapshot.restless_qubits)
            for key, new in snapshot.readings.items():
                old = readings.get(key, new)
                is_older = bool(old.time and (new.time is None or new.time < old.time))
                # A term that is not settled may have jumped. Noise that is not was just too faint.
                if key.name in NOISE and old.is_known != new.is_known:
                    is_older = old.is_known
                readings[key] = old if is_older else new
                if key.name == READOUT_ERROR and old.time and old.time == new.time and old != new:
                    readings[key] = _readout_of_both(old, new)
        # A T2* that was fitted without a beat already holds the decay of another run's beat.
        for key in [key for key in readings if key.name == BEAT]:
            lifetime = key._replace(name=T2_STAR)
            fitted = (each.readings.get(lifetime) for each in snapshots if key in each.readings)
            if not any(each is readings.get(lifetime) for each in fitted):
                del readings[key]
        if len(names := sorted(filter(None, backends))) > 1:
            raise ValueError(f"A model is of one backend, but these figures are of {names}.")
        return cls(readings, names[0] if names else None, tuple(sorted(restless)), layers)

    @cached_property
    def time(self) -> datetime | None:
        """When the newest figure was measured."""
        return max((each.time for each in self.readings.values() if each.time), default=None)

    @cached_property
    def detunings(self) -> dict[int, Reading]:
        """By physical qubit, in hertz."""
        found = self.by_qubit(DETUNING)
        # A coefficient of Z is the field that a qubit feels with its neighbours half-way to 1.
        for qubits, each in self._paulis("Z", "ZZ"):
            for qubit in qubits:
                found[qubit] = _added(found.get(qubit), each, 1 / math.pi)
        return found

    @cached_property
    def zz_rates(self) -> dict[Pair, Reading]:
        """By sorted pair, in hertz."""
        own = ((key.qubits, each) for key, each in self.readings.items() if key.name == ZZ_RATE)
        paulis = ((qubits, _added(None, each, 2 / math.pi)) for qubits, each in self._paulis("ZZ"))
        return {(qubits[0], qubits[1]): each for qubits, each in (*paulis, *own)}

    @cached_property
    def gate_phases(self) -> dict[Pair, GateReadings]:
        """By the sorted pair of a CZ, in radians a gate."""
        found = {}
        for key, zz in self.readings.items():
            if key.name == ZZ_PHASE and key.gate:
                a, b = key.gate
                z_a, z_b = (self.readings[TermKey(Z_PHASE, (each,), key.gate)] for each in (a, b))
                found[a, b] = GateReadings(z_a, z_b, zz)
        return found

    @cached_property
    def gate_errors(self) -> dict[Pair, Reading]:
        """The average infidelity of the CZ on each sorted pair, with the decay during it."""
        own = ((key.gate, each) for key, each in self.readings.items() if key.name == GATE_ERROR)
        return {(gate[0], gate[1]): each for gate, each in own}

    def by_qubit(self, name: str) -> dict[int, Reading]:
        """Return a one-qubit figure, such as ``T1``, ``BEAT`` or ``DETUNING``, by qubit."""
        return {key.qubits[0]: each for key, each in self.readings.items() if key.name == name}

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        figures = []
        for key, (value, error, time, status, *rest) in self.readings.items():
            wander, usual_range = (None if math.isnan(each) else each for each in rest)
            figures.append(_SavedFigure(*key, value, error, time, status, wander, usual_range))
        return to_plain(_Saved(self.backend, self.restless_qubits, figures, self.layers))

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> ChipSnapshot:
        """Read :meth:`to_dict`'s form."""
        saved = from_plain(_Saved, value)
        readings = {
            TermKey(*each[:3]): Reading(
                *each[3:7], *(math.nan if x is None else x for x in each[7:])
            )
            for each in saved.figures
        }
        return cls(readings, saved.backend, saved.restless_qubits, saved.layers)

    def _paulis(self, *names: str) -> Iterator[tuple[tuple[int, ...], Reading]]:
        """Yield the idle Pauli terms with these letters, where no detuning was measured as such."""
        for key, each in self.readings.items():
            is_idle = key.name in names and not key.gate
            if is_idle and not any(TermKey(DETUNING, (q,)) in self.readings for q in key.qubits):
                yield key.qubits, each


class _SavedFigure(NamedTuple):
    name: str
    qubits: tuple[int, ...]
    gate: tuple[int, ...]
    value: float
    error: float
    time: Time | None
    status: Status
    wander: float | None
    usual_range: float | None


@dataclass(frozen=True)
class _Saved:
    backend: str | None
    restless_qubits: tuple[int, ...]
    figures: list[_SavedFigure]
    layers: tuple[tuple[Pair, ...], ...]


def _readout_of_both(first: Reading, second: Reading) -> Reading:
    """Average two readings that agree. Else take the lower, since a broken gate can raise one."""
    both = math.hypot(first.error, second.error)
    if not abs(first.value - second.value) < 4 * both:
        return min(first, second, key=lambda each: each.value)
    value = (first.value * second.error**2 + second.value * first.error**2) / both**2
    return first._replace(value=value, error=first.error * second.error / both)


def _added(total: Reading | None, term: Reading, factor: float) -> Reading:
    """Return a sum with a multiple of one more term. It is as doubtful as its worst part."""
    total = total or Reading(0.0, 0.0, term.time, wander=0.0)
    return Reading(
        total.value + factor * term.value,
        math.hypot(total.error, factor * term.error),
        total.time,
        max(total.status, term.status, key=get_args(Status).index),
        math.hypot(total.wander, factor * term.wander),
    )
