"""A guarded job's result against the plain client's own, on the stand-in and in local mode."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, StatevectorSampler
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime import (
    Batch,
    EstimatorV2,
    Executor,
    QuantumProgram,
    SamplerV2,
    Session,
    server_side,
)
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMInputValueError
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2
from samplomatic import InjectNoise, Twirl, build
from samplomatic.transpiler import generate_boxing_pass_manager

import qiskit_hamcert as hc
from qiskit_hamcert.execution.qiskit_internals import prepared
from qiskit_hamcert.guard.packing import Check, pack
from qiskit_hamcert.simulation import SimulatedDevice
from test.guard.support import (
    QUBITS,
    job_ids,
    new_service,
    number_circuit,
    parity_of,
    truth,
    waiting_ghz,
    watch_of,
)
from test.support import fake

TWIRLED = {"twirling": {"enable_gates": True, "enable_measure": True}}


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    service, folder = new_service(noise=False), tmp_path_factory.mktemp("learned")
    with service.keeping_time():
        watch_of(service, folder).run(0)
    return folder


@pytest.fixture
def service():
    with new_service(noise=False).keeping_time() as service:
        service.wait(60)
        yield service


@pytest.fixture
def watch(service, learned, tmp_path):
    return watch_of(service, shutil.copytree(learned, tmp_path / "folder"))


def swept():
    """Reads 1 on its first register for an angle of 0, and always on its second."""
    circuit = QuantumCircuit(2, 1)
    circuit.sx(0)
    circuit.rz(Parameter("angle"), 0)
    circuit.sx(0)
    circuit.x(1)
    circuit.measure(0, 0)
    circuit.measure_all()
    return circuit, np.pi * np.array([[0, 1, 1], [1, 0, 1]])[..., None]


def without_times(metadata):
    return {key: value for key, value in metadata.items() if key != "executor"}


@pytest.mark.parametrize(
    ("shots", "options"), [(5, {}), (1009, {}), (100, TWIRLED), (777, TWIRLED)]
)
def test_a_samplers_result_is_the_plain_one(service, watch, shots, options):
    pubs = [number_circuit(2), swept()]
    plain = SamplerV2(service.backend, options).run(pubs, shots=shots).result()
    job = watch.guard(SamplerV2(service.backend, options)).run(pubs, shots=shots)
    for result in job.result(), job.result():
        assert (type(result), len(result)) == (type(plain), 2)
        assert without_times(result.metadata) == without_times(plain.metadata)
        for own, wanted in zip(result, plain, strict=True):
            assert own.metadata == wanted.metadata
            assert own.data.keys() == wanted.data.keys()
            for name, bits in wanted.data.items():
                assert own.data[name].array.shape == bits.array.shape
                assert np.mean(own.data[name].array == bits.array) > 0.99
    parts = [part for chunk in result.metadata["executor"].chunk_timing for part in chunk.parts]
    assert {part.idx_item for part in parts} == {0, 1}
    assert job_ids(watch) == [job.job_id()] == list(service.jobs)[1:]
    assert job.tags in (None, [])

    fetched = service.account.job(job.job_id()).result()
    assert fetched[0].data.c.get_int_counts().keys() == {2}
    assert fetched[0].metadata["circuit_metadata"] == {"number": 2}
    assert 0 <= fetched[1].data.c.num_shots - plain[1].data.c.num_shots < 32
    assert fetched[1].data.c.array.mean(axis=(2, 3)).round().tolist() == [[1, 0, 0], [0, 1, 0]]


@settings(max_examples=20)
@given(st.integers(1, 100_000), st.sampled_from([(64, 12), (256, 14), (256, 28), (256, 300)]))
def test_a_block_stays_within_its_shots_whatever_the_users(shots, block):
    program, _ = prepared(SamplerV2(fake()), [number_circuit(1)], shots)
    check = Check([number_circuit(0)] * block[0], block[1], True)
    packed = pack(program, [check]).program
    users, *ours = (item.size() * packed.shots for item in packed.items)
    assert shots <= users < shots + 125
    assert 0.9 * min(np.prod(block), 7936) <= sum(ours) <= 8000


@pytest.mark.filterwarnings("ignore:No positive, finite standard errors")
@pytest.mark.parametrize(
    ("options", "plain_at_most"),
    [
        ({}, 0.6),
        ({"resilience_level": 0}, 0.6),
        ({"dynamical_decoupling": {"enable": True}}, 1.1),
        ({"twirling": {"enable_gates": True}}, 0.6),
        ({"resilience_level": 2}, 0.7),
    ],
)
def test_an_estimator_is_compensated_under_each_option(service, watch, options, plain_at_most):
    pubs = [waiting_ghz(service.backend)]
    plain = EstimatorV2(service.backend, options).run(pubs, precision=0.03).result()
    job = watch.guard(EstimatorV2(service.backend, options)).run(pubs, precision=0.03)
    result = job.result()
    assert plain[0].data.evs < plain_at_most
    assert result[0].data.evs == pytest.approx(1, abs=0.03)
    assert service.account.job(job.job_id()).result()[0].data.evs == pytest.approx(1, abs=0.03)
    assert without_times(result.metadata) == without_times(plain.metadata)
    assert {k: v.shape for k, v in result[0].data.items()} == {
        k: v.shape for k, v in plain[0].data.items()
    }
    assert job_ids(watch) == [job.job_id()]
    assert options or watch.check(job.job_id()).hurt is False


@pytest.mark.filterwarnings("ignore:No positive, finite standard errors")
@pytest.mark.parametrize(
    "resilience", [{"pec_mitigation": True}, {"zne_mitigation": True, "zne": {"amplifier": "pea"}}]
)
def test_injected_noise_survives_more_randomizations(service, watch, resilience):
    estimator = watch.guard(EstimatorV2(service.backend, {"resilience": resilience}))
    pubs = [waiting_ghz(service.backend, seconds=0)]
    estimator.options.resilience.layer_noise_model = [
        (layer, PauliLindbladMap.from_list([("ZI", 1e-3)]))
        for layer in estimator.find_unique_layers(pubs)
    ]
    job = estimator.run(pubs, precision=0.03)
    assert job.result()[0].data.evs == pytest.approx(1, abs=0.05)
    assert job_ids(watch) == [job.job_id()]
    assert "sent as they were, since PEC and PEA" in job.verdict().note


def boxed_sweep():
    circuit, values = swept()
    return (*build(generate_boxing_pass_manager().run(circuit)), values)


@pytest.mark.parametrize("shots", [20, 100, 1009])
def test_an_executor_keeps_its_shapes_and_needs_no_second_job(service, watch, shots):
    program, (template, samplex, values) = QuantumProgram(shots), boxed_sweep()
    program.append_circuit_item(*swept())
    program.append_circuit_item(number_circuit(2))
    program.append_samplex_item(
        template, samplex=samplex, samplex_arguments={"parameter_values": values}, shape=(4, 2, 3)
    )
    job = watch.guard(Executor(service.backend)).run(program)
    result = job.result()
    assert job_ids(watch) == list(service.jobs) == [job.job_id()]
    assert "The block ran in this job" in job.verdict().note
    assert (len(result), result.passthrough_data, len(program.items)) == (3, None, 3)

    plain, fetched = (
        Executor(service.backend).run(program).result(),
        service.account.job(job.job_id()).result(),
    )
    for item, own, expected, by_id in zip(program.items, result, plain, fetched, strict=False):
        assert {k: v.shape for k, v in own.items()} == {k: v.shape for k, v in expected.items()}
        bits = [x["c"] ^ x.get("measurement_flips.c", False) for x in (own, expected, by_id)]
        assert np.array_equal(*(each.mean(axis=-2).round() for each in bits[:2]))
        in_one_row = bits[2].reshape(*item.shape, -1, bits[2].shape[-1])
        assert np.array_equal(in_one_row[..., :shots, :], bits[0])


def test_an_executors_randomizations_with_signs_stay_whole(service, watch):
    circuit = QuantumCircuit(2, 2)
    with circuit.box([Twirl(), InjectNoise("layer", site="after")]):
        circuit.cx(0, 1)
    with circuit.box([Twirl()]):
        circuit.measure([0, 1], [0, 1])
    template, samplex = build(circuit)
    noise = {"pauli_lindblad_maps": {"layer": PauliLindbladMap.from_list([("XI", -0.1)])}}
    program = QuantumProgram(100)
    program.append_samplex_item(template, samplex=samplex, samplex_arguments=noise, shape=(4,))
    job = watch.guard(Executor(service.backend)).run(program)
    assert job.result()[0]["pauli_signs"].shape == (4, 1)
    assert job.result()[0]["c"].shape == (4, 100, 2)
    assert "outputs of its own" in job.verdict().note


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"environment": {"private": True}}, "only once"),
        ({"execution": {"init_qubits": False}}, "init_qubits"),
        ({"execution": {"meas_type": "kerneled"}}, "not classified"),
    ],
)
def test_a_block_that_could_harm_the_job_goes_apart(service, watch, options, words):
    job = watch.guard(SamplerV2(service.backend, options)).run([number_circuit(1)], shots=100)
    assert words in job.verdict().note
    assert len(job.result()) == 1
    assert service.jobs[job.job_id()]["shots"] == 100
    assert len(job_ids(watch)) == 1


def test_a_job_that_just_fits_its_limits_still_runs(service, watch):
    options = {"max_execution_time": 3, "environment": {"job_tags": list("abcdefgh")}}
    service.set_faulty(1)
    job = watch.guard(SamplerV2(service.backend, options)).run([number_circuit(1, 1)], shots=3500)
    assert job.result()[0].data.c.get_counts() == {"1": 3500}
    assert job.tags == list("abcdefgh")
    assert job_ids(watch) == [job.job_id()]


def test_a_job_that_is_refused_with_its_block_is_sent_without(service, watch):
    service.fail("program_run", RequestsApiError("Too large.", 413))
    job = watch.guard(SamplerV2(service.backend)).run([number_circuit(1)], shots=100)
    assert job.result()[0].data.c.get_counts() == {"01": 100}
    assert "sent as they were" in job.verdict().note
    assert service.jobs[job.job_id()]["shots"] == 100


@pytest.mark.parametrize("mode", [Batch, Session])
def test_a_job_stays_in_its_batch_or_session(service, watch, mode):
    with mode(service.backend) as session:
        sampler = watch.guard(SamplerV2())
        job = sampler.run([waiting_ghz(service.backend, measured=True)], shots=500)
    assert job.session_id == service.jobs[job.job_id()]["session"] == session.session_id
    assert sampler.mode is session
    assert parity_of(job.result()) > 0.95


def test_local_mode_gives_the_same_and_nothing_of_ours(tmp_path):
    device = SimulatedDevice.from_backend(FakeManilaV2(), QUBITS, truth(40e3), 1, noise=False)
    device.acts_during = "circuit"
    watch = hc.ChipWatch(device, tmp_path, qubits=QUBITS, progress=False)
    sampler, pubs = watch.guard(SamplerV2(device)), [waiting_ghz(device, measured=True)]
    first, second = (sampler.run(pubs, shots=1000).result() for _ in range(2))
    assert parity_of(first) < 0.6
    assert parity_of(second) > 0.97
    assert second[0].data.meas.num_shots == 1000
    assert second[0].metadata == SamplerV2(device).run(pubs, shots=1000).result()[0].metadata
    assert list(watch.history.kind) == ["experiment", "block"]


def test_it_is_a_primitive_with_the_primitives_options_and_errors(service, watch):
    plain = EstimatorV2(service.backend)
    estimator = watch.guard(plain)
    estimator.options = {"resilience_level": 0}
    estimator.options.default_shots = 50
    assert (plain.options.resilience_level, plain.options.default_shots) == (0, 50)
    assert isinstance(estimator, BaseEstimatorV2)
    assert isinstance(watch.guard(SamplerV2(service.backend)), BaseSamplerV2)
    with pytest.raises(IBMInputValueError, match="No pubs"):
        estimator.run([])


class OwnSampler(SamplerV2):
    def run(self, pubs):
        return super().run(pubs, shots=1)


@pytest.mark.filterwarnings("ignore:The SamplerV2 class is deprecated")
@pytest.mark.parametrize(
    ("make", "options", "error", "words"),
    [
        (server_side.Sampler, {}, TypeError, "server-side Sampler.*import Estimator, Sampler"),
        (lambda _: StatevectorSampler(), {}, TypeError, "StatevectorSampler.*watch.check"),
        (OwnSampler, {}, TypeError, "OwnSampler, whose own run"),
        (lambda _: SamplerV2, {}, TypeError, "the class Sampler"),
        (lambda _: SamplerV2(FakeLimaV2()), {}, ValueError, "runs on fake_lima"),
        (SamplerV2, {"compensate": "no"}, TypeError, "compensate must be"),
        (SamplerV2, {"share": 20}, ValueError, "share must be"),
    ],
)
def test_what_cannot_be_guarded_is_refused_by_name(service, watch, make, options, error, words):
    with pytest.raises(error, match=words):
        watch.guard(make(service.backend), **options)
