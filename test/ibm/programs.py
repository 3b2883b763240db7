"""What the stand-in makes of a submitted program: its faults, its length and its result."""

from collections import Counter

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from qiskit_ibm_runtime.quantum_program.quantum_program import SamplexItem

from test.ibm.store import moment

# Limits: the control-system instructions that each instruction counts for, and a shot's start.
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cx": 5, "cz": 5, "ecr": 5}
INSTRUCTIONS.update(measure=10, reset=17, init=50)


class Program:
    """The parameters of an Executor job, which is what the client makes of every primitive's."""

    def __init__(self, params):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[params["schema_version"]]
        self._model = converter.model(**params)
        program, _ = converter.decoder(self._model)
        self.options, self.shots = self._model.options.model_dump(), program.shots
        self._items = program.items
        # Usage: an execution is a shot of one circuit, after parameters have been broadcast.
        self.executions = self.shots * sum(item.size() for item in self._items)

    def refusal(self, faulty_qubits, target):
        """Return why the job fails its validation, if it does."""
        if self.executions > 10_000_000:  # Limits.
            return "The job has more than 10 million executions."
        for circuit in (item.circuit for item in self._items if faulty_qubits):  # Assumed.
            used = {circuit.find_bit(q).index for each in circuit.data for q in each.qubits}
            if broken := used.intersection(faulty_qubits):
                return f"Qubit {min(broken)} is not operational."
        for item in self._items:  # Assumed: as the client's older primitives check.
            if unknown := set(item.circuit.count_ops()) - {"barrier", *target.operation_names}:
                return f"The instruction {min(unknown)} is not supported."
        # Limits. Counting is slow, and only a huge job can fail it.
        if sum(item.size() * (50 + 17 * len(item.circuit)) for item in self._items) > 26_800_000:
            load, starts = Counter(), INSTRUCTIONS["init"] * self.executions // self.shots
            for item in self._items:
                for each in item.circuit.data:
                    count = item.size() * INSTRUCTIONS.get(each.name, 0)
                    load.update(dict.fromkeys(each.qubits, count))
            if max(load.values()) + starts > 26_800_000:
                return "The job has too many instructions on one qubit."
        return None

    def seconds(self, target, default_rep_delay):
        """Usage: each shot takes its circuit's length, a reset and the repetition delay."""
        delay = self.options["rep_delay"]
        between = default_rep_delay if delay is None else delay
        if self.options["init_qubits"] and "reset" in target:
            between += max(each.duration or 0 for each in target["reset"].values())
        lengths = (length for item in self._items for length in _lengths(item, target))
        return self.shots * sum(length + between for length in lengths)

    def result(self, device, start, stop, rng):
        """Run the circuits, and return the result's JSON."""
        drawn = [_outputs(item, rng) for item in self._items]
        circuits, binds = [item.circuit for item in self._items], []
        for item, outputs in zip(self._items, drawn, strict=True):
            values = outputs.pop("parameter_values").reshape(item.size(), -1)
            binds.append(dict(zip(item.circuit.parameters, values.T.astype(float), strict=True)))
        # A circuit that has no parameters, but a shape, runs once for each element too.
        copies = [1 if each else item.size() for item, each in zip(self._items, binds, strict=True)]
        circuits, binds = (
            [each for each, count in zip(column, copies, strict=True) for _ in range(count)]
            for column in (circuits, binds)
        )
        counted = device.run(circuits, binds, shots=self.shots, memory=True).result()
        outcomes, items = iter(counted.results), []
        for item, outputs in zip(self._items, drawn, strict=True):
            shots = [word for _ in range(item.size()) for word in next(outcomes).data.memory]
            arrays = {**self._registers(item, shots), **outputs}
            results = {name: CompressedTensorModel.from_numpy(x) for name, x in arrays.items()}
            items.append({"results": results, "metadata": models.ItemMetadataModel()})
        return models.QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": self._chunks(start, stop)},
            passthrough_data=self._model.quantum_program.passthrough_data,
            semantic_role=self._model.quantum_program.semantic_role,
        ).model_dump_json()

    def _registers(self, item, shots):
        """Client: each register has the item's shape, then an axis of shots and one of bits."""
        size = item.circuit.num_clbits // 8 + 1
        packed = b"".join(int(word, 16).to_bytes(size, "little") for word in shots)
        bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little").astype(bool)
        bits, registers = bits.reshape(*item.shape, self.shots, -1), {}
        for register in item.circuit.cregs:
            data = bits[..., [item.circuit.find_bit(bit).index for bit in register]]
            if (level := self._model.quantum_program.meas_level).endswith("kerneled"):
                data = 1 - 2 * data.astype(complex)  # Assumed: the units are arbitrary.
                data = data.mean(axis=-2) if level == "avg_kerneled" else data
            registers[register.name] = np.ascontiguousarray(data)
        return registers

    def _chunks(self, start, stop):
        """Client: chunks follow each other, are timed in UTC, and list their parts of items.

        Assumed: there are two, which take the elements in order, and their times carry no zone.
        """
        edges = [moment(each).replace(tzinfo=None) for each in (start, (start + stop) / 2, stop)]
        chunks = [{"start": edges[n], "stop": edges[n + 1], "parts": []} for n in range(2)]
        left = (self.executions // self.shots + 1) // 2
        for index, item in enumerate(self._items):
            cut = min(left, item.size())
            left -= cut
            for chunk, first, end in zip(chunks, (0, cut), (cut, item.size()), strict=True):
                if end > first:
                    part = {"idx_item": index, "size": end - first}
                    part.update(permutation=list(range(len(item.shape))))
                    chunk["parts"].append({**part, "element_range": (first, end, 1)})
        return chunks


def _outputs(item, rng):
    """Return an item's ``parameter_values``, and whatever else its samplex gives, in its shape.

    Client: the axes by which a samplex item's shape exceeds its arguments' are randomizations.
    """
    if isinstance(item, SamplexItem):
        item.samplex.finalize()
        return broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
    return {"parameter_values": item.circuit_arguments}


def _lengths(item, target):
    """Return the seconds of each of an item's elements. Only a delay's parameter changes them."""
    circuit = _flat(item.circuit)
    delays = circuit.get_instructions("delay") if circuit.num_parameters > 0 else ()
    if any(each.operation.is_parameterized() for each in delays):
        values = item.circuit_arguments.reshape(-1, circuit.num_parameters)
        return [circuit.assign_parameters(each).estimate_duration(target) for each in values]
    return [circuit.estimate_duration(target)] * item.size()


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
