"""A new folder's one survey job, on the stand-in for IBM's service."""

import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.watch.learning_part import LearningPart
from qiskit_hamcert.watch.opening_survey import OpeningSurvey
from test.service import Service

QUBITS = [1, 2]


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setattr(PageWriter, "write", lambda self: None)
    service = Service("torino", QUBITS, hc.idle_hamiltonian(QUBITS, detunings={2: 15e3}))
    with service.keeping_time():
        yield service


def watch(service, folder, **keywords):
    return hc.ChipWatch(
        service.backend, folder, qubits=QUBITS, parts="all", progress=False, **keywords
    )


def stopped(service, folder):
    with pytest.raises(KeyboardInterrupt):
        watch(service, folder).run(blocks=0)


def check_learned(chip, service, jobs):
    learnings = chip.history[chip.history.kind == "experiment"]
    assert list(learnings.part) == ["idle", "layer 1"]
    assert len(service.jobs) == jobs
    assert chip.qpu_seconds == pytest.approx(service.bill)
    assert chip.model().detunings[2].n == pytest.approx(15e3, abs=1e3)
    assert [*chip.model().gate_errors] == [(1, 2)]


def test_a_survey_is_paid_once_though_stopped_in_flight_and_between_its_rows(
    service, tmp_path, monkeypatch
):
    service.fail("job_get", KeyboardInterrupt())
    stopped(service, tmp_path)
    commit = LearningPart.commit

    def stop_at_the_layer(part, outcome):
        if part.layer:
            raise KeyboardInterrupt
        return commit(part, outcome)

    with monkeypatch.context() as patch:
        patch.setattr(LearningPart, "commit", stop_at_the_layer)
        stopped(service, tmp_path)
    chip = watch(service, tmp_path)
    assert list(chip.history.part) == ["idle"]
    check_learned(chip.run(blocks=1), service, jobs=2)


def test_a_folder_that_began_with_a_learning_of_its_own_goes_on_so(service, tmp_path, monkeypatch):
    service.fail("job_get", KeyboardInterrupt())
    with monkeypatch.context() as patch:
        patch.setattr(OpeningSurvey, "is_due", False)
        stopped(service, tmp_path)
    chip = watch(service, tmp_path).run(blocks=0)
    check_learned(chip, service, jobs=2)
    assert chip.history.note.isna().all()


def test_a_part_that_needs_twice_the_shots_gets_them_in_the_same_job(service, tmp_path):
    chip = watch(service, tmp_path, drift_hz=2e3 * 2**0.5).run(blocks=0)
    check_learned(chip, service, jobs=1)
    assert list(chip.history.shots) == [200 * 160, 100 * 160]


def test_parts_that_need_very_different_shots_are_learned_apart(service, tmp_path):
    check_learned(watch(service, tmp_path, drift_hz=1.7e3).run(blocks=0), service, jobs=2)
