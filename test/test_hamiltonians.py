from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp, random_pauli_list

from qiskit_hamcert import HamiltonianCertification, idle_hamiltonian, rydberg_chain
from qiskit_hamcert.experiments.fingerprints import hamiltonian_fingerprint
from qiskit_hamcert.hamiltonians import as_pauli_sum, as_term_sum

TERMS = st.dictionaries(
    st.text("IXYZ", min_size=3, max_size=3),
    st.integers(-999, 999).map(lambda n: n / 64),
    min_size=1,
)
# Projectors, repeats, zeros and the identity, on qubits that straddle a byte of the table.
SPARSE_TERMS = st.lists(
    st.builds(
        lambda letters, size: ("".join(letters.values()), list(letters), size / 4),
        st.dictionaries(st.sampled_from([0, 4, 5, 7, 8, 10]), st.sampled_from("XYZ1+"), max_size=3),
        st.integers(-3, 3),
    ),
    min_size=1,
)


def forms(terms):
    operator = SparsePauliOp.from_list(list(terms.items()))
    yield from (terms, list(terms.items()), operator, Operator(operator), operator.to_matrix())
    yield SparseObservable.from_sparse_pauli_op(operator)
    yield operator.to_matrix().tolist()
    yield operator[::-1] / 2 + operator / 2 + SparsePauliOp("III", np.abs(operator.coeffs).max())


@given(TERMS, st.sampled_from([1e-9, 1.0, 2e5 * np.pi]))
def test_every_form_is_the_same_hamiltonian(terms, unit):
    terms = {label: unit * coefficient for label, coefficient in terms.items()}
    matrix = SparsePauliOp.from_list(list(terms.items())).to_matrix()
    traceless = matrix - np.trace(matrix) / 8 * np.eye(8)
    canonical = [as_term_sum(form) for form in forms(terms)]
    for each in canonical:
        np.testing.assert_allclose(each.to_operator().to_matrix(), traceless, atol=1e-12 * unit)
    assert len(set(map(hamiltonian_fingerprint, canonical))) == 1


@given(SPARSE_TERMS)
def test_sparse_terms_are_the_rows_of_the_canonical_table(terms):
    observable = SparseObservable.from_sparse_list(terms, 11)
    for form in observable, SparsePauliOp.from_sparse_observable(observable):
        assert as_term_sum(form).to_operator().to_list() == as_pauli_sum(form).to_list()


def test_a_table_that_is_read_in_pieces_keeps_its_phases():
    operator = SparsePauliOp(random_pauli_list(300, 500, seed=1, phase=False), np.arange(500) - 9)
    operator += operator[::-1]
    operator.paulis[3] = -operator.paulis[3]
    assert as_term_sum(operator).to_operator().to_list() == as_pauli_sum(operator).to_list()


def test_a_large_observable_needs_no_table_of_qubits_by_terms():
    size = 10**9
    terms = [("ZZ", (5, size - 1), 2.0), ("X", (7,), 1.0), ("X", (7,), 0.5)]
    found = as_term_sum(SparseObservable.from_sparse_list(terms, size)).terms
    assert found == (("ZZ", (5, size - 1), 2.0), ("X", (7,), 1.5))


@pytest.mark.parametrize(
    ("hamiltonian", "fingerprint"),
    [
        ({"II": 1.0}, "af5570f5a1810b7a"),
        ({"XYZ": 1.0, "IYI": -0.25, "ZZI": 1e-11}, "838a40471054f6a0"),
        (rydberg_chain(13), "01721457ae270758"),
    ],
)
def test_fingerprints_are_those_in_saved_files(hamiltonian, fingerprint):
    assert hamiltonian_fingerprint(as_term_sum(hamiltonian)) == fingerprint


def test_every_form_gives_the_same_circuits():
    terms = {label: value.real for label, value in rydberg_chain(3).to_list()}
    first, *others = (
        HamiltonianCertification([0, 1, 2], form, 0.1, 2.0, num_samples=9, seed=3).circuits()
        for form in forms(terms)
    )
    assert all(circuits == first for circuits in others)


def test_paulis_and_projectors():
    assert as_pauli_sum(Pauli("-XZ")).to_list() == [("XZ", -1)]
    assert as_pauli_sum(SparseObservable("1")).to_list() == [("Z", -0.5)]


def test_a_small_change_changes_the_fingerprint():
    h0 = rydberg_chain(3)
    changed = [h0, h0 * 1.000001, h0 + SparsePauliOp("IIY", 1e-5), -h0]
    assert len({hamiltonian_fingerprint(as_term_sum(each)) for each in changed}) == 4


@pytest.mark.parametrize(
    ("hamiltonian", "message"),
    [
        ({"Z": 1j}, "Hermitian"),
        ({"Z": 1e-12j}, "Hermitian"),
        (Pauli("iX"), "Hermitian"),
        (SparsePauliOp(["ZI", "XY"], [1, 1j]), "Hermitian, but its term XY "),
        (SparseObservable("Z") * np.nan, "finite"),
        (SparseObservable.zero(0), "at least one qubit"),
        (np.array([[0, 1], [0, 0]]), "Hermitian"),
        ({"Z": np.nan}, "finite"),
        (np.array([[np.inf, 0], [0, 0]]), "finite"),
        (SparsePauliOp(["Z"], np.array([Parameter("a")])), r"unbound parameters \(a\)"),
        ({"Z": Parameter("a")}, "unbound"),
        (np.eye(3), "shape"),
        ({"Q": 1}, "label"),
        ({"Z": 1, "ZZ": 1}, "label"),
        ([], "at least one"),
        ("ZZ", "must be a SparsePauliOp"),
        (None, "must be a SparsePauliOp"),
    ],
)
def test_bad_hamiltonians(hamiltonian, message):
    for canonical in as_pauli_sum, as_term_sum:
        with pytest.raises((TypeError, ValueError), match=f"hamiltonian.*{message}"):
            canonical(hamiltonian)


@pytest.mark.parametrize("reach", [None, 1])
def test_rydberg_chain_is_the_papers_formula(reach):
    def on(site, matrix):
        return reduce(np.kron, [matrix if i == site else np.eye(2) for i in (3, 2, 1, 0)])

    number, flip = np.diag([0.0, 1.0]), np.array([[0.0, 1], [1, 0]])
    expected = sum(0.7 / 2 * on(i, flip) - 2.1 * on(i, number) for i in range(4))
    for j in range(4):
        for i in range(0 if reach is None else max(j - reach, 0), j):
            expected += 0.7 * (1.4 / (0.9 * (j - i))) ** 6 * on(i, number) @ on(j, number)
    found = rydberg_chain(4, 0.7, 2.1, 1.4, 0.9, max_distance=reach).to_matrix()
    np.testing.assert_allclose(found, expected - np.trace(expected) / 16 * np.eye(16), atol=1e-12)


def test_idle_hamiltonian_has_the_given_splittings():
    h0 = idle_hamiltonian([7, 3], detunings={7: 100.0, 3: -40.0}, zz_rates={(3, 7): 9.0})
    e00, e01, e10, e11 = np.diag(h0.to_matrix()).real / (2 * np.pi)
    assert (e00 - e01, e00 - e10, e00 - e01 - e10 + e11) == pytest.approx((100, -40, 9))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"detunings": {5: 1.0}}, "qubit 5"),
        ({"detunings": [1.0, 2.0]}, "dict"),
        ({"zz_rates": {(0, 1): 1.0, (1, 0): 1.0}}, "once"),
        ({"zz_rates": {(0, 1): np.nan}}, "finite"),
    ],
)
def test_bad_idle_rates(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        idle_hamiltonian([0, 1], **keywords)
