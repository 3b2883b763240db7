"""A watch whose learning and blocks the user runs, inside composites of their own."""

import json
import shutil

import pytest
from qiskit.providers import JobError
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import T1

import qiskit_hamcert as hc
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake

WRITE_PAGE = PageWriter.write


def device_with(hertz=-12e3, seed=1):
    truth = hc.idle_hamiltonian([1], detunings={1: hertz})
    return SimulatedDevice.from_backend(fake("ManilaV2"), [1], truth, seed=seed)


def watch(device, folder, **keywords):
    return hc.ChipWatch(device, folder, qubits=[1], progress=False, **keywords)


def night(experiment, device, kind=BatchExperiment, shots=None, **options):
    own = T1([3], [0, 50e-6, 100e-6, 200e-6])
    composite = kind([own, experiment], device)
    for analysis in own.analysis, experiment.analysis:
        analysis.set_options(plot=False)
    run = composite.run(shots=shots or experiment.shots, backend_run=True, **options)
    return run.block_for_results()


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    monkeypatch.setattr(PageWriter, "write", lambda self: None)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    device = device_with()
    chip = watch(device, tmp_path_factory.mktemp("learned") / "w")
    return chip.record(night(chip.experiment(), device)).folder


@pytest.fixture
def folder(learned, tmp_path):
    return shutil.copytree(learned, tmp_path / "w")


def test_nightly_batches_give_the_alarm_the_model_and_the_page(folder, monkeypatch):
    monkeypatch.setattr(PageWriter, "write", WRITE_PAGE)
    for hertz, kind in (-12e3, ParallelExperiment), (9e3, BatchExperiment):
        device = device_with(hertz, seed=2)
        # Another process runs it, and a third records what that one saved.
        saved = json.dumps(
            night(watch(device, folder).experiment(), device, kind), cls=ExperimentEncoder
        )
        chip = watch(device, folder).record(json.loads(saved, cls=ExperimentDecoder))
    assert list(chip.history.kind) == ["experiment", "block", "block", "restart"]
    assert [(each.block, each.drifted_qubits) for each in chip.alarms] == [(2, [1])]
    assert chip.model().detunings[1].n == pytest.approx(9e3, abs=2.5e3)
    assert "2 blocks" in (folder / "report.html").read_text()

    own = chip.run(blocks=1).history.query("kind == 'block'")
    assert not own.alarm.iloc[-1]
    assert own.shots.nunique() == 1
    assert list(own.qpu_seconds) == pytest.approx([own.qpu_seconds.iloc[-1]] * 3)


def test_data_counts_once_and_only_in_its_own_watch(folder, tmp_path):
    device = device_with(seed=2)
    chip, other = watch(device, folder), watch(device, tmp_path / "other").run(blocks=0)
    data = night(chip.experiment(), device)
    other.experiment()
    with pytest.raises(ValueError, match="no experiment of the watch in .*other"):
        other.record(data)
    before = chip.record(data).history
    with pytest.raises(ValueError, match="recorded before"):
        watch(device, folder).record(data)
    with pytest.raises(TypeError, match="data must be the ExperimentData"):
        chip.record(chip.experiment())
    assert watch(device, folder).history.equals(before)


def test_too_few_shots_mark_a_block_and_refuse_a_learning(folder, tmp_path):
    device = device_with(seed=2)
    chip, new = watch(device, folder), watch(device, tmp_path / "new")
    block, learning = chip.experiment(), new.experiment()
    history = chip.record(night(block, device, shots=block.shots // 2)).history
    assert "may miss a drift" in history.note.iloc[-1]
    with pytest.raises(ValueError, match="learning with too few shots"):
        new.record(night(learning, device, shots=learning.shots // 4))
    assert new.history.empty
    assert new.qpu_seconds > 0
    assert isinstance(new.experiment(), hc.HamiltonianLearning)


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failed_job_loses_only_its_own_part(folder, monkeypatch, failing):
    device, sent = device_with(seed=2), []
    chip, run = watch(device, folder), device.run

    def fail(circuits, **options):
        sent.append(job := run(circuits, **options))
        if len(sent) == failing + 1:
            job.result = lambda *_, **__: 1 / 0
            job.status = lambda: type(run(circuits[:1], shots=1).status()).ERROR
        return job

    batch = BatchExperiment([T1([3], [0, 5e-5, 1e-4]), chip.experiment()], device)
    batch.set_experiment_options(separate_jobs=True)
    monkeypatch.setattr(device, "run", fail)
    data = batch.run(backend_run=True)
    if failing:
        with pytest.raises(JobError, match="failed"):
            chip.record(data)
        monkeypatch.setattr(device, "run", run)
        data = night(chip.experiment(), device)
    history = chip.record(data).history
    assert list(history.kind) == ["experiment", "block"]
    assert len(history.failed_job_ids.iloc[-1]) == failing


def test_a_block_from_before_a_repair_does_not_repair_again(folder):
    device, asked = device_with(10e3, seed=2), []
    chip = watch(device, folder, recalibrate=asked.append)
    runs = [night(chip.experiment(), device) for _ in range(2)]
    for data in runs:
        chip.record(data)
    assert len(asked) == 1
    assert "only a reading" in chip.history.note.iloc[-1]


def test_nothing_is_handed_out_beyond_the_budget(folder):
    device = device_with()
    with pytest.raises(ValueError, match="qpu_budget: .* spent"):
        watch(device, folder, qpu_budget=watch(device, folder).qpu_seconds + 1).experiment()
