"""The command under IBM's real client, with the stand-in in place of the service."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import qiskit_ibm_runtime
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_hamcert import ChipWatch
from qiskit_hamcert.cli import console
from qiskit_hamcert.history.journal_files import JournalFiles
from test.cli.conftest import files_of
from test.cli.stand_in import DETUNINGS, QUBITS, ZZ_RATES, truth
from test.ibm.usage import UNITS_ONLY
from test.service import Service

ROOT = Path(__file__).parents[2]
WATCH = "watch ibm_manila --qubits 0-1 --json --folder w"
TOKEN = "made-up-" + "7f3Kq" * 7


def save_account(home, text=None):
    account = {"channel": "ibm_quantum_platform", "token": TOKEN}
    (home / ".qiskit" / "qiskit-ibm.json").write_text(text or json.dumps({"mine": account}))


def test_it_learns_tracks_and_outlasts_faults(hamcert, service):
    command = WATCH.replace("0-1", "0-2")
    first = hamcert(f"{command} --blocks 1")
    assert first.code == 0, first.err
    assert [line["kind"] for line in first.lines()] == ["plan", "learned", "block", "stop"]
    assert 0.7 < service.bill / first.lines("plan")[0]["qpu_seconds"] < 1.05
    _, block = JournalFiles("w/idle.json").rows()
    h0 = {tuple(where): value - change for _, where, value, change, *_ in block.details.terms}
    assert h0 == pytest.approx({**{(q,): f for q, f in DETUNINGS.items()}, **ZZ_RATES}, abs=700)

    service.device.hamiltonian = truth({0: DETUNINGS[0] - 14e3})
    service.next_job_fails = "The fridge warmed up."
    service.fail("job_results")
    second = hamcert(f"{command} --blocks 2")
    assert second.code == 0, second.err
    assert "fridge" in second.err
    assert [line["drifted_qubits"] for line in second.lines("block")] == [[0], []]
    assert second.lines("tracked")[0]["changes"][0]["change"] == pytest.approx(-14e3, abs=2e3)

    service.set_faulty(2)
    service.backend = service.account.backend(service.name)
    third = hamcert(f"{command} --blocks 1")
    assert third.code == 0, third.err
    assert "faulty" in third.lines("block")[0]["note"]
    assert third.lines("stop")[0]["total_qpu_seconds"] == pytest.approx(service.bill)


def test_a_dry_run_sends_and_creates_nothing(hamcert, service):
    outcome = hamcert("watch ibm_manila --qubits 0-1 --dry-run")
    assert outcome.code == 0
    assert all(word in outcome.out for word in ("s of QPU time", "every 1 h", "5 min"))
    assert "simulated" not in outcome.out
    assert not service.jobs
    assert not Path("hamcert-ibm_manila").exists()


def test_the_budget_counts_the_learning_and_is_remembered(hamcert, service):
    plan = hamcert(f"{WATCH} --dry-run").lines("plan")[0]
    budget = round(plan["learning_qpu_seconds"] + 2.7 * plan["block_qpu_seconds"])
    outcome = hamcert(f"{WATCH} --budget {budget}s")
    assert (outcome.code, outcome.lines("stop")[0]["reason"]) == (0, "budget")
    assert budget - 2 * plan["block_qpu_seconds"] < service.bill <= budget
    _, first, second, *_ = service.jobs.values()
    assert second["start"] - first["start"] == pytest.approx(3600, abs=5)
    jobs = len(service.jobs)
    assert hamcert(f"{WATCH} --blocks 5").lines("stop")[0]["reason"] == "budget"
    assert len(service.jobs) == jobs


def test_a_learning_is_paid_for_once_though_the_process_is_killed(hamcert, tmp_path, monkeypatch):
    database, words = tmp_path / "service.db", [*WATCH.split()[:-1], tmp_path / "w"]
    command = [sys.executable, "-m", "test.cli.stand_in", database, "--die-at", "job_get", *words]
    assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 9
    service = Service("manila", QUBITS, truth(), path=database)
    assert list(service.jobs) == ["job1"]
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: service.account)
    with service.keeping_time():
        outcome = hamcert(f"{WATCH} --blocks 0")
    assert outcome.lines("learned")[0]["job_ids"] == list(service.jobs) == ["job1"]
    assert outcome.lines("stop")[0]["total_qpu_seconds"] == pytest.approx(service.bill)


def test_ctrl_c_names_the_job_under_way(hamcert, service):
    service.fail("job_get", KeyboardInterrupt())
    outcome = hamcert(WATCH)
    assert (outcome.code, outcome.lines("stop")[0]["pending_job_ids"]) == (130, ["job1"])
    assert "Traceback" not in outcome.err
    assert Path("w/report.html").exists()


def test_a_stuck_qubit_is_left_out_and_free_decay_sizes_the_blocks(hamcert, service):
    service.device.readout_error = {2: (0, 1)}
    service.device.lifetimes = {0: (None, 12e-6), 1: (None, 12e-6)}
    outcome = hamcert(WATCH.replace("0-1", "0-2") + " --blocks 1 --strict")
    plan, _, learned, block, _ = outcome.lines()
    assert learned["kind"] == "retried"
    assert (learned["left_out"], learned["qubits"]) == ([2], [0, 1])
    assert learned["idle_time"] < plan["parts"][0]["idle_time"] <= 20e-6
    assert learned["block_shots"] > plan["parts"][0]["block_shots"]
    assert not block["alarm"]
    assert "it is misread in 50% of shots" in Path("w/report.html").read_text(encoding="utf-8")


def test_a_learning_that_settles_nothing_fails_and_is_not_paid_for_again(hamcert, service):
    service.device.readout_error = {0: 0.5}
    for _ in range(2):
        outcome = hamcert("watch ibm_manila --qubits 0")
        # The learning, and its one return to what it did not settle.
        assert (outcome.code, len(service.jobs)) == (1, 2)
        assert "settled no qubit" in outcome.err
        assert "Warning" not in outcome.err


def test_jobs_that_keep_failing_end_the_run_and_are_counted(hamcert, service, monkeypatch):
    monkeypatch.setattr("test.ibm.programs.Program.refusal", lambda *_: "The fridge is warm.")
    outcome = hamcert(WATCH.replace("0-1", "0"))
    assert (outcome.code, len(service.jobs)) == (1, 3)
    assert "failed 3 times" in outcome.err
    assert outcome.lines("stop")[0]["total_qpu_seconds"] == pytest.approx(service.bill)


def test_faulty_qubits_are_left_out_or_refused(hamcert, service):
    service.set_faulty(1)
    (plan,) = hamcert(f"{WATCH} --dry-run").lines("plan")
    assert (plan["qubits"], [each["qubit"] for each in plan["left_out"]]) == ([0], [1])
    assert hamcert("watch ibm_manila --qubits 1").refuses("--qubits", "faulty")


@pytest.mark.parametrize("answer", ["n\n", ""])
def test_on_a_terminal_it_asks_before_it_spends(hamcert, service, monkeypatch, answer):
    monkeypatch.setattr(console, "_is_terminal", lambda _: True)
    monkeypatch.setattr(console, "_is_in_foreground", lambda: True)
    monkeypatch.setattr(sys.stdin, "readline", lambda: answer, raising=False)
    outcome = hamcert(WATCH)
    assert "[y/N]" in outcome.err
    assert (outcome.code, outcome.lines("stop")[0]["reason"]) == (0, "declined")
    assert not service.jobs
    assert not Path("w").exists()


def test_no_token_is_printed_or_saved(hamcert, service, home):
    save_account(home)
    service.next_job_fails = f"The key {TOKEN} has expired."
    refusal = RequestsApiError(f"{TOKEN} was sent as Bearer eyJhbGciOi.another", 403)
    service.fail("program_run", None, refusal)
    outcome = hamcert(f"{WATCH} --blocks 1")
    everything = outcome.out + outcome.err + repr(files_of(Path("w")))
    assert (outcome.code, outcome.lines("stop")[0]["reason"]) == (1, "failure")
    assert "The key [hidden]" in outcome.err
    assert "The key [hidden]" in Path("w/idle.json.pending").read_text()
    assert "[hidden] was sent as Bearer [hidden]" in outcome.err
    assert not any(word in everything for word in (TOKEN, "eyJ" + "hbGciOi", "Traceback (most"))


def test_no_token_is_in_the_traceback_of_a_fault(hamcert, service, home, monkeypatch):
    save_account(home)
    monkeypatch.setattr("qiskit_hamcert.watch.chip_engine.choose", lambda *_: {}[TOKEN])
    outcome = hamcert(WATCH)
    assert outcome.code == 1
    assert "KeyError: '[hidden]'" in outcome.err
    assert TOKEN not in outcome.err


def test_a_resumed_plan_promises_no_more_blocks_than_the_bills_allow(hamcert, service):
    service.seconds_a_job, service.usage_form = 9, UNITS_ONLY
    for call in "list_backends", "backend_properties":
        service.fail(call)
    first = hamcert(f"{WATCH} --blocks 1")
    assert first.code == 0, first.err
    assert first.lines("block")[0]["provisional"]
    second = hamcert(f"{WATCH} --budget {round(service.bill + 25)}s")
    assert second.lines("plan")[0]["blocks_in_budget"] == len(second.lines("block")) == 2
    slow = service.account.backend(service.name, calibration_id="slow_gates")
    with pytest.raises(ValueError, match="calibration_id=None, not 'slow_gates'"):
        ChipWatch(slow, "w", qubits=[0, 1])


def test_without_a_saved_account_it_says_how_to_save_one(hamcert, home):
    assert hamcert("watch ibm_fez").refuses("No IBM account", "save_account", "fake_fez")
    assert hamcert("watch ibm_fez --account work").refuses("'work'")
    save_account(home, '{"mine": {"token": "' + TOKEN)
    outcome = hamcert("watch ibm_fez")
    assert outcome.refuses("qiskit-ibm.json is damaged")
    assert TOKEN not in outcome.err


@pytest.mark.parametrize(
    ("error", "code", "said"),
    [
        (QiskitBackendNotFoundError("No backend matches."), 2, "no backend 'ibm_manila'"),
        (ConnectionError("No route."), 1, "Could not reach ibm_manila: No route."),
    ],
)
def test_a_backend_that_cannot_be_had(hamcert, service, error, code, said):
    def backend(name):
        raise error

    service.account.backend = backend
    outcome = hamcert(WATCH)
    assert (outcome.code, outcome.out) == (code, "")
    assert said in outcome.err
    assert "Traceback" not in outcome.err
