"""Shared scenarios, and fast stand-ins for a device in tests of error rates.

The stand-ins draw counts from exact probabilities. Other tests check those probabilities against
circuits on Aer.
"""

import dataclasses
import itertools
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import fake_provider
from scipy import stats
from scipy.linalg import expm

from qiskit_hamcert import Baseline, HamiltonianCertification, idle_hamiltonian
from qiskit_hamcert.circuits.decoder import decode
from qiskit_hamcert.experiments.design import DESIGN_KEY, Design
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.state import state_after
from qiskit_hamcert.hamiltonians import as_pauli_sum
from qiskit_hamcert.noise.prediction import draw
from qiskit_hamcert.protocol.bases import product_states
from qiskit_hamcert.protocol.settings import LETTERS
from qiskit_hamcert.protocol.tree import build_trees, rejection_probabilities
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.statistics.tally import Floor, Outcome
from qiskit_hamcert.terms import terms_of

IDLE = 20e-6
#: A detuning of 5 kHz, in rad/s.
EPSILON = np.pi * 5e3


@cache
def fake(name="Fez"):
    return getattr(fake_provider, f"Fake{name}")()


def chain(qubits):
    """5 kHz of ZZ between consecutive qubits."""
    return idle_hamiltonian(qubits, zz_rates=dict.fromkeys(itertools.pairwise(qubits), 5e3))


def noisy(qubits=(0, 1, 2), seed=1, backend="Fez"):
    """The first five arguments of an experiment on a chain with a fake backend's noise."""
    qubits, h0 = list(qubits), chain(qubits)
    return qubits, h0, IDLE, EPSILON, SimulatedDevice.from_backend(fake(backend), qubits, h0, seed)


def pauli(letters, qubits, size, num_qubits):
    return SparsePauliOp.from_sparse_list([(letters, qubits, size)], num_qubits)


def two_qubit_paulis(num_qubits, pairs=None):
    pairs = itertools.combinations(range(num_qubits), 2) if pairs is None else pairs
    for qubits in [*((q,) for q in range(num_qubits)), *pairs]:
        for letters in itertools.product("XYZ", repeat=len(qubits)):
            yield "".join(letters), qubits


def exact_evolution(hamiltonian, time):
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    circuit.unitary(expm(-1j * time * hamiltonian.to_matrix()), circuit.qubits)
    return circuit


def rows(data, name):
    data.block_for_results()
    assert not data.errors()
    return data.analysis_results(name, dataframe=True)


def value(data, name):
    return rows(data, name).iloc[0].value


def outcomes_of(data):
    return [decode(each["metadata"], each["counts"]) for each in data.block_for_results().data()]


def with_counts(experiment, entries):
    """An experiment's data, with these entries in place of a job's."""
    data = ExperimentData(experiment=experiment)
    data.add_data(list(entries))
    return data


def assert_counts_match(counts, shots, probabilities):
    """Each count, and their sum, must be plausible: false failures stay near one in 10,000."""
    counts, probabilities = np.ravel(counts), np.clip(np.ravel(probabilities), 0, 1)
    tails = np.minimum(
        stats.binom.cdf(counts, shots, probabilities),
        stats.binom.sf(counts - 1, shots, probabilities),
    )
    assert tails.min() > 2e-5 / len(counts)
    spread = np.sqrt(shots * np.sum(probabilities * (1 - probabilities)))
    assert abs(counts.sum() - shots * probabilities.sum()) <= 4.2 * spread + 1


def design_of(experiment):
    return Design.__json_decode__(experiment._metadata()[DESIGN_KEY])


class ExactRates:
    """The adaptive measurement's rate for every preparation and target, without noise."""

    def __init__(self, h0, h, time):
        size = h0.num_qubits
        rows = np.array(list(itertools.product(range(6), repeat=size)))
        states = product_states(rows)
        expected, actual = (states @ expm(-1j * time * x.to_matrix()).T for x in (h0, h))
        self.index = {"".join(LETTERS[s] for s in row): i for i, row in enumerate(rows)}
        self.table = np.array(
            [rejection_probabilities(build_trees(expected, k), actual) for k in range(size)]
        ).clip(0, 1)
        self.infidelity = 1 - np.mean(np.abs((expected.conj() * actual).sum(axis=1)) ** 2)

    def draw(self, settings, shots, rng):
        rates = [self.table[s.targets[0], self.index[s.preparation]] for s in settings]
        counts = rng.binomial(shots, rates).tolist()
        return [Outcome(s, shots, (count,)) for s, count in zip(settings, counts, strict=True)]


def predicted(experiment, drift=None):
    """The exact noisy rates of an experiment's settings."""
    model = experiment._probe.model
    terms = [] if drift is None else terms_of(as_pauli_sum(drift))
    return model.predictor().outcomes(model.plans(experiment._settings()), terms)


class Panel:
    """A default baseline run on a noisy device, from which any number of baselines are drawn."""

    def __init__(self, *arguments, **keywords):
        self.arguments, self.keywords = arguments, keywords
        self.recording = HamiltonianCertification(*arguments, seed=1, **keywords)
        self.design, self.shots = design_of(self.recording), self.recording.shots
        self.healthy = predicted(self.recording)

    def floor(self, rng):
        return Floor(
            draw(self.healthy, self.shots, rng), slopes=self.design.scorer.forecast["slopes"]
        )

    def baseline(self, rng):
        design = self.design
        return Baseline(design.conditions, design.scorer.layout, design.backend, self.floor(rng))


class Blocks:
    """Steps a monitor's real charts through given outcomes."""

    def __init__(self, design, floor=None):
        if floor is not None:
            scorer = dataclasses.replace(design.scorer, floor=floor)
            design = dataclasses.replace(design, scorer=scorer)
        self.design, self.state = design, None

    def step(self, outcomes):
        options = {**self.design.options, "state": self.state and self.state.__json_encode__()}
        design = dataclasses.replace(self.design, options=options, num_circuits=len(outcomes))
        self.state = state_after(Record(design, outcomes))
        return self.state

    def until_alarm(self, source, limit=1000):
        for _ in range(limit):
            if self.step(source()).alarm:
                break
        return self.state
