"""Dynamic circuits that can be appended to others."""

from __future__ import annotations

from typing import Any

from qiskit.circuit import Instruction, QuantumCircuit


class AppendableCircuit(QuantumCircuit):
    """A circuit that becomes an instruction even if it has conditionals.

    ``BatchExperiment.circuits`` moves a part to its qubits by appending it whole, which Qiskit
    refuses for control flow. Submitted circuits never take that path.
    """

    def to_instruction(self, *args: Any, **kwargs: Any) -> Instruction:
        """Return an instruction that has this circuit as its definition."""
        if not self.has_control_flow_op():
            return super().to_instruction(*args, **kwargs)
        instruction = Instruction(self.name, self.num_qubits, self.num_clbits, [])
        instruction.definition = self.copy()
        return instruction


def appendable(circuit: QuantumCircuit) -> AppendableCircuit:
    """Return a copy that can be appended."""
    registers = *circuit.qregs, *circuit.cregs
    twin = AppendableCircuit(*registers, name=circuit.name, metadata=circuit.metadata)
    twin.compose(circuit, inplace=True, copy=False)
    return twin
