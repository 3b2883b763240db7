"""A watch's budget and books, however the service words its usage."""

import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import Batch, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from test.ibm.usage import MISSING, SECONDS, UNITS_ONLY
from test.scenarios import ibm_monitor, new_service, own_job, quiet


@pytest.fixture
def service():
    with new_service().keeping_time() as service:
        service.seconds_a_shot = None
        yield service


@pytest.fixture
def watch(service, tmp_path):
    def make(*jobs, **keywords):
        return quiet(ibm_monitor(service.backend), *jobs, checkpoint=tmp_path / "w", **keywords)

    return make


def long_job(backend):
    """Send a job of 17 s."""
    circuit = QuantumCircuit(5, 1)
    circuit.measure(4, 0)
    circuit.delay(round(1.5 / backend.dt / 16) * 16, 4)
    return SamplerV2(backend).run([circuit], shots=10)


@pytest.mark.parametrize(("form", "pending"), [(SECONDS, 300), (UNITS_ONLY, 0), (MISSING, 0)])
def test_usage_that_is_not_given_in_seconds_still_stops_the_watch(service, watch, form, pending):
    service.usage_form, service.pending_seconds = form, pending
    found = watch([lambda: long_job(service.backend)] * 6, qpu_budget=50).run()
    assert (found.stop_reason, list(found.history.kind).count("job")) == ("qpu_budget", 2)
    assert service.bill - 1e-6 <= found.qpu_seconds <= min(service.bill + len(service.jobs), 50)
    assert found.history.provisional.all()


def test_a_provisional_figure_is_corrected_and_stays_so(service, watch, tmp_path):
    service.pending_seconds = 1000
    first = watch({"mine": lambda: long_job(service.backend)}).run()
    assert list(first.history.qpu_seconds) == [3, 18, 3]
    assert "24.0 s are provisional" in first.report(tmp_path / "page.html").read_text()
    service.wait(1000)
    bills = [job["seconds"] for job in service.jobs.values()]
    service.fail("job_metadata", None, *[RequestsApiError("Down", 503)] * 6)
    for provisional in [False, True, True], [False] * 3:
        watch(qpu_budget=1).run()
        assert list(watch().history.provisional) == provisional
    assert list(watch().history.qpu_seconds) == pytest.approx(bills)
    service.pending_seconds, asked = 0, service.calls["job_metadata"]
    watch(max_blocks=3).run()
    assert service.calls["job_metadata"] == asked + 1
    (tmp_path / "w.pending").unlink()
    assert watch().qpu_seconds == pytest.approx(service.bill)


def test_a_bill_above_the_booking_raises_the_forecast_too(service, watch):
    service.pending_seconds, service.seconds_a_job = 60, 30
    found = watch(interval=100, qpu_budget=89).run()
    assert len(service.jobs) == 2
    assert found.qpu_seconds == pytest.approx(service.bill, abs=1)


def test_usage_that_never_comes_is_not_asked_for_for_ever(service, watch):
    service.usage_form = MISSING
    watch(max_blocks=1).run()
    service.wait(8 * 86400)
    for requests in 1, 0:
        asked = service.calls["job_metadata"]
        assert watch(qpu_budget=1).run().qpu_seconds == 3
        assert service.calls["job_metadata"] == asked + requests


@pytest.mark.parametrize("mode", [Session, Batch])
@pytest.mark.parametrize(("form", "pending"), [(SECONDS, 30), (UNITS_ONLY, 0)])
def test_sessions_and_jobs_beside_them_each_count_once(service, watch, mode, form, pending):
    service.usage_form, service.pending_seconds, service.queue_seconds = form, pending, 5
    jobs = [lambda: own_job(found.session()), lambda: own_job(service.backend)]
    found = watch(jobs, session=lambda: mode(service.backend), interval=100)
    found.run()
    service.wait(60)
    assert watch(qpu_budget=0).run().qpu_seconds == pytest.approx(service.bill)


@pytest.mark.parametrize("form", [UNITS_ONLY, MISSING])
def test_batches_without_seconds_hide_nothing_of_a_later_session(service, watch, form):
    service.usage_form, service.pending_seconds = form, 1000
    watch(session=lambda: Batch(service.backend), max_blocks=3).run()
    jobs = {"idle": lambda: (found.session(), service.wait(5)), "more": lambda: service.wait(40)}
    found = watch(jobs, session=lambda: Session(service.backend))
    found.run()
    assert service.bill + 4 > found.qpu_seconds > service.bill - 1e-6 > 50


@pytest.mark.parametrize("mode", [Session, Batch])
def test_a_session_without_a_job_does_not_keep_bookings_that_were_too_high(service, watch, mode):
    service.pending_seconds = 1000
    watch(session=lambda: Batch(service.backend), max_blocks=3).run()
    service.fail("program_run", RequestsApiError("Refused", 400))
    with pytest.raises(Exception, match="Refused"):
        watch(session=lambda: mode(service.backend), max_blocks=4).run()
    watch(session=lambda: mode(service.backend), max_blocks=4).run()
    service.wait(2000)
    assert watch(qpu_budget=0).run().qpu_seconds == pytest.approx(service.bill)


def test_a_session_whose_bill_could_not_be_read_is_read_later(service, watch):
    service.queue_seconds = 5
    jobs = {"mine": lambda: service.wait(40)}
    found = watch(jobs, session=lambda: Session(service.backend))
    for report in found:
        if report.block == 2:
            service.wait(30)
            service.fail("session_details", *[RequestsApiError("Down", 503)] * 6)
    assert found.qpu_seconds < service.bill - 29
    assert watch(max_blocks=3).run().qpu_seconds == pytest.approx(service.bill)


def test_a_failure_of_the_system_is_free(service, watch):
    service.next_job_crashes = "Internal error"
    with pytest.raises(Exception, match="Internal error"):
        watch(max_blocks=1).run()
    assert watch().qpu_seconds == service.bill == 0


def test_the_first_job_leaves_room_for_a_bill_in_whole_seconds(service, watch):
    service.rounds_up = True
    for budget, bill in (2.9, 0), (5.9, 3), (6, 6):
        watch(qpu_budget=budget).run()
        assert service.bill == bill


def test_the_samplers_repetition_delay_is_in_the_forecast(service):
    service.configuration["rep_delay_range"] = [0, 50_000]
    service.backend.refresh()
    sampler = SamplerV2(service.backend, {"execution": {"rep_delay": 0.05}})
    forecast = ibm_monitor(service.backend).qpu_seconds(sampler)
    for budget, bill in (13, 0), (17, forecast):
        quiet(ibm_monitor(service.backend), sampler=sampler, qpu_budget=budget).run()
        assert service.bill == pytest.approx(bill)
    assert forecast == pytest.approx(2 + 240 * 0.05, abs=0.01)
