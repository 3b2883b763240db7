"""A lab that repairs its chip on an alarm, and runs again what the drift spoiled."""

import shutil
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2

import qiskit_hamcert as hc
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.simulation import SimulatedDevice
from test.scenarios import DRIFTED, H0, quiet, ramsey, ramsey_infidelity, small_monitor
from test.support import fake

QUBITS = [0, 1]


class Lab:
    """Two qubits, whose drives move by ``gain`` times what an alarm asks for."""

    def __init__(self, folder, gain=1.0):
        self.folder, self.gain, self.offsets = folder, gain, dict.fromkeys(QUBITS, 0.0)
        h0 = hc.idle_hamiltonian(QUBITS)
        self.device = SimulatedDevice.from_backend(fake("ManilaV2"), QUBITS, h0, seed=2)
        self.asked, self.calls, self.lines = [], Counter(), []

    def detune(self, qubit, hertz):
        self.offsets[qubit] += hertz
        self.device.hamiltonian = hc.idle_hamiltonian(QUBITS, detunings=self.offsets)

    def retune(self, alarm):
        self.asked.append([(each.term, each.qubits) for each in alarm.moved])
        for each in alarm.moved:
            if each.term == "detuning":
                self.detune(each.qubits[0], -self.gain * each.change)

    def job(self, name, qubit=1, drift_in=()):
        """A Ramsey job. Qubit 1 jumps during the runs that ``drift_in`` counts."""

        def run():
            self.calls[name] += 1
            if self.calls[name] in drift_in:
                self.detune(1, 30e3)
            return self.device.run(ramsey(qubit), shots=10)

        return run

    def watch(self, **keywords):
        usual = {"qubits": QUBITS, "recalibrate": self.retune, "progress": self.lines.append}
        usual["sampler"] = BackendSamplerV2(backend=self.device)  # It is the quickest.
        return hc.ChipWatch(self.device, self.folder, **usual | keywords)


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    monkeypatch.setattr(PageWriter, "write", lambda self: None)


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    return Lab(tmp_path_factory.mktemp("lab") / "w").watch().run(blocks=1).folder


@pytest.fixture
def lab(begun, tmp_path):
    return Lab(shutil.copytree(begun, tmp_path / "w"))


@pytest.mark.parametrize(
    ("gain", "outcomes", "repairs", "is_followed"),
    [
        (1.0, ["worked"], 1, False),
        (1.35, ["overshot", "worked"], 2, False),
        (0.0, ["had no clear effect"] * 2, 2, True),
        (0.4, ["fell short"] * 2, 2, True),
        (-1.0, ["made it worse"], 1, True),
    ],
)
def test_the_next_block_says_how_a_repair_went_and_none_loops(
    lab, gain, outcomes, repairs, is_followed
):
    lab.gain = gain
    lab.detune(1, 45e3 if gain == 0.4 else 24e3)  # Each repair must clearly pass the shot noise.
    watch = lab.watch().run(blocks=repairs + 1 + is_followed)
    history = watch.history
    assert list(history.repair.dropna()) == outcomes
    assert lab.asked == [[("detuning", (1,))]] * repairs
    assert not history.alarm.iloc[-1]
    assert any(f"The repair {outcomes[0]}" in line for line in lab.lines)
    h0 = watch.movement().query("term == 'detuning'").h0
    assert list(h0) == pytest.approx([0.0, lab.offsets[1] * is_followed], abs=5e3)
    assert is_followed or abs(lab.offsets[1]) < 4e3
    assert history.note.str.contains("Mend it by hand").any() == is_followed


def test_a_term_that_was_given_up_is_not_fought_when_it_is_mended_by_hand(lab):
    lab.gain = -1.0
    lab.detune(1, 20e3)
    watch = lab.watch().run(blocks=2)
    lab.gain = 1.0
    lab.detune(1, -lab.offsets[1])
    lab.detune(0, -20e3)
    watch.run(blocks=2)
    assert lab.asked[1:] == [[("detuning", (0,))]]
    assert max(map(abs, lab.offsets.values())) < 3e3


def test_repaired_drifts_do_not_widen_the_usual_range(lab):
    watch = lab.watch()
    for sign in 1, -1, 1:
        lab.detune(1, sign * 20e3)
        watch.run(blocks=2)
    assert len(lab.asked) == 3
    assert not watch.model().restless_qubits


def test_a_gate_is_repaired_by_its_phase(tmp_path):
    heron = GenericBackendV2(2, ["cz", "rz", "sx", "x"], seed=1)
    device = SimulatedDevice.from_backend(heron, QUBITS, hc.idle_hamiltonian(QUBITS), seed=1)
    angle, seen = [0.0], []

    def turn(by):
        angle[0] += by
        phases = np.exp(-0.5j * angle[0] * np.array([1, 1, -1, -1]))  # RZ on the second qubit.
        device.miscalibrate("cz", (0, 1), np.diag(phases))

    def repair(alarm):
        seen.extend(alarm.moved)
        turn(-alarm.moved[0].change)

    watch = hc.ChipWatch(device, tmp_path, parts="gates", recalibrate=repair, progress=False)
    watch.run(blocks=1)
    turn(0.05)
    assert list(watch.run(blocks=2).history.repair.dropna()) == ["worked"]
    assert [(*each[:3], each.unit) for each in seen] == [("z_phase", (1,), (0, 1), "rad/gate")]
    assert abs(angle[0]) < 0.01


def test_only_the_spoiled_jobs_run_again_and_a_kill_loses_none(lab):
    jobs = {
        "before": lab.job("before"),
        "hurt": lab.job("hurt", drift_in=[1]),
        "elsewhere": lab.job("elsewhere", qubit=0, drift_in=[1]),
    }
    # The first process ends with the repair, before the block that checks it.
    lab.watch(jobs=jobs, rerun=True).run(blocks=2)
    assert lab.calls == {"before": 1, "hurt": 1}
    watch = lab.watch(jobs=jobs, rerun=True).run()
    assert lab.calls == {"before": 1, "hurt": 2, "elsewhere": 1}
    ran = watch.history.query("kind == 'job'")
    assert list(zip(ran.job, ran.attempt, ran.ran_again, ran.hurt.eq(True), strict=True)) == [
        ("before", 1, False, False),
        ("hurt", 1, True, True),
        ("hurt", 2, False, False),
        ("elsewhere", 1, False, False),
    ]
    assert ran.suspect.iloc[-1]
    assert [line for line in lab.lines if "Skipped" in line] == [
        "Skipped, as the history has their names: before; hurt."
    ]


def test_a_repair_that_raises_is_not_applied_twice(lab):
    def retune_and_fail(alarm):
        lab.retune(alarm)
        raise OSError("The lab's database is down.")

    lab.detune(1, 24e3)
    with pytest.raises(OSError, match="database"):
        lab.watch(recalibrate=retune_and_fail).run(blocks=1)
    assert list(lab.watch().run(blocks=1).history.repair.dropna()) == ["worked"]
    assert len(lab.asked) == 1


def test_a_new_h0_is_not_called_a_repair(lab):
    lab.detune(1, 24e3)
    watch = lab.watch(recalibrate=lambda alarm: alarm.estimate.hamiltonian).run(blocks=2)
    assert (len(watch.alarms), watch.history.repair.count()) == (1, 0)


def test_the_repair_of_another_qubit_runs_no_job_again(lab):
    jobs = {"hurt": lab.job("hurt", drift_in=[1])}
    lab.watch(jobs=jobs, recalibrate="track").run()
    lab.detune(0, 20e3)
    lab.watch(jobs=jobs, rerun=True).run(blocks=3)
    assert (lab.asked, lab.calls["hurt"]) == ([[("detuning", (0,))]], 1)


def test_a_job_is_not_cleared_by_a_layer_that_was_repaired_before_its_block(tmp_path):
    heron = GenericBackendV2(2, ["cz", "rz", "sx", "x"], seed=1)
    h0, calls = hc.idle_hamiltonian(QUBITS), []
    device = SimulatedDevice.from_backend(heron, QUBITS, h0, seed=1)
    circuit = QuantumCircuit(2)
    circuit.sx(1)
    for _ in range(10):
        circuit.cz(0, 1)
    circuit.sx(1)
    circuit.measure_all()

    def set_chip(hertz, angle):
        device.hamiltonian = hc.idle_hamiltonian(QUBITS, detunings={0: hertz})
        device.miscalibrate("cz", (0, 1), np.diag(np.exp(-0.5j * angle * np.array([1, 1, -1, -1]))))

    def job():
        calls.append(set_chip(0.0, 0.0) if calls else set_chip(20e3, 0.15))
        return device.run(circuit, shots=10)

    options = {"jobs": [job], "recalibrate": lambda alarm: set_chip(0.0, 0.0), "rerun": True}
    watch = hc.ChipWatch(device, tmp_path, parts="all", progress=False, **options).run()
    assert list(watch.history.query("kind == 'job'").hurt) == [None, False]


def test_the_papers_monitor_runs_nothing_again_while_its_repairs_fail():
    monitor, calls = small_monitor(truth={"Z": 1.0, "X": 5.0}), Counter()
    jobs = {name: lambda name=name: calls.update([name]) for name in "abcd"}
    watch = quiet(monitor, jobs, recalibrate=lambda alarm: None, rerun=True, max_blocks=20).run()
    assert watch.history.suspect.any()
    assert set(calls.values()) == {1}
    assert watch.history.note.str.contains("may have failed").any()


def test_a_job_runs_again_at_most_twice(lab):
    watch = lab.watch(jobs=[lab.job("cursed", drift_in=range(9))], rerun=True).run()
    assert (lab.calls["cursed"], watch.stop_reason) == (3, "jobs")


def test_no_job_runs_again_after_a_failed_repair(lab):
    lab.gain = 0.0
    watch = lab.watch(jobs=[lab.job("hurt", drift_in=[1])], rerun=True).run()
    assert (lab.calls["hurt"], watch.stop_reason) == (1, "jobs")


def test_a_job_runs_again_only_within_the_budget(lab):
    jobs, begun = [lab.job("hurt", drift_in=[1])], lab.watch()
    budget = begun.qpu_seconds + 2.9 * begun.history.qpu_seconds.iloc[-1]
    watch = lab.watch(jobs=jobs, rerun=True, qpu_budget=budget).run()
    assert (len(lab.asked), lab.calls["hurt"], watch.stop_reason) == (1, 1, "qpu_budget")
    assert watch.qpu_seconds <= budget


def test_the_papers_monitor_runs_its_suspect_jobs_again():
    monitor, calls = small_monitor(), Counter()

    def job(name):
        calls[name] += 1
        if (name, calls[name]) == ("c", 1):
            monitor.backend.hamiltonian = DRIFTED

    def restore(alarm):
        monitor.backend.hamiltonian = H0

    jobs = ((name, lambda name=name: job(name)) for name in "abcd")
    watch = quiet(monitor, jobs, recalibrate=restore, rerun=True).run()
    (alarm,) = watch.alarms
    assert "c" in alarm.suspect_jobs
    assert calls == {name: 1 + (name in alarm.suspect_jobs) for name in "abcd"}


def test_circuits_that_are_returned_beside_a_labs_own_job_are_judged(lab):
    def job():
        lab.detune(1, 30e3)
        sent = lab.device.run(ramsey(1), shots=10)
        return SimpleNamespace(job_id=sent.job_id, result=sent.result), [ramsey(0), ramsey(1)]

    (row,) = lab.watch(jobs=[job]).run().history.query("kind == 'job'").itertuples()
    assert row.hurt
    assert row.impact == pytest.approx(ramsey_infidelity(30e3), rel=0.2)


async def _later(alarm=None):
    pass


def _yielding(alarm):
    yield


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"rerun": True, "recalibrate": None}, ValueError, "rerun=True needs a function"),
        ({"rerun": True, "recalibrate": "track"}, ValueError, "rerun=True needs a function"),
        ({"rerun": "yes"}, TypeError, "rerun must be"),
        ({"recalibrate": _later}, TypeError, "recalibrate must be an ordinary function"),
        ({"on_alarm": _later}, TypeError, "on_alarm must be an ordinary function"),
        ({"progress": _later}, TypeError, "progress must be an ordinary function"),
        ({"jobs": {"mine": _later}}, TypeError, "job mine must be an ordinary function"),
        ({"recalibrate": _yielding}, TypeError, "recalibrate must not yield"),
    ],
)
def test_a_function_that_could_not_work_is_refused_at_the_start(lab, keywords, error, words):
    with pytest.raises(error, match=words):
        lab.watch(**keywords)
