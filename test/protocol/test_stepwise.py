import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector, random_statevector
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from qiskit_hamcert import StepwiseMeasurement, rydberg_chain
from qiskit_hamcert.paper.exact import rejection_probability
from qiskit_hamcert.protocol import stepwise
from qiskit_hamcert.protocol.tree import build_trees

PAULIS = np.array([Pauli(letter).to_matrix() for letter in "XYZ"])
both_methods = pytest.mark.parametrize("method", ["exact", "taylor"])


def evolved(hamiltonian, time, label):
    state = Statevector.from_label(label).data
    if len(label) > 7:
        return expm_multiply(-1j * time * hamiltonian.to_matrix(sparse=True), state)
    return expm(-1j * time * hamiltonian.to_matrix()) @ state


def project(state, qubit, axis, outcome):
    projector = (np.eye(2) + (-1) ** outcome * np.tensordot(axis, PAULIS, 1)) / 2
    return np.einsum("ab,ibj->iaj", projector, state.reshape(-1, 2, 2**qubit)).ravel()


def rejected(measurement, lab, outcomes=()):
    """Sum the probabilities of all the outcome strings that end in a rejection."""
    measurement.restart()
    for outcome in outcomes:
        measurement.record(outcome)
    if measurement.done:
        return np.vdot(lab, lab).real * (measurement.verdict() == "reject")
    basis = measurement.next_basis()
    return sum(rejected(measurement, project(lab, *basis, b), (*outcomes, b)) for b in (0, 1))


def follow(measurement, outcomes):
    steps = []
    for outcome in outcomes:
        steps.append(measurement.next_basis())
        measurement.record(outcome)
    return steps


@st.composite
def settings(draw):
    size = draw(st.integers(1, 4))
    letters = draw(st.sampled_from(["IXYZ", "IZ", "IX", "I"]))
    labels = st.text(letters, min_size=size, max_size=size)
    values = st.sampled_from([-1.0, 0.3, 1.0, np.pi / 2])
    terms = draw(st.dictionaries(labels, values, min_size=1, max_size=5))
    label = draw(st.text("01+-rl", min_size=size, max_size=size))
    return SparsePauliOp.from_list(terms.items()), label, draw(st.integers(0, size - 1))


@both_methods
@given(settings(), st.sampled_from([1e-3, 0.5]), st.sampled_from([0.3, 1e-4]))
def test_false_rejections_stay_below_the_squared_error(method, setting, time, tolerance):
    h0, label, target = setting
    measurement = StepwiseMeasurement(
        h0, time, preparation=label, target=target, method=method, tolerance=tolerance
    )
    rate = rejected(measurement, evolved(h0, time, label))
    assert rate <= measurement.truncation_error**2 + 1e-17


@both_methods
@given(settings(), st.integers(0, 1000))
def test_mean_rejection_lies_between_the_infidelity_bounds(method, setting, seed):
    h0, label, _ = setting
    measurement = StepwiseMeasurement(h0, 0.5, preparation=label, method=method)
    lab = random_statevector(2 ** len(label), seed=seed).data
    rates = []
    for target in range(len(label)):
        measurement.restart(target)
        rates.append(rejected(measurement, lab))
    distance = np.sqrt(1 - abs(np.vdot(evolved(h0, 0.5, label), lab)) ** 2)
    slack = measurement.truncation_error + 1e-12
    assert np.sqrt(max(rates)) <= distance + slack
    assert np.sqrt(np.sum(rates)) >= distance - slack


@both_methods
@pytest.mark.parametrize(
    ("h0", "label"),
    [
        (rydberg_chain(1), "r"),
        (rydberg_chain(4), "l0+1"),
        (rydberg_chain(7), "r-0+l1+"),
        (SparsePauliOp(["ZZI", "IZZ"], [1.0, 2.0]), "+0r"),
        (SparsePauliOp(["ZZI", "IZZ"], [1.0, 2.0]), "1-0"),
        (SparsePauliOp(["XYI", "IYZ", "YIX"], [1.0, 2.0, -1.5]), "0l-"),
        (SparsePauliOp("III"), "r+1"),
    ],
)
def test_rejects_as_the_decision_tree_does(method, h0, label):
    measurement = StepwiseMeasurement(h0, 0.1, preparation=label, method=method, tolerance=1e-9)
    lab = random_statevector(2 ** len(label), seed=3).data
    for target in range(len(label)):
        measurement.restart(target)
        expected = rejection_probability(evolved(h0, 0.1, label), lab, target)
        assert expected > 0.01
        assert rejected(measurement, lab) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("target", range(5))
def test_order_and_axes_are_those_of_the_tree(target):
    h0, label, outcomes = rydberg_chain(5), "+l0r-", [1, 0, 1, 1, 0]
    steps = follow(StepwiseMeasurement(h0, 0.3, preparation=label, target=target), outcomes)
    assert [qubit for qubit, _ in steps] == [*range(target), *range(target + 1, 5), target]
    assert all(axis == (0, 0, 1) for _, axis in steps[:target])
    tree = build_trees(evolved(h0, 0.3, label)[None], target)
    for depth, axes in enumerate(tree.axes, start=target):
        branch = sum(bit << place for place, bit in enumerate(outcomes[:depth]))
        np.testing.assert_allclose(steps[depth][1], axes[0, branch], atol=1e-8)


@pytest.mark.parametrize("num_qubits", [2, 5, 8, 10])
@pytest.mark.parametrize("time", [0.001, 0.05])
def test_taylor_path_agrees_with_the_exact_one(num_qubits, time):
    h0 = rydberg_chain(num_qubits)
    series = StepwiseMeasurement(h0, time, seed=num_qubits, method="taylor")
    label, target, error = series.preparation, series.target, series.truncation_error
    hypothesis = evolved(h0, time, label)
    assert 0 < rejected(series, hypothesis) <= error**2 <= 1e-8
    # A drift on the target leaves rare Z outcomes rare. The methods may treat those differently.
    drift = SparsePauliOp.from_sparse_list([(p, [target], 0.01 / time) for p in "XYZ"], num_qubits)
    lab = evolved(h0 + drift, time, label)
    expected = rejection_probability(hypothesis, lab, target)
    assert expected > 1e-4
    assert np.sqrt(rejected(series, lab)) == pytest.approx(np.sqrt(expected), abs=error)


@both_methods
def test_a_forbidden_outcome_rejects_at_once(method):
    measurement = StepwiseMeasurement({"ZZZ": 1}, 0.1, preparation="++1", target=2, method=method)
    measurement.record(0)
    assert measurement.done
    assert measurement.verdict() == "reject"


def test_truncation_can_forbid_a_rare_outcome_within_the_bound():
    arguments = {"hamiltonian": {"IX": 1.0}, "time": 5e-5, "preparation": "00", "target": 1}
    exact = StepwiseMeasurement(**arguments)
    series = StepwiseMeasurement(**arguments, method="taylor")
    follow(exact, [1, 0])
    follow(series, [1])
    assert (exact.verdict(), series.verdict()) == ("accept", "reject")
    assert np.sin(5e-5) ** 2 <= series.truncation_error**2


def test_an_outcome_string_less_likely_than_any_float_is_accepted():
    size = 1100
    h0 = SparsePauliOp.from_sparse_list([("Z", [size - 1], 1.0)], size)
    measurement = StepwiseMeasurement(h0, 0.3, preparation="+" * size, target=size - 1)
    steps = follow(measurement, [1] * (size - 1) + [0])
    np.testing.assert_allclose(steps[-1][1], [np.cos(0.6), np.sin(0.6), 0], atol=2e-4)
    assert measurement.verdict() == "accept"


@pytest.mark.parametrize("target", range(4))
def test_a_block_across_qubit_64_is_measured_as_it_is_alone(target):
    block, label = rydberg_chain(4), "+lr-"
    alone = StepwiseMeasurement(block, 0.1, preparation=label, target=target)
    among = StepwiseMeasurement(
        block.apply_layout([62, 63, 64, 65], 66),
        0.1,
        preparation=label + "+" * 62,
        target=62 + target,
        tolerance=1e-10,
    )
    expected, actual = follow(alone, [1, 0, 1, 0]), follow(among, [1] * 62 + [1, 0, 1, 0])[62:]
    assert [qubit - 62 for qubit, _ in actual] == [qubit for qubit, _ in expected]
    np.testing.assert_allclose([a for _, a in actual], [a for _, a in expected], atol=1e-7)


def test_fifty_atoms_run_in_little_memory():
    tracemalloc.start()
    try:
        h0 = rydberg_chain(50, max_distance=1)
        measurement = StepwiseMeasurement(h0, 0.001, target=0, seed=1)
        steps = follow(measurement, [1, 0] * 25)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
    assert (measurement.order, measurement.verdict()) == (2, "accept")
    # In so short a time the target hardly moves.
    start = Statevector.from_label(measurement.preparation[-1])
    assert np.linalg.norm(project(start.data, *steps[-1], 0)) > 0.999


def test_long_times_work_for_diagonal_hamiltonians():
    h0 = SparsePauliOp("IIIIIIIZ", 1e9)
    measurement = StepwiseMeasurement(h0, 1e-3, preparation="0000000+", target=0)
    axis = follow(measurement, [0] * 8)[-1][1]
    np.testing.assert_allclose(axis, [np.cos(2e6), np.sin(2e6), 0], atol=1e-8)


def test_repeated_shots_reuse_their_steps(monkeypatch):
    measurement = StepwiseMeasurement(rydberg_chain(4), 0.1, target=0, seed=1)
    first = follow(measurement, [0, 1, 1, 0])
    monkeypatch.setattr(stepwise, "dt_axis", None)
    measurement.restart()
    assert follow(measurement, [0, 1, 1, 1]) == first
    assert measurement.verdict() == "reject"


def test_a_full_cache_stops_growing_and_changes_nothing(monkeypatch):
    h0, lab = rydberg_chain(5), random_statevector(32, seed=1).data
    expected = rejected(StepwiseMeasurement(h0, 0.1, seed=1), lab)
    monkeypatch.setattr(stepwise, "_CACHE_BYTES", 5000)
    measurement = StepwiseMeasurement(h0, 0.1, seed=1)
    assert rejected(measurement, lab) == expected
    assert 0 < len(measurement._cache) < 5


def test_seeds_fix_the_setting_and_cover_all_of_them():
    def setting(**arguments):
        measurement = StepwiseMeasurement({"ZZ": 1.0}, 0.1, **arguments)
        return measurement.preparation, measurement.target

    assert setting(seed=5) == setting(seed=5)
    assert setting(seed=5, preparation="rl") == ("rl", setting(seed=5)[1])
    rng = np.random.default_rng(0)
    assert len({setting(seed=rng) for _ in range(600)}) == 6 * 6 * 2


def test_auto_is_exact_while_the_matrix_fits():
    h0 = rydberg_chain(5)
    exact = StepwiseMeasurement(h0, 0.01, seed=1, max_terms=6 * 32)
    assert (exact.order, exact.num_terms, exact.truncation_error) == (None, 32, 0)
    assert StepwiseMeasurement(h0, 0.01, seed=1, max_terms=6 * 32 - 1).order > 0


@pytest.mark.parametrize("outcome", [2, -1, 0.0, "1", None, [0], np.array([0, 1])])
def test_a_bad_outcome_is_refused_and_not_recorded(outcome):
    measurement = StepwiseMeasurement(rydberg_chain(2), 0.1, seed=1)
    before = measurement.next_basis()
    with pytest.raises((TypeError, ValueError), match="outcome must be the integer 0"):
        measurement.record(outcome)
    assert measurement.next_basis() == before


@pytest.mark.parametrize("outcome", [True, np.True_, np.uint8(1)])
def test_outcomes_may_be_booleans_or_numpy_integers(outcome):
    measurement = StepwiseMeasurement({"Z": 1.0}, 0.1, seed=1)
    measurement.record(outcome)
    assert measurement.verdict() == "reject"


def test_an_early_verdict_is_refused():
    with pytest.raises(RuntimeError, match="no verdict yet: qubit 0"):
        StepwiseMeasurement({"Z": 1.0}, 0.1, seed=1).verdict()


@pytest.mark.parametrize("call", [lambda m: m.record(0), lambda m: m.next_basis()])
def test_a_step_after_the_end_is_refused(call):
    measurement = StepwiseMeasurement({"Z": 1.0}, 0.1, seed=1)
    measurement.record(0)
    with pytest.raises(RuntimeError, match="over, with the verdict 'accept'.*restart"):
        call(measurement)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hamiltonian": {"X": 1j}}, "hamiltonian must be Hermitian"),
        ({"time": 0}, "time must be greater than 0"),
        ({"preparation": "01"}, "preparation must be a string of 3"),
        ({"preparation": "0x1"}, "preparation must be a string of 3"),
        ({"preparation": [0, 1, 2]}, "preparation must be a string of 3"),
        ({"target": 3}, "target must be below the number of qubits, 3"),
        ({"target": -1}, "target must be at least 0"),
        ({"seed": 0.5}, "seed must be an integer"),
        ({"method": "dense"}, "method must be one of"),
        ({"tolerance": 1}, "tolerance must lie strictly between"),
        ({"max_terms": 0}, "max_terms must be at least 1"),
        ({"hamiltonian": rydberg_chain(70), "method": "exact"}, r"71 \* 2\*\*70.*method='taylor'"),
        ({"hamiltonian": rydberg_chain(8), "time": 1e9}, "check the units"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        StepwiseMeasurement(**{"hamiltonian": rydberg_chain(3), "time": 0.1, **arguments})
