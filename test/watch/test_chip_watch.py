"""A chip's watch from Python, on a device whose truth the tests set."""

import itertools
import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hamcert as hc
from qiskit_hamcert.cli.main import main
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.simulation import SimulatedDevice

QUBITS, DETUNINGS = [2, 3], {2: -41e3, 3: 0.0}
TURN = np.diag(np.exp(-0.5j * 0.04 * np.array([1, 1, -1, -1])))


def truth(moved=None):
    return hc.idle_hamiltonian(QUBITS, detunings=DETUNINGS | (moved or {}), zz_rates={(2, 3): 6e3})


@pytest.fixture
def device():
    return SimulatedDevice.from_backend(FakeManilaV2(), QUBITS, truth(), seed=1)


def watch(device, folder, **keywords):
    return hc.ChipWatch(device, folder, **{"qubits": QUBITS, "progress": False, **keywords})


@pytest.fixture(scope="module")
def first_block(tmp_path_factory):
    device = SimulatedDevice.from_backend(FakeManilaV2(), QUBITS, truth(), seed=2)
    return watch(device, tmp_path_factory.mktemp("saved") / "w").run(blocks=1).folder


@pytest.fixture
def folder(first_block, tmp_path):
    return shutil.copytree(first_block, tmp_path / "w")


def stop_of(folder):
    journal = Journal(folder / "idle.json")
    journal.load()
    return journal.pending.stop


def test_all_parts_share_one_numbering_and_the_jobs(tmp_path):
    line = [[0, 1], [2, 3]]
    heron = GenericBackendV2(4, ["cz", "rz", "sx", "x"], coupling_map=line, seed=1)
    device = SimulatedDevice.from_backend(
        heron, QUBITS, hc.idle_hamiltonian(QUBITS, detunings=DETUNINGS), seed=1
    )
    circuit = QuantumCircuit(4)
    circuit.sx([2, 3])
    for _ in range(20):
        circuit.cz(2, 3)
    circuit.sx([2, 3])
    circuit.measure_active()
    jobs = {
        "drift": lambda: device.miscalibrate("cz", (2, 3), TURN),
        "late": lambda: device.run(circuit),
    }
    lines, told = [], []
    chip = watch(
        device, tmp_path, parts="all", jobs=jobs, progress=lines.append, on_alarm=told.append
    )
    history = chip.run().history
    blocks = history[history.kind == "block"]
    assert chip.stop_reason == "jobs"
    assert list(blocks.block) == list(range(1, len(blocks) + 1))
    assert list(blocks.part) == ["idle", "layer 1"] * 4
    assert history.finished.is_monotonic_increasing
    assert list(history.kind[:2]) == ["experiment"] * 2
    assert history.qpu_seconds.sum() == pytest.approx(chip.qpu_seconds)

    (alarm,) = chip.alarms
    assert told == [alarm]
    assert (alarm.drifted_qubits, alarm.suspect_jobs) == ([3], ["drift"])
    assert (alarm.block, alarm.part) == tuple(blocks[blocks.alarm][["block", "part"]].iloc[0])
    assert alarm.changepoint == alarm.block - 2
    assert list(history[history.suspect].job) == ["drift"]
    assert history.set_index("job").impact["late"] == pytest.approx(math.sin(0.4) ** 2, rel=0.2)
    (line,) = [each for each in lines if "ALARM" in each]
    assert line.startswith(f"Block {alarm.block}, {alarm.part}")
    assert lines[lines.index(line) + 1].startswith("  Gate 2-3, qubit 3: Z phase")
    assert any(each.startswith("Compensate:    Gate 2-3: Z phase of qubit 3") for each in lines)

    model = chip.model()
    assert model.gate_phases[2, 3][1].n == pytest.approx(0.04, abs=0.01)
    assert model.detunings[2].n == pytest.approx(DETUNINGS[2], abs=1e3)
    assert f"{len(blocks)} blocks, 1 alarm" in repr(chip)
    assert chip.report() == tmp_path / "report.html"
    pd.testing.assert_frame_equal(watch(device, tmp_path, parts="all").history, history)


def test_the_command_and_python_take_turns_in_one_folder(device, folder, capsys):
    words = ["watch", "fake_manila", "--qubits", "2-3", "--folder", str(folder), "--blocks", "1"]
    made_before = watch(device, folder)
    assert main(words) == 0
    assert "Block 2," in capsys.readouterr().out
    history = made_before.run(blocks=1).history
    assert list(history[history.kind == "block"].block) == [1, 2, 3]
    assert list(history.kind).count("experiment") == 1


def test_a_resumed_plan_has_the_shots_of_the_next_block(folder, monkeypatch, capsys):
    def planned_shots():
        words = ["watch", "fake_manila", "--qubits", "2-3", "--folder", str(folder)]
        main([*words, "--dry-run", "--json"])
        return json.loads(capsys.readouterr().out.splitlines()[0])["parts"][0]["block_shots"]

    usual = planned_shots()
    monkeypatch.setattr(hc.MonitorState, "is_strained", True)
    assert planned_shots() == 2 * usual


def test_an_alarm_whose_telling_failed_is_told_by_the_next_run(device, folder):
    device.hamiltonian, told = truth({2: -20e3}), []
    with pytest.raises(ZeroDivisionError):
        watch(device, folder, on_alarm=lambda alarm: 1 / 0).run(blocks=1)
    assert (stop_of(folder).reason, stop_of(folder).detail) == ("error", "ZeroDivisionError")
    for _ in range(2):
        watch(device, folder, on_alarm=told.append).run(blocks=0)
    assert [(alarm.block, alarm.drifted_qubits) for alarm in told] == [(2, [2])]
    assert stop_of(folder).reason == "max_blocks"


def test_the_folder_remembers_the_budget_and_why_it_stopped(device, folder):
    budget, seen = watch(device, folder).qpu_seconds + 1, []
    assert watch(device, folder, qpu_budget=budget).run().stop_reason == "qpu_budget"
    assert stop_of(folder).reason == "qpu_budget"
    assert watch(device, folder).run(blocks=1).stop_reason == "qpu_budget"
    jobs = [lambda: seen.append(stop_of(folder))]
    assert watch(device, folder, qpu_budget=math.inf, jobs=jobs).run().stop_reason == "jobs"
    assert seen == [None]


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"parts": "both"}, ValueError, "parts"),
        ({"drift_rad": 0.02}, ValueError, "drift_rad has no effect"),
        ({"drift_hz": -1}, ValueError, "drift_hz"),
        ({"qubits": [1, 500]}, ValueError, "qubits: .* not 500"),
        ({"qpu_budget": 3}, ValueError, "qpu_budget: 3 s is too small"),
        ({"qpu_budget": "5min"}, TypeError, "qpu_budget"),
        ({"tolerance": 500.0}, ValueError, "tolerance must"),
        ({"on_alarm": "mail"}, TypeError, "on_alarm"),
    ],
)
def test_a_mistake_creates_nothing(device, tmp_path, keywords, error, words):
    with pytest.raises(error, match=words):
        watch(device, tmp_path / "new", **keywords).run()
    assert not list(tmp_path.iterdir())


def test_other_arguments_and_a_second_watch_are_refused(device, folder):
    with pytest.raises(ValueError, match="parts='idle', not 'all'"):
        watch(device, folder, parts="all")
    with pytest.raises(ValueError, match="tolerance='learned', not None"):
        watch(device, folder, tolerance=None)
    with pytest.raises(TypeError, match="backend must be"):
        watch("fake_manila", folder)
    second = watch(device, folder)
    with pytest.raises(ValueError, match="in use"):
        watch(device, folder, jobs=[lambda: second.run(blocks=1)]).run()
    assert second.run(blocks=0).stop_reason == "max_blocks"


def test_a_fixed_tolerance_that_alarms_in_every_block_starves_no_job(device, tmp_path):
    signs, ran = itertools.cycle([1, -1]), []

    def move(_=None):
        device.hamiltonian = truth({3: 20e3 * next(signs)})

    watch(device, tmp_path, qubits=[3], tolerance=None).run(blocks=0)
    move()
    jobs = {"mine": lambda: ran.append(True)}
    chip = watch(device, tmp_path, qubits=[3], on_alarm=move, jobs=jobs).run(blocks=3)
    assert (len(chip.alarms), ran) == (3, [True])


def test_a_watch_whose_backend_comes_with_the_sampler_judges_a_job_after_a_restart(tmp_path):
    h0 = hc.idle_hamiltonian([0])
    sampler = SamplerV2(SimulatedDevice.from_backend(FakeManilaV2(), [0], h0, seed=1))
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    for names in "a", "ab":
        options = {"probe": "rotation", "strategy": "static", "drifts": "diagonal"}
        monitor = hc.ChangePointMonitor([0], h0, 20e-6, 1.5e4, **options)
        jobs = dict.fromkeys(names, lambda: sampler.run([circuit], shots=10))
        done = hc.Watch(monitor, jobs, checkpoint=tmp_path / "w", sampler=sampler, progress=False)
        done.run()
    assert done.history.query("kind == 'job'").impact.tolist() == [0, 0]


def test_the_locks_of_an_interrupted_start_do_not_spoil_a_folder(device, tmp_path):
    for name in "settings.json.lock", "idle.json.lock":
        (tmp_path / name).touch()
    assert list(watch(device, tmp_path).run(1).history.kind) == ["experiment", "block"]
