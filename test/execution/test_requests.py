"""What the real client asks of the service for us, and what we read from its answers."""

import json
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
import requests
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import PrimitiveResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import JobError
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError
from qiskit_ibm_runtime.execution_span import ExecutionSpans, SliceSpan

import qiskit_hamcert as hc
from qiskit_hamcert import MonitorState
from qiskit_hamcert.execution.job_contents import execution_spans
from qiskit_hamcert.execution.played import played_in
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.simulation import SimulatedDevice
from test.scenarios import ibm_monitor, listed, new_service, own_job, quiet
from test.service import AnswerLost, Service
from test.transpiler.circuits import exact
from test.transpiler.reference import Truth

BAD_GATEWAY = RequestsApiError("Bad gateway", 502)
CALLS = [name for name, each in vars(Service).items() if hasattr(each, "__wrapped__")]
PRIVATE = {"environment": {"private": True}}


@pytest.fixture
def service():
    with new_service().keeping_time() as service:
        yield service


def rotation():
    circuit = QuantumCircuit(2, 1, metadata={"mine": 1})
    circuit.rz(Parameter("a"), 0)
    circuit.measure(0, 0)
    return circuit


@pytest.mark.parametrize(
    ("mode", "fault"),
    [(None, requests.JSONDecodeError("Cut short", "{", 1)), (Session, BAD_GATEWAY)],
)
def test_every_request_may_fail(service, mode, fault):
    monitor, service.pending_seconds = ibm_monitor(service.backend), 30
    for call in CALLS:
        service.fail(call, *[fault, None] * 200)
    session = mode and (lambda: mode(service.backend))
    watch = quiet(monitor, session=session, max_blocks=2, interval=60, qpu_budget=500).run()
    assert listed(watch) == list(service.jobs) == ["job1", "job2"]
    assert not any(each["accepting_jobs"] for each in service.sessions.values())


@pytest.mark.parametrize(
    "use",
    [
        hc.idle_chip,
        hc.gate_layers,
        lambda backend: hc.ChipModel(exact(Truth(), backend.name)).target(backend),
        lambda backend: SimulatedDevice.from_backend(backend, [0], {"Z": 1e3}),
        lambda backend: hc.HamiltonianLearning([0], backend),
        lambda backend: hc.ChangePointMonitor.for_idle([0], {"Z": 1e3}, backend),
        lambda backend: hc.plan_monitor(backend, [0], {"Z": 1e3}, 3e4, time=1e-5),
    ],
)
def test_a_failed_request_is_tried_again_before_any_run(service, use):
    backend = service.account.backend(service.name)
    service.fail("backend_properties")
    assert use(backend)


def test_the_first_use_of_a_backend_may_fail_too(service):
    for route in (lambda backend: {"backend": backend}), lambda b: {"sampler": SamplerV2(b)}:
        where = route(service.account.backend(service.name))
        service.fail("backend_properties")
        assert MonitorState.from_data(ibm_monitor(None).run(**where)).blocks == 1


def test_the_clients_lookup_hides_a_failure_and_ours_does_without(service):
    monitor = ibm_monitor(service.backend)
    service.fail("list_backends", BAD_GATEWAY, BAD_GATEWAY)
    with pytest.raises(Exception, match="No backend matches"):
        own_job(service.backend)
    assert monitor.run(sampler=SamplerV2(service.backend)).block_for_results().job_ids == ["job1"]


def test_jobs_searches_and_the_quota_keep_to_the_backends_instance(service):
    free = service.add_free_instance()
    theirs = own_job(service.backend)
    assert list(free.jobs) == [theirs.job_id()]
    free.is_out_of_time = True
    service.fail("program_run", AnswerLost)
    watch = quiet(ibm_monitor(service.backend), max_blocks=1).run()
    assert listed(watch) == list(service.jobs) == ["job1"]
    assert service.account.active_instance() == "crn:free"
    free.fail("job_get", BAD_GATEWAY)
    assert Route(service.backend).fetch(theirs.job_id()).job_id() == theirs.job_id()
    assert Route(service.backend).fetch("job99") is None
    with pytest.raises(IBMRuntimeError, match="usage limit"):
        ibm_monitor(free.backend).run()


def test_five_submissions_a_minute_are_waited_out(service):
    service.submissions_a_minute, start = 5, service.now
    data = ibm_monitor(service.backend, jobs=6).run().block_for_results()
    assert data.job_ids == list(service.jobs)
    assert (len(service.jobs), service.now - start > 60) == (6, True)


@pytest.mark.parametrize(
    ("own", "given", "message"),
    [
        ({"environment": {"job_tags": list("abcdefgh")}}, {}, "at most 7 strings"),
        ({"environment": {"job_tags": list("abcd")}}, {"job_tags": list("efgh")}, "at most 7"),
        ({"environment": {"job_tags": ["x" * 87]}}, {}, "86 characters"),
        ({"execution": {"rep_delay": 0.1}}, {}, "rep_delay must be from"),
        ({"max_execution_time": 1}, {}, "would cancel a job that takes 2.1 s"),
        ({}, {"max_execution_time": 2}, "would cancel"),
    ],
)
def test_what_the_service_would_refuse_or_cancel_is_not_sent(service, own, given, message):
    with pytest.raises(ValueError, match=message):
        ibm_monitor(service.backend).run(sampler=SamplerV2(service.backend, own), **given)
    assert not service.jobs


def test_a_private_result_is_read_once_or_reported_as_lost(service):
    monitor, sampler = ibm_monitor(service.backend), SamplerV2(service.backend, PRIVATE)
    assert MonitorState.from_data(monitor.run(sampler=sampler)).blocks == 1
    service.fail("job_results", AnswerLost)
    with pytest.raises(JobError, match="job2.*only once"):
        MonitorState.from_data(ibm_monitor(None).run(sampler=sampler))


@pytest.mark.parametrize("is_private", [True, False])
def test_a_block_whose_result_is_gone_is_paid_for_and_sent_again(service, tmp_path, is_private):
    def watch():
        sampler = SamplerV2(service.backend, PRIVATE if is_private else {})
        return quiet(ibm_monitor(None), sampler=sampler, checkpoint=tmp_path / "w", max_blocks=1)

    service.fail("job_metadata", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        watch().run()
    if not is_private:
        service.fail("job_results", RequestsApiError("Not found", 404))
    found = watch().run()
    assert (listed(found), listed(found, "failed_job_ids")) == (["job2"], ["job1"])
    assert found.qpu_seconds == pytest.approx(service.bill)


def test_a_cancellation_whose_answer_is_lost_still_counts(service):
    service.queue_seconds = 100
    job = Route(service.backend).patient(own_job(service.backend))
    service.fail("job_cancel", AnswerLost)
    assert job.stop()


def test_a_jobs_circuits_come_back_with_metadata_and_values(service):
    route, pub = Route(service.backend), (rotation(), [[0.1], [0.2]])
    SamplerV2(service.backend).run([pub], shots=2)
    SamplerV2(service.backend, PRIVATE).run([pub], shots=2)
    service.fail("job_get", None, BAD_GATEWAY)
    (item,) = route.fetch("job1").played().items
    assert [item.circuits(each, 1)[0].data[0].params for each in (0, 1)] == [[0.1], [0.2]]
    assert item.metadata == {"mine": 1}
    assert "private" in route.fetch("job2").played().gap


def test_the_older_primitives_inputs_and_spans_are_read_too():
    pubs = [SamplerPub.coerce((rotation(), [0.1])), EstimatorPub.coerce((rotation(), "ZI", [0.2]))]
    inputs = json.loads(json.dumps({"pubs": pubs}, cls=RuntimeEncoder), cls=RuntimeDecoder)
    items = played_in(inputs).items
    assert [each.circuits(0, 1)[0].data[0].params for each in items] == [[0.1], [0.2]]
    assert [each.observed for each in items] == [None, {1}]
    assert len(played_in({"pubs": [(rotation(), np.zeros((500, 1)))]}).items[0].settings) == 1
    start = datetime(2030, 1, 1, tzinfo=timezone.utc)
    stop = start + timedelta(seconds=3)
    spans = ExecutionSpans([SliceSpan(start.replace(tzinfo=None), stop.replace(tzinfo=None), {})])
    result = PrimitiveResult([], {"execution": {"execution_spans": spans}})
    assert execution_spans(result) == [(start, stop)]
