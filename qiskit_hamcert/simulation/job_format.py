"""What goes into a simulated job and what comes out, in Qiskit's formats."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit

SUCCESS: dict[str, Any] = {"success": True, "status": "DONE", "metadata": {}}
Binds = Mapping[Any, Sequence[float]]


def bound_circuits(
    circuits: Sequence[QuantumCircuit], parameter_binds: Sequence[Binds] | None
) -> list[QuantumCircuit]:
    """Return one circuit for each circuit and set of its parameters' values."""
    if parameter_binds and len(parameter_binds) != len(circuits):
        raise ValueError(
            f"parameter_binds must have a dict for each of the {len(circuits)} circuits, got "
            f"{len(parameter_binds)}."
        )
    bound = []
    for circuit, binds in zip(circuits, parameter_binds or [{}] * len(circuits), strict=True):
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(
                f"circuits must be a QuantumCircuit or a list of them, got {circuit!r}."
            )
        if set(circuit.parameters) != set(binds):
            raise ValueError(f"Circuit '{circuit.name}' has unbound parameters. Assign them first.")
        rows = [dict(zip(binds, row, strict=True)) for row in zip(*binds.values(), strict=True)]
        bound += [circuit.assign_parameters(row) for row in rows] or [circuit]
    return bound


def circuits_of_local_job() -> list[QuantumCircuit]:
    """Return the circuits of the job for which the runtime's Sampler is copying a simulator.

    It shows them to the copy one at a time, so only the call stack tells how many there are. A
    circuit is listed once for each set of its parameters. The list is empty for any other caller.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "run_quantum_program":
        frame = frame.f_back
    items = getattr(frame and frame.f_locals.get("program"), "items", ())
    return [item.circuit for item in items for _ in range(item.size())]


def experiment_result(circuit: QuantumCircuit, words: list[int], *, memory: bool) -> dict[str, Any]:
    """Return one circuit's entry in a ``Result``, from the clbits of each shot as an integer."""
    shots = list(map(hex, words))
    data: dict[str, Any] = {"counts": dict(Counter(shots))}
    if memory:
        data["memory"] = shots
    header = {
        "name": circuit.name,
        "metadata": circuit.metadata,
        "memory_slots": circuit.num_clbits,
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
    }
    return {**SUCCESS, "shots": len(words), "meas_level": 2, "data": data, "header": header}
