"""A backend's target with what was measured, so that Qiskit's layout passes avoid bad qubits.

Those passes read only the instructions' errors, and know nothing of how long a qubit waits. So all
else is priced for a typical circuit, which has ``TYPICAL_REPEATS`` gates on each pair. With
``L(φ) = 1 - exp(-φ²)``, which is ``φ²`` for a small angle and stays at 1 for a large one, the
process infidelities in a time ``T`` are::

    decay beyond the report     T (Δ(1/T1) / 4 + Δ(1/T2) / 2)
    a frequency off by f        1/2 L(√2 π f T)
    a ZZ rate ζ                 3/4 L(π ζ T), or 1/2 L(π ζ T / √2) if compensated

``f`` is the rms of the wander and the beat, and of the detuning unless it is compensated. Of a ZZ
rate, ``rz`` gates take out the two one-qubit parts and leave the third.

Each gate gets its own duration's share of a qubit's loss in ``CIRCUIT_TIME``, and ``delay`` gets
the loss in ``TYPICAL_WAIT``. A ZZ rate does no harm unless both qubits are used, so its loss is
spread over their gates. A process infidelity times ``d / (d + 1)``, in ``d`` dimensions, is the
average infidelity that a target holds.
"""

from __future__ import annotations

import copy
import functools
import math
import statistics
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import numpy as np
from qiskit.circuit import Gate
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.execution import clock
from qiskit_hamcert.measured.snapshot import (
    BEAT,
    READOUT_ERROR,
    T1,
    T2_STAR,
    ChipSnapshot,
    GateReadings,
    Pair,
    Reading,
)
from qiskit_hamcert.statistics.weighing import common_scale, weighed
from qiskit_hamcert.transpiler.readings import as_played, check_same_chip

#: How long that circuit lasts, in seconds: 20 layers, each of a CZ and a pulse. A longer time would
#: trade good gates for small ZZ rates, as the part "lines" of test/benchmarks/layout.py shows.
CIRCUIT_TIME = 2e-6
#: How long a ``delay`` is taken to be.
TYPICAL_WAIT = 5e-6
#: How many gates a pair is taken to have. Their phase errors add up in amplitude.
TYPICAL_REPEATS = 10
# An error of 1 means out of order, which is for the backend to say.
_WORST = 0.75

_Where = TypeVar("_Where")


class _Kind(NamedTuple):
    """How one kind of figure is weighed with its report.

    Attributes:
        change: By how much of itself it usually changes in a day.
        most_scale: The largest factor between all our figures and all the backend's that is put
            down to the two methods, and taken out.
    """

    change: float
    most_scale: float


# The changes are ibm_fez's: see the part "changes" of test/benchmarks/layout.py. Backends measure a
# CZ with random gates around it, and T2 with an echo, so those two need not agree with ours.
# For that reason T2 is given a wider change than its own 0.24.
_GATES, _READOUT, _T1, _T2 = _Kind(0.14, 2), _Kind(0.18, 1), _Kind(0.36, 1), _Kind(0.4, 10)


class ChipErrors:
    """The error of each instruction, from a snapshot and the backend's report together.

    Args:
        snapshot: What was measured.
        backend: The same chip.
        compensated: Whether to leave out what ``rz`` gates can cancel.

    Attributes:
        t1: The best value for each qubit on which it was measured.
        zz_losses: What each measured pair's ZZ rate costs in a typical circuit.
    """

    def __init__(self, snapshot: ChipSnapshot, backend: BackendV2, *, compensated: bool) -> None:
        if not isinstance(compensated, (bool, np.bool_)):
            raise TypeError(f"compensated must be True or False, got {compensated!r}.")
        check_same_chip(snapshot, backend)
        snapshot = as_played(snapshot, backend.target)
        self._reported = reported = Calibration(backend.target)
        self._gates = _best(snapshot.gate_errors, self._reported_cz, _GATES)
        self._readout = _best(
            snapshot.by_qubit(READOUT_ERROR), lambda q: reported.error("measure", (q,)), _READOUT
        )
        lifetimes = functools.cache(reported.lifetimes)
        t1_rates = _best(_rates(snapshot, T1), lambda q: 1 / lifetimes(q)[0], _T1)
        t2_rates = _best(_rates(snapshot, T2_STAR), lambda q: 1 / lifetimes(q)[1], _T2)
        self.t1 = {qubit: 1 / rate for qubit, rate in t1_rates.items() if rate}
        self._decay = {}
        for qubit in {*t1_rates, *t2_rates}:
            old_1, old_2 = (1 / seconds for seconds in lifetimes(qubit))
            new_1 = t1_rates.get(qubit, old_1)
            new_2 = max(t2_rates.get(qubit, old_2), new_1 / 2)
            self._decay[qubit] = max((new_1 - old_1) / 4 + (new_2 - old_2) / 2, 0.0)

        beats = {qubit: each.value for qubit, each in snapshot.by_qubit(BEAT).items()}
        self._hertz = {
            qubit: _frequency_error(each, beats.get(qubit, 0.0), compensated)
            for qubit, each in snapshot.detunings.items()
        }
        self.zz_losses = {p: _zz_loss(each, compensated) for p, each in snapshot.zz_rates.items()}
        self._phases = {p: _phase_loss(g, compensated) for p, g in snapshot.gate_phases.items()}
        # What nobody measured gets the median, so that it looks no better than the rest.
        self._usual_hertz = _usual(self._hertz.values())
        self._usual_zz = _usual(self.zz_losses.values())
        self._usual_phases = _usual(self._phases.values())

    def error(self, name: str, qubits: tuple[int, ...]) -> float:
        """Return the error of ``measure``, ``delay`` or a gate."""
        error = self._reported.error(name, qubits)
        if error >= 1:
            return error
        if name == "measure":
            return min(self._readout.get(qubits[0], error), 1.0)
        pair = min(qubits), max(qubits)
        seconds = TYPICAL_WAIT if name == "delay" else self._reported.duration(name, qubits)
        whole, loss = max(seconds, CIRCUIT_TIME), 0.0
        for qubit in qubits:
            angle = math.sqrt(2) * math.pi * self._hertz.get(qubit, self._usual_hertz) * whole
            loss += seconds / whole * _saturating(angle) / 2
        if name == "cz" and pair in self._gates:
            # The decay during the gate is part of its measured error.
            error = min(self._gates[pair], _WORST)
        else:
            loss += seconds * sum(self._decay.get(qubit, 0.0) for qubit in qubits)
        if len(qubits) == 2:
            loss += self.zz_losses.get(pair, self._usual_zz) / TYPICAL_REPEATS
        if name == "cz":
            loss += self._phases.get(pair, self._usual_phases)
        dimension = 1 << len(qubits)
        return max(error, min(error + loss * dimension / (dimension + 1), _WORST))

    def _reported_cz(self, pair: Pair) -> float:
        return self._reported.error("cz", pair) or self._reported.error("cz", pair[::-1])


def measured_target(snapshot: ChipSnapshot, backend: BackendV2, *, compensated: bool) -> Target:
    """Return a copy of the backend's target with the errors of :class:`ChipErrors`."""
    errors = ChipErrors(snapshot, backend, compensated=compensated)
    target = copy.deepcopy(backend.target)
    for name in target.operation_names:
        if name in ("measure", "delay") or isinstance(target.operation_from_name(name), Gate):
            for qubits in filter(None, list(target[name])):
                if (error := errors.error(name, qubits)) or name == "delay":
                    duration = getattr(target[name][qubits], "duration", None)
                    properties = InstructionProperties(duration, error)
                    target.update_instruction_properties(name, qubits, properties)
    if errors.t1:
        known: list[Any] = target.qubit_properties or [None] * target.num_qubits
        target.qubit_properties = [
            _with_t1(each, errors.t1[qubit]) if qubit in errors.t1 else each or QubitProperties()
            for qubit, each in enumerate(known)
        ]
    return target


def _rates(snapshot: ChipSnapshot, name: str) -> dict[int, Reading]:
    """Return lifetimes as decay rates, whose errors are even."""
    return {
        qubit: Reading(1 / each.value, each.error / each.value**2, each.time)
        for qubit, each in snapshot.by_qubit(name).items()
        if each.value > 0
    }


def _best(
    readings: Mapping[_Where, Reading], report: Callable[[_Where], float], kind: _Kind
) -> dict[_Where, float]:
    """Weigh readings of one kind with their reports. Without a report, a reading stands alone."""
    now, rows, alone = clock.now(), {}, {}
    # The figure has gone on changing since it was read. Whole hours keep two calls alike.
    times = filter(None, {each.time for each in readings.values()})
    days = {time: max((now - time) // timedelta(hours=1), 0) / 24 for time in times}
    for where, each in readings.items():
        value, error = each[:2]
        if not math.isfinite(value + error):
            continue
        if reported := report(where):
            change = value * kind.change * days[each.time] ** 0.5 if each.time else 0.0
            rows[where] = value, math.hypot(error, change), reported
        elif value > 2 * error or kind in (_GATES, _READOUT):
            # A reading of 0 in a few hundred shots does not make a qubit perfect.
            alone[where] = max(value, error)
    if not rows:
        return alone
    values, errors, reports = np.array([*rows.values()]).T
    scale = common_scale(values, reports, kind.most_scale)
    best = weighed(values / scale, errors / scale, reports, kind.change)
    return alone | dict(zip(rows, best.tolist(), strict=True))


def _usual(losses: Iterable[float]) -> float:
    """Return the median, with a zero put in so that one bad qubit does not speak for the chip."""
    return statistics.median_low([0.0, *filter(math.isfinite, losses)])


def _uncertainty(reading: Reading) -> float:
    """Return the rms of what no compensation can take out of a term."""
    wander = 0.0 if math.isnan(reading.wander) else reading.wander
    return wander if reading.is_known else math.hypot(wander, reading.error)


def _saturating(angle: float) -> float:
    return -math.expm1(-(angle**2))


def _frequency_error(detuning: Reading, beat: float, compensated: bool) -> float:
    """Return the rms, in hertz, by which a qubit is off in a circuit."""
    if detuning.status == "blind":
        return math.inf
    steady = 0.0 if compensated and detuning.is_known else detuning.value
    return math.hypot(steady, beat, _uncertainty(detuning))


def _zz_loss(rate: Reading, compensated: bool) -> float:
    angle = math.pi * math.hypot(rate.value, _uncertainty(rate)) * CIRCUIT_TIME
    if compensated and rate.is_known:
        return _saturating(angle / math.sqrt(2)) / 2
    return 0.75 * _saturating(angle)


def _phase_loss(phases: GateReadings, compensated: bool) -> float:
    """Return the process infidelity that a CZ's phase errors add, for one of its repeats."""
    z_a, z_b, zz = phases
    if "blind" in (z_a.status, z_b.status, zz.status):
        return 1.0
    # The angles of ZZ, ZI and IZ, doubled.
    angles = [zz.value / 2]
    if not (compensated and all(each.is_known for each in phases)):
        angles += [z_a.value - zz.value / 2, z_b.value - zz.value / 2]
    spreads = _uncertainty(z_a), _uncertainty(z_b), _uncertainty(zz) * math.sqrt(3) / 2
    return min(TYPICAL_REPEATS * math.hypot(*angles, *spreads) ** 2 / 4, 1.0)


def _with_t1(old: QubitProperties | None, t1: float) -> QubitProperties:
    t2, frequency = getattr(old, "t2", None), getattr(old, "frequency", None)
    return QubitProperties(t1=t1, t2=t2 and min(t2, 2 * t1), frequency=frequency)
