"""Which qubits and gates a new folder watches."""

from __future__ import annotations

import dataclasses
from typing import Any

from qiskit.providers import BackendV2

from qiskit_hamcert.chip.idle import idle_chip
from qiskit_hamcert.chip.layers import gate_layers
from qiskit_hamcert.chip.parts import ChipPart, IdleQubits, part_type
from qiskit_hamcert.chip.settings import ArgumentError, WatchScope, WatchSettings
from qiskit_hamcert.wording import first_few, show_epsilon, show_qubits

#: Qubits that the user names, and those of working gates, count unless they cannot be read.
LENIENT: dict[str, Any] = {"min_t2": 0.0, "max_readout_error": 0.4}


def choose(scope: WatchScope, backend: BackendV2) -> WatchSettings:
    """Pick the usable qubits, and size their blocks from what the backend reports."""
    everyone = range(backend.num_qubits)
    wanted = set(everyone if scope.qubits is None else scope.qubits)
    if beyond := wanted.difference(everyone):
        raise ArgumentError(
            "qubits",
            f"{scope.backend} has the qubits {show_qubits(everyone)}, and not "
            f"{show_qubits(beyond)}.",
        )
    scope = scope._replace(strict=bool(scope.strict))
    parts: list[ChipPart] = []
    if scope.drift_hz is not None:
        usable, left_out = _usable(backend, wanted, LENIENT if scope.qubits else {})
        parts.append(IdleQubits(usable, scope.drift_hz))
    if scope.drift_rad is not None:
        usable, unreadable = _usable(backend, wanted, LENIENT)
        layers = _layers(backend, usable, scope.drift_rad)
        if not parts and not layers:
            raise ArgumentError(
                "qubits",
                f"{scope.backend} has no working two-qubit gate among {show_qubits(usable)}.",
            )
        if not parts:
            alone = set(usable).difference(*(layer.qubits for layer in layers))
            left_out = unreadable | dict.fromkeys(
                alone, "it has no working gate to another of them"
            )
        parts += layers
    return WatchSettings(scope, tuple(_sized(part, scope, backend) for part in parts), left_out)


def usable_again(settings: WatchSettings, backend: BackendV2) -> set[int]:
    """Return the idle qubits that were not chosen, and that the backend now reports as good."""
    if not settings.left_out:
        return set()
    excluded = idle_chip(backend, **(LENIENT if settings.scope.qubits else {})).excluded
    return settings.left_out.keys() - excluded.keys()


def _usable(
    backend: BackendV2, wanted: set[int], limits: dict[str, Any]
) -> tuple[tuple[int, ...], dict[int, str]]:
    excluded = idle_chip(backend, **limits).excluded
    left_out = {qubit: reason for qubit, reason in excluded.items() if qubit in wanted}
    if wanted == left_out.keys():
        reasons = [f"qubit {qubit}: {reason}" for qubit, reason in left_out.items()]
        raise ArgumentError("qubits", f"none of them is usable; {first_few(reasons)}.")
    return tuple(sorted(wanted - left_out.keys())), left_out


def _layers(backend: BackendV2, qubits: tuple[int, ...], drift: float) -> list[ChipPart]:
    try:
        layers = gate_layers(backend, qubits)
    except ValueError:
        return []
    return [
        part_type(each.gate)(each.physical_qubits, drift, each.gate, each.pairs) for each in layers
    ]


def _sized(part: ChipPart, scope: WatchScope, backend: BackendV2) -> ChipPart:
    try:
        return dataclasses.replace(part, is_strict=bool(scope.strict)).sized(backend)
    except ValueError as error:
        raise ArgumentError(
            "drift_rad" if part.gate else "drift_hz",
            f"the {f'{part.gate} gates' if part.gate else 'idle qubits'} of {scope.backend} cannot "
            f"be watched for {show_epsilon(part.epsilon, bool(part.gate))}. A larger drift or "
            f"other qubits may help. The experiment says: {error}",
        ) from error
