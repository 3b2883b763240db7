"""A circuit that runs for many sets of angles at once, against its bound circuits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy import stats

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.service import Service

A, B = Parameter("a"), Parameter("b")
CHAIN = hc.idle_hamiltonian(
    range(5),
    detunings={0: 60e3, 1: -35e3, 2: 20e3, 3: 45e3, 4: 90e3},
    zz_rates={(0, 1): 15e3, (1, 2): 40e3, (2, 3): 30e3},
)


def template():
    """Qubits 0 and 1 meet, 2 and 3 stand by in 1 and 0, and 4 is a Ramsey experiment of its own."""
    circuit = QuantumCircuit(5, 5)
    circuit.sx([0, 1, 4])
    circuit.x(2)
    circuit.rz(A, [0, 4])
    circuit.cx(0, 1)
    circuit.delay(16000, range(5))
    circuit.rz(2 * B - A, 1)
    circuit.sx([0, 1, 4])
    circuit.barrier()
    for qubit in 2, 3:
        circuit.sx(qubit)
        circuit.rz(B, qubit)
        circuit.sx(qubit)
    circuit.measure(range(5), range(5))
    return circuit


@pytest.mark.parametrize(
    ("acts_during", "shots", "copies"),
    [("circuit", 500, 16), ("delays", 500, 16), ("delays", 8000, 1)],
)
def test_a_sweep_samples_as_its_bound_circuits_do(acts_during, shots, copies):
    device = SimulatedDevice.from_backend(FakeManilaV2(), range(5), CHAIN, seed=1)
    device.acts_during = acts_during
    circuit, sets = template(), np.array([[0.3, 2.0], [-1.9, 0.6]])
    values = np.repeat(sets, copies, axis=0)
    swept = device.run(circuit, [{A: values[:, 0], B: values[:, 1]}], shots=shots, memory=True)
    words = [[int(x, 2) for x in swept.result().get_memory(i)] for i in range(len(values))]
    for row, found in zip(sets, np.reshape(words, (2, -1)), strict=True):
        bound = device.run(circuit.assign_parameters(row), shots=8000, memory=True).result()
        wanted = [int(x, 2) for x in bound.get_memory()]
        table = np.array([np.bincount(each, minlength=32) for each in (found, wanted)])
        assert stats.chi2_contingency(table[:, table.sum(axis=0) > 10]).pvalue > 1e-3


def test_values_of_unequal_number_are_refused():
    device = SimulatedDevice.from_backend(FakeManilaV2(), range(5), CHAIN, seed=1)
    with pytest.raises(ValueError, match="equally many values"):
        device.run(template(), [{A: [0.1, 0.2], B: [0.3]}])


@pytest.mark.parametrize(
    "options", [{}, {"dynamical_decoupling": {"enable": True}}, {"resilience_level": 2}]
)
@pytest.mark.filterwarnings("ignore:No positive, finite standard errors")
def test_an_estimator_runs_on_a_chip_whose_qubits_are_all_coupled(options):
    service = Service("guadalupe", [0], {"Z": 0.0})
    backend, qubits = service.backend, range(16)
    rates = {tuple(sorted(pair)): 2e3 for pair in backend.coupling_map}
    truth = hc.idle_hamiltonian(qubits, zz_rates=rates)
    service.device = SimulatedDevice.from_backend(backend, qubits, truth, seed=1, noise=False)
    service.device.acts_during = "circuit"
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    bell = transpile(bell, backend, initial_layout=[1, 2])
    observables = [SparsePauliOp(each).apply_layout(bell.layout) for each in ("XX", "YY", "ZI")]
    job = EstimatorV2(backend, options).run([(bell, observables)], precision=0.03)
    assert job.result()[0].data.evs == pytest.approx([1, -1, 0], abs=0.12)
