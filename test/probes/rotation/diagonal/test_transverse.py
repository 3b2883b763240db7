"""A learning says when the device has terms that it does not learn."""

import contextlib
import math

import numpy as np
import pytest
from qiskit.circuit.library import RXGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

import qiskit_hamcert as hc
from qiskit_hamcert.probes.rotation.diagonal.transverse import rotated_qubits
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.transverse_terms import drawn_tally, estimate_row
from test.support import fake

KHZ = math.pi * 1e3


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ({"XI": 10 * KHZ, "ZI": 10 * KHZ}, "qubit 2 "),
        ({"XX": 5 * KHZ, "YY": 5 * KHZ}, "qubits 1-2 "),
    ],
)
def test_a_drive_or_an_exchange_is_named(terms, named):
    device = SimulatedDevice.from_backend(fake("Fez"), [1, 2], {"ZZ": 2 * KHZ, **terms}, seed=1)
    with pytest.warns(UserWarning, match=f"{named}.* Z and ZZ"):
        row = estimate_row(hc.HamiltonianLearning([1, 2], device))
    assert (row.reason, row.quality) == ("other_terms", "bad")


def test_a_noisy_gate_is_not_named_but_one_that_rotates_is():
    device = SimulatedDevice.from_backend(fake("Fez"), [1, 2], {"II": 0.0}, seed=1)
    device.gate_errors = {(1, 2): 0.03}
    learning = hc.HamiltonianLearning.for_layer(hc.gate_layers(device, [1, 2])[0], device)
    assert estimate_row(learning).reason != "other_terms"
    device.gate_errors = {(1, 2): 0.003}
    device.miscalibrate("cz", (1, 2), Operator(RXGate(0.1)).expand(np.eye(2)))
    with pytest.warns(UserWarning, match="qubit 1 .* Z and ZZ"):
        estimate_row(learning)


@pytest.mark.parametrize("is_idle", [True, False])
def test_heat_decay_and_bad_readout_name_nobody(is_idle):
    tally, times = drawn_tally(np.random.default_rng(1), 400, is_idle=is_idle, qubits=20_000)
    assert not len(rotated_qubits(tally, times, is_idle=is_idle))


def test_a_watch_notes_it_with_its_learning(tmp_path):
    device = SimulatedDevice.from_backend(fake("ManilaV2"), [1], {"X": 20 * KHZ}, seed=1)
    lines = []
    watch = hc.ChipWatch(device, tmp_path, qubits=[1], progress=lines.append)
    with contextlib.suppress(QiskitError):  # Such a qubit may be left out, and then none remains.
        watch.run(blocks=0)
    assert "qubit 1 show more than Z and ZZ" in watch.history.note[0]
    assert any("more than Z and ZZ" in line for line in lines)
