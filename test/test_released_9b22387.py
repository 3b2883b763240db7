"""What commit 9b22387 wrote opens whole and goes on, and its interface still holds."""

import gzip
import importlib
import inspect
import json
import pickle
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from qiskit import qpy
from qiskit.quantum_info import Operator
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder

import qiskit_hamcert as hc
from qiskit_hamcert.cli.main import main
from qiskit_hamcert.simulation import SimulatedDevice
from test.service import Service
from test.support import fake, value

FROZEN = Path(__file__).parent / "data" / "release-9b22387"
EXPECTED, INTERFACE = (
    json.loads((FROZEN / f"{name}.json").read_text()) for name in ("expected", "interface")
)
QUBITS = [0, 1]
# The files grow older every day.
pytestmark = pytest.mark.filterwarnings("ignore:.* hours old")


def idle(drift=0.0):
    return hc.idle_hamiltonian(QUBITS, detunings={0: 3e3, 1: -8e3 + drift}, zz_rates={(0, 1): 4e3})


def unpickled(name):
    return pickle.loads(gzip.decompress((FROZEN / "pickles" / f"{name}.pickle.gz").read_bytes()))


def circuit(name):
    with (FROZEN / f"{name}.qpy").open("rb") as file:
        return qpy.load(file)[0]


def printed(name):
    return list(map(json.loads, (FROZEN / f"{name}.jsonl").read_text().splitlines()))


def assert_rows(table, expected):
    """The table has these rows. It may have more columns."""
    rows = json.loads(table.to_json(orient="records", date_format="iso"))
    for row, old in zip(rows, expected, strict=True):
        assert {name: row[name] for name in old} == old


def assert_fields(old, new, place="line"):
    """A JSON value has all the fields of the old one, with values of the same types."""
    if isinstance(old, dict) and new is not None:
        for name in old:
            assert name in new, f"{place}.{name} is gone"
            assert_fields(old[name], new[name], f"{place}.{name}")
    elif isinstance(old, list) and old and new:
        assert_fields(old[0], new[0], f"{place}[0]")
    elif None not in (old, new):
        assert type(old) is type(new) or {type(old), type(new)} == {int, float}, place


@pytest.fixture
def hamcert(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        assert main([*line.split(), *map(str, more), "--json"]) == 0
        return list(map(json.loads, capsys.readouterr().out.splitlines()))

    return run


def test_every_signature_takes_the_same_calls_with_the_same_defaults():
    for name, old in INTERFACE["signatures"].items():
        module, _, path = name.partition(":")
        found = importlib.import_module(module)
        for part in path.split("."):
            found = getattr(found, part)
        if old is None:
            continue
        new = inspect.signature(found).parameters
        places = [each.name for each in new.values() if each.kind < each.KEYWORD_ONLY]
        for place, text in enumerate(old):
            mark, word, default = re.fullmatch(r"([*.]*)(\w+)=?(.*)", text).groups()
            assert word in new, f"{name} has lost {word}"
            assert mark.startswith("*") or places[place] == word, f"{name} has moved {word}"
            assert default in ("", repr(new[word].default)), f"{name} has another {word}"
        added = set(new) - {re.search(r"\w+", text)[0] for text in old}
        needed = [w for w in added if new[w].default is new[w].empty and "*" not in str(new[w])]
        assert not needed, f"{name} now needs {needed}"


@pytest.mark.parametrize("command", INTERFACE["options"])
def test_the_command_keeps_its_options(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(INTERFACE["options"][command]) <= set(
        re.findall(r"-[a-z-]+", capsys.readouterr().out)
    )


def test_a_new_watch_prints_every_field_that_it_did(hamcert, monkeypatch):
    service = Service("manila", QUBITS, idle())
    service.device.readout_error = {1: (0, 1)}
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", lambda: service.account)
    with service.keeping_time():
        lines = hamcert("watch ibm_manila --qubits 0-1 --blocks 1 --folder stuck")
    for old, new in zip(printed("stuck"), lines, strict=True):
        assert_fields(old, new, old["kind"])
    for name in "epsilon", "unit", "budget", "qubits":
        assert lines[0][name] == printed("stuck")[0][name]


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
@pytest.mark.parametrize("name", EXPECTED["results"])
def test_runs_are_analysed_again_and_their_experiments_go_on(name):
    text = gzip.decompress((FROZEN / "encoded" / f"{name}.json.gz").read_bytes())
    saved, expected = json.loads(text, cls=ExperimentDecoder), EXPECTED["results"][name]
    from_counts, from_record = ExperimentData(), ExperimentData()
    from_counts.metadata.update(saved["metadata"])
    from_counts.add_data(saved["data"])
    from_record.add_artifacts(saved["artifacts"])
    for data in from_counts, from_record:
        again = saved["experiment"].analysis.run(data, replace_results=True).block_for_results()
        for result in {"verdict", "alarm", "drifted_qubits", "shots"} & set(expected):
            assert value(again, result) == expected[result]
        if "zz_rate" in expected:
            old = float(re.sub(r"[()]|\+/-[\d.]+", "", expected["zz_rate"]))
            rate = value(again, "zz_rate")
            assert abs(rate.n - old) < rate.s
    experiment = unpickled(name)
    assert experiment.hamiltonian == saved["experiment"].hamiltonian
    if name.endswith("monitor"):
        assert experiment.state == hc.MonitorState.load(FROZEN / f"{name}-state.json")
        after = experiment.after(experiment.run(backend_run=True)).state
        assert (after.blocks, after.alarm) == (2, False)


def test_pickled_values_have_their_attributes_and_can_be_shown_and_pickled_again():
    for path in (FROZEN / "pickles").iterdir():
        name = path.name.removesuffix(".pickle.gz")
        found = unpickled(name)
        assert repr(pickle.loads(pickle.dumps(found)))
        for attribute in INTERFACE["attributes"].get(name, ()):
            getattr(found, attribute)


def test_values_open_whole():
    assert unpickled("baseline") == hc.Baseline.load(FROZEN / "baseline.json")
    estimate = hc.HamiltonianEstimate.load(FROZEN / "estimate.json")
    assert unpickled("estimate") == estimate
    assert (estimate.backend_name, estimate.time.year) == ("simulated_fake_manila", 2026)
    assert set(INTERFACE["columns"]["HamiltonianEstimate.table"]) <= set(estimate.table())
    for model in unpickled("model"), hc.ChipModel.load(FROZEN / "model.json"):
        assert_rows(model.table(), EXPECTED["model"])
        assert model.gate_phases[0, 1].z_b.n == unpickled("gate-phases").z_b.n
        assert model.target(fake("Torino")).num_qubits == 133

    assessment = unpickled("assessment")
    assert assessment.infidelity == EXPECTED["infidelity"]
    assert assessment.blame() == ["qubit 1: detuning -8.1 kHz"]
    alarm, notice, report = map(unpickled, ["alarm", "notice", "report"])
    assert (alarm.block, alarm.drifted_qubits, alarm.suspect_jobs) == (3, [1], ["hurt"])
    assert "qubit 1: detuning +25.5 ± 0.6 kHz" in str(alarm)
    assert str(notice) == EXPECTED["texts"]["notice"]
    assert (report.block, report.state.alarm, report.alarm.drifted_qubits) == (4, True, [1])
    assert hc.MonitorState.from_data(report.data).drifted_qubits == [1]
    assert set(INTERFACE["columns"]["qubit_health"]) <= set(hc.qubit_health(report.data))
    assert value(unpickled("rounds-data"), "verdict") == "reject"
    assert "84 circuits of 29 shots" in str(unpickled("plan"))

    assert unpickled("frequency-table").at(10.0).detunings == {0: 2}
    assert unpickled("device").wander.at(500.0).detunings[0] == pytest.approx(EXPECTED["noise"])
    measurement = unpickled("stepwise")
    measurement.record(1)
    assert measurement.verdict() == "reject"


def test_a_compensation_is_known_as_one_and_its_pass_manager_still_runs():
    backend, model = fake("ManilaV2"), hc.ChipModel.load(FROZEN / "estimate.json")
    plain, old = circuit("plain"), circuit("compensated")
    assert model.assess(plain, backend).infidelity == pytest.approx(
        EXPECTED["infidelity"], rel=0.05
    )
    assert model.assess(old, backend).infidelity < 1e-4

    def on_qubit_1(each):
        own = type(each)(1)
        for gate in each.data:
            if gate.name in ("rz", "sx") and each.find_bit(gate.qubits[0]).index == 1:
                own.append(gate.operation, [0])
        return Operator(own)

    assert not on_qubit_1(old).equiv(on_qubit_1(plain), atol=1e-2)
    # Compensating again replaces the old gates, and does not add to them.
    for again in unpickled("compensation").run(plain), model.compensation(backend).run(old):
        assert on_qubit_1(again).equiv(on_qubit_1(old), atol=1e-3)


def test_a_watch_goes_on_and_tracks_the_next_jump(tmp_path):
    for path in FROZEN.glob("watch.json*"):
        shutil.copy(path, tmp_path)
    device = SimulatedDevice.from_backend(fake("ManilaV2"), QUBITS, idle(), seed=2)
    monitor = hc.ChangePointMonitor.for_idle(QUBITS, idle(), device, seed=1)
    options = {"checkpoint": tmp_path / "watch.json", "recalibrate": "track", "progress": False}
    watch = hc.Watch(monitor, max_blocks=7, **options)
    assert_rows(watch.history, EXPECTED["histories"]["watch"])
    assert list(map(str, watch.notices)) == [EXPECTED["texts"]["notice"]]
    assert watch.monitor.state == unpickled("state")

    device.hamiltonian = idle(-45e3)
    watch.run()
    assert [(alarm.block, alarm.drifted_qubits) for alarm in watch.alarms] == [(4, [1]), (7, [1])]
    assert watch.movement().moved[1] == pytest.approx(-45e3, abs=3e3)
    assert set(INTERFACE["columns"]["Watch.movement"]) <= set(watch.movement())


def test_a_block_that_was_under_way_is_not_paid_for_again_and_verdicts_stay(tmp_path):
    with closing(sqlite3.connect(tmp_path / "service.db")) as database:
        database.executescript(gzip.decompress((FROZEN / "service.sql.gz").read_bytes()).decode())
    service = Service("manila", QUBITS, idle(25e3), path=tmp_path / "service.db")
    folder, sent = shutil.copytree(FROZEN / "jobs", tmp_path / "jobs"), list(service.jobs)
    old = EXPECTED["histories"]["jobs"]
    with service.keeping_time():
        watch = hc.ChipWatch(service.backend, folder, qubits=QUBITS, progress=False)
        assert_rows(watch.history, old)
        history = watch.run(blocks=1).history
    assert_rows(history[: len(old)], old)
    assert list(service.jobs) == sent
    assert (list(history.job_ids.iloc[-1]), history.alarm.iloc[-1]) == (sent[-1:], False)
    assert watch.qpu_seconds == pytest.approx(EXPECTED["bill"])
    assert watch.model().detunings[1].n == pytest.approx(17e3, abs=2e3)
    assert "qubit 1: detuning +25.4 kHz" in watch.report().read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("folder", "words", "more"),
    [("idle", "fake_manila --qubits 0-1", 1), ("all", "fake_torino --all --qubits 0-1", 2)],
)
def test_the_commands_folders_go_on_without_learning_again(folder, words, more, hamcert):
    shutil.copytree(FROZEN / folder, folder)
    before = printed(folder)
    plan, *blocks, stop = hamcert(f"watch {words} --folder {folder} --blocks {more}")
    done, spent = before[-1]["blocks_done"], before[-1]["total_qpu_seconds"]
    assert (plan["blocks_done"], plan["total_qpu_seconds"]) == (done, pytest.approx(spent))
    assert plan["budget"] == before[0]["budget"]
    assert [(each["kind"], each["block"], each["alarm"]) for each in blocks] == [
        ("block", done + 1 + n, False) for n in range(more)
    ]
    assert (stop["blocks_done"], stop["alarms"]) == (done + more, before[-1]["alarms"])
    for old, new in zip([before[0], *before[-1 - more :]], [plan, *blocks, stop], strict=True):
        assert_fields(old, new, old["kind"])
    assert f"{done + more} blocks" in Path(folder, "report.html").read_text(encoding="utf-8")


def test_a_drift_in_an_old_folder_is_told_with_every_field(hamcert, monkeypatch):
    shutil.copytree(FROZEN / "stuck", "stuck")
    service = Service("manila", QUBITS, hc.idle_hamiltonian(QUBITS, detunings={0: 30e3}))
    service.wait(600)
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", lambda: service.account)
    with service.keeping_time():
        _, alarm, tracked, _ = hamcert("watch ibm_manila --qubits 0-1 --blocks 1 --folder stuck")
    assert (alarm["block"], alarm["drifted_qubits"]) == (2, [0])
    assert tracked["changes"][0]["change"] == pytest.approx(27e3, abs=3e3)
    for old, new in zip(printed("idle")[4:6], [alarm, tracked], strict=True):
        assert_fields(old, new, old["kind"])


def test_old_folders_are_judged_reported_and_modelled_without_a_change(hamcert):
    folder = shutil.copytree(FROZEN / "idle", Path("idle"))
    files = {path: path.read_bytes() for path in folder.iterdir()}
    (old,) = printed("check")
    (new,) = hamcert("check idle", FROZEN / "plain.qpy", "--at", old["time"])
    assert_fields(old, new)
    assert new["seconds_since_block"] == pytest.approx(old["seconds_since_block"], abs=1)
    assert new["impact"] < 0.01
    assert main(["report", "idle", "--output", "page.html"]) == 0
    assert "4 blocks" in Path("page.html").read_text(encoding="utf-8")
    assert {path: path.read_bytes() for path in files} == files

    saved = hc.ChipModel.load(FROZEN / "model.json")
    model = hc.ChipModel.load(shutil.copytree(FROZEN / "all", Path("all")))
    pairs = [
        *zip(model.gate_phases[0, 1], saved.gate_phases[0, 1], strict=True),
        *((model.detunings[qubit], saved.detunings[qubit]) for qubit in QUBITS),
    ]
    assert all(abs(new.n - old.n) < 3 * old.s for new, old in pairs)
