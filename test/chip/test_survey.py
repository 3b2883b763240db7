"""``ChipSurvey`` and ``ChipModel.from_data``, against the truth of simulated devices."""

import json
import pickle

import pytest
from qiskit.providers import JobError
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake

QUBITS = [3, 1, 2]


def simulated(name="Fez", qubits=QUBITS, **terms):
    return SimulatedDevice.from_backend(fake(name), qubits, hc.idle_hamiltonian(qubits, **terms), 1)


def quiet(survey):
    survey.analysis.set_options(plot=False)
    return survey


def again(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


@pytest.fixture(scope="module")
def device():
    device = simulated(detunings={1: 30e3}, zz_rates={(2, 3): 6e3})
    device.gate_errors, device.readout_error = {(1, 2): 0.03, (2, 3): 0.004}, {3: 0.15}
    device.lifetimes = {2: (70e-6, 40e-6)}
    return device


@pytest.fixture(scope="module")
def data(device):
    return hc.ChipSurvey(device, QUBITS).run(backend_run=True).block_for_results()


@pytest.mark.parametrize(
    ("term", "qubits", "truth"),
    [
        ("detuning", [1], 30e3),
        ("zz_rate", [2, 3], 6e3),
        ("zz_phase", [2, 3], 0.0),
        ("gate_error", [1, 2], 0.032),
        ("gate_error", [2, 3], 0.0042),
        ("t1", [2], 70e-6),
        ("t2_star", [2], 40e-6),
        ("readout_error", [3], 0.15),
    ],
)
def test_one_job_gives_a_row_for_each_figure(data, term, qubits, truth):
    rows = data.analysis_results(term, dataframe=True).itertuples()
    (row,) = (each for each in rows if [q.index for q in each.components] == qubits)
    assert len(data.job_ids) == 1
    assert abs(row.value.n - truth) < 4 * row.value.s < max(0.6 * truth, 0.005)


def test_the_model_names_what_is_worse_than_reported(data, device):
    model, headline = hc.ChipModel.from_data(data), data.analysis_results("model", dataframe=True)
    assert again(headline.value.item()) == model
    assert "Measured 3 qubits and 2 CZ gates. Avoid qubits 1,3." in headline.message.item()
    assert "qubit 2 has an error of 3." in model.qubits_to_avoid[1]
    assert model.target(device)["cz"][2, 1].error == pytest.approx(0.032, rel=0.25)
    reported = data.analysis_results("gate_error", dataframe=True).reported
    assert {*reported} == {device.target["cz"][pair].error for pair in model.gate_errors}


def test_the_figure_has_both_maps_and_names_the_worse_gate(data):
    axes = data.figure(0).figure.get_axes()
    assert [each.get_title().split(",")[0] for each in axes[:2]] == ["Reported", "Measured"]
    (gates,) = (each for each in axes if each.get_xlabel() == "CZ error, reported")
    assert [each.get_text() for each in gates.texts] == ["1, 2"]


def test_a_whole_chip_takes_at_most_45000_shots():
    survey = hc.ChipSurvey(fake())
    assert repr(survey) == "<ChipSurvey of 156 qubits and 3 layers of CZ gates, on fake_fez>"
    assert 40_000 < survey.shots * survey.num_circuits <= 45_000


def test_saved_counts_and_saved_artifacts_give_the_same_model(data):
    expected = hc.ChipModel.from_data(data).table().value.tolist()
    for keep in "counts", "artifacts":
        saved = ExperimentData()
        saved.metadata.update(again(data.metadata))
        if keep == "counts":
            saved.add_data(again(data.data()))
        else:
            saved.add_artifacts(again(data.artifacts()))
        model = hc.ChipModel.from_data(saved)
        assert model.table().value.tolist() == expected
        assert abs(model.time - hc.ChipModel.from_data(data).time).total_seconds() < 600


def test_missing_counts_give_no_model(data):
    short = ExperimentData()
    short.metadata.update(data.metadata)
    short.add_data(data.data()[:-1])
    with pytest.warns(UserWarning, match="Counts are missing"):
        short = data.experiment.analysis.run(short).block_for_results()
    assert short.analysis_results(dataframe=True).quality.tolist() == ["bad"]
    with pytest.raises(JobError, match="incomplete"):
        hc.ChipModel.from_data(short)


def test_the_experiment_is_saved_with_its_options():
    survey = quiet(hc.ChipSurvey(fake("Torino"), [0, 1]))
    survey.set_run_options(shots=9)
    marks = [each.metadata for each in survey.circuits()]
    for twin in again(survey), hc.ChipSurvey.from_config(survey.config()), survey.copy():
        twin.backend = fake("Torino")
        assert (twin.shots, [each.metadata for each in twin.circuits()]) == (9, marks)
    assert again(survey).analysis.options.plot is False
    assert pickle.loads(pickle.dumps(survey)).num_circuits == len(marks)


@pytest.mark.parametrize("composite", [BatchExperiment, ParallelExperiment])
def test_it_runs_in_a_composite(composite):
    device = simulated(qubits=[1, 2, 5], detunings={5: 9e3})
    parts = [quiet(hc.ChipSurvey(device, [1, 2])), quiet(hc.HamiltonianLearning([5], device))]
    both = composite(parts, device)
    both.set_run_options(shots=40)
    model = hc.ChipModel.from_data(both.run(backend_run=True))
    assert [*model.gate_errors] == [(1, 2)]
    assert model.detunings[5].n == pytest.approx(9e3, abs=1e3)


def test_a_chip_without_cz_has_the_rest_measured_and_is_told():
    device = simulated("Brisbane", [0, 1], detunings={0: -12e3})
    with pytest.warns(UserWarning, match="has no CZ gate"):
        survey = hc.ChipSurvey(device, [0, 1])
    data = survey.run(backend_run=True).block_for_results()
    model = hc.ChipModel.from_data(data)
    assert "has no CZ gate" in data.analysis_results("model", dataframe=True).message.item()
    assert (model.gate_errors, model.detunings[0].n) == ({}, pytest.approx(-12e3, abs=1e3))
    with pytest.warns(UserWarning, match="has not measured qubits .* report alone"):
        assert len(model.best_line(4, device)) == 4


def test_a_gate_that_is_out_of_order_is_left_out_and_named():
    survey = quiet(hc.ChipSurvey(simulated(qubits=[27, 28]), [27, 28]))
    data = survey.run(backend_run=True).block_for_results()
    message = data.analysis_results("model", dataframe=True).message.item()
    assert "No working CZ is reported on the pairs 27-28." in message


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (lambda: ([0, 1], fake()), TypeError, "backend must be a Qiskit BackendV2"),
        (lambda: (None,), TypeError, "backend must be a Qiskit BackendV2"),
        (lambda: (fake(), [156]), ValueError, "^qubits must be below 156"),
        (lambda: (fake(), []), ValueError, "^qubits must hold at least one"),
        (lambda: (fake(), 5), TypeError, "^qubits must be a list"),
    ],
)
def test_a_mistake_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        hc.ChipSurvey(*arguments())


def test_a_run_without_an_estimate_gives_no_model():
    h0 = hc.idle_hamiltonian([0])
    test = hc.HamiltonianCertification([0], h0, 1.0, 0.5, SimulatedDevice(h0, 1))
    run = test.run(analysis=None, backend_run=True)
    with pytest.raises(ValueError, match="must come from ChipSurvey"):
        hc.ChipModel.from_data(run)
