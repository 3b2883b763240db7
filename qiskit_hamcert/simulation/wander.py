"""Frequencies that move by themselves between jobs: replayed from a table, or drawn as noise.

1/f noise is a sum of K waves with random phases, whose frequencies ``f_k`` are spread evenly in
their logarithm::

    detuning(t) = rms · sqrt(2/K) · Σ_k cos(2π f_k t + phase_k)

Telegraph noise is ``± distance / 2``. Its sign is drawn anew at a rate of ``2 / dwell``, so it
changes once in a dwell time on average. Both depend on the seed and the time alone, and not on
which times were asked for before. Detunings are in hertz, and times in seconds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from qiskit_hamcert import _checks

# The band of the 1/f noise in hertz, from a day to a minute, and K. They are conventions, which
# span a watch's blocks and days, and no benchmark chose them.
_SLOWEST, _FASTEST, _WAVES = 1 / 86_400, 1 / 60, 64


class Frequencies(NamedTuple):
    """By physical qubit, in hertz: what adds to its detuning, and what replaces its beat."""

    detunings: dict[int, float]
    beats: dict[int, float]


@runtime_checkable
class Wander(Protocol):
    """Frequencies as a function of time alone, so that any moment can be visited again."""

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits that move."""

    def at(self, seconds: float) -> Frequencies:
        """Return the frequencies at a time."""


class FrequencyTable:
    """Measured frequencies for a :class:`SimulatedDevice` to replay.

    A qubit keeps the values of a row until the time of its next one. Its first row also holds
    before that row's time.

    Args:
        table: A ``DataFrame``, or a dict of columns: ``qubit``, ``time_s``, ``detuning_hz`` and,
            if you wish, ``beat_hz``. Other columns are ignored, and so is an empty cell.
    """

    def __init__(self, table: pd.DataFrame | Mapping[str, Any]) -> None:
        needed = ["qubit", "time_s", "detuning_hz"]
        rule = f"table must be a DataFrame or dict with the columns {', '.join(needed)}"
        if not isinstance(table, (pd.DataFrame, Mapping)):
            raise TypeError(f"{rule}, got {table!r}. Read a file with pandas.read_csv.")
        if missing := [name for name in needed if name not in table]:
            raise ValueError(f"{rule}, but it lacks {', '.join(missing)}.")
        rows = pd.DataFrame(table).reindex(columns=[*needed, "beat_hz"])
        try:
            rows = rows.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{rule}, and they must hold numbers: {error}") from error
        is_placed = np.isfinite(rows.time_s) & (rows.qubit >= 0) & (rows.qubit % 1 == 0)
        if rows.empty or not is_placed.all() or np.isinf(rows.to_numpy()).any():
            raise ValueError(
                "table must have rows, each with a qubit's index, a time and no infinite value."
            )
        if rows.duplicated(["qubit", "time_s"]).any():
            raise ValueError("table must have one row for a qubit and time. Select one chip's.")
        rows = rows.sort_values("time_s")
        self._detunings, self._beats = (
            {
                int(qubit): own[["time_s", column]].to_numpy().T
                for qubit, own in rows.dropna(subset=column).groupby("qubit")
            }
            for column in ("detuning_hz", "beat_hz")
        )

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits that move."""
        return tuple(sorted({*self._detunings, *self._beats}))

    def at(self, seconds: float) -> Frequencies:
        """Return the ``detunings`` and ``beats`` at a time, each in hertz by qubit."""

        def latest(series: Mapping[int, np.ndarray]) -> dict[int, float]:
            return {
                qubit: float(values[max(times.searchsorted(seconds, "right") - 1, 0)])
                for qubit, (times, values) in series.items()
            }

        return Frequencies(latest(self._detunings), latest(self._beats))


class FrequencyNoise:
    """Detunings that wander at random, for a :class:`SimulatedDevice`.

    Args:
        flicker: For each physical qubit, the rms in hertz of its 1/f noise. That has equal power
            in each octave, for periods from a minute to a day.
        telegraph: For each physical qubit, a pair: the distance in hertz between two frequencies
            that it switches between, and the mean time in seconds that it stays at one.
        seed: Fixes the whole course.
    """

    def __init__(
        self,
        flicker: Mapping[int, float] | None = None,
        telegraph: Mapping[int, tuple[float, float]] | None = None,
        seed: int | None = None,
    ) -> None:
        self._seed = _checks.concrete_seed(seed)
        self._waves = {
            qubit: self._draw_waves(qubit, _checks.real("Each of flicker", rms))
            for qubit, rms in _by_qubit("flicker", flicker).items()
        }
        self._switches = {
            qubit: _switch(pair) for qubit, pair in _by_qubit("telegraph", telegraph).items()
        }

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits that move."""
        return tuple(sorted({*self._waves, *self._switches}))

    def at(self, seconds: float) -> Frequencies:
        """Return the ``detunings`` at a time, in hertz by qubit, and no ``beats``."""
        detunings = dict.fromkeys(self.qubits, 0.0)
        for qubit, (rates, amplitudes) in self._waves.items():
            detunings[qubit] += float((amplitudes @ np.exp(1j * rates * seconds)).real)
        for qubit, (distance, dwell) in self._switches.items():
            detunings[qubit] += distance / 2 * self._side(qubit, seconds / dwell)
        return Frequencies(detunings, {})

    def _draw_waves(self, qubit: int, rms: float) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self._seed, qubit])
        places = (np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES
        rates = 2 * math.pi * _SLOWEST * (_FASTEST / _SLOWEST) ** places
        return rates, rms * math.sqrt(2 / _WAVES) * np.exp(2j * math.pi * rng.random(_WAVES))

    def _side(self, qubit: int, dwells: float) -> int:
        """Return ±1. The side is drawn anew twice in a mean dwell, so the last draw decides."""
        epochs = itertools.count(math.floor(dwells), -1)
        while True:
            epoch = next(epochs)
            rng = np.random.default_rng([self._seed, qubit, 1, epoch % 2**63])
            moments = epoch + np.sort(rng.random(rng.poisson(2)))
            if past := np.count_nonzero(moments <= dwells):
                return int(rng.choice([-1, 1], len(moments))[past - 1])


def _by_qubit(name: str, given: Any) -> dict[int, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise TypeError(f"{name} must be a dict keyed by physical qubits, got {given!r}.")
    return {_checks.integer(f"Each key of {name}", q, minimum=0): v for q, v in given.items()}


def _switch(pair: Any) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise TypeError(f"telegraph must give each qubit a pair (hertz, seconds), got {pair!r}.")
    return (
        _checks.real("Each distance of telegraph", pair[0]),
        _checks.above("Each time of telegraph", pair[1]),
    )
