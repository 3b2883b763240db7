"""What earlier releases wrote opens whole and goes on, and their import paths still work."""

import gzip
import importlib
import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hamcert as hc
from qiskit_hamcert import _moved
from qiskit_hamcert.cli.main import main
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import value

FROZEN = Path(__file__).parent / "data" / "release-1bba210"
EXPECTED = json.loads((FROZEN / "expected.json").read_text())
EXPERIMENTS = list(EXPECTED["sizes"])
MONITORS = [name for name in EXPERIMENTS if name.endswith("monitor")]

#: The API pages of 3899e87 and 1bba210. The second has all the names of the first.
RELEASED_NAMES = {
    "": """Alarm Baseline BlockReport CertificationAnalysis ChangePointAnalysis ChangePointMonitor
        Chip DynamicParallelExperiment FormatError GateLayer HamiltonianCertification
        HamiltonianEstimate HamiltonianLearning LearningAnalysis MonitorPlan MonitorState
        StepwiseMeasurement Watch gate_layers hardware_violations idle_chip idle_hamiltonian
        idle_hamiltonian_from_data plan_monitor plot_chip qubit_health rydberg_chain to_qasm3
        write_report""",
    ".simulation": "SimulatedDevice rejection_probability sample_rejections sweep_rejections",
    ".statistics": "average_run_length threshold_for_run_length",
}
#: Where those names were defined, which is what a pickle or ``ExperimentEncoder`` writes down.
DEFINED_IN = {
    "circuits.export": "to_qasm3",
    "circuits.limits": "hardware_violations",
    "experiments.analysis": "CertificationAnalysis ChangePointAnalysis",
    "experiments.baseline": "Baseline",
    "experiments.certification": "HamiltonianCertification",
    "experiments.chip_map": "plot_chip",
    "experiments.estimate": "HamiltonianEstimate qubit_health",
    "experiments.learning": "HamiltonianLearning LearningAnalysis",
    "experiments.monitor": "ChangePointMonitor",
    "experiments.parallel": "DynamicParallelExperiment",
    "experiments.state": "MonitorState",
    "models": "idle_hamiltonian rydberg_chain",
    "probes.plan": "MonitorPlan",
    "protocol.stepwise": "StepwiseMeasurement",
    "storage": "FormatError",
    "workflow.history": "Alarm",
    "workflow.idle": "Chip idle_chip idle_hamiltonian_from_data",
    "workflow.layers": "GateLayer gate_layers",
    "workflow.planner": "MonitorPlan plan_monitor",
    "workflow.report.page": "write_report",
    "workflow.watch": "BlockReport Watch",
}


def unpickled(name):
    return pickle.loads(gzip.decompress((FROZEN / "pickles" / f"{name}.pickle.gz").read_bytes()))


def decoded(name):
    text = gzip.decompress((FROZEN / "encoded" / f"{name}.json.gz").read_bytes())
    return json.loads(text, cls=ExperimentDecoder)


def idle(drift=0.0):
    detunings = {0: 3e3, 1: -8e3 + drift, 2: 20e3}
    return hc.idle_hamiltonian([0, 1, 2], detunings=detunings, zz_rates={(0, 1): 4e3, (1, 2): 6e3})


def assert_same_results(name, data):
    expected = EXPECTED["results"][name]
    for result in {"verdict", "alarm", "drifted_qubits", "blind_qubits"} & set(expected):
        assert value(data, result) == expected[result]
    if name.startswith("fidelity"):
        result = "cusum" if name in MONITORS else "log_likelihood_ratio"
        assert value(data, result) == pytest.approx(expected[result])
    else:
        assert value(data, "estimate").unsettled == []
    if name == "learning":
        saved = hc.HamiltonianEstimate.load(FROZEN / "estimate.json").table()
        assert (abs(value(data, "estimate").table().value - saved.value) < saved.error).all()


@pytest.mark.parametrize("module", RELEASED_NAMES)
def test_every_released_name_is_still_exported(module):
    exported = importlib.import_module(f"qiskit_hamcert{module}")
    names = RELEASED_NAMES[module].split()
    assert set(names) <= set(exported.__all__)
    assert all(callable(getattr(exported, name)) for name in names)


@pytest.mark.parametrize("module", DEFINED_IN)
def test_released_names_are_found_where_they_were_defined(module):
    for name in DEFINED_IN[module].split():
        assert pickle.loads(f"cqiskit_hamcert.{module}\n{name}\n.".encode()) is getattr(hc, name)


def test_every_old_module_imports_and_hides_no_present_one():
    root = Path(hc.__file__).parents[1]
    for name in _moved.OLD_MODULES:
        path = root / name.replace(".", "/")
        assert not path.with_suffix(".py").exists()
        assert not (path / "__init__.py").exists()
        assert importlib.import_module(name).__name__ == name
    with pytest.raises(ImportError):
        importlib.import_module("qiskit_hamcert.workflow.nothing")
    with pytest.raises(ImportError):
        from qiskit_hamcert.workflow.watch import Nothing  # noqa: F401


def test_an_old_path_serves_every_form_of_import():
    names = {}
    exec("from qiskit_hamcert.workflow.layers import *", names)
    assert names["GateLayer"] is hc.GateLayer is hc.workflow.layers.GateLayer


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_experiments_open_and_run_again(name):
    experiment, twin = unpickled(name), decoded(name)["experiment"]
    assert type(twin) is type(experiment)
    assert twin.hamiltonian == experiment.hamiltonian
    assert twin.analysis.options.plot is experiment.analysis.options.plot is False
    if name.startswith("fidelity"):
        assert [experiment.num_samples, experiment.shots] == EXPECTED["sizes"][name]
    data = experiment.run().block_for_results()
    if name in MONITORS:
        state = hc.MonitorState.load(FROZEN / f"{name}-state.json")
        assert state == experiment.state == twin.state == unpickled(f"{name}-state")
        after = twin.after(data).state
        assert (after.blocks, after.alarm) == (2, False)
    elif name == "learning":
        assert value(data, "estimate").detunings[2].n == pytest.approx(20e3, abs=2e3)
    else:
        assert value(data, "verdict") in ("accept", "inconclusive")


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_runs_are_analysed_again_from_their_counts_or_their_record(name):
    saved = decoded(name)
    from_counts, from_record = ExperimentData(), ExperimentData()
    from_counts.metadata.update(saved["metadata"])
    from_counts.add_data(saved["data"])
    from_record.add_artifacts(saved["artifacts"])
    assert_same_results(name, pickled := unpickled(f"{name}-data"))
    for data in from_counts, from_record, pickled:
        again = saved["experiment"].analysis.run(data, replace_results=True)
        assert_same_results(name, again.block_for_results())


def test_values_open_whole():
    assert unpickled("baseline") == hc.Baseline.load(FROZEN / "baseline.json")
    estimate = hc.HamiltonianEstimate.load(FROZEN / "estimate.json")
    assert unpickled("estimate") == estimate
    assert f"{estimate.zz_rates[1, 2]}" == EXPECTED["results"]["learning"]["zz_rate"]
    alarm = unpickled("alarm")
    assert (alarm.block, alarm.drifted_qubits, alarm.suspect_jobs) == (3, [1], ["drift"])
    assert "qubit 1: detuning +15.0 ± 0.6 kHz" in str(alarm)
    assert "block=3" in repr(alarm) or "block 3" in repr(alarm)
    assert list(unpickled("chip").physical_qubits) == [0, 1, 2, 3, 4]
    layer = unpickled("layer")
    assert (list(layer.pairs), layer.evolution.count_ops()["cz"]) == ([(0, 1)], 1)
    plan = unpickled("plan")
    assert isinstance(plan, hc.MonitorPlan)
    assert f"{plan.shots:,}" in str(plan)
    (part,) = unpickled("parallel").component_experiment()
    assert part.hamiltonian == unpickled("fidelity-certification").hamiltonian


def test_a_pickled_device_keeps_its_noise():
    device = unpickled("device")
    assert device.hamiltonian.equiv(idle())
    assert (device.lifetimes[1], device.beats[2]) == ((50e-6, 30e-6), 4e3)
    circuit = QuantumCircuit(1, 1)
    circuit.delay(160, 0)
    circuit.measure(0, 0)
    ones = device.run(circuit, shots=4000).result().get_counts()["1"]
    assert ones == pytest.approx(400, abs=80)


def test_an_interrupted_watch_goes_on_and_tracks_the_next_jump(tmp_path):
    for path in FROZEN.glob("watch.json*"):
        shutil.copy(path, tmp_path)
    device = SimulatedDevice.from_backend(FakeManilaV2(), [0, 1, 2], idle(30e3), seed=2)
    options = {"strategy": "static", "drifts": "diagonal", "probe": "rotation", "seed": 1}
    monitor = hc.ChangePointMonitor([0, 1, 2], idle(), 20e-6, np.pi * 5e3, device, **options)
    watch = hc.Watch(monitor, checkpoint=tmp_path / "watch.json", recalibrate="track", max_blocks=7)

    history = json.loads(watch.history.to_json(orient="records", date_format="iso"))
    for row, expected in zip(history, EXPECTED["history"], strict=True):
        assert {name: row[name] for name in expected} == expected
    expected = pd.DataFrame(EXPECTED["movement"]).assign(qubits=lambda t: t.qubits.map(tuple))
    pd.testing.assert_frame_equal(watch.movement()[expected.columns], expected, atol=1e-3)

    watch.run()
    assert [(alarm.block, alarm.drifted_qubits) for alarm in watch.alarms] == [(3, [1]), (6, [1])]
    assert watch.movement().moved[1] == pytest.approx(30e3, abs=2e3)


@pytest.mark.parametrize(
    ("folder", "words", "more"),
    [
        ("idle", "fake_fez --qubits 0-4", 2),
        ("gates", "fake_fez --gates --qubits 0-3", 2),
        ("ecr", "fake_sherbrooke --gates --qubits 0-1", 1),
    ],
)
def test_the_commands_folders_go_on_without_learning_again(folder, words, more, tmp_path, capsys):
    path = shutil.copytree(FROZEN / folder, tmp_path / folder)
    before = list(map(json.loads, (FROZEN / f"{folder}.jsonl").read_text().splitlines()))
    arguments = ["watch", *words.split(), "--folder", str(path), "--json", "--blocks", str(more)]
    assert main(arguments) == 0
    plan, *blocks, stop = map(json.loads, capsys.readouterr().out.splitlines())
    done, spent = before[-1]["blocks_done"], before[-1]["total_qpu_seconds"]
    assert (plan["blocks_done"], plan["total_qpu_seconds"]) == (done, pytest.approx(spent))
    assert plan["budget"] == before[0]["budget"]
    assert [(each["kind"], each["block"], each["alarm"]) for each in blocks] == [
        ("block", done + 1 + n, False) for n in range(more)
    ]
    assert (stop["blocks_done"], stop["alarms"]) == (done + more, before[-1]["alarms"])
    old_block = next(each for each in before if each["kind"] == "block")
    for old, new in (before[0], plan), (old_block, blocks[0]), (before[-1], stop):
        assert set(old) <= set(new)
    assert f"{done + more} blocks" in (path / "report.html").read_text()


def test_an_upgrade_that_is_cut_short_after_the_history_loses_nothing(tmp_path, monkeypatch):
    path = shutil.copytree(FROZEN / "idle", tmp_path / "idle")
    before, replace, is_cut = hc.ChipModel.load(path), os.replace, False

    def replace_until_the_history(source, target):
        nonlocal is_cut
        if not is_cut:
            replace(source, target)
        is_cut = is_cut or Path(target).suffix == ".history"
        if is_cut:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", replace_until_the_history)
    assert main(["watch", "fake_fez", "--qubits", "0-4", "--folder", str(path), "--blocks", "0"])
    assert is_cut
    for name in "", "idle.json.history":
        assert hc.ChipModel.load(path / name) == before
