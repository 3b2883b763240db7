"""What is known of a chip at one time, as plain values. ``ChipModel`` is its public face."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Literal, NamedTuple

from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE

Z_PHASE, ZZ_PHASE, CROSSTALK = "z_phase", "zz_phase", "crosstalk"
T1, T2_STAR, READOUT_ERROR = NOISE = "t1", "t2_star", "readout_error"

Status = Literal["steady", "restless", "moved", "blind", "unsettled"]
Pair = tuple[int, int]


class TermKey(NamedTuple):
    """Names one measured figure.

    Attributes:
        name: Its name in tables. A term of a gate that is not a CZ has its Pauli letters.
        qubits: Its physical qubits.
        gate: The sorted pair of the gate that it belongs to; for crosstalk, both gates' pairs. It
            is empty for idle terms and for noise.
    """

    name: str
    qubits: tuple[int, ...]
    gate: tuple[int, ...] = ()


class Reading(NamedTuple):
    """One figure, in hertz, radians a gate, seconds, or as a probability.

    Attributes:
        value: The best value. A gate's is its error from the ideal gate, and a restless term's is
            the centre of its usual range.
        error: Its standard error.
        time: When it was measured, in UTC. An estimate from an earlier release does not say.
        status: ``"blind"`` keeps the last value that was seen. ``"unsettled"`` is only a guess.
        wander: The rms by which the term itself moves about ``value``, if that is known.
        usual_range: How far it may be from its centre without an alarm, if that was learned.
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

    Idle qubits follow ``H = 2π (-Σ detuning n + Σ zz_rate n n)``, with ``n = |1><1|``.

    Attributes:
        readings: The figures.
        backend: The backend's name, if it is known.
    """

    readings: Mapping[TermKey, Reading]
    backend: str | None = None

    @cached_property
    def time(self) -> datetime | None:
        """When the newest figure was measured."""
        return max((each.time for each in self.readings.values() if each.time), default=None)

    @cached_property
    def detunings(self) -> dict[int, Reading]:
        """By physical qubit, in hertz."""
        return self.by_qubit(DETUNING)

    @cached_property
    def zz_rates(self) -> dict[Pair, Reading]:
        """By sorted pair, in hertz."""
        own = ((key.qubits, each) for key, each in self.readings.items() if key.name == ZZ_RATE)
        return {(qubits[0], qubits[1]): each for qubits, each in own}

    @cached_property
    def gate_phases(self) -> dict[Pair, GateReadings]:
        """By the sorted pair of a CZ, in radians a gate."""
        found = {}
        for key, zz in self.readings.items():
            if key.name == ZZ_PHASE:
                a, b = key.gate
                z_a, z_b = (self.readings[TermKey(Z_PHASE, (each,), key.gate)] for each in (a, b))
                found[a, b] = GateReadings(z_a, z_b, zz)
        return found

    def by_qubit(self, name: str) -> dict[int, Reading]:
        """Return ``T1``, ``T2_STAR``, ``READOUT_ERROR`` or ``DETUNING``, by physical qubit."""
        return {key.qubits[0]: each for key, each in self.readings.items() if key.name == name}
