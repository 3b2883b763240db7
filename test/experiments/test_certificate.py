"""A certificate says what the analysis does, for every kind of run."""

import gzip
import json
import pickle
from pathlib import Path

import pytest
from qiskit.providers import JobError
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
)

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.service import Service
from test.support import fake, value

H0 = {"Z": 1.0}
FROZEN = Path(__file__).parents[1] / "data" / "release-9b22387"


def certification(truth=H0, **options):
    device = SimulatedDevice(truth, seed=1)
    experiment = hc.HamiltonianCertification([0], H0, 0.1, 4.0, device, seed=1, **options)
    experiment.analysis.set_options(plot=False)
    return experiment


def shots_in(data):
    return sum(sum(each["counts"].values()) for each in data.data())


def test_a_plain_run_reads_the_same_when_it_is_saved():
    experiment = certification(delta=0.001)
    data = experiment.run(analysis=None)
    found = hc.Certificate.from_data(data)
    assert found
    assert (found.verdict, found.drifted_qubits, found.shots) == ("accept", [], shots_in(data))
    assert found.qpu_seconds == pytest.approx(experiment.qpu_seconds())
    assert all(words in str(found) for words in ("Accepted: qubit 0", "size 4 to", "0.1% of runs"))

    text = json.dumps([data.metadata, data.data()], cls=ExperimentEncoder)
    metadata, counts = json.loads(text, cls=ExperimentDecoder)
    saved = ExperimentData()
    saved.metadata.update(metadata)
    saved.add_data(counts)
    assert hc.Certificate.from_data(saved) == found == pickle.loads(pickle.dumps(found))

    finer = experiment.analysis.run(data, epsilon=0.05, delta=0.05).block_for_results()
    again = hc.Certificate.from_data(finer)
    assert (again.verdict, again.reason, again.delta) == ("inconclusive", "too_few_shots", 0.05)
    assert again.verdict == value(finer, "verdict")


def test_a_run_in_rounds_states_the_whole_delta_and_why_it_stopped():
    data = certification({"Z": 1.0, "X": 9.0}).run_until_decided()
    found, row = hc.Certificate.from_data(data), data.analysis_results("shots", dataframe=True)
    assert not found
    assert (found.verdict, found.drifted_qubits, found.delta) == ("reject", [0], 0.01)
    assert (found.shots, found.qpu_seconds) == (shots_in(data), row.qpu_seconds.item())
    assert "A healthy device is rejected in at most 1% of runs." in str(found)

    undecided = hc.Certificate.from_data(certification().run_until_decided(shot_budget=12))
    assert not undecided
    assert str(undecided).startswith("Inconclusive")
    assert "stopped at its shot_budget" in str(undecided)
    assert "% of runs" not in str(undecided)


@pytest.mark.parametrize("is_flat", [True, False])
def test_each_part_of_a_composite_has_its_own(is_flat):
    device = SimulatedDevice({"IZ": 1.0, "XI": 9.0}, seed=1)
    parts = [hc.HamiltonianCertification([q], H0, 0.1, 4.0, device, seed=1) for q in (0, 1)]
    for part in parts:
        part.analysis.set_options(plot=False)
    batch = BatchExperiment(parts, device, flatten_results=is_flat)
    batch.set_run_options(shots=parts[0].shots)
    data = batch.run()
    found = [hc.Certificate.from_data(data, physical_qubits=[qubit]) for qubit in (0, 1)]
    assert [each.verdict for each in found] == ["accept", "reject"]
    assert sum(each.shots for each in found) == shots_in(data)
    assert found[0].qpu_seconds == pytest.approx(parts[0].qpu_seconds())
    with pytest.raises(ValueError, match="physical_qubits must pick one"):
        hc.Certificate.from_data(data)


def test_on_ibm_it_has_the_bill_and_a_failed_job_is_no_verdict():
    h0 = hc.idle_hamiltonian([0], detunings={0: 9e3})
    service = Service("manila", [0], h0)
    service.seconds_a_job = 7.0
    experiment = hc.HamiltonianCertification.for_idle([0], h0, service.backend, drift_hz=8e3)
    with service.keeping_time():
        found = hc.Certificate.from_data(experiment.run(analysis=None))
        assert found.qpu_seconds == pytest.approx(service.bill)
        assert "qubit 0 of ibm_manila" in str(found)
        assert "detuning of 8 kHz" in str(found)
        service.next_job_fails = "The fridge warmed up."
        with pytest.raises(JobError, match="fridge"):
            hc.Certificate.from_data(experiment.run(analysis=None))


def test_a_stuck_qubit_is_no_all_clear():
    h0 = hc.idle_hamiltonian([0, 2])
    device = SimulatedDevice.from_backend(fake("ManilaV2"), [0, 2], h0, seed=1)
    experiment = hc.HamiltonianCertification.for_idle([0, 2], h0, device)
    experiment.analysis.set_options(plot=False)
    device.readout_error = {2: (0, 1)}
    data = experiment.run(backend_run=True)
    found = hc.Certificate.from_data(data)
    assert (found.verdict, found.blind_qubits) == (value(data, "verdict"), [2])
    assert not found


def test_old_data_reads_and_other_data_is_refused():
    def unpickled(name):
        return pickle.loads(gzip.decompress((FROZEN / "pickles" / name).read_bytes()))

    found = hc.Certificate.from_data(unpickled("rounds-data.pickle.gz"))
    assert (found.verdict, found.drifted_qubits, found.shots) == ("reject", [1], 2176)
    with pytest.raises(ValueError, match="must come from a HamiltonianCertification"):
        hc.Certificate.from_data(unpickled("report.pickle.gz").data)
    with pytest.raises(TypeError, match="ExperimentData"):
        hc.Certificate.from_data(certification())
