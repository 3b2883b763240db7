"""Data that is not what it seems, and composites that hold several of our runs."""

import copy
import re

import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.framework import BatchExperiment

import qiskit_hamcert as hc
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, chain, fake, rows, value, with_counts

# Each test's own warnings are the only ones: good input gets none.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROTATION = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
QUBITS = [2, 1]


def device(detuning=0.0, name="Fez"):
    truth = chain(QUBITS) + hc.idle_hamiltonian(QUBITS, detunings={1: detuning})
    return SimulatedDevice.from_backend(fake(name), QUBITS, truth, seed=1)


def quiet(experiment):
    experiment.analysis.set_options(plot=False)
    return experiment


def built(kind, backend, **keywords):
    return quiet(kind(QUBITS, chain(QUBITS), IDLE, EPSILON, backend, **{**ROTATION, **keywords}))


def run(experiment, **options):
    return experiment.copy().run(backend_run=True, **options).block_for_results()


def shots_of(data):
    return {outcome.shots for outcome in one_record(data, None, None).outcomes}


EXPERIMENTS = {
    "alarm": lambda backend: built(hc.ChangePointMonitor, backend),
    "verdict": lambda backend: built(hc.HamiltonianCertification, backend),
    "estimate": lambda backend: quiet(hc.HamiltonianLearning(QUBITS, backend)),
}


@pytest.mark.parametrize(
    ("result", "in_a_batch"), [("alarm", False), ("verdict", True), ("estimate", False)]
)
def test_fewer_shots_than_were_asked_for_are_named(result, in_a_batch, monkeypatch):
    backend, whole = device(), SimulatedDevice.run
    monkeypatch.setattr(SimulatedDevice, "run", lambda *given, **_: whole(*given, shots=30))
    experiment = EXPERIMENTS[result](backend)
    experiment = BatchExperiment([experiment], backend) if in_a_batch else experiment
    assert rows(run(experiment, shots=30), result).iloc[0].quality != "bad"
    with pytest.warns(UserWarning, match="30 of the 60 shots"):
        row = rows(run(experiment, shots=60), result).iloc[0]
    assert (row.quality, row.reason) == ("unknown", "too_few_shots")


def test_counts_that_come_after_the_analysis_are_read():
    monitor = built(hc.ChangePointMonitor, device())
    data = run(monitor, shots=20)
    error = hc.HamiltonianEstimate.from_data(data).detunings[1].s
    data.add_jobs(run(monitor, shots=300, analysis=None).jobs())
    assert shots_of(data) == {320}
    assert hc.HamiltonianEstimate.from_data(data).detunings[1].s < error / 3


def test_counts_without_a_job_add_up_unless_they_are_the_same_again():
    monitor = built(hc.ChangePointMonitor, device())
    first, second = (
        [{"counts": each["counts"], "metadata": each["metadata"]} for each in data.data()]
        for data in (run(monitor, shots=5, analysis=None) for _ in "12")
    )
    assert shots_of(with_counts(monitor, first + second)) == {10}
    assert shots_of(with_counts(monitor, first + second + copy.deepcopy(first))) == {10}
    foreign = {**first[0], "metadata": {**first[0]["metadata"], "token": "0" * 16}}
    with pytest.warns(UserWarning, match="left out: 1 from other circuits"):
        assert shots_of(with_counts(monitor, [*first, foreign])) == {5}


def test_a_composite_whose_analysis_is_older_than_its_counts_says_what_to_do():
    batch = BatchExperiment([built(hc.ChangePointMonitor, None)], device())
    data = run(batch, shots=20)
    data.add_jobs(run(batch, shots=20, analysis=None).jobs())
    with pytest.warns(UserWarning, match=r"composite.analysis.run\(data\)"):
        assert shots_of(data) == {20}
    assert shots_of(batch.analysis.run(data)) == {40}


@pytest.mark.parametrize("analysis", ["default", None])
def test_the_estimate_of_a_block_names_what_its_alarm_names(analysis):
    monitor = built(hc.ChangePointMonitor, device(), tolerance="learned")
    healthy = run(monitor, analysis=analysis)
    assert hc.HamiltonianEstimate.from_data(healthy).changes() == []
    monitor = monitor.after(healthy)
    monitor.backend.hamiltonian = device(-20e3).hamiltonian
    data = run(monitor, analysis=analysis)
    estimates = [hc.HamiltonianEstimate.from_data(data), monitor.after(data).state.estimate]
    estimates += [value(data, "estimate")] if analysis else []
    for estimate in estimates:
        assert estimate.table().query("moved").qubits.tolist() == [(1,)]


def test_a_backend_that_is_not_the_one_used_is_named():
    monitor, other = built(hc.ChangePointMonitor, device()), device(name="Torino")
    with pytest.warns(UserWarning, match="backend is simulated_fake_fez, but the Sampler"):
        monitor.copy().run(
            monitor.backend, BackendSamplerV2(backend=other), None, shots=1
        ).block_for_results()
    monitor = monitor.after(run(monitor))
    with pytest.warns(UserWarning, match="data ran on simulated_fake_torino"):
        monitor.after(run(monitor, backend=other))


@pytest.fixture(scope="module", params=[True, False], ids=["flattened", "with children"])
def batch_data(request):
    backend = device(20e3)
    parts = [
        quiet(hc.HamiltonianLearning(QUBITS, backend)),
        built(hc.ChangePointMonitor, backend),
        built(hc.HamiltonianCertification, backend, probe="fidelity", seed=1),
    ]
    return run(BatchExperiment(parts, backend, flatten_results=request.param), shots=100)


def terms(data, **choice):
    return hc.HamiltonianEstimate.from_data(data, **choice).table()


@pytest.mark.parametrize(("read", "error"), [(hc.qubit_health, "t1_error"), (terms, "error")])
def test_a_reader_with_two_runs_to_choose_from_says_how(batch_data, read, error):
    with pytest.raises(ValueError, match="index=1 is a ChangePointMonitor") as caught:
        read(batch_data, physical_qubits=sorted(QUBITS))
    index = int(re.search(r"index=(\d) is a HamiltonianLearning", str(caught.value))[1])
    # The learning idles for longer.
    assert read(batch_data, index=index)[error].max() < read(batch_data, index=1)[error].max()


def test_a_reader_takes_the_one_run_that_it_can_use(batch_data):
    assert hc.MonitorState.from_data(batch_data).drifted_qubits == [1]
    assert hc.HamiltonianEstimate.from_data(batch_data, index=1).changes()
    with pytest.warns(UserWarning, match="far more than"):
        assert hc.Baseline.from_data(batch_data).physical_qubits == (2, 1)
    with pytest.raises(ValueError, match="pick one ChangePointMonitor .* got index=0"):
        hc.MonitorState.from_data(batch_data, index=0)


def test_the_map_shows_the_run_that_is_chosen(batch_data):
    with pytest.warns(UserWarning, match="Pass index to choose"):
        hc.plot_chip(batch_data)
    block, rates = (hc.plot_chip(batch_data, index=index).axes for index in (1, 2))
    assert "drifted qubits [1]" in block[0].get_title()
    assert block[0].collections[1].get_array().max() == pytest.approx(20, abs=2)
    assert rates[-1].get_ylabel() == "Rejection rate"


def test_a_batch_that_gives_a_part_far_too_many_shots_says_how_to_spare_them():
    monitor = built(hc.ChangePointMonitor, device())
    batch = BatchExperiment([monitor], monitor.backend)
    run(batch, shots=9 * monitor.shots, analysis=None)
    with pytest.warns(UserWarning, match="10 times what it needs.*separate_jobs=True"):
        run(batch, shots=10 * monitor.shots, analysis=None)
    batch.set_experiment_options(separate_jobs=True)
    assert shots_of(run(batch)) == {monitor.shots}
