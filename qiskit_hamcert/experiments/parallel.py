"""A parallel composite that keeps the conditions of dynamic circuits."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ParallelExperiment

from qiskit_hamcert.circuits.appendable import appendable
from qiskit_hamcert.circuits.limits import SAMPLER_DEFAULT_SHOTS
from qiskit_hamcert.execution.qiskit_internals import transpiled_circuits
from qiskit_hamcert.experiments.job_limits import job_limit, warn_if_a_batch_counts_jobs


class DynamicParallelExperiment(ParallelExperiment):
    """Runs experiments side by side on disjoint qubits, dynamic circuits included.

    It takes the arguments of ``ParallelExperiment``, which moves a component's clbits but not the
    conditions that read them. Its circuits have one classical register, and its jobs fit the
    strictest budgets among its components.
    """

    keeps_conditions = True

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits on qubits 0 to n-1."""
        warn_if_a_batch_counts_jobs()
        return list(map(appendable, super().circuits()))

    def _max_circuits(self, backend: BackendV2 | None = None) -> int:
        shots = self.run_options.get("shots") or SAMPLER_DEFAULT_SHOTS
        return job_limit(self, shots, super()._max_circuits(backend))

    def _combined_circuits(self, device_layout: bool) -> list[QuantumCircuit]:
        experiments = self.component_experiment()
        columns = [transpiled_circuits(experiment) for experiment in experiments]
        if device_layout:
            width = max(circuit.num_qubits for column in columns for circuit in column)
            places = [list(experiment.physical_qubits) for experiment in experiments]
        else:
            width = self.num_qubits
            position = {qubit: index for index, qubit in enumerate(self.physical_qubits)}
            places = [[position[q] for q in each.physical_qubits] for each in experiments]

        circuits = []
        for row in range(max(map(len, columns))):
            present = [index for index, column in enumerate(columns) if row < len(column)]
            parts = [columns[index][row] for index in present]
            register = ClassicalRegister(sum(part.num_clbits for part in parts), "c")
            joint = QuantumCircuit(QuantumRegister(width, "q"), register, name=f"parallel_{row}")
            clbits: list[list[int]] = []
            for index, part in zip(present, parts, strict=True):
                start = sum(map(len, clbits))
                clbits.append(list(range(start, start + part.num_clbits)))
                narrow = _on_own_qubits(part, experiments[index].physical_qubits)
                joint.compose(narrow, places[index], clbits[-1], inplace=True)
            joint.metadata = {
                "experiment_type": self.experiment_type,
                "composite_index": present,
                "composite_metadata": [part.metadata for part in parts],
                "composite_qubits": [places[index] for index in present],
                "composite_clbits": clbits,
            }
            circuits.append(joint)
        return circuits


def _on_own_qubits(circuit: QuantumCircuit, physical_qubits: Sequence[int]) -> QuantumCircuit:
    qubits = [circuit.qubits[index] for index in physical_qubits]
    own = set(qubits)
    narrow = QuantumCircuit(qubits, circuit.clbits, *circuit.cregs)
    for instruction in circuit.data:
        if own.issuperset(instruction.qubits):
            narrow._append(instruction)
        # Scheduling pads every other qubit of the chip with delays.
        elif instruction.name != "delay":
            raise ValueError(
                f"A component on qubits {list(physical_qubits)} has a '{instruction.name}' outside "
                "them. Choose qubits that are coupled, so that it needs no routing."
            )
    return narrow
