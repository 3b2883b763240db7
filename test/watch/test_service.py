"""The watch under the real runtime client, against a service that fails."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit.providers import JobError, JobTimeoutError
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import Batch, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError, IBMRuntimeError

from qiskit_hamcert import Baseline, HamiltonianCertification
from qiskit_hamcert.history.journal_files import JournalFiles
from qiskit_hamcert.watch.budget import Budget
from test.scenarios import (
    DETUNED,
    QUESTION,
    STATIC,
    ibm_monitor,
    listed,
    new_service,
    own_job,
    quiet,
)
from test.service import AnswerLost

#: What the stand-in bills for a block of 12 circuits of 20 shots in one job.
BLOCK = 2 + 240 * 3e-4


@pytest.fixture
def service():
    with new_service().keeping_time() as service:
        yield service


@pytest.fixture
def watch(service, tmp_path):
    """Makes a watch as a script would after each restart: without a seed, on the same files."""

    def make(*jobs, parts=1, **keywords):
        monitor = ibm_monitor(service.backend, parts)
        return quiet(monitor, *jobs, **{"checkpoint": tmp_path / "w", **keywords})

    return make


def test_rows_hold_ids_seconds_and_device_times(service, watch, tmp_path):
    service.queue_seconds = 100
    jobs = {"two": lambda: {"x": own_job(service.backend), "y": [own_job(service.backend)]}}
    table = watch(jobs, parts=2, qpu_budget=50).run().history
    assert list(table.job_ids) == [["job1", "job2"], ["job3", "job4"], ["job5", "job6"]]
    assert list(table.qpu_seconds) == pytest.approx([BLOCK + 2, 4.006, BLOCK + 2])
    assert list(table.shots.dropna()) == [240, 240]
    # A block's circuits begin after its job's two seconds of overhead.
    assert list((table.ran_from - table.started).dt.total_seconds()) == [102, 100, 102]
    assert (table.ran_until <= table.finished).all()
    header = JournalFiles(tmp_path / "w").head().header
    assert (header.backend, header.physical_qubits) == ("ibm_manila", (0, 1))
    assert (header.qpu_budget, header.coupling) == (50, ((0, 1), (1, 2), (2, 3), (3, 4)))


@pytest.mark.parametrize("call", ["job_get", "job_results", "job_metadata"])
def test_a_restart_picks_up_the_jobs_that_were_sent(service, watch, call):
    service.fail(call, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        watch(parts=2, max_blocks=1).run()
    assert listed(watch(parts=3, max_blocks=1).run()) == list(service.jobs) == ["job1", "job2"]


def test_a_job_whose_submission_was_never_answered_is_found_by_its_tag(service, watch):
    service.fail("program_run", None, AnswerLost)
    service.fail("jobs_get", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        watch(parts=3, max_blocks=1).run()
    assert listed(watch(parts=3, max_blocks=1).run()) == list(service.jobs)
    assert len(service.jobs) == 3


def test_only_the_failed_job_of_a_block_is_sent_again_and_its_cost_counts(service, watch):
    service.next_job_fails = "Error code 9701: the fridge is warm"
    with pytest.raises(JobError, match="job1 failed.*9701: the fridge is warm"):
        watch(parts=2, max_blocks=1).run()
    assert watch().qpu_seconds == 2
    row = watch(parts=2, max_blocks=1).run().history.iloc[0]
    assert (row.job_ids, row.failed_job_ids) == (["job3", "job2"], ["job1"])
    assert (row.qpu_seconds, "fridge is warm" in row.note) == (pytest.approx(service.bill), True)


def test_a_timeout_cancels_the_job(service, watch):
    service.queue_seconds = 1000
    with pytest.raises(JobTimeoutError, match="took over 60"):
        watch(max_blocks=1, timeout=60).run()
    assert service.jobs["job1"]["status"] == "Cancelled"
    assert listed(watch(max_blocks=1).run()) == ["job2"]


def test_a_job_that_could_not_be_cancelled_is_kept(service, watch):
    for call in "job_get", "job_cancel":
        service.fail(call, *[RequestsApiError("Down", 503)] * 50)
    with pytest.raises(JobTimeoutError):
        watch(max_blocks=1, timeout=60).run()
    service.planned.clear()
    assert listed(watch(max_blocks=1).run()) == list(service.jobs) == ["job1"]


def test_bad_credentials_and_a_spent_quota_stop_it_at_once(service, watch):
    service.fail("job_get", IBMNotAuthorizedError("The key has expired"))
    with pytest.raises(IBMNotAuthorizedError):
        watch().run()
    service.is_out_of_time, start = True, service.now
    with pytest.raises(IBMRuntimeError, match="usage limit"):
        watch().run()
    assert (listed(watch()), list(service.jobs), service.now) == (["job1"], ["job1"], start)


def test_a_restart_waits_for_the_users_jobs_and_does_not_call_the_function_again(service, watch):
    def job():
        service.fail("job_get", KeyboardInterrupt())
        return (own_job(service.backend) for _ in range(2))

    with pytest.raises(KeyboardInterrupt):
        watch({"mine": job}).run()
    table = watch({"mine": pytest.fail}).run().history
    assert list(table.job_ids) == [["job1"], ["job2", "job3"], ["job4"]]


def test_a_users_failed_job_is_reported_after_the_others_have_ended(service, watch):
    def job():
        service.next_job_fails = None if service.calls["program_run"] > 1 else "Too hot"
        return own_job(service.backend), own_job(service.backend)

    service.queue_seconds = 50
    with pytest.raises(JobError, match="job2 failed.*Too hot"):
        watch({"mine": job}).run()
    assert service.jobs["job3"]["status"] == "Completed"
    again = watch({"mine": job}).run()
    assert listed(again, "failed_job_ids") == ["job2", "job3"]
    assert again.qpu_seconds == pytest.approx(service.bill)


def test_a_stock_experiment_of_the_users_survives_a_failed_download(service, watch):
    runs = []

    def job():
        service.fail("job_results")
        runs.append(T1([0], [1e-6, 5e-5, 1e-4, 3e-4], service.backend))
        runs[0].analysis.set_options(plot=False)
        runs.append(runs[0].run(shots=200))
        return runs[1]

    assert listed(watch({"t1": job}).run()) == ["job1", "job2", "job3"]
    assert (len(runs[1].data()), runs[1].status().name) == (4, "DONE")
    assert 1e-5 < runs[1].analysis_results("T1", dataframe=True).iloc[0].value.n < 1e-3


@pytest.mark.parametrize("ran_before", [False, True])
def test_suspects_and_times_go_by_the_device(service, watch, ran_before):
    early = own_job(service.backend)

    def job():
        service.device.hamiltonian = DETUNED
        return early if ran_before else own_job(service.backend)

    service.queue_seconds = 500
    found = watch({"a": list, "b": list, "c": list, "mine": job}).run()
    (alarm,), blocks = found.alarms, found.history.query("kind == 'block'").set_index("block")
    assert 1 <= alarm.earliest_changepoint < alarm.block == 5
    assert ("mine" in alarm.suspect_jobs) != ran_before
    assert alarm.time == blocks.ran_until[5] < blocks.finished[5]
    assert alarm.earliest_time == blocks.ran_from[alarm.earliest_changepoint]


def test_the_interval_runs_from_start_to_start_and_across_a_restart(service, watch):
    service.queue_seconds = 70
    watch({"slow": lambda: service.wait(200)}, interval=600, max_blocks=2).run()
    service.wait(100)
    table = watch(interval=600, max_blocks=3).run().history.query("kind == 'block'")
    assert list(table.started.diff().dropna().dt.total_seconds()) == pytest.approx([600, 600])


@pytest.mark.parametrize("seconds_a_shot", [1e-5, 3e-4, 3.5e-4])
def test_the_budget_is_used_up_but_never_passed(service, watch, seconds_a_shot):
    service.seconds_a_shot, block = seconds_a_shot, 2 + 240 * seconds_a_shot
    for blocks in 0, 2, 2, 4:
        found = watch(qpu_budget=(blocks + 0.99) * block).run()
        assert (len(service.jobs), found.stop_reason) == (blocks, "qpu_budget")
        assert found.qpu_seconds == pytest.approx(service.bill)


def test_the_budget_goes_by_the_bill_and_covers_the_users_jobs(service, watch):
    service.seconds_a_job = 30
    found = watch([lambda: own_job(service.backend)] * 9, qpu_budget=145).run()
    assert list(found.history.kind) == ["block", "job", "block"]
    assert 90 < service.bill < 91


def test_watches_can_share_a_budget(service, watch, tmp_path):
    budget = Budget(5.5 * BLOCK)
    first, second = (watch(checkpoint=tmp_path / name, qpu_budget=budget) for name in "ab")
    assert len(list(zip(first, second, strict=False))) == 2
    assert (len(service.jobs), budget.spent) == (5, pytest.approx(service.bill))


@pytest.mark.parametrize("mode", [Session, Batch])
@pytest.mark.parametrize("queue_seconds", [0, 20])
def test_a_session_that_ends_is_replaced(service, watch, mode, queue_seconds):
    service.queue_seconds, service.session_seconds = queue_seconds, 1.5 * queue_seconds + 3
    found = watch(session=lambda: mode(service.backend), max_blocks=3).run()
    assert len(service.sessions) > 1
    assert len(listed(found)) == 3
    assert bool(listed(found, "failed_job_ids")) == bool(queue_seconds)
    assert {each["state"] for each in service.sessions.values()} == {"closed"}
    assert found.qpu_seconds == pytest.approx(service.bill)


def test_a_session_is_closed_for_a_pause_and_shared_with_the_users_jobs(service, watch):
    jobs = {"mine": lambda: (service.wait(5), own_job(found.session()))}
    found = watch(jobs, session=lambda: Session(service.backend), interval=3600)
    found.run()
    assert [job["session"] for job in service.jobs.values()] == ["session0"] * 2 + ["session1"]
    assert found.history.qpu_seconds.sum() == pytest.approx(service.bill)
    assert service.bill == pytest.approx(2 * BLOCK + 5 + 2.003)


def test_near_the_end_of_the_budget_a_session_is_not_billed_through_an_outage(service, watch):
    service.queue_seconds = 1
    service.fail("job_results", None, *[RequestsApiError("Down", 503)] * 9)
    found = watch(parts=2, session=lambda: Session(service.backend), qpu_budget=15).run()
    assert (len(found.history), len(service.sessions)) == (3, 6)
    assert found.qpu_seconds == pytest.approx(service.bill) == pytest.approx(3 * (BLOCK + 2))


def test_a_session_that_the_watch_cannot_replace(service, watch):
    session = Session(service.backend)
    with pytest.warns(UserWarning, match="billed for that time"):
        found = watch(session=session, interval=9 * 3600)
    with pytest.raises(IBMRuntimeError, match="closed.*session=lambda"):
        found.run()
    assert listed(found) == list(service.jobs) == ["job1"]


def test_a_new_calibration_is_noted(service, watch):
    jobs = {"wait": lambda: (service.wait(3600), service.recalibrate())}
    notes = watch(jobs).run().history.query("kind == 'block'").note
    assert list(notes.isna()) == [True, False]
    assert "new calibration, of 2030-01-01T01:00" in notes[2]


@pytest.mark.parametrize("seconds", [0, 3600], ids=["told by a failed job", "told by a refresh"])
@pytest.mark.filterwarnings("ignore:Qubits .1. do not answer")
def test_a_faulty_qubit_is_noted_and_left_out(service, watch, seconds, tmp_path):
    jobs = {"break": lambda: (service.wait(seconds), service.set_faulty(1))}
    healthy = service.account.backend(service.name)
    assert healthy.target.instruction_supported("measure", (1,))

    def recalibrate(alarm):
        test = HamiltonianCertification(QUESTION[0], DETUNED, *QUESTION[2:], **STATIC, seed=1)
        service.device.hamiltonian = DETUNED
        return DETUNED, Baseline.from_data(test.run(service.device, shots=2000, backend_run=True))

    found = watch(jobs, recalibrate=recalibrate, max_blocks=2).run()
    assert "Now faulty, and left out of the circuits: qubit 1." in found.history.note[2]
    assert len(listed(found, "failed_job_ids")) == (0 if seconds else 1)
    assert (found.alarms[0].drifted_qubits, found.history.kind[3]) == ([1], "restart")

    # No monitor can be made for the faulty qubit now, but one without a backend carries on.
    keywords = {"checkpoint": tmp_path / "w", "sampler": SamplerV2(service.backend)}
    quiet(ibm_monitor(None), max_blocks=3, **keywords).run()
    service.set_faulty(1, False)
    table = quiet(ibm_monitor(None), max_blocks=4, **keywords).run().history
    assert table.note.iloc[-1].startswith("In service again: qubit 1")
    assert not table.alarm.iloc[-1]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")
def test_kills_at_random_moments_while_calls_fail(tmp_path):
    command = [sys.executable, "-m", "test.endurance", tmp_path, "7", "2", "3"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    audit = json.loads(done.stdout)
    assert audit["blocks"] == audit["blocks in the charts"] == 7
    assert audit["each done job counted once"]
    assert audit["each failed job listed once"]
    assert audit["shots counted"] == audit["shots paid"]
    assert audit["seconds counted once settled"] == pytest.approx(audit["seconds billed"])
    assert (audit["alarms"], audit["alarms never told"], audit["jobs in the other instance"]) == (
        1,
        0,
        0,
    )
    assert audit["least budget left"] >= 0
    assert min(audit[key] for key in ("kills", "failed calls", "stops at the budget")) >= 1
