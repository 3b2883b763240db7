"""Qubits that a chip's watch left out get another try."""

import copy

import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Pauli
from scipy.linalg import expm

import qiskit_hamcert as hc
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.watch import relearning
from test.support import fake

QUBITS, STUCK = [1, 2, 3, 4], (0.0, 1.0)


def truth(moved=None):
    detunings = {1: 20e3, 2: -41e3, 4: 9e3} | (moved or {})
    return hc.idle_hamiltonian(QUBITS, detunings=detunings, zz_rates={(1, 2): 6e3, (2, 3): 4e3})


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(relearning, "BLOCKS_BEFORE_RETRY", 1)
    monkeypatch.setattr(PageWriter, "write", lambda self: None)
    return SimulatedDevice.from_backend(fake("ManilaV2"), QUBITS, truth(), seed=1)


def watch(device, folder, **keywords):
    usual = {"qubits": QUBITS, "progress": False, "sampler": BackendSamplerV2(backend=device)}
    return hc.ChipWatch(device, folder, **usual | keywords)


def state_of(folder, part="idle"):
    journal = Journal(folder / f"{part}.json")
    journal.load()
    return journal.head.state


def test_the_first_learning_goes_back_only_for_what_it_did_not_settle(device, tmp_path):
    device.hamiltonian = truth({4: 1.5e6})
    chip = watch(device, tmp_path).run(blocks=1)
    assert list(chip.history.kind) == ["experiment", "experiment", "block"]
    assert chip.history.shots[:2].sum() <= 25_000
    assert chip.history.shots[1] < chip.history.shots[0] / 2
    found = chip.model().detunings[4]
    assert abs(found.n - 1.5e6) < 4 * found.s < 4e3
    assert not chip.alarms


def test_a_qubit_comes_back_and_the_others_keep_their_h0_and_ranges(device, tmp_path):
    device.readout_error, lines = {2: STUCK}, []
    chip = watch(device, tmp_path, progress=lines.append).run(blocks=1)
    device.hamiltonian = truth({4: 30e3, 2: 70e3})
    chip.run(blocks=1)
    device.readout_error = {2: 0.01}
    chip.run(blocks=2)
    assert "".join(kind[0] for kind in chip.history.kind) == "eebebrbeb"
    assert [alarm.drifted_qubits for alarm in chip.alarms] == [[4]]
    tries = "\n".join(lines).split("Tried")[1:]
    assert ["Now watched too: qubit 2" in each for each in tries] == [0, 0, 1]
    readings = {each.qubits: each.blocks for each in state_of(tmp_path).ranges}
    assert readings == {(1,): 4, (2,): 1, (3,): 4, (4,): 4, (1, 2): 1, (2, 3): 1, (3, 4): 4}

    device.hamiltonian = truth({4: 30e3, 2: 50e3})
    # Another process finds the wider monitor too.
    alarm = watch(device, tmp_path).run(blocks=1).alarms[-1]
    assert (alarm.block, alarm.changepoint, alarm.drifted_qubits) == (5, 4, [2])


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize(("name", "error"), [("Fez", "ZI"), ("Sherbrooke", "XI")])
@pytest.mark.filterwarnings("ignore:The gates of layer 1 .ecr. are not CZ")
def test_a_gate_comes_back_and_the_others_keep_their_ranges(name, error, tmp_path):
    # Among four qubits, an ECR layer would see a stuck one through the others.
    qubits = [0, 1, 3, 4, 10, 11]
    device = SimulatedDevice.from_backend(fake(name), qubits, hc.idle_hamiltonian(qubits), seed=1)
    device.readout_error = dict.fromkeys([3, 4], STUCK)
    chip = watch(device, tmp_path, qubits=qubits, parts="gates", drift_rad=0.04).run(blocks=1)
    assert state_of(tmp_path, "layer-1").subject.conditions.physical_qubits == (0, 1, 10, 11)
    device.readout_error = dict.fromkeys([3, 4], 0.01)
    assert not chip.run(blocks=1).alarms
    ranges = state_of(tmp_path, "layer-1").ranges
    assert max(each.blocks for each in ranges if each.qubits == (0, 1)) == 2
    assert max(each.blocks for each in ranges if each.qubits == (3, 4)) == 1
    (layer,) = hc.gate_layers(device, [3, 4])
    device.miscalibrate(layer.gate, layer.pairs[0], expm(-0.04j * Pauli(error).to_matrix()))
    (alarm,) = chip.run(blocks=1).alarms
    assert layer.pairs[0][1] in alarm.drifted_qubits
    assert set(alarm.drifted_qubits) <= {3, 4}


def test_a_qubit_that_was_reported_as_bad_is_tried_once_the_report_is_good(device, tmp_path):
    bad = copy.deepcopy(fake("ManilaV2"))
    bad.target["measure"][3,].error = 0.45
    watch(SimulatedDevice.from_backend(bad, QUBITS, truth(), seed=1), tmp_path).run(blocks=1)
    assert state_of(tmp_path).subject.conditions.physical_qubits == (1, 2, 4)
    chip = watch(device, tmp_path).run(blocks=1)
    assert state_of(tmp_path).subject.conditions.physical_qubits == (1, 2, 3, 4)
    assert Journal(tmp_path / "idle.json").load().header.left_out == ()
    assert chip.model().zz_rates[2, 3].n == pytest.approx(4e3, abs=1.5e3)
    assert not chip.alarms


def test_a_try_that_would_leave_nothing_for_a_block_is_not_paid_for(device, tmp_path):
    device.readout_error = {2: STUCK}
    chip = watch(device, tmp_path, qpu_budget=12).run()
    assert list(chip.history.kind).count("experiment") == 1
    assert "block" in list(chip.history.kind)
