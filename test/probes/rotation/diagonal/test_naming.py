"""The series that date a change."""

from qiskit_hamcert.probes.rotation.diagonal.naming import witnesses
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE, Fit, Quantity


def test_a_zz_rate_is_dated_by_its_own_series_beside_an_unsettled_term_too():
    steady, other = (Quantity(DETUNING, (qubit,), 0.0, 0.0, 100.0) for qubit in (4, 5))
    rate = Quantity(ZZ_RATE, (4, 5), 5e3, 5e3, 100.0)
    assert witnesses(Fit((4, 5), (), (steady, other, rate)), [2]) == (2,)
    unsettled = other._replace(settled=False)
    assert witnesses(Fit((4, 5), (), (steady, unsettled, rate)), [2]) == (0, 1, 2)
