import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.linalg import expm

from qiskit_hamcert import rydberg_chain
from qiskit_hamcert.simulation import rejection_probability


def test_reference_state_pairs(reference):
    for case in reference["state_pairs"]["cases"]:
        hypothesis, lab = (np.array(case[key]) @ [1, 1j] for key in ("hypothesis", "lab"))
        expected = case["rejection_by_target"]
        found = [rejection_probability(hypothesis, lab, k) for k in range(len(expected))]
        assert found == pytest.approx(expected, abs=1e-12)
        assert rejection_probability(hypothesis, lab) == pytest.approx(np.mean(expected))


def test_reference_rydberg_means(reference):
    h0 = rydberg_chain(3)
    states = [Statevector.from_label("".join(s)).data for s in itertools.product(*["01+-rl"] * 3)]
    for case in reference["rydberg_means"]["cases"]:
        h = h0 + SparsePauliOp.from_list(case["drift"])
        u0, u = (expm(-1j * case["time"] * each.to_matrix()) for each in (h0, h))
        found = [
            np.mean([rejection_probability(u0 @ state, u @ state, k) for state in states])
            for k in range(3)
        ]
        expected = case["rejection_by_target"]
        assert found == pytest.approx(expected, abs=0.02 * max(expected))


def make_state(kind, n, rng):
    state = rng.normal(size=2**n) + 1j * rng.normal(size=2**n)
    index = np.arange(2**n)
    if kind == "product":
        state = Statevector.from_label("".join(rng.choice(list("01+-rl"), n))).data
    elif kind == "ghz":
        state = np.isin(index, [0, 2**n - 1]) + 0j
    elif kind == "w":
        state = np.isin(index, 2 ** np.arange(n)) + 0j
    elif kind == "sparse":
        state = state * np.isin(index, rng.integers(2**n, size=3))
    return state / np.linalg.norm(state)


KINDS = st.sampled_from(["random", "product", "ghz", "w", "sparse"])


@pytest.mark.parametrize("kind", ["random", "product", "ghz", "w", "sparse"])
@given(KINDS, st.integers(1, 6), st.sampled_from([0.0, 1e-3, 0.3, 100.0]), st.integers(0, 2**32))
def test_rate_lies_between_infidelity_over_n_and_infidelity(kind, other, n, mixing, seed):
    rng = np.random.default_rng(seed)
    hypothesis = make_state(kind, n, rng)
    lab = hypothesis + mixing * make_state(other, n, rng)
    infidelity = 1 - abs(np.vdot(hypothesis, lab / np.linalg.norm(lab))) ** 2
    assert infidelity / n - 1e-12 <= rejection_probability(hypothesis, lab) <= infidelity + 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0, 0], [1, 0, 0]), "length 2"),
        (([1, 0], [1, 0, 0, 0]), "same length"),
        (([0, 0], [1, 0]), "not zero"),
        (([1, 0], [np.nan, 0]), "finite"),
        (([1, 0], [1, 0], 1), "target"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        rejection_probability(*arguments)
