"""HamiltonianLearning, for idle qubits and for layers of CZs."""

import json

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit.library import CPhaseGate, RZGate
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder, ParallelExperiment

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.diagonal.support import (
    DETUNINGS,
    ROTATION,
    STAR,
    ZZ_RATES,
    drift,
    estimate_of,
    pulls,
    star,
    step,
)
from test.support import chain, fake, rows, value


def test_a_whole_chip_is_learned_in_one_job():
    chip, rng = hc.idle_chip(fake()), np.random.default_rng(0)
    qubits = chip.physical_qubits
    detunings = {qubit: rng.uniform(-120e3, 120e3) for qubit in qubits}
    rates = {pair: rng.uniform(-20e3, 20e3) for pair in chip.pairs}
    truth = hc.idle_hamiltonian(qubits, detunings=detunings, zz_rates=rates)
    device = SimulatedDevice.from_backend(fake(), qubits, truth, seed=1)
    device.beats = {qubit: rng.uniform(0, 33e3) for qubit in qubits[::2]}
    learning = hc.HamiltonianLearning(qubits, device)
    assert learning.job_info()["Total number of jobs"] == 1
    assert learning.num_samples * learning.shots <= 100_000
    estimate = estimate_of(learning)
    table, misses = estimate.table(), np.abs(pulls(estimate, detunings, rates))
    assert set(estimate.zz_rates) == set(chip.pairs)
    assert table.settled.mean() >= 0.95
    assert np.median(misses * table.error) <= 200
    assert 0.58 < np.mean(misses < 1) < 0.78
    assert misses.max() < 4.5
    assert np.abs((estimate.hamiltonian - truth).simplify().coeffs).max() < np.pi * 3e3


def test_results_plot_and_config():
    learning = hc.HamiltonianLearning(STAR, star(), max_frequency=50e3)
    data = learning.run()
    found = {
        tuple(q.index for q in row.components): row.value
        for row in rows(data, "zz_rate").itertuples()
    }
    assert {pair: each.n for pair, each in found.items()} == pytest.approx(ZZ_RATES, abs=500)
    assert set(rows(data, "detuning").quality) == {"good"}
    assert value(data, "estimate") == hc.HamiltonianEstimate.from_data(data)
    assert data.figure(0).figure.get_suptitle() == "9 of 9 terms settled"
    assert hc.qubit_health(data).t1.notna().all()
    assert not hc.hardware_violations(learning.native_circuits()[::20], fake(), learning.shots)
    bare = hc.HamiltonianLearning(STAR[:2], max_frequency=50e3)
    twin = json.loads(json.dumps(bare, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert twin.circuits() == bare.circuits() != hc.HamiltonianLearning(STAR[:2]).circuits()


@pytest.mark.parametrize("fault", ["stuck", "dead", "out of range"])
def test_what_cannot_be_settled_is_marked_and_gets_no_small_error_bar(fault):
    device = drift(star(), {1: 3.1e6} if fault == "out of range" else {})
    device.readout_error = {1: {"stuck": (0, 1), "dead": 0.5}.get(fault, 0.01)}
    data = hc.HamiltonianLearning(STAR, device).run(backend_run=True)
    estimate = hc.HamiltonianEstimate.from_data(data)
    assert (1,) in estimate.unsettled
    assert set(estimate.unsettled) <= {(1,), (1, 2)}
    assert estimate.detunings[1].s > 100e3
    assert estimate.detunings[3].n == pytest.approx(DETUNINGS[3], abs=500)
    assert rows(data, "estimate").iloc[0].reason == "unsettled_terms"
    assert list(rows(data, "detuning").quality).count("bad") == 1


def test_few_shots_give_wide_error_bars_and_no_wrong_ones():
    learning = hc.HamiltonianLearning(STAR, star())
    learning.set_run_options(shots=2)
    found = [pulls(estimate_of(learning), DETUNINGS, ZZ_RATES) for _ in range(8)]
    assert np.abs(found).max() < 5


def test_it_runs_in_a_composite():
    qubits = [1, 2, 7, 8]
    truth = hc.idle_hamiltonian(qubits, detunings={8: -70e3}, zz_rates={(1, 2): 11e3})
    device = SimulatedDevice.from_backend(fake(), qubits, truth, seed=1)
    parts = [hc.HamiltonianLearning(pair, device) for pair in ([2, 1], [7, 8])]
    data = ParallelExperiment(parts, device).run(shots=100, backend_run=True)
    first, second = (
        hc.HamiltonianEstimate.from_data(data, physical_qubits=part.physical_qubits)
        for part in parts
    )
    assert first.zz_rates[1, 2].n == pytest.approx(11e3, abs=1e3)
    assert second.detunings[8].n == pytest.approx(-70e3, abs=1e3)


def test_without_a_coupling_map_all_pairs_are_learned_or_must_be_named():
    truth = hc.idle_hamiltonian(range(3), zz_rates={(0, 2): 8e3})
    estimate = estimate_of(hc.HamiltonianLearning(range(3), SimulatedDevice(truth, seed=1)))
    assert estimate.zz_rates[0, 2].n == pytest.approx(8e3, abs=300)
    many = SimulatedDevice(chain(range(9)), seed=1)
    with pytest.raises(ValueError, match="no coupling map"):
        hc.HamiltonianLearning(range(9), many).run()
    guessed = estimate_of(hc.HamiltonianLearning(range(9), many, hamiltonian=3 * chain(range(9))))
    assert guessed.zz_rates[4, 5].n == pytest.approx(5e3, abs=300)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"max_frequency": 0}, "max_frequency must be greater than 0"),
        ({"max_frequency": 5e9}, "time must lie between|max_frequency"),
        ({"time": 5e-3}, "time must be at most"),
        ({"hamiltonian": {"XI": 1}}, "made of Z alone"),
        ({"repetitions": 8}, "repetitions needs an evolution"),
    ],
)
def test_bad_arguments_are_refused_by_name(keywords, words):
    with pytest.raises(ValueError, match=words):
        hc.HamiltonianLearning([1, 2], fake(), **keywords)


@pytest.fixture
def layer():
    return max(hc.gate_layers(fake(), range(8)), key=lambda each: len(each.pairs))


def gate_device(layer):
    qubits = layer.physical_qubits
    return SimulatedDevice.from_backend(fake(), qubits, hc.idle_hamiltonian(qubits), seed=1)


def gate_monitor(layer, device, h0):
    watcher = hc.ChangePointMonitor(
        layer.physical_qubits,
        h0,
        64,
        0.005,
        device,
        evolution=layer.evolution,
        repetitions=64,
        **ROTATION,
    )
    watcher.set_run_options(shots=8192 // watcher.num_samples)
    return watcher


@pytest.mark.parametrize("angle", [0.01, -0.01])
def test_a_small_phase_error_of_one_cz_is_named_with_its_size(layer, angle):
    device, pair = gate_device(layer), layer.pairs[1]
    assert not step(gate_monitor(layer, device, layer.hamiltonian)).state.alarm
    device.miscalibrate("cz", pair, CPhaseGate(angle))
    state = step(gate_monitor(layer, device, layer.hamiltonian)).state
    assert state.drifted_qubits == sorted(pair)
    (moved,) = state.estimate.table().query("moved").itertuples()
    assert (moved.term, moved.unit) == ("zz_phase", "rad/gate")
    # The gate is exp(-iH), so a phase gained by 11 is an energy lost.
    assert moved.change == pytest.approx(-angle, rel=0.3)


def test_a_layers_errors_are_learned_and_then_raise_no_alarm(layer):
    device, (first, second) = gate_device(layer), layer.pairs[:2]
    device.miscalibrate("cz", first, CPhaseGate(0.3))
    device.miscalibrate("cz", second, np.kron(np.eye(2), RZGate(-0.04).to_matrix()))
    learning = hc.HamiltonianLearning(
        layer.physical_qubits, device, evolution=layer.evolution, hamiltonian=layer.hamiltonian
    )
    estimate = estimate_of(learning)
    changes = estimate.table().set_index("qubits").change.to_dict()
    assert changes.pop(tuple(sorted(first))) == pytest.approx(-0.3, abs=2e-3)
    assert changes.pop(second[:1]) == pytest.approx(-0.04, abs=2e-3)
    assert np.abs([*changes.values()]).max() < 2e-3
    assert not step(gate_monitor(layer, device, estimate.hamiltonian)).state.alarm


@pytest.mark.parametrize("probe", ["fidelity", "rotation"])
def test_no_transpiler_merges_the_repeats(layer, probe):
    experiment = hc.HamiltonianCertification(
        layer.physical_qubits,
        layer.hamiltonian,
        10,
        0.03,
        fake(),
        evolution=layer.evolution,
        repetitions=10,
        **{**ROTATION, "probe": probe},
    )
    longest = max(experiment.native_circuits(), key=len)
    optimised = transpile(longest, fake(), optimization_level=3, initial_layout=range(156))
    assert longest.count_ops()["cz"] == optimised.count_ops()["cz"] == 10 * len(layer.pairs)
