"""An experiment's way to the device: through the real client, and to other vendors' backends."""

import pickle

import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobError
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import Batch, SamplerV2, Session, server_side
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError, IBMRuntimeError

from qiskit_hamcert import (
    ChangePointAnalysis,
    DynamicParallelExperiment,
    HamiltonianCertification,
    MonitorState,
)
from qiskit_hamcert.execution.options import configured
from qiskit_hamcert.simulation import SimulatedDevice
from test.scenarios import H0, Vendor, ibm_monitor, new_service
from test.service import AnswerLost
from test.support import fake, value

BUSY = RequestsApiError("Too many requests", 429)


@pytest.fixture
def service():
    with new_service().keeping_time() as service:
        yield service


def separate(parts):
    batch = BatchExperiment(parts)
    batch.set_experiment_options(separate_jobs=True)
    return batch


SHAPES = {
    "alone": lambda parts: parts[0],
    "batch": BatchExperiment,
    "separate": separate,
    "parallel": DynamicParallelExperiment,
}
ROUTES = {
    "plain": lambda backend: {"backend": backend},
    "session": lambda backend: {"session": Session(backend)},
    "batch": lambda backend: {"session": Batch(backend)},
    "sampler": lambda backend: {"sampler": SamplerV2(backend)},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_failed_calls_lose_no_job_and_repeat_none(service, shape):
    service.fail("program_run", BUSY, AnswerLost)
    service.fail("job_get", BUSY, ConnectionResetError(), AnswerLost)
    service.fail("job_results")
    data = SHAPES[shape]([ibm_monitor(None)]).run(service.backend, shots=20)
    assert MonitorState.from_data(data).blocks == 1
    assert data.job_ids == list(service.jobs) == ["job1"]
    assert not any(service.planned.values())


def test_pauses_grow_and_end(service):
    service.fail("program_run", *[BUSY] * 100)
    start = service.now
    with pytest.raises(IBMRuntimeError, match="Too many requests"):
        ibm_monitor(service.backend).run()
    assert service.calls["program_run"] == 12
    assert 600 <= service.now - start < 630


@pytest.mark.parametrize(
    "error",
    [IBMNotAuthorizedError("Bad key"), RequestsApiError("Bad key", 403)],
    ids=["401", "403"],
)
def test_an_error_that_cannot_pass_is_raised_at_once(service, error):
    service.fail("program_run", error)
    with pytest.raises((IBMNotAuthorizedError, IBMRuntimeError), match="Bad key"):
        ibm_monitor(service.backend).run()
    assert service.calls["program_run"] == 1


def test_a_download_that_is_cut_short_is_repeated(service, monkeypatch):
    whole, cuts = service.job_results, [0, 50]
    cut = lambda job_id: whole(job_id)[: cuts.pop() if cuts else None]  # noqa: E731
    monkeypatch.setattr(service, "job_results", cut)
    assert MonitorState.from_data(ibm_monitor(service.backend).run()).blocks == 1
    assert not cuts


def test_a_failed_job_gives_ibms_reason(service):
    service.next_job_fails = "Error code 1517: the fridge is warm"
    with pytest.raises(JobError, match="job1 failed.*1517: the fridge is warm"):
        MonitorState.from_data(ibm_monitor(service.backend).run())


def test_jobs_that_went_out_before_a_refusal_are_named(service):
    service.fail("program_run", None, RequestsApiError("Too large", 413))
    with pytest.raises(IBMRuntimeError), pytest.warns(UserWarning, match="job1"):
        ibm_monitor(service.backend, jobs=2).run()


@pytest.mark.parametrize(
    ("shape", "route"), [*(("alone", route) for route in ROUTES), ("batch", "sampler")]
)
def test_every_run_option_reaches_the_job(service, shape, route):
    where = ROUTES[route](service.backend)
    options = {"shots": 7, "rep_delay": 4e-4, "job_tags": ["mine"], "max_execution_time": 900}
    experiment = SHAPES[shape]([ibm_monitor(None)])
    data = experiment.run(**where, **options).block_for_results()
    (job,) = service.jobs.values()
    assert {entry["shots"] for entry in data.data()} == {7}
    assert (job["options"]["rep_delay"], job["max_execution_time"]) == (4e-4, 900)
    assert (job["tags"][0], bool(job["session"])) == ("mine", "session" in where)
    if "sampler" in where:
        assert where["sampler"].options == SamplerV2(service.backend).options


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_older_sampler_gets_the_options_too_and_is_left_as_it_was(service):
    sampler = server_side.SamplerV2(service.backend, {"environment": {"job_tags": ["own"]}})
    twin = configured(sampler, {"rep_delay": 4e-4}, "ours")
    assert (twin.options.execution.rep_delay, twin.backend()) == (4e-4, service.backend)
    assert twin.options.environment.job_tags == ["own", "ours"]
    assert sampler.options.environment.job_tags == ["own"]


@pytest.mark.parametrize("shape", ["alone", "separate"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shot": 100}, "shot would not reach the job"),
        ({"rep_delay": 250}, "rep_delay must be from 0 to 0.0005 seconds"),
        ({"rep_delay": "short"}, "rep_delay must be a real number"),
        ({"job_tags": "mine"}, "job_tags must be a list"),
        ({"max_execution_time": -1}, "max_execution_time must be at least 1"),
        ({"shots": 10**8}, "above max_job_shots"),
        ({"backend_run": True}, "backend_run must be False"),
    ],
)
def test_a_bad_run_option_is_refused_before_any_job(service, shape, options, message):
    parts = [T1([2], [1e-6, 2e-6, 3e-6]), ibm_monitor(None)]
    experiment = parts[1] if shape == "alone" else separate(parts)
    with pytest.raises((TypeError, ValueError), match=message):
        experiment.run(service.backend, **{"shots": 5, **options})
    assert not service.jobs


def test_a_bad_analysis_or_timeout_is_refused_before_any_job(service):
    test = HamiltonianCertification([0], H0, 1e-5, 4e4, service.backend, strategy="static")
    for keywords in {"analysis": "defualt"}, {"analysis": ChangePointAnalysis()}, {"timeout": -1}:
        with pytest.raises((TypeError, ValueError), match="analysis|timeout|ChangePointMonitor"):
            test.run(shots=5, **keywords)
    assert not service.jobs


@pytest.mark.filterwarnings("ignore:No Hamiltonian acts during a delay")
def test_jobs_are_split_by_their_duration():
    def hours(backend):
        test = HamiltonianCertification([0], H0, 1e-5, 4e4, backend, strategy="static")
        test.set_run_options(shots=500_000)
        per_job = min(test.job_info()["Maximum number of circuits per job"], 20)
        return per_job, per_job * 500_000 * backend.configuration().default_rep_delay / 3600

    assert hours(fake("Fez"))[0] == 20
    assert 2 < hours(fake("Miami"))[1] < 3
    test = HamiltonianCertification([0], H0, 1e-5, 4e4, fake("Miami"), strategy="static")
    with pytest.raises(ValueError, match="hours for one circuit"):
        test.run(shots=5_000_000)


def certification(backend=None):
    return HamiltonianCertification([0], H0, 0.1, 4.0, backend, num_samples=12, seed=1)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_vendors_backend_is_really_run(shape):
    vendor = Vendor()
    data = SHAPES[shape]([certification()]).run(vendor, shots=20, priority=3)
    assert value(data, "verdict") == "reject"
    assert vendor.received == [{"shots": 20, "priority": 3}]


def test_a_vendors_own_sampler_gets_the_options():
    vendor = Vendor()
    data = certification().run(sampler=BackendSamplerV2(backend=vendor), shots=20, priority=3)
    assert (value(data, "verdict"), vendor.received[0]["priority"]) == ("reject", 3)


def test_a_stand_in_for_a_vendors_backend_is_refused():
    vendor = Vendor()
    for where in {"sampler": SamplerV2(vendor)}, {"session": Session(vendor)}:
        with pytest.raises(ValueError, match="would not run vendor.*backend_run=True"):
            certification().run(**where)
    with pytest.raises(ValueError, match="would not run vendor"):
        BatchExperiment([certification()]).run(sampler=SamplerV2(vendor), shots=5)
    with pytest.raises(ValueError, match="simulator .* not on vendor"):
        certification(vendor).run(sampler=AerSampler.from_backend(AerSimulator()))
    assert not vendor.received


def test_a_composite_is_left_as_it_was():
    batch = BatchExperiment([certification()], SimulatedDevice(H0, seed=1))
    batch.set_run_options(shots=5)
    batch.run().block_for_results()
    twin = pickle.loads(pickle.dumps(batch))
    assert (twin.experiment_options.max_circuits, "_run_jobs" in vars(twin)) == (None, False)
