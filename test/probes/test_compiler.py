"""Costing a run from its plans, against its circuits."""

import pytest
from qiskit_experiments.framework import BaseExperiment

import qiskit_hamcert as hc
from qiskit_hamcert.circuits import timing
from qiskit_hamcert.circuits.builder import CircuitBuilder
from qiskit_hamcert.circuits.limits import broadcasts
from qiskit_hamcert.execution import cost
from test.support import EPSILON, chain, fake

QUBITS = [0, 1, 2, 3]
DRIVEN = chain(QUBITS) + 1e4 * hc.rydberg_chain(4)


@pytest.mark.parametrize(
    ("h0", "options"),
    [
        (DRIVEN, {}),
        (chain(QUBITS), {}),
        (0 * DRIVEN, {}),
        (chain(QUBITS), {"strategy": "local"}),
        (chain(QUBITS), {"strategy": "local", "probe": "rotation", "drifts": "diagonal"}),
    ],
)
def test_the_cost_from_the_plans_is_that_of_the_circuits(h0, options):
    experiment = hc.HamiltonianCertification(
        QUBITS, h0, 5e-6, 4 * EPSILON, fake(), seed=1, **options
    )
    experiment.set_run_options(shots=1000)
    seconds, dearest = experiment.qpu_seconds(), experiment.broadcasts()
    circuits = experiment.native_circuits()
    assert dearest == pytest.approx(max(map(broadcasts, circuits)))
    for circuit in circuits:
        circuit.metadata = {}
    lengths = [timing.circuit_lengths([circuit], fake())[0] for circuit in circuits]
    assert seconds == pytest.approx(cost.qpu_seconds(fake(), lengths, 1000, dearest), rel=0.002)


def test_costing_builds_few_circuits(monkeypatch):
    experiment = hc.HamiltonianCertification(QUBITS, DRIVEN, 5e-6, EPSILON, fake(), num_samples=144)
    built, build = [], CircuitBuilder.build
    monkeypatch.setattr(CircuitBuilder, "build", lambda *both: built.append(1) or build(*both))
    experiment.set_run_options(shots=100)
    experiment.qpu_seconds()
    info = experiment.job_info()
    assert 0 < len(built) <= 32
    assert info == BaseExperiment.job_info(experiment)
