import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert import (
    CertificationAnalysis,
    ChangePointAnalysis,
    ChangePointMonitor,
    HamiltonianCertification,
    rydberg_chain,
)
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, chain, exact_evolution, fake, rows, value, with_counts

H0 = rydberg_chain(3)
BOTH = pytest.mark.parametrize("kind", [HamiltonianCertification, ChangePointMonitor])


def certification(truth=H0, **keywords):
    device = SimulatedDevice(truth, seed=1)
    return HamiltonianCertification([0, 1, 2], H0, 0.1, 2.0, device, seed=1, **keywords)


@pytest.fixture(scope="module")
def good():
    return certification(num_samples=120).run(shots=100).block_for_results()


def test_a_good_device_is_accepted(good):
    verdict = rows(good, "verdict").iloc[0]
    assert (verdict.value, verdict.quality) == ("accept", "good")
    assert (value(good, "drifted_qubits"), value(good, "cause")) == ([], None)
    assert value(good, "rejection_rate").nominal_value == 0
    assert good.figure(0).figure.get_suptitle() == "Accept"


def test_a_drift_of_epsilon_is_rejected_at_the_default_size_and_named_by_physical_qubit():
    evolution = exact_evolution(H0 + SparsePauliOp("IIZ", 2.0), 0.1)
    experiment = HamiltonianCertification([8, 2, 5], H0, 0.1, 2.0, evolution=evolution, seed=1)
    data = experiment.run(AerSimulator(seed_simulator=1), backend_run=True)
    assert (value(data, "verdict"), value(data, "cause")) == ("reject", "evolution")
    assert value(data, "drifted_qubits") == [8]
    table = rows(data, "qubit_rejection_rate")
    assert [each[0].index for each in table.components] == [8, 2, 5]
    assert list(table.quality) == ["bad", "good", "good"]
    rate = table.value.iloc[0]
    assert rate.n == pytest.approx(2 / 3 * np.sin(0.2) ** 2, abs=4 * rate.s)


def test_with_one_shot_the_ratio_is_the_papers():
    experiment = certification(H0 + SparsePauliOp("IXI", 8.0), num_samples=60)
    data = experiment.run(shots=1)
    rejected, q = round(60 * value(data, "rejection_rate").n), experiment.signal[0] / 3
    assert rejected > 2
    paper = rejected * np.log(2) + (60 - rejected) * np.log((1 - q) / (1 - q / 2))
    assert value(data, "log_likelihood_ratio") == pytest.approx(paper)


def test_little_evidence_is_inconclusive():
    verdict = rows(certification(num_samples=6).run(shots=5), "verdict").iloc[0]
    assert (verdict.value, verdict.quality, verdict.reason) == (
        "inconclusive",
        "unknown",
        "too_few_shots",
    )


def test_given_settings_get_the_shots_that_meet_delta():
    many = certification(num_samples=4000)
    assert 1 < many.shots < certification().shots
    derived = certification()
    derived.set_run_options(shots=many.shots)
    assert derived.num_samples <= 4000


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda entries: [],
        lambda entries: entries[:-1],
        lambda entries: [*entries[:-1], entries[0]],
        lambda entries: [*entries[:-1], {**entries[-1], "counts": {}}],
        lambda entries: [*entries[:-1], {**entries[-1], "metadata": {}}],
        lambda entries: [*entries[:-1], {**entries[-1], "counts": {"000": 1}}],
        lambda entries: [*entries[:-1], {**entries[-1], "counts": {"000": 1}, "shots": 1}],
        lambda entries: [{**e, "metadata": {**e["metadata"], "token": "other"}} for e in entries],
    ],
)
@pytest.mark.filterwarnings("ignore:Counts are missing")
def test_missing_or_partial_data_never_accepts(good, spoil):
    data = CertificationAnalysis().run(with_counts(good.experiment, spoil(good.data())))
    verdict = rows(data, "verdict").iloc[0]
    assert (verdict.value, verdict.reason) == ("inconclusive", "incomplete_data")


def test_order_and_repeats_of_the_counts_do_not_matter(good):
    data = CertificationAnalysis().run(with_counts(good.experiment, good.data()[::-1] * 2))
    assert value(data, "log_likelihood_ratio") == value(good, "log_likelihood_ratio")


def test_old_data_can_be_analysed_with_other_options(good):
    strict = CertificationAnalysis().run(good, delta=1e-9, plot=False)
    assert (value(strict, "verdict"), strict.figure_names) == ("inconclusive", [])
    assert value(CertificationAnalysis().run(good, epsilon=0.2), "verdict") == "inconclusive"
    assert value(good, "verdict") == "accept"


def test_an_analysis_refuses_at_once_what_it_cannot_use(good):
    for analysis, data, options, message in (
        (CertificationAnalysis(), good, {"delta": 2}, "delta"),
        (CertificationAnalysis(), good, {"detla": 0.1}, "options are"),
        (CertificationAnalysis(), ExperimentData(), {}, "HamiltonianCertification"),
        (ChangePointAnalysis(), good, {}, "ChangePointMonitor"),
    ):
        with pytest.raises(ValueError, match=message):
            analysis.run(data, **options)


def test_a_simulator_with_a_noise_model_is_never_blamed():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "sx")
    backend = AerSimulator(noise_model=noise)
    data = HamiltonianCertification([0], {"Z": 0}, 0.1, 2.0, backend).run()
    assert rows(data, "verdict").iloc[0].reason == "no_baseline"


@BOTH
@pytest.mark.parametrize("seed", [5, np.int64(5), None, np.random.default_rng(1)])
def test_a_seed_or_a_config_repeats_the_circuits(kind, seed):
    experiment = kind(np.arange(3), H0, np.float32(0.1), 2, num_samples=np.int32(9), seed=seed)
    circuits = experiment.circuits()
    assert experiment.circuits() == kind.from_config(experiment.config()).circuits() == circuits
    assert (
        kind([0, 1, 2], H0, np.float32(0.1), 2, num_samples=9, seed=5).circuits() == circuits
    ) == (seed == 5)
    experiment.set_experiment_options(seed=6)
    assert kind.from_config(experiment.config()).circuits() == experiment.circuits() != circuits


def circuit_with(action):
    circuit = QuantumCircuit(3, 1)
    action(circuit)
    return circuit


@BOTH
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"physical_qubits": [0, 1]}, "hamiltonian must act on the 2"),
        ({"physical_qubits": [0, 1, 1]}, "no duplicate"),
        ({"physical_qubits": [0, 1, -2]}, "at least 0"),
        ({"physical_qubits": [0, 1, 2.0]}, "integer"),
        ({"physical_qubits": 3}, "list of qubit indices"),
        ({"physical_qubits": [0, 1, 3], "backend": SimulatedDevice(H0)}, "below 3"),
        ({"hamiltonian": {"XYZ": 1j}}, "Hermitian"),
        ({"time": 0}, "time must be greater"),
        ({"time": np.nan}, "time must be finite"),
        ({"time": "20us"}, "time must be a real"),
        ({"time": 1.0, "epsilon": 0.1}, "no guarantee"),
        ({"epsilon": -1}, "epsilon must be greater"),
        ({"epsilon": np.inf}, "epsilon must be finite"),
        ({"strategy": "fast"}, "strategy must be one of"),
        ({"drifts": "all"}, "drifts must be one of"),
        ({"num_samples": 0}, "num_samples must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"baseline": "baseline.json"}, "Baseline.load"),
        ({"backend": "ibm_fez"}, "backend must be"),
        (
            {"backend": GenericBackendV2(3, noise_info=False), "time": 1e-5},
            "no 'if_else'.*static",
        ),
        (
            {"backend": fake(), "time": 20, "hamiltonian": chain(range(3)), "epsilon": EPSILON},
            "20e-6",
        ),
        ({"evolution": QuantumCircuit(2)}, "evolution must act on the 3"),
        ({"evolution": np.eye(8)}, "evolution must be a QuantumCircuit"),
        ({"evolution": circuit_with(lambda c: c.measure(0, 0))}, "Remove 'measure'"),
        ({"evolution": circuit_with(lambda c: c.reset(0))}, "Remove 'reset'"),
        ({"evolution": circuit_with(lambda c: c.rz(Parameter("t"), 0))}, "unbound"),
    ],
)
def test_bad_arguments(kind, change, message):
    arguments = {"physical_qubits": [0, 1, 2], "hamiltonian": H0, "time": 0.1, "epsilon": 2.0}
    with pytest.raises((TypeError, ValueError), match=message):
        kind(**{**arguments, **change})


@pytest.mark.parametrize("delta", [0, 0.5, 1, np.nan])
def test_bad_delta(delta):
    with pytest.raises(ValueError, match="delta"):
        certification(delta=delta)


def test_an_absurd_size_is_refused_before_any_circuit_is_built():
    with pytest.raises(ValueError, match="epsilon is in rad/s"):
        HamiltonianCertification([0, 1, 2], H0, 0.1, 1e-4, SimulatedDevice(H0)).run()


@BOTH
def test_forty_qubits_are_refused_without_allocating(kind):
    h0 = rydberg_chain(40)
    tracemalloc.start()
    with pytest.raises(ValueError, match="at most 10 qubits.*strategy='local'"):
        kind(range(40), h0, 0.1, 2.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.filterwarnings("ignore:.* has no QubitProperties")
def test_static_runs_without_dynamic_circuits():
    backend = GenericBackendV2(4, noise_info=False, seed=1)
    experiment = HamiltonianCertification([3, 1], {"II": 0}, 1e-6, 5e5, backend, strategy="static")
    assert value(experiment.run(), "verdict") == "accept"


@pytest.mark.parametrize(("drift", "expected"), [(0.0, "accept"), (5.0, "reject")])
def test_the_local_strategy_certifies(drift, expected):
    h0 = SparsePauliOp(["IZZ", "ZZI"], [1.0, 2.0])
    device = SimulatedDevice(h0 + SparsePauliOp("IYI", drift), seed=1)
    data = HamiltonianCertification([0, 1, 2], h0, 0.1, 5.0, device, strategy="local", seed=1).run(
        backend_run=True
    )
    assert (value(data, "verdict"), value(data, "drifted_qubits")) == (expected, [1] * (drift > 0))
