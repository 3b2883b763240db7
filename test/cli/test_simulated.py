"""The command on a simulated device, whose true drifts are known."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qiskit_hamcert.cli import alarm_command
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import OutputClosed
from qiskit_hamcert.cli.main import main
from qiskit_hamcert.history.journal_files import JournalFiles
from qiskit_hamcert.simulation.drifting import DriftingDevice
from test.cli.conftest import files_of

ROOT = Path(__file__).parents[2]
WATCH = "watch fake_manila --qubits 0-1 --folder w"


@pytest.fixture(scope="module")
def first_block(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "w"
    assert main([*WATCH.split()[:-1], str(path), "--blocks", "1"]) == 0
    return path


@pytest.fixture
def folder(first_block, tmp_path, capsys):
    capsys.readouterr()
    return shutil.copytree(first_block, tmp_path / "w")


def first_jump(name, qubits, kinds):
    device = DriftingDevice.from_name(name)
    device.set_step(3, qubits)
    return next(jump for jump in device.jumps if jump.quantity.kind in kinds)


def test_it_resumes_without_learning_and_tracks_the_jump(hamcert, folder):
    page = (folder / "report.html").read_bytes()
    outcome = hamcert(f"{WATCH} --blocks 3 --json --epsilon 5000Hz")
    assert outcome.code == 0, outcome.err
    plan, *_, stop = outcome.lines()
    assert (plan["simulated"], plan["learning_qpu_seconds"], plan["blocks_done"]) == (True, 0, 1)
    assert [line["block"] for line in outcome.lines("block")] == [2, 3, 4]
    assert not outcome.lines("learned")

    jump = first_jump("fake_manila", [0, 1], ("detuning", "zz_rate"))
    assert [line["block"] for line in outcome.lines("block") if line["alarm"]] == [jump.step]
    ((change,),) = [line["changes"] for line in outcome.lines("tracked")]
    assert (change["term"], tuple(change["qubits"]), change["unit"]) == (*jump.quantity, "Hz")
    assert change["change"] == pytest.approx(jump.size, abs=2e3)
    assert (stop["reason"], stop["blocks_done"], stop["alarms"]) == ("blocks", 4, 1)
    assert change["qubits"] == stop["advice"]["compensate"][0]["qubits"]
    assert (folder / "report.html").read_bytes() != page


def test_text_says_that_it_is_simulated_and_has_a_line_for_each_block(hamcert, folder):
    left_by_a_kill = folder / ".report.html.0123abcd.tmp"
    left_by_a_kill.touch()
    os.utime(left_by_a_kill, (0, 0))
    lines = hamcert(f"{WATCH} --blocks 2").out.splitlines()
    assert not left_by_a_kill.exists()
    assert "simulated" in lines[0]
    blocks = [line for line in lines if line.startswith("Block")]
    assert [line.split(",")[0] for line in blocks] == ["Block 2", "Block 3"]
    (alarm,) = [line for line in blocks if "ALARM" in line]
    assert re.match(r"  Qubits? [\d, ]+: .* kHz\.$", lines[lines.index(alarm) + 1])
    assert max(len(line) for line in lines) <= 100
    assert "" not in lines[: lines.index(blocks[-1])]
    (headline,) = [line.split(":")[1].strip(" .") for line in lines if line.startswith("What to")]
    assert headline.startswith("Compensate qubit")
    assert f'class="headline">{headline}<' in (folder / "report.html").read_text(encoding="utf-8")
    stopped = hamcert(f"{WATCH} --budget 1s").out
    assert "A larger --budget goes on." in " ".join(stopped.split())
    assert max(map(len, stopped.splitlines())) <= 100


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("watch fake_lima --qubits 0-1 --folder w", "fake_manila, not fake_lima"),
        (f"{WATCH} --epsilon 8kHz", "--epsilon 5 kHz, not 8 kHz"),
        (f"{WATCH} --gates", "not --gates"),
        (f"{WATCH} --strict", "usual ranges, not --strict"),
        (f"{WATCH} --seed 4", "--seed 0, not 4"),
        ("watch fake_manila --folder w", "--qubits 0-1, not"),
    ],
)
def test_other_settings_are_refused_by_name(hamcert, folder, line, said):
    before = files_of(folder)
    assert hamcert(line).refuses(said, "hamcert watch fake_manila --epsilon 5kHz --qubits 0-1")
    assert files_of(folder) == before


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("settings.json", lambda text: text[:40]),
        ("settings.json", lambda text: text.replace('"shots": ', '"shots": 1')),
        ("settings.json", lambda text: text.replace('"version": 3', '"version": 9')),
        ("settings.json", None),
        ("idle.json", lambda text: ""),
        ("idle.json", None),
        ("idle.json.history", lambda text: text[:-200]),
        ("idle.json.history", None),
    ],
)
def test_a_damaged_folder_is_refused_and_kept(hamcert, folder, name, damage):
    path = folder / name
    path.write_text(damage(path.read_text())) if damage else path.unlink()
    before = files_of(folder)
    assert hamcert(f"{WATCH} --blocks 1").refuses(name)
    assert files_of(folder) == before


def test_lost_checkpoints_are_not_taken_for_a_new_watch(hamcert, folder):
    for path in folder.glob("idle.json*"):
        path.unlink()
    assert hamcert(f"{WATCH} --blocks 1").refuses("idle.json", "missing")


@pytest.mark.parametrize("name", ["settings.json", "idle.json"])
def test_a_folder_in_use_is_refused_but_can_be_read(hamcert, folder, name):
    other = JournalFiles(folder / name)
    other.lock()
    assert hamcert(f"{WATCH} --blocks 1").refuses("in use")
    assert hamcert("report w -o now.html").code == 0
    other.unlock()
    assert "simulated" in Path("now.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("watch fake_fezz", "fake_fez"),
        ("watch fake_manila --qubits 3-7", "0-4, and not 5-7"),
        ("watch fake_manila --qubits 0,2 --gates", "no working"),
        ("watch fake_manila --qubits 0 --budget 5s", "--budget: 5 s is too small"),
        ("watch fake_manila --folder file/below", "file is not one"),
        ("report nowhere", "no folder"),
        ("report home", "no watch"),
        ("report file", "not from qiskit-hamcert"),
        ("report file -o file", ".html"),
    ],
)
def test_a_mistake_creates_nothing(hamcert, tmp_path, line, said):
    Path("file").write_text("mine")
    assert hamcert(line).refuses(said)
    assert sorted(os.listdir(tmp_path)) == ["file", "home"]
    assert Path("file").read_text() == "mine"


def test_the_page_of_a_checkpoint_of_the_release(hamcert):
    (history,) = sorted((ROOT / "test" / "data" / "version1").glob("*.history"))[:1]
    Path("old").mkdir()
    for path in history, history.with_suffix(""):
        shutil.copy(path, "old")
    assert hamcert("report old").code == 0
    assert "<html" in Path("old/report.html").read_text(encoding="utf-8")


def test_layers_of_gates_take_turns_on_one_budget(hamcert):
    command = "watch fake_torino --gates --qubits 0-2 --json --folder g"
    first, second = hamcert(f"{command} --blocks 3"), hamcert(f"{command} --blocks 3")
    assert (first.code, second.code) == (0, 0), first.err + second.err
    assert [line["layer"] for line in first.lines("learned")] == [1, 2]
    assert not second.lines("learned")
    blocks = first.lines("block") + second.lines("block")
    assert [(line["block"], line["layer"]) for line in blocks] == list(enumerate([1, 2] * 3, 1))

    jump = first_jump("fake_torino", [0, 1, 2], ("gate_z", "gate_zz"))
    ((change,),) = [line["changes"] for line in first.lines("tracked") + second.lines("tracked")]
    assert (change["unit"], change["gate"]) == ("rad/gate", sorted(jump.quantity.qubits))
    assert set(change["qubits"]) <= set(jump.quantity.qubits)
    # An rzz of θ is a ZZ phase of 2θ, as E11 - E10 - E01 + E00 counts it.
    factor = {"gate_z": 1, "gate_zz": 2}[jump.quantity.kind]
    assert change["change"] == pytest.approx(factor * jump.size, rel=0.2)

    spent = second.lines("stop")[0]["total_qpu_seconds"]
    last = hamcert(f"{command} --budget {spent + 1:.0f}s")
    assert (last.code, last.lines("stop")[0]["reason"], last.lines("block")) == (0, "budget", [])


def test_a_layer_of_cx_gates_is_learned_and_watched(hamcert):
    outcome = hamcert("watch fake_manila --gates --qubits 0-1 --epsilon 80mrad --blocks 1 --json")
    assert outcome.code == 0, outcome.err
    ((learned,), (block,)) = outcome.lines("learned"), outcome.lines("block")
    assert (learned["gate"], learned["repetitions"] % 2, learned["left_out"]) == ("cx", 0, [])
    assert (block["alarm"], block["shots"]) == (False, learned["block_shots"])


def test_a_cron_job_hears_of_an_alarm(hamcert, folder):
    keep = "import sys; open('told', 'a').write(sys.stdin.read()); print('sent $HOME'); exit(7)"
    hook = shlex.quote(shlex.join([sys.executable, "-c", keep]))
    outcome = hamcert(f"{WATCH} --blocks 2 --json --fail-on-alarm --on-alarm {hook}")
    (alarm,) = [line for line in outcome.lines("block") if line["alarm"]]
    assert (outcome.code, outcome.lines("stop")[0]["reason"]) == (3, "blocks")
    assert json.loads(Path("told").read_text()) == alarm
    assert all(words in outcome.err for words in ("sent $HOME", "exited with 7"))
    assert hamcert(f"{WATCH} --blocks 0 --fail-on-alarm").code == 0


def test_an_alarm_that_was_not_printed_is_told_next_time_though_its_command_hangs(
    hamcert, folder, monkeypatch
):
    def emit(console, event, write=Console.emit):
        if event.fields.get("alarm"):
            raise OutputClosed
        write(console, event)

    with monkeypatch.context() as patch:
        patch.setattr(Console, "emit", emit)
        assert hamcert(f"{WATCH} --blocks 2").code == 141
    monkeypatch.setattr(alarm_command, "TIMEOUT_SECONDS", 0.2)
    hook = shlex.quote(shlex.join([sys.executable, "-c", "import time; time.sleep(600)"]))
    outcome = hamcert(f"{WATCH} --blocks 0 --json --on-alarm {hook}")
    assert [line["kind"] for line in outcome.lines()] == ["plan", "block", "tracked", "stop"]
    assert (outcome.code, outcome.lines("block")[0]["alarm"]) == (0, True)
    assert "was ended" in outcome.err


def test_a_closed_pipe_stops_it_quietly(folder, monkeypatch, capsys):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(WATCH.split()) == 141
    assert not capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGTERM")
def test_sigterm_stops_it_cleanly(folder):
    command = [sys.executable, "-m", "qiskit_hamcert.cli", *WATCH.split()[:-1], folder, "--json"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        lines = [json.loads(process.stdout.readline()) for _ in range(2)]
        process.send_signal(signal.SIGTERM)
        lines += map(json.loads, process.stdout)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 143
    told = [line["block"] for line in lines if line["kind"] == "block"]
    saved = sum(row.kind == "block" for row in JournalFiles(folder / "idle.json").rows())
    assert (lines[-1]["reason"], lines[-1]["blocks_done"]) == ("signal", saved)
    assert told == list(range(2, saved + 1))
