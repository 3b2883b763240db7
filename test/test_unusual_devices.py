"""Backends and composites on which a run is not what it seems, and unusual but ordinary input."""

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure
from qiskit.circuit.library import CCXGate, CPhaseGate, CZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.models import BackendProperties
from qiskit_ibm_runtime.utils.backend_converter import convert_to_target

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, chain, design_of, fake

# Each test's own warnings are the only ones: good input gets none.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROTATION = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
GENERAL = {"strategy": "local", "drifts": "two-qubit", "probe": "rotation"}


def estimate_of(experiment):
    return hc.HamiltonianEstimate.from_data(experiment.run(backend_run=True, analysis=None))


@pytest.fixture(scope="module")
def broken_coupler():
    """FakeManila, with its gates on qubits 1 and 2 out of order."""
    report = FakeManilaV2().properties().to_dict()
    flag = {"date": report["last_update_date"], "name": "operational", "unit": "", "value": 0}
    for gate in report["gates"]:
        if sorted(gate["qubits"]) == [1, 2]:
            gate["parameters"].append(flag)

    class Chip(FakeManilaV2):
        target = convert_to_target(
            FakeManilaV2().configuration(), BackendProperties.from_dict(report)
        )

    assert not Chip.target.instruction_supported("cx", (1, 2))
    return Chip()


def test_a_pair_whose_gate_is_out_of_order_is_learned_and_watched(broken_coupler):
    qubits, rates = [0, 1, 2], {(0, 1): 5e3, (1, 2): 50e3}
    truth = hc.idle_hamiltonian(qubits, zz_rates=rates)
    device = SimulatedDevice.from_backend(broken_coupler, qubits, truth, seed=1)
    estimate = estimate_of(hc.HamiltonianLearning(qubits, device))
    assert not estimate.unsettled
    assert {pair: rate.n for pair, rate in estimate.zz_rates.items()} == pytest.approx(
        rates, abs=600
    )
    assert (1, 2) in hc.idle_chip(broken_coupler).pairs
    general = hc.ChangePointMonitor(
        range(5), {"ZIIII": 1e3}, IDLE, EPSILON, broken_coupler, **GENERAL
    )
    assert [1, 2] in design_of(general).scorer.layout["pairs"]


def test_a_step_that_idles_is_watched_on_its_couplers():
    step = QuantumCircuit(5)
    step.delay(5, unit="us")
    arguments = range(5), {"ZIIII": 1e3}, IDLE, EPSILON, fake()
    monitor = hc.ChangePointMonitor(*arguments, evolution=step, repetitions=4, **GENERAL)
    assert design_of(monitor).scorer.layout["pairs"] == [[0, 1], [1, 2], [2, 3], [3, 4]]


class Vendor(GenericBackendV2):
    def run(self, *_, **__):
        pytest.fail("A job was sent.")


def watching(pair):
    return hc.ChangePointMonitor(pair, chain(pair), IDLE, EPSILON, **ROTATION)


SIDE_BY_SIDE = {
    "monitors": lambda far: hc.DynamicParallelExperiment([watching([0, 1]), watching(far)]),
    "stock": lambda far: ParallelExperiment([hc.HamiltonianLearning([0, 1]), T1(far[:1], [0] * 3)]),
    "nested": lambda far: ParallelExperiment([BatchExperiment([watching([0, 1])]), watching(far)]),
}


@pytest.mark.parametrize("shape", SIDE_BY_SIDE)
def test_parallel_parts_on_coupled_qubits_are_refused(shape):
    line = Vendor(5, coupling_map=[[q, q + 1] for q in range(4)], seed=1)
    with pytest.raises(ValueError, match=r"\[\(1, 2\)\] are coupled"):
        SIDE_BY_SIDE[shape]([2, 3]).run(line, shots=50)


def test_a_rehearsal_of_coupled_parts_warns_and_one_with_a_gap_does_not():
    device = SimulatedDevice.from_backend(fake(), range(5), chain(range(5)), seed=1)
    options = {"shots": 20, "analysis": None, "backend_run": True}
    SIDE_BY_SIDE["stock"]([3, 4]).run(device, **options).block_for_results()
    with pytest.warns(UserWarning, match=r"\[\(1, 2\)\] are coupled"):
        SIDE_BY_SIDE["stock"]([2, 3]).run(device, **options).block_for_results()


@pytest.mark.parametrize("probe", ["fidelity", "rotation"])
def test_a_delay_that_the_grid_changes_is_named(probe):
    def built(nanoseconds):
        step = QuantumCircuit(1)
        step.delay(nanoseconds, 0, unit="ns")
        arguments = [1], {"Z": 3e5}, 256e-9 * nanoseconds, EPSILON, fake()
        keywords = {**ROTATION, "probe": probe}
        return hc.HamiltonianCertification(*arguments, evolution=step, repetitions=256, **keywords)

    built(48)
    with pytest.warns(UserWarning, match="delay of 50 ns, .* plays as 48 ns, .* -4.0% off"):
        built(50)


@pytest.mark.parametrize("backend", [AerSimulator(), GenericBackendV2(2)], ids=["aer", "fake"])
def test_a_simulator_on_which_delays_do_nothing_is_named(backend):
    def run(h0, **keywords):
        experiment = hc.HamiltonianCertification(
            [0], h0, IDLE, EPSILON, backend, **ROTATION, **keywords
        )
        experiment.run(shots=1, analysis=None, backend_run=True).block_for_results()

    wait, gate = QuantumCircuit(1), QuantumCircuit(1)
    wait.delay(20, unit="us")
    gate.rz(0.4, 0)
    run({"Z": 0.0})
    run({"Z": 1e4}, evolution=gate)
    for evolution in None, wait:
        with pytest.warns(UserWarning, match="No Hamiltonian acts during a delay"):
            run({"Z": 1e4}, evolution=evolution)


def with_instruction(operation, name, *places):
    backend = GenericBackendV2(
        3, ["rz", "sx", "x", "cz"], coupling_map=[[0, 1], [1, 2]], control_flow=True, seed=1
    )
    properties = {where: InstructionProperties(7e-8, 0.002) for where in places}
    backend.target.add_instruction(operation, properties, name=name)
    return backend


def test_a_layer_plays_the_gate_that_its_target_names():
    backend = with_instruction(CZGate(), "cz_fast", (0, 1))
    (layer,) = hc.gate_layers(backend, gate="cz_fast")
    assert layer.gate == "cz_fast"
    device = SimulatedDevice.from_backend(backend, [0, 1], chain([0, 1]), seed=1)
    device.miscalibrate("cz_fast", (0, 1), CPhaseGate(-0.05))
    learning = hc.HamiltonianLearning.for_layer(layer, device, repetitions=8)
    assert "cz" not in learning.native_circuits()[0].count_ops()
    phases = estimate_of(learning).table().set_index("term").change
    assert phases["zz_phase"] == pytest.approx(0.05, abs=0.015)


def test_a_mid_circuit_measurement_keeps_its_targets_name():
    backend = with_instruction(Measure(), "measure_2", (0,), (1,))
    experiment = hc.HamiltonianCertification([0, 1], {"ZZ": 4e4}, IDLE, EPSILON, backend, seed=1)
    assert any("measure_2" in each.count_ops() for each in experiment.native_circuits())


UNUSUAL = {
    "a gate without a matrix": (Gate("vendor", 2, []), "vendor", (0, 1), (1, 2), (0, 2)),
    "a three-qubit gate": (CCXGate(), "ccx", (0, 1, 2)),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_an_unusual_gate_leaves_the_usual_ones_usable(name):
    backend = with_instruction(*UNUSUAL[name])
    assert {layer.gate for layer in hc.gate_layers(backend)} == {"cz"}
    assert {(0, 1), (1, 2)} <= set(hc.idle_chip(backend, min_t2=0).pairs)
    assert hc.HamiltonianLearning(range(3), backend).native_circuits()


def test_a_gate_without_a_matrix_is_refused_by_name():
    with pytest.raises(ValueError, match="gate must be one of 'cz', got 'vendor'"):
        hc.gate_layers(with_instruction(*UNUSUAL["a gate without a matrix"]), gate="vendor")


def test_only_circuits_with_a_condition_need_if_else():
    backend = fake("KolkataV2")
    (layer,) = hc.gate_layers(backend, [1, 2])
    even = hc.ChangePointMonitor.for_layer(layer, layer.hamiltonian, backend, repetitions=16)
    alone = hc.HamiltonianCertification([1], {"Z": 1e4}, IDLE, EPSILON, backend, seed=1)
    for experiment in even, alone:
        assert not hc.hardware_violations(experiment.native_circuits(), backend, 10)
    with pytest.raises(ValueError, match="no 'if_else'.* even number of repetitions"):
        hc.ChangePointMonitor.for_layer(layer, layer.hamiltonian, backend, repetitions=15)


def test_our_own_outputs_are_taken_as_inputs():
    qubits = [1, 2]
    truth = hc.idle_hamiltonian(qubits, detunings={1: 2e4}, zz_rates={(1, 2): 6e3})
    device = SimulatedDevice.from_backend(fake(), qubits, truth, seed=1)
    data = hc.HamiltonianLearning(qubits, device).run(backend_run=True, analysis=None)
    estimate, health = hc.HamiltonianEstimate.from_data(data), hc.qubit_health(data)
    terms = {"detunings": estimate.detunings, "zz_rates": estimate.zz_rates}
    columns = {name: pd.Series(values) for name, values in terms.items()}
    for given in terms, columns:
        assert hc.idle_hamiltonian(qubits, **given).equiv(estimate.hamiltonian, atol=1e-6)
        assert len(hc.idle_chip(fake(), **given).hamiltonian) == 3

    def floor(t2_star):
        arguments = health.index, estimate.hamiltonian, IDLE, EPSILON
        return hc.Baseline.from_backend(device, *arguments, t2_star=t2_star, seed=1).floor.n

    health.loc[2, "t2_star"] = np.nan
    assert floor(health.t2_star) == floor({1: health.t2_star[1]}) != floor(None)
