"""Circuits that people run, on a line of Fez's qubits, and made-up chips to run them on."""

import itertools
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.converters import circuit_to_dag
from qiskit.synthesis import synth_qft_line
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ContextAwareDynamicalDecoupling

from qiskit_hamcert import idle_hamiltonian
from qiskit_hamcert.execution import clock
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler.assessment import Assessor, Offset
from qiskit_hamcert.transpiler.schedule import schedule
from test.support import fake
from test.transpiler.reference import Truth

#: A line of 100 of Fez's qubits.
LINE = [
    *(*range(16), 19, *range(35, 20, -1), 36, *range(41, 56), 59, *range(75, 60, -1), 76),
    *(*range(81, 96), 99, *range(115, 100, -1), 116, 121, 122, 123),
]


def trotter(size, steps=15):
    """An Ising chain in a transverse field, from all 0."""
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.rx(0.5, range(size))
        for first in [*range(0, size - 1, 2), *range(1, size - 1, 2)]:
            circuit.rzz(0.4, first, first + 1)
    return circuit


def fourier(size):
    """The Fourier transform of a product state."""
    circuit, rng = QuantumCircuit(size), np.random.default_rng(1)
    for qubit in range(size):
        circuit.u(*rng.uniform(0, np.pi, 3), qubit)
    return circuit.compose(synth_qft_line(size))


def ansatz(size, reps=8):
    circuit = efficient_su2(size, reps=reps, entanglement="pairwise")
    return circuit.assign_parameters(np.random.default_rng(2).uniform(0, 6, circuit.num_parameters))


def ghz(size, idle=1000):
    """A GHZ state that then waits, by default for 4 µs."""
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for qubit in range(size - 1):
        circuit.cx(qubit, qubit + 1)
    circuit.barrier()
    circuit.delay(idle, range(size))
    circuit.barrier()
    return circuit


def mirror(circuit):
    """A circuit and then its inverse."""
    both = circuit.copy()
    both.barrier()
    return both.compose(circuit.inverse())


def parity_checks(size):
    """Qubit 1 reads the parity of its neighbours twice, with a reset, while the others wait."""
    circuit = QuantumCircuit(size, 2)
    data = [qubit for qubit in range(size) if qubit != 1]
    circuit.h(data)
    for bit in range(2):
        circuit.cx([0, 2], 1)
        circuit.measure(1, bit)
        circuit.reset(1)
        circuit.barrier()
        circuit.ry(0.7, data)
    circuit.cx(0, 1)
    return circuit


KINDS = {
    "Trotter": trotter,
    "Fourier": fourier,
    "ansatz": ansatz,
    "GHZ": ghz,
    "mid-circuit": parity_checks,
}


def transpiled(circuit, qubits=None, backend="Fez", level=1):
    layout = list(range(circuit.num_qubits) if qubits is None else qubits)
    options = {"initial_layout": layout, "seed_transpiler": 1}
    return generate_preset_pass_manager(level, fake(backend), **options).run(circuit)


@cache
def example(kind, size):
    return transpiled(KINDS[kind](size))


def decoupling(target):
    """Qiskit's context-aware decoupling, as it comes."""
    return PassManager(
        [ALAPScheduleAnalysis(target=target), ContextAwareDynamicalDecoupling(target)]
    )


def random_truth(qubits, seed, hertz=8e3, radians=0.01):
    """Normal detunings and CZ phases of these sizes on a line, and ZZ rates of 2 to 8 kHz."""
    rng, pairs = np.random.default_rng(seed), [tuple(sorted(p)) for p in itertools.pairwise(qubits)]
    return Truth(
        {qubit: rng.normal(0, hertz) for qubit in qubits},
        {pair: rng.uniform(2e3, 8e3) for pair in pairs},
        {pair: tuple(rng.normal(0, radians, 3)) for pair in pairs},
    )


def exact(truth, backend="fake_fez", changed=None):
    """The snapshot that a perfect measurement would give now, but for some changed readings."""
    values = {TermKey("detuning", (qubit,)): each for qubit, each in truth.detunings.items()}
    values |= {TermKey("zz_rate", pair): each for pair, each in truth.zz_rates.items()}
    for pair, (z_a, z_b, zz) in truth.gate_phases.items():
        values[TermKey("z_phase", pair[:1], pair)] = z_a
        values[TermKey("z_phase", pair[1:], pair)] = z_b
        values[TermKey("zz_phase", pair, pair)] = zz
    now = clock.now()
    readings = {key: Reading(value, 0.0, now) for key, value in values.items()}
    return ChipSnapshot(readings | (changed or {}), backend)


def estimated(circuit, truth, backend="Fez"):
    """The assessment as for a circuit that is too large for a state vector."""
    timed = schedule(circuit_to_dag(circuit), fake(backend).target)
    offsets = {key: Offset(each.value, 0.0) for key, each in exact(truth).readings.items()}
    return Assessor(timed, offsets).result(max_work=0)


def stage(device, qubits, truth, keeps_hamiltonian=False):
    """Give a simulated device these terms, all through its circuits."""
    device.acts_during = "circuit"
    if not keeps_hamiltonian:
        terms = {"detunings": truth.detunings, "zz_rates": truth.zz_rates}
        device.hamiltonian = idle_hamiltonian(qubits, **terms)
    for pair, (z_a, z_b, zz) in truth.gate_phases.items():
        error = QuantumCircuit(2)
        error.rz(z_a, 0)
        error.rz(z_b, 1)
        error.cp(-zz, 0, 1)
        device.miscalibrate("cz", pair, error)
