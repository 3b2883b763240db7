"""The simulated device on a whole chip, and against the fake backend that gives it its noise."""

import itertools

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import HamiltonianCertification, gate_layers, idle_chip
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.measure import seconds
from test.support import fake, noisy


def layered_block(qubits, step, lengths):
    """128 circuits: half of the qubits on the equator, their neighbours in 0 or 1."""
    rng, size, circuits = np.random.default_rng(1), fake().num_qubits, []
    colours = rustworkx.two_color(fake().coupling_map.graph.to_undirected())
    for colour, _, length in itertools.product((0, 1), range(16), lengths):
        targets = [qubit for qubit in qubits if colours[qubit] == colour]
        circuit = QuantumCircuit(size, len(qubits))
        circuit.sx(targets)
        circuit.x([q for q in qubits if colours[q] != colour and rng.random() < 0.5])
        circuit.barrier(qubits)
        step(circuit, length)
        for qubit in targets:
            circuit.rz(rng.random(), qubit)
        circuit.sx(targets)
        circuit.measure(qubits, range(len(qubits)))
        circuits.append(circuit)
    return circuits


def whole_chip():
    chip, layer = idle_chip(fake(), zz_rates=4e3), gate_layers(fake())[0]
    device = SimulatedDevice.from_backend(fake(), chip.physical_qubits, chip.hamiltonian, seed=1)

    def idle(circuit, length):
        circuit.delay(length, chip.physical_qubits)
        circuit.barrier(chip.physical_qubits)

    def gates(circuit, length):
        for _ in range(length):
            circuit.compose(layer.evolution, layer.physical_qubits, inplace=True)
            circuit.barrier(layer.physical_qubits)

    print("A block of 128 circuits of 64 shots on FakeFez, over its QPU time at 0.3 ms a shot:")
    for name, where, step, lengths in [
        ("idle", chip, idle, (5000, 3000, 1152, 352)),
        ("up to 64 CZ layers", layer, gates, (64, 38, 15, 4)),
        ("up to 256 CZ layers", layer, gates, (256, 154, 59, 18)),
    ]:
        block = layered_block(where.physical_qubits, step, lengths)
        direct = seconds(lambda block=block: device.run(block, shots=64).result())
        sampled = seconds(lambda block=block: SamplerV2(device).run(block, shots=64).result())
        qpu = 128 * 64 * 0.3e-3
        print(f"{name}: {direct / qpu:.2f} directly, {sampled / qpu:.2f} through the Sampler.")


def main():
    whole_chip()
    *arguments, device = noisy()
    circuits = HamiltonianCertification(*arguments, device, seed=1).native_circuits()
    dynamic = [circuit for circuit in circuits if circuit.has_control_flow_op()]
    print("Dynamic circuits on qubits 0 to 2, through the Sampler; target: 50x.")
    for shots in 100, 1000:

        def each(backend, count, shots=shots):
            return (
                seconds(lambda: SamplerV2(backend).run(dynamic[:count], shots=shots).result(), 1)
                / count
            )

        print(f"{shots} shots: {each(fake(), 4) / each(device, 40):.0f}x as fast as FakeFez.")
