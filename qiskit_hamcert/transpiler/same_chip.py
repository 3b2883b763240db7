"""Refuses to use what was measured on one chip for another."""

from __future__ import annotations

from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import SIMULATED_PREFIX, check_on_backend
from qiskit_hamcert.history.snapshot import ChipSnapshot


def check_same_chip(snapshot: ChipSnapshot, backend: BackendV2, name: str = "This model") -> None:
    """Refuse a backend with another name, or without one of the measured qubits."""
    check_on_backend((), backend)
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
