"""A block's shots, planned again from what a learning measured."""

from qiskit_hamcert.chip.parts import IdleQubits
from test.support import fake


def test_a_beat_at_its_node_buys_fewer_shots_than_a_decay_that_looks_the_same():
    part = IdleQubits((3,), 5e3, is_strict=False).sized(fake())

    def shots(envelope):
        health = {"t1": [2e-4], "t2_star": [12e-6], "readout_error": [0.01]}
        return part.resized(fake(), (3,), {**health, "t2_envelope": [envelope]}).shots

    assert part.shots <= shots(150e-6) < 0.7 * shots(12e-6)
