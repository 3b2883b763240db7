"""Which of IBM's calibrations a block ran under, and when."""

import pytest
from qiskit_ibm_runtime import Session

from test.ibm.store import moment
from test.scenarios import DETUNED, ibm_monitor, new_service, quiet


@pytest.fixture
def service():
    with new_service().keeping_time() as service:
        yield service


def test_a_block_has_the_calibration_and_the_times_of_its_circuits(service, monkeypatch):
    service.queue_seconds, service.preparing_seconds = 600, 500
    poll, made = service.job_get, []

    def job_get(job_id, **more):
        # The first comes while job 2 is "running" without the QPU, the second just after it.
        status = service.jobs[job_id]["status"]
        if job_id == "job2" and status == ["Running", "Completed", None][len(made)]:
            service.recalibrate()
            made.append(moment(service.now))
        return poll(job_id, **more)

    monkeypatch.setattr(service, "job_get", job_get)
    table = quiet(ibm_monitor(service.backend), max_blocks=3).run().history
    assert table.calibrated[0] < made[0]
    assert list(table.calibrated[1:]) == made
    assert list(table.note.isna()) == [True, False, False]
    assert table.ran_from[1] == moment(service.jobs["job2"]["start"] + service.seconds_a_job)


@pytest.mark.parametrize("coincides", [True, False])
def test_an_alarm_says_whether_it_coincides_with_a_recalibration(service, tmp_path, coincides):
    def drift():
        service.device.hamiltonian = DETUNED

    jobs = {"0": list, "1": list, "2": list, "3": drift}
    jobs["3" if coincides else "0"] = lambda: (service.recalibrate(), coincides and drift())
    quiet(ibm_monitor(service.backend), jobs, checkpoint=tmp_path / "w").run()
    (alarm,) = quiet(ibm_monitor(service.backend), checkpoint=tmp_path / "w").alarms
    assert alarm.recalibrated == (moment(service.get("calibrations")[0]) if coincides else None)
    assert ("IBM recalibrated" in str(alarm)) == coincides


def test_another_calibration_id_does_not_continue_the_chart(service, tmp_path):
    slow = service.account.backend(service.name, calibration_id="slow_gates")
    for name, first, second in ("a", service.backend, slow), ("b", slow, service.backend):
        service.fail("job_results", KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt):
            quiet(ibm_monitor(first), checkpoint=tmp_path / name).run()
        with pytest.raises(ValueError, match="calibration_id=.*slow_gates"):
            quiet(ibm_monitor(second), checkpoint=tmp_path / name)
    quiet(ibm_monitor(slow), checkpoint=tmp_path / "b", max_blocks=2).run()
    assert [job["calibration_id"] for job in service.jobs.values()] == [None, *["slow_gates"] * 2]
    with pytest.raises(ValueError, match="calibration_id=None, and the backend .slow_gates"):
        quiet(ibm_monitor(slow), session=lambda: Session(service.backend)).run()
