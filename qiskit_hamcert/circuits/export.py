"""OpenQASM 3 for circuits that may hold IBM's mid-circuit measurement."""

from __future__ import annotations

from qiskit import QuantumCircuit, qasm3
from qiskit.circuit.classical import types

from qiskit_hamcert.calibration import MID_CIRCUIT_MEASURE


def to_qasm3(circuit: QuantumCircuit) -> str:
    """Return a circuit as OpenQASM 3.

    ``qiskit.qasm3.dumps`` refuses ``measure_2`` unless it is told that the hardware defines it.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be one QuantumCircuit, got a {type(circuit).__name__}.")
    measure = qasm3.DefcalInstruction(MID_CIRCUIT_MEASURE, 0, 1, types.Bool())
    return str(qasm3.dumps(circuit, implicit_defcals={MID_CIRCUIT_MEASURE: measure}))
