"""A backend's target with what was measured, so that Qiskit's layout passes avoid bad qubits.

Those passes read only the instructions' errors. So decay and wander are put there as well: into
each gate for its own duration, and into ``delay`` for a typical wait.
"""

from __future__ import annotations

import copy
import math
import statistics
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qiskit.circuit import Gate
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.measured.snapshot import READOUT_ERROR, T1, T2_STAR, ChipSnapshot, Pair, Reading
from qiskit_hamcert.transpiler.readings import as_played, check_same_chip

#: How long a qubit is taken to wait in a circuit, in seconds.
TYPICAL_WAIT = 5e-6
#: Phase errors add up in amplitude. This many gates on a pair are taken to add theirs.
TYPICAL_REPEATS = 10


class _Excess(NamedTuple):
    """The noise of a qubit that the backend does not report.

    Attributes:
        rate: The process infidelity that decay adds in one second.
        wander: The rms of its frequency, in hertz.
    """

    rate: float
    wander: float

    def loss(self, seconds: float) -> float:
        """Return the process infidelity in this share of a typical wait."""
        dephasing = -math.expm1(-((2 * math.pi * self.wander * TYPICAL_WAIT) ** 2) / 2) / 2
        return seconds * (self.rate + dephasing / TYPICAL_WAIT)


def measured_target(snapshot: ChipSnapshot, backend: BackendV2) -> Target:
    """Return a copy of the backend's target with the snapshot's figures."""
    check_same_chip(snapshot, backend)
    snapshot = as_played(snapshot, backend.target)
    target, reported = copy.deepcopy(backend.target), Calibration(backend.target)
    t1, t2_star = (_precise(snapshot.by_qubit(name)) for name in (T1, T2_STAR))
    excess = _excess_noise(snapshot, reported, t1, t2_star)
    phase_losses = _phase_losses(snapshot)
    usual_phase_loss = _usual(phase_losses.values())

    for name in target.operation_names:
        if name != "delay" and not isinstance(target.operation_from_name(name), Gate):
            continue
        for qubits in filter(None, list(target[name])):
            seconds = TYPICAL_WAIT if name == "delay" else reported.duration(name, qubits)
            loss = sum(excess[qubit].loss(seconds) for qubit in qubits)
            if name == "cz":
                loss += phase_losses.get((min(qubits), max(qubits)), usual_phase_loss)
            if loss or name == "delay":
                added = loss * 2 ** len(qubits) / (2 ** len(qubits) + 1)
                old = reported.error(name, qubits)
                # An error of 1 means out of order, which is for the backend to say.
                _set_error(target, name, qubits, max(old, min(old + added, 0.75)))

    for qubit, each in snapshot.by_qubit(READOUT_ERROR).items():
        if math.isfinite(each.value) and (qubit,) in target.get("measure", ()):
            # A reading of 0 in a few hundred shots does not make a qubit perfect.
            error = max(each.value, each.error) if math.isfinite(each.error) else each.value
            _set_error(target, "measure", (qubit,), min(max(error, 0.0), 1.0))
    if t1:
        known: list[Any] = target.qubit_properties or [None] * target.num_qubits
        target.qubit_properties = [
            _with_t1(each, t1[qubit]) if qubit in t1 else each or QubitProperties()
            for qubit, each in enumerate(known)
        ]
    return target


def _precise(lifetimes: Mapping[int, Reading]) -> dict[int, float]:
    return {q: each.value for q, each in lifetimes.items() if 0 <= 2 * each.error < each.value}


def _excess_noise(
    snapshot: ChipSnapshot,
    reported: Calibration,
    t1: Mapping[int, float],
    t2_star: Mapping[int, float],
) -> list[_Excess]:
    """Return each qubit's. One that was not measured gets the median, so it looks no better."""
    rates, wanders = {}, {}
    for qubit in {*t1, *t2_star}:
        old_t1, old_t2 = reported.lifetimes(qubit)
        new_t1 = t1.get(qubit, old_t1)
        new_t2 = min(t2_star.get(qubit, old_t2), 2 * new_t1)
        rates[qubit] = max((1 / new_t1 - 1 / old_t1) / 4 + (1 / new_t2 - 1 / old_t2) / 2, 0.0)
    for qubit, each in snapshot.detunings.items():
        wanders[qubit] = math.inf if each.status == "blind" else _uncertainty(each)
    usual_rate, usual_wander = _usual(rates.values()), _usual(wanders.values())
    return [
        _Excess(rates.get(qubit, usual_rate), wanders.get(qubit, usual_wander))
        for qubit in range(reported.target.num_qubits or 0)
    ]


def _usual(losses: Iterable[float]) -> float:
    """Return the median, with a zero put in so that one bad qubit does not speak for the chip."""
    return statistics.median_low([0.0, *filter(math.isfinite, losses)])


def _uncertainty(reading: Reading) -> float:
    """Return the rms of what no compensation can take out of a term."""
    parts = reading.wander, 0.0 if reading.is_known else reading.error
    return math.hypot(*(each for each in parts if not math.isnan(each)))


def _phase_losses(snapshot: ChipSnapshot) -> dict[Pair, float]:
    """Return the process infidelity that each CZ's phase errors add, for one of a few repeats."""
    losses = {}
    for pair, (z_a, z_b, zz) in snapshot.gate_phases.items():
        if "blind" in (z_a.status, z_b.status, zz.status):
            losses[pair] = 1.0
            continue
        # The angles of ZI, IZ and ZZ, doubled.
        angles = z_a.value - zz.value / 2, z_b.value - zz.value / 2, zz.value / 2
        spreads = _uncertainty(z_a), _uncertainty(z_b), _uncertainty(zz) * math.sqrt(3) / 2
        losses[pair] = min(TYPICAL_REPEATS * math.hypot(*angles, *spreads) ** 2 / 4, 1.0)
    return losses


def _set_error(target: Target, name: str, qubits: tuple[int, ...], error: float) -> None:
    duration = getattr(target[name][qubits], "duration", None)
    target.update_instruction_properties(name, qubits, InstructionProperties(duration, error))


def _with_t1(old: QubitProperties | None, t1: float) -> QubitProperties:
    t2, frequency = getattr(old, "t2", None), getattr(old, "frequency", None)
    return QubitProperties(t1=t1, t2=t2 and min(t2, 2 * t1), frequency=frequency)
