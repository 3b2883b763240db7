import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder

from qiskit_hamcert import (
    Baseline,
    CertificationAnalysis,
    ChangePointAnalysis,
    ChangePointMonitor,
    DynamicParallelExperiment,
    FormatError,
    HamiltonianCertification,
    MonitorState,
    Watch,
)
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, chain, noisy, pauli, value

VERSION_1 = Path(__file__).parents[1] / "data" / "version1"
KINDS = pytest.mark.parametrize(
    ("kind", "name"), [(Baseline, "baseline.json"), (MonitorState, "monitor-state.json")]
)


def encoded(item):
    return json.dumps(item, cls=ExperimentEncoder)


def decoded(text):
    return json.loads(text, cls=ExperimentDecoder)


@pytest.fixture(scope="module")
def things():
    baseline = Baseline.load(VERSION_1 / "baseline.json")
    monitor = ChangePointMonitor(*noisy([0, 1]), baseline=baseline)
    monitor.analysis.set_options(plot=False)
    monitor.set_run_options(shots=11)
    data = monitor.run()
    h0 = SparsePauliOp(["ZZ", "IX"], [1.0, 0.3])
    evolution = QuantumCircuit(2)
    evolution.append(PauliEvolutionGate(h0, 0.1), [0, 1])
    gates = ChangePointMonitor([4, 3], h0.to_matrix(), 0.1, 2, evolution=evolution, num_samples=4)
    certification = HamiltonianCertification(
        [5, 6], {"ZZ": 1}, 0.1, 2, strategy="local", num_samples=4
    )
    return {
        "baseline": baseline,
        "state": MonitorState.from_data(data),
        "monitor": monitor.after(data),
        "gates": gates.after(gates.run(type(monitor.backend)({"I" * 5: 0}))),
        "certification": certification,
        "analysis": monitor.analysis,
        "other analysis": CertificationAnalysis(),
        "parallel": DynamicParallelExperiment([gates, certification]),
    }


DESCRIBE = """
def describe(things):
    return {
        "types": {name: type(each).__name__ for name, each in things.items()},
        "values": [things[name].__json_encode__() for name in ("baseline", "state")],
        "circuits": [
            [circuit.metadata for circuit in things[name].circuits()]
            for name in ("monitor", "gates", "certification", "parallel")
        ],
        "carried": [things["monitor"].state.blocks, things["monitor"].shots],
        "plot": [things["analysis"].options.plot, things["monitor"].analysis.options.plot],
    }
"""


def test_everything_comes_back_as_itself_in_a_fresh_process(things, tmp_path):
    (tmp_path / "things.json").write_text(encoded(things))
    (tmp_path / "things.pickle").write_bytes(pickle.dumps(things))
    script = f"""{DESCRIBE}
import json, pickle
from qiskit_experiments.framework import ExperimentDecoder
from_json = json.load(open("things.json"), cls=ExperimentDecoder)
from_pickle = pickle.load(open("things.pickle", "rb"))
assert from_pickle["monitor"].after(from_pickle["monitor"].run()).state.blocks == 2
print(json.dumps([describe(from_json), describe(from_pickle)]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    scope = {}
    exec(DESCRIBE, scope)
    assert json.loads(done.stdout) == [scope["describe"](things)] * 2


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
def test_artifacts_alone_are_enough_to_analyse_again(things):
    data = things["monitor"].run().block_for_results()
    bare = ExperimentData()
    bare.add_artifacts(decoded(encoded(data.artifacts())))
    assert MonitorState.from_data(bare) == MonitorState.from_data(data)
    again = ChangePointAnalysis().run(bare)
    assert value(again, "rejection_rate").n == value(data, "rejection_rate").n > 0
    assert MonitorState.from_data(decoded(encoded(data))) == MonitorState.from_data(data)


@KINDS
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_saved_again_by_an_editor_loads_the_same(kind, name, encoding, tmp_path):
    original = kind.load(VERSION_1 / name)
    original.save(tmp_path / name)
    text = json.dumps(json.loads((tmp_path / name).read_text()), indent=2, sort_keys=True)
    (tmp_path / name).write_bytes(f"{text}\n".replace("\n", "\r\n").encode(encoding))
    assert kind.load(str(tmp_path / name)) == original


def places_of_numbers(node):
    """Yield the container and key of one number in every field."""
    for key in node if isinstance(node, dict) else range(min(len(node), 1)):
        if isinstance(node[key], (dict, list)):
            yield from places_of_numbers(node[key])
        elif isinstance(node[key], (int, float)):
            yield node, key


@KINDS
@pytest.mark.parametrize("damage", [float("nan"), float("inf"), None, "n/a"])
def test_no_damaged_number_is_read(kind, name, damage, tmp_path):
    document = json.loads((VERSION_1 / name).read_text())
    places = list(places_of_numbers(document))
    assert len(places) > 10
    for node, key in places:
        number, node[key] = node[key], damage
        (tmp_path / name).write_text(json.dumps(document))
        with pytest.raises(FormatError, match="damaged"):
            kind.load(tmp_path / name)
        node[key] = number


@KINDS
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-30].encode(), "truncated"),
        (lambda text: text.encode("utf-16")[:-31], "truncated"),
        (lambda text: b"qubit,rate\n0,0.1\n", "not JSON"),
        (lambda text: pickle.dumps({"a": 1}), "not a text file"),
        (lambda text: b"[1, 2]", "did not write it"),
        (lambda text: (VERSION_1 / "watch.json").read_bytes(), "it is a qiskit-hamcert/checkpoint"),
        (lambda text: re.sub(r'"version": \d', '"version": 99', text).encode(), "newer release"),
        (lambda text: text.replace('"conditions"', '"other"').encode(), "'conditions' is missing"),
        (
            lambda text: text.replace(
                '"physical_qubits": [0, 1]', '"physical_qubits": [0]'
            ).encode(),
            "damaged",
        ),
    ],
)
def test_a_bad_file_is_named_and_never_overwritten(kind, name, spoil, message, tmp_path):
    path, content = tmp_path / name, spoil((VERSION_1 / name).read_text())
    path.write_bytes(content)
    with pytest.raises(FormatError, match=f"{name}.*{message}"):
        kind.load(path)
    with pytest.raises(FormatError, match="not overwritten"):
        kind.load(VERSION_1 / name).save(path)
    assert path.read_bytes() == content


def test_a_failed_write_leaves_the_old_file(things, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    old = MonitorState.load(VERSION_1 / "monitor-state.json")
    old.save(tmp_path / "state.json")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        things["state"].save(tmp_path / "state.json")
    assert MonitorState.load(tmp_path / "state.json") == old
    assert os.listdir(tmp_path) == ["state.json"]


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
def test_version_1_files_still_open_and_carry_on():
    baseline = Baseline.load(VERSION_1 / "baseline.json")
    state = MonitorState.load(VERSION_1 / "monitor-state.json")
    saved = decoded((VERSION_1 / "encoded.json").read_text())
    assert (saved["monitor"].state, saved["monitor"].baseline) == (state, baseline)
    assert saved["monitor"].analysis.options.plot is False
    data = ExperimentData()
    data.add_artifacts(saved["artifacts"])
    assert (state.blocks, state.changepoint, state.drifted_qubits) == (2, 1, [1])
    assert value(ChangePointAnalysis().run(data), "cusum") == pytest.approx(state.cusum)

    monitor = ChangePointMonitor(*noisy([0, 1]), baseline=baseline, state=state)
    monitor.backend.hamiltonian = chain([0, 1]) + pauli("Z", [1], 2 * EPSILON, 2)
    assert monitor.after(monitor.run()).state.cusum > state.cusum

    first = ChangePointMonitor([0, 1], chain([0, 1]), IDLE, EPSILON, baseline=baseline)
    watch = Watch(first, checkpoint=VERSION_1 / "watch.json")
    assert list(watch.history.kind) == ["block", "job", "block", "restart", "block"]
    assert (watch.alarms[0].suspect_jobs, watch.monitor.state.blocks) == (["drift"], 1)


def test_experiments_that_the_first_release_pickled_still_run():
    saved = pickle.loads((VERSION_1 / "experiments.pickle").read_bytes())
    device, monitor = SimulatedDevice({"ZZ": 1.0, "IX": 0.5}, seed=1), saved["monitor"]
    assert (monitor.state, monitor.shots, monitor.num_samples) == (saved["state"], 5, 12)
    assert monitor.after(monitor.run(device)).state.blocks == 2
    assert value(saved["certification"].run(device), "verdict") == "accept"
