"""A small chip behind IBM's real client, and circuits whose answers are known."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.service import Service

QUBITS = [0, 1]


def truth(*detunings, qubits=QUBITS):
    return hc.idle_hamiltonian(qubits, detunings=dict(zip(qubits, detunings, strict=False)))


def new_service(name="manila", qubits=QUBITS, *, noise=True, seed=1, **options):
    """Qubit 0 is 40 kHz off, all through a circuit."""
    service = Service(name, qubits, truth(40e3, qubits=qubits), seed=seed, **options)
    if not noise:
        hamiltonian = service.device.hamiltonian
        service.device = SimulatedDevice.from_backend(
            service.backend, qubits, hamiltonian, seed, noise=False
        )
    service.device.acts_during = "circuit"
    return service


def watch_of(service, folder, qubits=QUBITS, **options):
    return hc.ChipWatch(service.backend, folder, qubits=qubits, **{"progress": False, **options})


def waiting_ghz(backend, qubits=QUBITS, measured=False, seconds=4e-6):
    """A GHZ state that waits, and its parity, which is ideally 1."""
    circuit = QuantumCircuit(len(qubits))
    circuit.h(0)
    for qubit in range(len(qubits) - 1):
        circuit.cx(qubit, qubit + 1)
    if seconds:
        circuit.barrier()
        circuit.delay(16 * round(seconds / backend.dt / 16))
        circuit.barrier()
    if measured:
        circuit.h(range(len(qubits)))
        circuit.measure_all()
    circuit = transpile(circuit, backend, initial_layout=qubits, seed_transpiler=1)
    parity = SparsePauliOp("X" * len(qubits)).apply_layout(circuit.layout)
    return circuit if measured else (circuit, parity)


def parity_of(result):
    return np.mean((-1.0) ** result[0].data.meas.bitcount())


def number_circuit(number, size=2):
    """A circuit whose every shot spells a number."""
    circuit = QuantumCircuit(size, size, metadata={"number": number})
    for qubit in range(size):
        if number >> qubit & 1:
            circuit.x(qubit)
    circuit.measure(range(size), range(size))
    return circuit


def job_ids(watch, kind="block", column="job_ids"):
    table = watch.history
    return [each for ids in table[column][table.kind == kind] for each in ids]
