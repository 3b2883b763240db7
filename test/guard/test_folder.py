"""What guarded jobs leave in the folder, what that costs, and their verdicts."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.exceptions import IBMRuntimeError, RuntimeJobFailureError

import qiskit_hamcert as hc
from qiskit_hamcert.chip.folder import WatchFolder
from qiskit_hamcert.experiments.record import Record
from test.guard.support import (
    job_ids,
    new_service,
    number_circuit,
    parity_of,
    truth,
    waiting_ghz,
    watch_of,
)
from test.report.reader import text_of
from test.service import AnswerLost


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    service, folder = new_service(), tmp_path_factory.mktemp("watched")
    # Its jobs must not have the ids of those that the tests send.
    service._prefix = "earlier"
    with service.keeping_time():
        watch_of(service, folder).run(2)
    return folder


@pytest.fixture
def service():
    with new_service(seed=2).keeping_time() as service:
        service.wait(60)
        yield service


@pytest.fixture
def folder(watched, tmp_path):
    return shutil.copytree(watched, tmp_path / "folder")


@pytest.fixture(scope="module")
def coupled(tmp_path_factory):
    with new_service(noise=False).keeping_time() as service:
        service.device.hamiltonian = hc.idle_hamiltonian([0, 1], zz_rates={(0, 1): 8e3})
        watch = watch_of(service, tmp_path_factory.mktemp("coupled")).run(1)
    return service, watch


def guard(service, folder, share=1, **options):
    watch = watch_of(service, folder, **options)
    return watch, watch.guard(SamplerV2(service.backend), share=share)


def ghz_job(service, sampler, shots=500):
    return sampler.run([waiting_ghz(service.backend, measured=True)], shots=shots)


def test_the_first_job_learns_and_the_next_is_compensated(service, tmp_path):
    watch, sampler = guard(service, tmp_path)
    first = ghz_job(service, sampler)
    assert "not been learned" in first.verdict().note
    assert first.verdict().hurt is None
    second = ghz_job(service, sampler)
    assert parity_of(first.result()) < 0.6 < 0.7 < parity_of(second.result())
    assert second.verdict().hurt is False
    assert "The circuits were compensated. The block ran in this job" in str(second.verdict())
    assert (job_ids(watch, "experiment"), job_ids(watch)) == (["job1"], ["job2"])
    assert "ibm_manila" in (tmp_path / "report.html").read_text()


def test_a_learning_in_flight_is_not_paid_for_twice(service, tmp_path):
    service.queue_seconds = 100
    _, sampler = guard(service, tmp_path)
    jobs = [ghz_job(service, sampler) for _ in range(2)]
    assert [service.jobs[job.job_id()]["shots"] > 500 for job in jobs] == [True, False]


@pytest.mark.parametrize("fault", ["drift", "decay"])
def test_a_fault_that_lasts_for_one_job_is_found_on_its_qubit(service, folder, fault):
    _, sampler = guard(service, folder)
    if fault == "drift":
        service.device.hamiltonian = truth(40e3, 25e3)
    else:
        service.device.lifetimes = {1: (10e-6, 15e-6)}
    verdict = ghz_job(service, sampler).verdict()
    assert verdict.hurt
    assert 1 in verdict.qubits
    assert "qubit 1" in verdict.note
    assert "qubit 0:" not in verdict.note


def test_the_verdict_says_how_far_the_block_was_from_the_first_chunk(service, folder):
    service.seconds_a_shot = 0.01
    job = guard(service, folder)[1].run([number_circuit(1)], shots=20_000)
    # The stand-in's first chunk has half of the job's shots, and none of the block's.
    seconds = 0.01 * service.jobs[job.job_id()]["shots"] / 2
    assert f"in this job, within {seconds:.0f} s of all your shots" in job.verdict().note


@pytest.mark.parametrize("hertz", [25e3, 170e3])
def test_a_drift_is_told_followed_and_then_compensated(service, folder, hertz):
    alarms = []
    watch, sampler = guard(service, folder, on_alarm=alarms.append)
    service.device.hamiltonian = truth(40e3, hertz)
    results = [ghz_job(service, sampler).result() for _ in range(4)]
    assert [alarm.drifted_qubits for alarm in alarms] == [[1]]
    assert parity_of(results[0]) < 0.7 < parity_of(results[-1])
    assert len(service.jobs) == 4
    assert watch.model().detunings[1].n == pytest.approx(hertz, abs=2e3)


@pytest.mark.parametrize("cause", ["age", "calibration"])
def test_a_stale_model_is_not_used_and_the_block_refreshes_it(service, folder, cause):
    _, sampler = guard(service, folder)
    service.wait(5 * 3600) if cause == "age" else service.recalibrate()
    stale = ghz_job(service, sampler)
    assert "sent as they were, since the model was stale" in stale.verdict().note
    assert parity_of(stale.result()) < 0.6 < 0.7 < parity_of(ghz_job(service, sampler).result())


@pytest.mark.parametrize(
    ("turns", "options"),
    [
        ([1], {}),
        ([0], {"twirling": {"enable_measure": True}}),
        ([0, 1], {"twirling": {"enable_measure": True}}),
        ([0, 1, 0.99, 1.01, 1.02], {}),
    ],
)
def test_zz_is_compensated_by_the_neighbours_own_values_or_not_at_all(coupled, turns, options):
    """Qubit 0 waits for 20 µs beside a neighbour that a half turn leaves in 0, and none in 1."""
    service, watch = coupled
    circuit = QuantumCircuit(2, 1)
    circuit.sx([0, 1])
    circuit.rz(Parameter("angle"), 1)
    circuit.sx(1)
    circuit.barrier()
    circuit.delay(90000)
    circuit.barrier()
    circuit.sx(0)
    circuit.measure(0, 0)
    sampler = SamplerV2(service.backend, options)
    with service.keeping_time():
        pubs = [(circuit, np.pi * np.array(turns)[:, None])]
        jobs = [each.run(pubs, shots=640) for each in (sampler, watch.guard(sampler, share=1))]
        plain, guarded = (1 - job.result()[0].data.c.array.mean(axis=(1, 2)) for job in jobs)
        assert jobs[1].verdict().hurt is False
    assert list(plain > 0.08) == [turn == 0 for turn in turns]
    assert guarded[plain < 0.08].max(initial=0) < 0.015
    assert guarded == pytest.approx(plain if len(turns) > 1 else [0], abs=0.07)


def test_a_dynamic_circuit_goes_as_it_is(service, folder):
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    job = guard(service, folder)[1].run([circuit], shots=200)
    assert job.result()[0].data.c.get_counts()["11"] > 150
    assert "sent as they were. A circuit has an 'if'" in job.verdict().note


def test_small_jobs_share_their_blocks_across_processes(service, folder):
    before = watch_of(service, folder).qpu_seconds
    for _ in range(12):
        watch, sampler = guard(service, folder, share=0.1)
        job = sampler.run([number_circuit(1)], shots=100)
        job.result()
    plain = min(each["seconds"] for each in service.jobs.values())
    ours = service.bill - 12 * plain
    assert 0.05 < ours / service.bill <= 0.1
    assert watch.qpu_seconds - before == pytest.approx(ours, rel=0.02)


def test_a_job_without_a_block_is_not_cleared_by_the_block_before_it(service, folder):
    watch, sampler = guard(service, folder, share=0.01)
    ghz_job(service, sampler).result()
    service.device.hamiltonian = truth(40e3, 25e3)
    job = ghz_job(service, sampler)
    assert "It carried no block" in job.verdict().note
    assert job.verdict().hurt is None
    watch.run(1)
    assert job.verdict().hurt is not False


def test_the_budget_stops_the_blocks_and_not_the_jobs(service, folder):
    service.queue_seconds = 100
    budget = watch_of(service, folder).qpu_seconds + 1.0
    watch, sampler = guard(service, folder, qpu_budget=budget)
    jobs = [sampler.run([number_circuit(1)], shots=100) for _ in range(5)]
    service.wait(1000)
    assert all(job.result()[0].data.c.num_shots == 100 for job in jobs)
    assert "qpu_budget" in jobs[-1].verdict().note
    assert budget - 0.7 < watch.qpu_seconds <= budget


def test_jobs_in_flight_are_counted_once_whatever_becomes_of_them(service, folder):
    service.queue_seconds = 100
    _, sampler = guard(service, folder)
    done = [ghz_job(service, sampler)]
    service.next_job_fails = "The fridge is warm."
    failed, cancelled = ghz_job(service, sampler), ghz_job(service, sampler)
    cancelled.cancel()
    service.fail("program_run", AnswerLost)
    with pytest.raises(IBMRuntimeError):
        ghz_job(service, sampler)
    # These two meet a drift, and the second was planned for the H0 that the first one ends.
    service.device.hamiltonian = truth(40e3, 25e3)
    done += [ghz_job(service, sampler) for _ in range(2)]
    service.wait(1000)
    saved = shutil.copytree(folder / "rides", folder.parent / "saved")

    service.queue_seconds = 0
    watch = watch_of(service, folder).run(0)
    # As if the process had been killed before it could remove the files.
    shutil.copytree(saved, folder / "rides", dirs_exist_ok=True)
    assert [job.verdict().hurt for job in reversed(done)] == [True, True, False]
    with pytest.raises(RuntimeJobFailureError):
        failed.result()
    assert (failed.verdict().hurt, cancelled.verdict().hurt) == (None, None)
    watch = watch_of(service, folder).run(1)
    assert sorted(job_ids(watch)[2:-1]) == ["job1", "job4", "job5", "job6"]
    assert len(watch.alarms) == 1
    assert not list((folder / "rides").glob("hamcert-*"))


def test_a_fault_in_the_analysis_keeps_nobody_from_the_result(service, folder, monkeypatch):
    lines = []
    watch, sampler = guard(service, folder, progress=lines.append)
    job = ghz_job(service, sampler)
    with monkeypatch.context() as broken:
        broken.setattr(Record, "pooled", lambda *_: 1 / 0)
        assert parity_of(job.result()) > 0.7
        assert job.verdict().hurt is None
        assert "ZeroDivisionError" in job.verdict().note
        assert "ZeroDivisionError" in lines[0]
    assert job.verdict().hurt is False
    assert job_ids(watch)[2:] == [job.job_id()]


def test_a_folder_in_use_still_compensates_and_says_why_no_block_rode(service, folder):
    _, sampler = guard(service, folder)
    other = WatchFolder(folder)
    other.lock()
    try:
        job = ghz_job(service, sampler)
        assert parity_of(job.result()) > 0.7
        assert "another watch was using the folder" in job.verdict().note
    finally:
        other.unlock()


def test_a_damaged_ride_is_told_of_once_and_stops_nothing(service, folder):
    lines = []
    (folder / "rides").mkdir()
    (folder / "rides" / "hamcert-0.json").write_text('{"format": ')
    job = ghz_job(service, guard(service, folder, progress=lines.append)[1])
    assert job.verdict().hurt is False
    assert sum("hamcert-0.json" in line for line in lines) == 1


def test_threads_may_share_a_guard(service, folder):
    watch, sampler = guard(service, folder)

    def send(number):
        return sampler.run([number_circuit(number)], shots=100).result()[0].data.c

    with ThreadPoolExecutor(3) as pool:
        counts = [bits.get_int_counts() for bits in pool.map(send, range(3))]
    assert [max(each, key=each.get) for each in counts] == [0, 1, 2]
    assert sorted(job_ids(watch)[2:]) == list(service.jobs)


def test_only_the_layers_that_a_circuit_uses_take_turns(tmp_path):
    with new_service("fez", [0, 1, 2]).keeping_time() as service:
        watch, sampler = guard(service, tmp_path, qubits=[0, 1, 2], parts="all")
        circuit = waiting_ghz(service.backend, [0, 1], measured=True)
        notes = []
        for _ in range(4):
            notes.append(sampler.run([circuit], shots=100).verdict().note)
    table = watch.history
    assert list(table.kind) == ["experiment"] * 2 + ["block"] * 3
    assert list(table.part[2:4]) == list(table.part[:2]) != list(table.part[3:])
    assert list(watch.model().gate_phases) == [(0, 1)]
    assert table.shots[2:].max() <= 8000
    assert "A learning, and no block, ran" in notes[0]
    assert ["and of no idle qubit" in note for note in notes[1:]] == [False, True, False]


def test_the_page_has_the_block_once_its_verdict_is_read(service, folder):
    ghz_job(service, guard(service, folder)[1]).verdict()
    assert "3 blocks and" in text_of(folder / "report.html")
