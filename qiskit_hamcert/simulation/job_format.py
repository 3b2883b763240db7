"""What goes into a simulated job and what comes out, in Qiskit's formats."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert.simulation.timeline import Angles

SUCCESS: dict[str, Any] = {"success": True, "status": "DONE", "metadata": {}}
Binds = Mapping[Any, Sequence[float]]


def checked_angles(
    circuits: Sequence[QuantumCircuit], parameter_binds: Sequence[Binds] | None
) -> list[Angles]:
    """Return the values of each circuit's parameters."""
    if parameter_binds and len(parameter_binds) != len(circuits):
        raise ValueError(
            f"parameter_binds must have a dict for each of the {len(circuits)} circuits, got "
            f"{len(parameter_binds)}."
        )
    found: list[Angles] = []
    for circuit, binds in zip(circuits, parameter_binds or [{}] * len(circuits), strict=True):
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(
                f"circuits must be a QuantumCircuit or a list of them, got {circuit!r}."
            )
        if set(circuit.parameters) != set(binds):
            raise ValueError(f"Circuit '{circuit.name}' has unbound parameters. Assign them first.")
        sizes = set(map(len, binds.values()))
        if len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                f"parameter_binds must give each parameter of circuit '{circuit.name}' equally "
                f"many values, and at least one; got {sorted(sizes)}."
            )
        found.append({name: np.asarray(values) for name, values in binds.items()})
    return found


def count_sets(angles: Angles) -> int:
    """Return how often a circuit runs."""
    return max(map(len, angles.values()), default=1)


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
