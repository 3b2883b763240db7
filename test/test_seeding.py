"""The tests' own seeding, which a new NumPy could bypass without an error."""

from qiskit_hamcert import HamiltonianCertification
from test.seeding import restart


def drawn_seed():
    return HamiltonianCertification([0], {"Z": 1.0}, 0.1, 4.0).experiment_options.seed


def test_unseeded_experiments_differ_and_repeat_with_the_tests_name(request):
    first = [drawn_seed(), drawn_seed()]
    restart(request.config, request.node.nodeid)
    assert [drawn_seed(), drawn_seed()] == first
    restart(request.config, "another test")
    assert len({*first, drawn_seed()}) == 3
