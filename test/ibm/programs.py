"""What the stand-in makes of a submitted program: its faults, its length and its result."""

from collections import Counter

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from test.ibm.store import moment

# Limits: the control-system instructions that each instruction counts for, and a shot's start.
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cx": 5, "cz": 5, "ecr": 5}
INSTRUCTIONS.update(measure=10, reset=17, init=50)


class Program:
    """The parameters of an Executor job, which is what the client makes of a Sampler's."""

    def __init__(self, params):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[params["schema_version"]]
        self._model = converter.model(**params)
        program, _ = converter.decoder(self._model)
        self.options, self.shots = self._model.options.model_dump(), program.shots
        self._items = program.items
        # Usage: an execution is a shot of one circuit, after parameters have been broadcast.
        self.circuits = [circuit for item in program.items for circuit in _bound(item)]

    def refusal(self, faulty_qubits):
        """Return why the job fails its validation, if it does."""
        if self.shots * len(self.circuits) > 10_000_000:  # Limits.
            return "The job has more than 10 million executions."
        for circuit in self.circuits if faulty_qubits else ():  # Assumed.
            used = {circuit.find_bit(q).index for each in circuit.data for q in each.qubits}
            if broken := used.intersection(faulty_qubits):
                return f"Qubit {min(broken)} is not operational."
        # Limits. Counting is slow, and only a huge job can fail it.
        if sum(50 + 17 * len(circuit) for circuit in self.circuits) > 26_800_000:
            load = Counter()
            for each in (each for circuit in self.circuits for each in circuit.data):
                load.update(dict.fromkeys(each.qubits, INSTRUCTIONS.get(each.name, 0)))
            if max(load.values()) + INSTRUCTIONS["init"] * len(self.circuits) > 26_800_000:
                return "The job has too many instructions on one qubit."
        return None

    def seconds(self, target, default_rep_delay):
        """Usage: each shot takes its circuit's length, a reset and the repetition delay."""
        delay = self.options["rep_delay"]
        between = default_rep_delay if delay is None else delay
        if self.options["init_qubits"] and "reset" in target:
            between += max(each.duration or 0 for each in target["reset"].values())
        lengths = (_flat(circuit).estimate_duration(target) for circuit in self.circuits)
        return self.shots * sum(length + between for length in lengths)

    def result(self, device, start, stop):
        """Run the circuits, and return the result's JSON. Client: chunks are timed in UTC."""
        counted = device.run(self.circuits, shots=self.shots, memory=True).result()
        outcomes, items = iter(counted.results), []
        for item in self._items:
            shots = [word for _ in range(item.size()) for word in next(outcomes).data.memory]
            distinct, where = np.unique(shots, return_inverse=True)
            words, registers = [int(word, 16) for word in distinct], {}
            for register in item.circuit.cregs:
                places = [item.circuit.find_bit(bit).index for bit in register]
                bits = np.array([[word >> place & 1 for place in places] for word in words], bool)
                shaped = bits[where].reshape(*item.shape, self.shots, len(places))
                registers[register.name] = CompressedTensorModel.from_numpy(shaped)
            items.append({"results": registers, "metadata": models.ItemMetadataModel()})
        # Assumed: there are two chunks, and their times carry no zone.
        edges = [moment(each).replace(tzinfo=None) for each in (start, (start + stop) / 2, stop)]
        chunks = [{"start": edges[n], "stop": edges[n + 1], "parts": []} for n in range(2)]
        return models.QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": chunks},
            passthrough_data=self._model.quantum_program.passthrough_data,
            semantic_role=self._model.quantum_program.semantic_role,
        ).model_dump_json()


def _bound(item):
    if not item.circuit.num_parameters:
        return [item.circuit]
    values = item.circuit_arguments.reshape(-1, item.circuit.num_parameters)
    return [item.circuit.assign_parameters(each) for each in values]


def _flat(circuit):
    """Assumed: every branch is taken, and deciding it takes no time."""
    if not circuit.has_control_flow_op():
        return circuit
    flat = circuit.copy_empty_like()
    for each in circuit.data:
        if each.name == "if_else":
            flat.compose(each.operation.blocks[0], each.qubits, each.clbits, inplace=True)
        else:
            flat.append(each)
    return flat
