"""Which qubits or gates a new folder watches."""

from __future__ import annotations

from qiskit.providers import BackendV2

from qiskit_hamcert.chip.idle import idle_chip
from qiskit_hamcert.chip.layers import GateLayer, gate_layers
from qiskit_hamcert.chip.parts import ChipPart, IdleQubits, part_type
from qiskit_hamcert.cli.endings import Refusal
from qiskit_hamcert.cli.folder import Request, Settings
from qiskit_hamcert.cli.quantities import show_epsilon, show_qubits

# Qubits that the user names, and those of working gates, are watched unless they cannot be read.
_LENIENT = {"min_t2": 0.0, "max_readout_error": 0.4}
_REASONS_SHOWN = 5


def choose(request: Request, backend: BackendV2) -> Settings:
    """Pick the usable qubits, and size their blocks from what the backend reports."""
    everyone = range(backend.num_qubits)
    wanted = set(everyone if request.qubits is None else request.qubits)
    if beyond := wanted.difference(everyone):
        raise Refusal(
            f"--qubits: {request.backend} has the qubits {show_qubits(everyone)}, and not "
            f"{show_qubits(beyond)}."
        )
    limits: dict = _LENIENT if request.gates or request.qubits else {}
    excluded = idle_chip(backend, **limits).excluded
    left_out = {qubit: reason for qubit, reason in excluded.items() if qubit in wanted}
    usable = tuple(sorted(wanted - left_out.keys()))
    if not usable:
        reasons = [f"qubit {qubit}: {reason}" for qubit, reason in left_out.items()]
        raise Refusal(f"--qubits: none of them is usable; {'; '.join(reasons[:_REASONS_SHOWN])}.")

    parts: list[ChipPart] = [IdleQubits(usable, request.epsilon)]
    if request.gates:
        parts = [
            part_type(layer.gate)(layer.physical_qubits, request.epsilon, layer.gate, layer.pairs)
            for layer in _layers(request, backend, usable)
        ]
        without_gate = set(usable).difference(*(part.qubits for part in parts))
        left_out.update(dict.fromkeys(without_gate, "it has no working gate to another of them"))
    return Settings(request, tuple(_sized(part, request, backend) for part in parts), left_out)


def _layers(request: Request, backend: BackendV2, qubits: tuple[int, ...]) -> list[GateLayer]:
    try:
        return gate_layers(backend, qubits)
    except ValueError as error:
        raise Refusal(
            f"--gates: {request.backend} has no working two-qubit gate among the qubits "
            f"{show_qubits(qubits)}."
        ) from error


def _sized(part: ChipPart, request: Request, backend: BackendV2) -> ChipPart:
    try:
        return part.sized(backend)
    except ValueError as error:
        raise Refusal(
            f"The {f'{part.gate} gates' if part.gate else 'idle qubits'} of {request.backend} "
            f"cannot be watched at --epsilon {show_epsilon(request.epsilon, request.gates)}. A "
            f"larger one or other --qubits may help. The experiment says: {error}"
        ) from error
