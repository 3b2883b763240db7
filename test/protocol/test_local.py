"""The whole-chip strategies without noise, against exact state vectors of all nine qubits."""

import itertools

import numpy as np
import pytest
import rustworkx
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import expm_multiply

from qiskit_hamcert import HamiltonianCertification, rydberg_chain
from qiskit_hamcert.protocol.bases import product_states
from qiskit_hamcert.protocol.settings import balanced_panel
from qiskit_hamcert.protocol.windows import Neighbourhoods
from qiskit_hamcert.terms import Term
from test.support import pauli, two_qubit_paulis

SIZE = 9


def ising(edges, drive=0.0, size=SIZE):
    rng = np.random.default_rng(1)
    terms = [("ZZ", edge, rng.uniform(1, 2)) for edge in edges]
    terms += [("Z", [q], rng.uniform(-2, 2)) for q in range(size)]
    return SparsePauliOp.from_sparse_list(terms + [("X", [q], drive) for q in range(size)], size)


GRID = list(rustworkx.generators.grid_graph(3, 3).edge_list())
ODD_RING = [(q, (q + 1) % SIZE) for q in range(SIZE)]
MODELS = {
    "rydberg": rydberg_chain(SIZE),
    "diagonal grid": ising(GRID),
    "diagonal odd ring": ising(ODD_RING),
    "driven grid": ising(GRID, drive=0.5),
}


class Exact:
    def __init__(self, h0, strategy, epsilon=2.0, settings_per_group=216):
        self.h0 = h0
        self.experiment = HamiltonianCertification(range(SIZE), h0, 0.1, epsilon, strategy=strategy)
        planner = self.experiment._probe.model.strategy
        count, rng = settings_per_group * len(planner.groups), np.random.default_rng(5)
        self.plans = planner.plans(balanced_panel(SIZE, planner.groups, count, rng))

    def rates(self, hamiltonian, targets):
        plans = [plan for plan in self.plans if set(plan.setting.targets) & set(targets)]
        prepared = product_states(np.array([plan.setting.states for plan in plans]))
        evolved = expm_multiply(-0.1j * hamiltonian.to_matrix(sparse=True), prepared.T).T
        found = {target: [] for target in targets}
        index = np.arange(2**SIZE)
        for plan, state in zip(plans, evolved, strict=True):
            for qubit, controls, axes in plan.measurements:
                if qubit in found and qubit in plan.setting.targets:
                    low = index[index >> qubit & 1 == 0]
                    branch = sum(((low >> c & 1) << i for i, c in enumerate(controls)), 0 * low)
                    a, b = state[low], state[low + (1 << qubit)]
                    cross = 2 * a.conj() * b
                    bloch = np.stack([cross.real, cross.imag, abs(a) ** 2 - abs(b) ** 2], axis=1)
                    found[qubit].append((1 - np.sum(bloch * axes[branch])) / 2)
        return np.array([np.mean(found[target]) for target in targets])


@pytest.mark.parametrize("strategy", ["local", "static"])
@pytest.mark.parametrize("model", MODELS)
def test_the_floor_is_as_computed(model, strategy):
    exact = Exact(MODELS[model], strategy)
    computed = np.array(list(exact.experiment.window_floor.values()))
    assert exact.rates(exact.h0, range(SIZE)) == pytest.approx(computed, rel=0.25, abs=1e-13)
    assert (computed == 0).all() if "diagonal" in model else (computed > 1e-8).all()
    assert (computed <= 0.05 * np.array(list(exact.experiment.signal.values()))).all()


@pytest.mark.parametrize("strategy", ["local", "static"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.sweep
def test_every_pauli_drift_raises_a_rate_by_the_signal(model, strategy):
    exact = Exact(MODELS[model], strategy, settings_per_group=36)
    signal = np.array(list(exact.experiment.signal.values()))
    # A coupled pair, an edge, and uncoupled pairs of the same and of different colours.
    pairs = [(3, 4), (0, 1), (2, 4), (1, 6)]
    for letters, qubits in two_qubit_paulis(SIZE, pairs):
        if len(qubits) == 2 or qubits[0] in (0, 1, 4):
            rates = exact.rates(exact.h0 + pauli(letters, qubits, 2.0, SIZE), qubits)
            assert 1 <= max(rates / signal[list(qubits)]) <= 2, (letters, qubits)


def test_windows_widen_as_epsilon_shrinks():
    coarse, fine = (Exact(MODELS["rydberg"], "local", epsilon, 36) for epsilon in (2.0, 0.2))
    windows = [each.experiment._probe.model.strategy.neighbours[4] for each in (coarse, fine)]
    assert windows == [[3, 5], [2, 3, 5, 6]]
    assert fine.rates(fine.h0, [4]) < 0.05 * fine.experiment.signal[4] < coarse.rates(fine.h0, [4])


def test_a_floor_that_no_window_removes_is_explained():
    with pytest.raises(ValueError, match="floor stays at.*strategy='local'"):
        HamiltonianCertification(range(SIZE), MODELS["rydberg"], 0.1, 0.2, strategy="static")
    everyone = ising(itertools.combinations(range(20), 2), size=20)
    with pytest.raises(ValueError, match="No window of at most 8"):
        HamiltonianCertification(range(20), everyone, 0.02, 2.0, strategy="local")


@pytest.mark.parametrize(
    ("graph", "colours"),
    [
        (rustworkx.generators.path_graph(60), 2),
        (rustworkx.generators.heavy_hex_graph(5), 2),
        (rustworkx.generators.grid_graph(7, 7), 2),
        (rustworkx.generators.cycle_graph(41), 3),
    ],
)
def test_coupled_qubits_are_never_targets_together(graph, colours):
    h0 = ising(graph.edge_list(), size=len(graph))
    experiment = HamiltonianCertification(range(len(graph)), h0, 0.1, 2.0, strategy="local")
    groups = experiment._probe.model.strategy.groups
    assert len(groups) == colours
    assert sorted(itertools.chain(*groups)) == list(range(len(graph)))
    assert not any({a, b} <= set(group) for group in groups for a, b in graph.edge_list())


def test_three_body_terms_leave_no_floor():
    terms = [("ZZZ", [q, q + 1, q + 2], 1.0) for q in range(SIZE - 2)]
    exact = Exact(SparsePauliOp.from_sparse_list(terms, SIZE), "local", settings_per_group=18)
    assert exact.rates(exact.h0, range(SIZE)).max() < 1e-13


def test_a_whole_pair_of_a_repeated_gate_has_no_floor_whatever_the_global_random_state():
    size = 0.7853981633974482
    terms = [Term("Z", (0,), -size), Term("X", (1,), -size), Term("ZX", (0, 1), size + 0.015)]
    for seed in range(15):
        np.random.seed(seed)  # noqa: NPY002
        assert Neighbourhoods(terms, 16.0, feed_forward=True).floor(1, [0]) < 1e-20
