"""A certification that stops when its answer is known."""

import json
import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobError
from qiskit_aer import AerSimulator
from qiskit_experiments.database_service import LocalExperimentService
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import Batch, SamplerV2
from scipy import stats

import qiskit_hamcert as hc
from qiskit_hamcert.execution.jobs import RetryingJob
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.experiments import sequential
from qiskit_hamcert.experiments.rounds import RoundSchedule
from qiskit_hamcert.probes.probe import Growth
from qiskit_hamcert.simulation import SimulatedDevice
from test import rehearsal
from test.scenarios import QUESTION, STATIC, new_service
from test.support import EPSILON, noisy, pauli, rows, value, with_counts

H0 = hc.rydberg_chain(2)


def paper(**keywords):
    device = SimulatedDevice(H0, seed=1)
    experiment = hc.HamiltonianCertification([0, 1], H0, 0.1, 0.6, device, seed=1, **keywords)
    experiment.analysis.set_options(plot=False)
    return experiment


def shots_in(data):
    return sum(sum(each["counts"].values()) for each in data.data())


def summary(data):
    return rows(data, "shots").iloc[0]


@pytest.fixture(scope="module")
def accepted():
    return paper().run_until_decided(backend_run=True, analysis=hc.CertificationAnalysis())


def test_the_papers_test_stops_early_and_keeps_every_count(accepted):
    fixed, row = paper(), summary(accepted)
    assert (value(accepted, "verdict"), row.stopped_by) == ("accept", "verdict")
    assert row.value == shots_in(accepted) < fixed.num_samples * fixed.shots / 6
    assert row.rounds == len(accepted.job_ids) > 1
    assert row.qpu_seconds == pytest.approx(2 * row.rounds + 250e-6 * row.value)
    # It stopped at the first look that passed, and no setting came twice.
    *earlier, last = (against - threshold for _, _, against, threshold in row.evidence)
    assert max(earlier) < 0 <= last
    indices = [each["metadata"]["index"] for each in accepted.data()]
    assert sorted(indices) == list(range(len(indices)))


def test_a_run_that_stopped_at_a_verdict_makes_a_doubtful_baseline(accepted):
    with pytest.warns(UserWarning, match="stopped at its first verdict"):
        hc.Baseline.from_data(accepted)


def test_the_plot_has_the_evidence_against_the_shots(accepted):
    axes = accepted.figure(0).figure.axes[0]
    (line,) = (each for each in axes.lines if each.get_label().startswith("against"))
    assert axes.get_xlabel() == "Shots"
    assert line.get_xydata()[1:].tolist() == [[x, y] for x, _, y, _ in summary(accepted).evidence]


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
def test_it_is_analysed_again_from_its_counts_or_from_its_artifact(accepted):
    def through_json(thing):
        return json.loads(json.dumps(thing, cls=ExperimentEncoder), cls=ExperimentDecoder)

    bare = ExperimentData()
    bare.metadata.update(through_json(accepted.metadata))
    bare.add_artifacts(through_json(accepted.artifacts()))
    for data in pickle.loads(pickle.dumps(accepted)), bare:
        again = hc.CertificationAnalysis().run(data, plot=False)
        assert value(again, "verdict") == "accept"
        assert summary(again).evidence == summary(accepted).evidence
        stricter = hc.CertificationAnalysis().run(data, delta=1e-9, plot=False)
        assert value(stricter, "verdict") == "inconclusive"


@pytest.mark.parametrize("strategy", ["adaptive", "local", "static"])
@pytest.mark.parametrize("way", ["fresh", "baseline", "rotation"])
def test_each_probe_and_strategy_reaches_both_verdicts(way, strategy):
    qubits, h0, time, _, device = noisy([1, 2] if way != "fresh" else [0, 1])
    options = {"strategy": strategy, "drifts": "diagonal", "seed": 1}
    if way == "fresh":
        device = SimulatedDevice(h0, seed=1)
    arguments = qubits, h0, time / 2, 3 * EPSILON, device
    if way == "baseline":
        recording = hc.HamiltonianCertification(*arguments, **options)
        options["baseline"] = hc.Baseline.from_data(recording.run(backend_run=True, analysis=None))
    options["probe"] = "rotation" if way == "rotation" else "fidelity"
    experiment = hc.HamiltonianCertification(*arguments, **options)
    experiment.analysis.set_options(plot=False)
    assert value(experiment.run_until_decided(backend_run=True), "verdict") == "accept"
    device.hamiltonian = h0 + pauli("Z", [1], 5 * EPSILON, 2)
    data = experiment.run_until_decided(backend_run=True)
    assert (value(data, "verdict"), summary(data).value) == ("reject", shots_in(data))
    assert shots_in(data) < len(experiment.circuits()) * experiment.shots
    if way == "rotation":
        assert hc.HamiltonianEstimate.from_data(data).changes()[0].startswith("qubit 2")


@pytest.mark.parametrize(("name", "budget"), [("shot_budget", 15_000), ("qpu_budget", 11)])
def test_a_budget_is_used_and_never_passed(name, budget):
    data = paper(delta=1e-4).run_until_decided(backend_run=True, **{name: budget})
    row, verdict = summary(data), rows(data, "verdict").iloc[0]
    assert 0.75 * budget < (shots_in(data) if name == "shot_budget" else row.qpu_seconds) <= budget
    assert (verdict.value, row.stopped_by) == ("inconclusive", name)
    assert name in verdict.message


def test_without_a_verdict_it_ends_at_the_fixed_size():
    data = paper(num_samples=21).run_until_decided(shots=7)
    assert (summary(data).stopped_by, shots_in(data)) == ("size", 21 * 7)


def test_what_cannot_be_decided_is_refused_before_any_job(monkeypatch):
    monkeypatch.delattr(Route, "send")
    with pytest.raises(ValueError, match="baseline is needed"):
        hc.HamiltonianCertification(*noisy()).run_until_decided(backend_run=True)
    for budget in {"shot_budget": 5}, {"qpu_budget": 1.0}, {"qpu_budget": -1}:
        with pytest.raises(ValueError, match=f"{next(iter(budget))} must be"):
            paper().run_until_decided(**budget)


def failing(monkeypatch, owner, name, call, error):
    calls, real = [], getattr(owner, name)

    def method(*arguments, **keywords):
        calls.append(None)
        if len(calls) == call:
            raise error
        return real(*arguments, **keywords)

    monkeypatch.setattr(owner, name, method)


@pytest.mark.parametrize(
    ("owner", "name", "kind"), [(Route, "send", ValueError), (RetryingJob, "result", JobError)]
)
def test_a_failed_round_loses_no_earlier_one(accepted, monkeypatch, owner, name, kind):
    failing(monkeypatch, owner, name, 2, kind("The fridge is warm."))
    with pytest.warns(UserWarning, match="Round 2 is lost.*fridge"):
        data = paper().run_until_decided(backend_run=True)
    assert (summary(data).stopped_by, value(data, "verdict")) == ("failure", "inconclusive")
    assert summary(data).evidence == summary(accepted).evidence[:1]


def test_a_round_that_returns_too_few_shots_counts_as_failed(accepted, monkeypatch):
    send, sent = Route.send, []

    def stingy(route, circuits, options, tag):
        sent.append(None)
        return send(route, circuits, {**options, "shots": 1} if sent[1:] else options, tag)

    monkeypatch.setattr(Route, "send", stingy)
    with pytest.warns(UserWarning, match="Round 2 is lost.*incomplete"):
        data = paper().run_until_decided(backend_run=True)
    assert shots_in(data) == summary(data).value == summary(accepted).evidence[0][0]


def test_a_first_round_that_fails_raises_and_ctrl_c_hands_over_the_rounds(monkeypatch):
    failing(monkeypatch, Route, "send", 1, JobError("The fridge is warm."))
    with pytest.raises(JobError, match="fridge"):
        paper().run_until_decided(backend_run=True)
    failing(monkeypatch, Route, "send", 2, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt) as caught:
        paper().run_until_decided(backend_run=True)
    assert summary(caught.value.experiment_data).rounds == 1


@pytest.fixture
def service():
    with new_service().keeping_time() as service:
        yield service


def on_ibm(service):
    """Too fine a question to settle in these shots."""
    arguments = *QUESTION[:3], 300.0, service.backend
    experiment = hc.HamiltonianCertification(*arguments, **STATIC, probe="rotation")
    experiment.analysis.set_options(plot=False)
    experiment.set_run_options(shots=2000)
    return experiment


def test_a_budget_holds_on_a_service_that_bills_more_than_its_formula(service):
    service.seconds_a_shot, service.rounds_up, service.pending_seconds = 4e-4, True, 3
    data = on_ibm(service).run_until_decided(Batch(service.backend), qpu_budget=30)
    assert summary(data).stopped_by == "qpu_budget"
    assert 20 < summary(data).qpu_seconds == service.bill <= 30
    assert shots_in(data) == sum(job["shots"] for job in service.jobs.values())


def test_a_round_counts_without_its_bill_and_ctrl_c_names_the_one_under_way(service, monkeypatch):
    failing(monkeypatch, RetryingJob, "receipt", 1, JobError("No usage today."))
    failing(monkeypatch, sequential, "wait_for_all", 2, KeyboardInterrupt())
    with (
        pytest.warns(UserWarning, match="job2.*still run"),
        pytest.raises(KeyboardInterrupt) as end,
    ):
        on_ibm(service).run_until_decided()
    assert summary(end.value.experiment_data).rounds == 1
    assert summary(end.value.experiment_data).qpu_seconds > 2


def test_a_job_that_fails_on_the_service_leaves_an_estimate(service, monkeypatch):
    send = Route.send

    def second_fails(*arguments):
        service.next_job_fails = "Too warm." if service.jobs else None
        return send(*arguments)

    monkeypatch.setattr(Route, "send", second_fails)
    with pytest.warns(UserWarning, match="Round 2 is lost.*Too warm"):
        data = on_ibm(service).run_until_decided()
    assert data.job_ids == list(service.jobs)[:1]
    assert summary(data).qpu_seconds == pytest.approx(service.bill)
    assert hc.HamiltonianEstimate.from_data(data).physical_qubits == (0, 1)


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
def test_it_is_saved_and_loaded(tmp_path):
    data = paper().run_until_decided(backend_run=True)
    data.service = LocalExperimentService(db_dir=tmp_path)
    data.save()
    loaded = ExperimentData.load(data.experiment_id, data.service)
    assert summary(loaded).value == summary(data).value
    again = hc.CertificationAnalysis().run(loaded, plot=False)
    assert (value(again, "verdict"), summary(again).evidence) == ("accept", summary(data).evidence)


def test_a_round_that_goes_missing_is_noticed():
    experiment = hc.HamiltonianCertification.for_idle([1], {"Z": 0}, noisy([1])[-1], time=1e-6)
    data = experiment.run_until_decided(shots=9)
    partial = with_counts(experiment, [e for e in data.data() if e["metadata"]["round"]])
    partial.metadata.update(data.metadata)
    with pytest.warns(UserWarning, match="Counts are missing"):
        assert value(experiment.analysis.run(partial), "verdict") == "inconclusive"


@pytest.mark.parametrize("place", ["run", "backend", "runtime sampler", "backend sampler"])
def test_a_simulators_seed_does_not_repeat_a_round(place):
    seed, backend = {"seed_simulator": 1}, AerSimulator()
    way = {
        "run": seed,
        "backend": {"backend": AerSimulator(**seed), "backend_run": True},
        "runtime sampler": {"sampler": SamplerV2(backend, options={"simulator": seed})},
        "backend sampler": {"sampler": BackendSamplerV2(backend=backend, options=seed)},
    }[place]
    step = QuantumCircuit(1)
    step.rz(0.5, 0)
    options = {"probe": "rotation", "strategy": "static", "drifts": "diagonal", "evolution": step}
    experiment = hc.HamiltonianCertification([0], {"Z": 0.25}, 1, 0.004, backend, **options)
    data = experiment.run_until_decided(shots=4000, analysis=None, **way)
    first, second = (
        [each["counts"] for each in data.data() if each["metadata"]["round"] == k] for k in (0, 1)
    )
    assert sum(first[0].values()) == sum(second[0].values())
    assert first != second


@settings(derandomize=True, deadline=None)
@given(
    st.builds(Growth, st.integers(1, 10**5), st.integers(0, 7), st.booleans()),
    st.integers(1, 3000),
    st.integers(1, 10**8),
)
def test_any_schedule_grows_within_its_budget_and_spends_delta_once(growth, count, budget):
    schedule, looks = RoundSchedule(growth, count), []
    while look := schedule.next_look(lambda each: each.total <= budget):
        looks.append(look)
    totals = [look.total for look in looks]
    assert totals == sorted(set(totals))
    assert len(looks) <= 12
    if count * growth.shots <= budget:
        assert looks[-1][:2] == (count, growth.shots)
    assert max(totals, default=0) <= budget
    assert growth.multiplies or sum(look.share for look in looks) <= 1 + 1e-12
    assert all(x.num_circuits % (growth.settings_step or 1) == 0 for x in looks[:-1])


@pytest.mark.parametrize(("level", "wrong"), [("null_rates", "reject"), ("drift_rates", "accept")])
def test_stopping_early_keeps_delta_at_the_edge_of_either_hypothesis(level, wrong):
    experiment, rng = paper(delta=0.2), np.random.default_rng(1)
    rate = getattr(experiment._probe.detector, level)[0]
    truth = rehearsal.scaled_to_rate(H0, rehearsal.random_drift(2, 0.6, rng), 0.1, rate)
    source = rehearsal.fresh_source(rehearsal.tabled_rates(H0, truth, 0.1), 2, rng)
    runs = rehearsal.Rehearsal(experiment)
    verdicts = Counter(runs.run(source)[0] for _ in range(300))
    assert 0 < verdicts[wrong] <= stats.binom.isf(0.01, 300, 0.2)
