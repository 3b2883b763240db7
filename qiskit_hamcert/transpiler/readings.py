"""A snapshot's figures, as they act in a circuit on a backend."""

from __future__ import annotations

import math

from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_hamcert.calibration import SIMULATED_PREFIX, Calibration
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.measured.snapshot import (
    CROSSTALK,
    Z_PHASE,
    ZZ_PHASE,
    ChipSnapshot,
    Pair,
    Reading,
    TermKey,
)
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE

_IDLE_TWINS = {Z_PHASE: DETUNING, ZZ_PHASE: ZZ_RATE, CROSSTALK: ZZ_RATE}


def as_played(snapshot: ChipSnapshot, target: Target) -> ChipSnapshot:
    """Return a snapshot with idle terms in hertz, and with each gate's own phases.

    A gate was measured in a layer, where it also waited for the slowest one. What its qubits
    gathered in that wait is taken out, as far as their idle terms are known.
    """
    readings = dict(snapshot.readings)
    readings |= {TermKey(DETUNING, (qubit,)): each for qubit, each in snapshot.detunings.items()}
    readings |= {TermKey(ZZ_RATE, pair): each for pair, each in snapshot.zz_rates.items()}
    reported = Calibration(target)

    def seconds(pair: Pair) -> float:
        return reported.duration("cz", pair) or reported.duration("cz", pair[::-1])

    waits: dict[tuple[int, ...], float] = {}
    for layer in snapshot.layers:
        durations = {pair: seconds(pair) for pair in layer}
        step = max(durations.values(), default=0.0)
        waits |= {pair: step - own for pair, own in durations.items()}
    for key, phase in snapshot.readings.items():
        if key.name not in _IDLE_TWINS:
            continue
        wait = max(waits.get(key.gate[:2], 0.0), waits.get(key.gate[2:], 0.0))
        idle = readings.get(TermKey(_IDLE_TWINS[key.name], key.qubits)) if wait else None
        if idle is not None and idle.is_known:
            readings[key] = _less(phase, idle, 2 * math.pi * wait)
    return ChipSnapshot(readings, snapshot.backend)


def _less(phase: Reading, idle: Reading, factor: float) -> Reading:
    error = math.hypot(phase.error, factor * idle.error)
    return Reading(phase.value - factor * idle.value, error, *phase[2:])


def check_same_chip(snapshot: ChipSnapshot, backend: BackendV2, name: str = "This model") -> None:
    """Refuse a backend with another name, or without one of the measured qubits."""
    load_and_check(backend)
    remedy = "Pass the backend that was measured, or measure this one."
    if snapshot.backend is not None and _chip(snapshot.backend) != _chip(backend.name):
        raise ValueError(
            f"{name} is of {snapshot.backend}, but backend is {backend.name}. {remedy}"
        )
    highest = max((qubit for key in snapshot.readings for qubit in key.qubits), default=0)
    size = backend.target.num_qubits
    if size is not None and highest >= size:
        raise ValueError(
            f"{name} has qubit {highest}, but {backend.name} has only {size} qubits. {remedy}"
        )


def _chip(name: str) -> str:
    # A simulation stands for its fake backend, but never for hardware.
    plain = name.removeprefix(SIMULATED_PREFIX)
    return plain if plain.startswith("fake_") else name
