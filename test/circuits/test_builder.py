"""The circuits, run on plain Aer, against exact probabilities."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector, random_hermitian
from qiskit_aer import AerSimulator

from qiskit_hamcert import HamiltonianCertification, rydberg_chain
from qiskit_hamcert.simulation import SimulatedDevice, rejection_probability
from test.support import assert_counts_match, exact_evolution, outcomes_of


def degenerate(kind, size):
    pairs = [("ZZ", [q, q + 1], 1.0 + q / 3) for q in range(size - 1)]
    terms = {
        "zero": [],
        "zz": pairs,
        "diagonal": pairs + [("Z", [q], 0.7 - q) for q in range(size)],
        "one-qubit": [("XYZ"[q % 3], [q], 1.0 + q) for q in range(size)],
    }
    return (
        rydberg_chain(size)
        if kind == "rydberg"
        else SparsePauliOp.from_sparse_list(terms[kind], size)
    )


@pytest.mark.parametrize("backend_run", [False, True])
@pytest.mark.parametrize("qubits", [[0, 1, 2], [11, 2, 7], [3, 0, 9, 5]])
@pytest.mark.parametrize("kind", ["rydberg", "zz"])
def test_rates_match_the_exact_probabilities(kind, qubits, backend_run):
    size = len(qubits)
    h0 = degenerate(kind, size)
    h = h0 + 3 * SparsePauliOp.from_operator(random_hermitian(2**size, seed=1))
    evolution, ideal = exact_evolution(h, 0.1), exact_evolution(h0, 0.1)
    experiment = HamiltonianCertification(
        qubits, h0, 0.1, 2.0, AerSimulator(), evolution=evolution, num_samples=24, seed=2
    )
    data = experiment.run(shots=600, backend_run=backend_run, seed_simulator=7, analysis=None)
    outcomes, expected = outcomes_of(data), []
    for outcome in outcomes:
        state = Statevector.from_label(outcome.setting.preparation[::-1])
        target = outcome.setting.targets[0]
        expected.append(rejection_probability(state.evolve(ideal), state.evolve(evolution), target))
    assert np.mean(expected) > 0.03
    # A seeded Sampler gives every circuit the same random numbers, so only each count is tested.
    for outcome, rate in zip(outcomes, expected, strict=True):
        count = outcome.mismatches[0] + outcome.forbidden
        assert abs(count - 600 * rate) <= 4.5 * np.sqrt(600 * rate * (1 - rate)) + 1
    if backend_run:
        assert_counts_match([o.mismatches[0] + o.forbidden for o in outcomes], 600, expected)


@pytest.mark.parametrize("size", range(1, 7))
@pytest.mark.parametrize("kind", ["rydberg", "zero", "zz", "diagonal", "one-qubit"])
def test_no_shot_rejects_the_true_hamiltonian(kind, size):
    h0 = degenerate(kind, size)
    device = SimulatedDevice(h0, seed=size)
    experiment = HamiltonianCertification(range(size), h0, 0.1, 2.0, device, num_samples=24, seed=1)
    outcomes = outcomes_of(experiment.run(shots=60, backend_run=True, analysis=None))
    assert len(outcomes) == 24
    assert not any(outcome.mismatches[0] or outcome.forbidden for outcome in outcomes)


@pytest.mark.parametrize("strategy", ["local", "static"])
def test_no_shot_rejects_a_diagonal_hamiltonian_on_plain_aer(strategy):
    h0 = degenerate("diagonal", 6)
    experiment = HamiltonianCertification(
        range(6), h0, 0.1, 2.0, evolution=exact_evolution(h0, 0.1), strategy=strategy, seed=1
    )
    experiment.set_experiment_options(num_samples=20)
    outcomes = outcomes_of(experiment.run(AerSimulator(), shots=100, analysis=None))
    assert [outcome.mismatches for outcome in outcomes] == [(0, 0, 0)] * 20


def test_only_bases_that_depend_on_an_outcome_are_conditional():
    def conditionals(kind):
        experiment = HamiltonianCertification(range(4), degenerate(kind, 4), 0.1, 2.0, seed=1)
        experiment.set_experiment_options(num_samples=40)
        return max(circuit.count_ops().get("if_else", 0) for circuit in experiment.circuits())

    assert (conditionals("rydberg"), conditionals("one-qubit")) == (2**4 - 2, 0)
