import dataclasses
import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate

from qiskit_hamcert import (
    Baseline,
    ChangePointMonitor,
    HamiltonianCertification,
    MonitorPlan,
    Watch,
    gate_layers,
    plan_monitor,
    rydberg_chain,
)
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, chain, fake, noisy, pauli


def mean_delay(monitor, plan, epsilon, runs):
    index = monitor.physical_qubits.index(plan.slowest_qubit)
    monitor.backend.hamiltonian = monitor.hamiltonian + pauli(
        "Z", [index], epsilon, monitor.num_qubits
    )
    monitor.set_run_options(shots=plan.shots)
    return np.mean([Watch(monitor, progress=False).run().alarms[0].block for _ in range(runs)])


@pytest.mark.parametrize(
    ("strategy", "time"), [("adaptive", IDLE), ("local", None), ("static", None)]
)
@pytest.mark.sweep
def test_the_predicted_delay_is_within_a_factor_of_two(strategy, time):
    qubits, h0, _, _, device = noisy()
    plan = plan_monitor(fake(), qubits, h0, EPSILON, strategy=strategy, time=time)
    arguments = qubits, h0, plan.time, EPSILON, device
    recording = HamiltonianCertification(*arguments, strategy=strategy, seed=0)
    assert (recording.num_samples, recording.shots) == (plan.num_samples, plan.baseline_shots)
    baseline = Baseline.from_data(recording.run())
    assert baseline.floor.n == pytest.approx(plan.floor, abs=5 * baseline.floor.s)
    monitor = ChangePointMonitor(*arguments, strategy=strategy, baseline=baseline)
    assert plan.slowest_qubit == 0
    assert 0.5 <= mean_delay(monitor, plan, EPSILON, 4) / plan.delay <= 2


def test_a_backend_without_noise_needs_no_baseline():
    h0 = rydberg_chain(2)
    device = SimulatedDevice(h0, seed=1)
    plan = plan_monitor(device, [0, 1], h0, 2.0)
    assert "No baseline is needed" in str(plan)
    assert "Hz" not in str(plan)
    monitor = plan.monitor()
    monitor.set_experiment_options(seed=1)
    # Its time is not in seconds, so the delay costs nothing.
    assert plan.block_seconds == pytest.approx(2 + 250e-6 * plan.num_circuits * plan.shots)
    assert 0.5 <= mean_delay(monitor, plan, 2.0, 3) / plan.delay <= 2


@pytest.mark.filterwarnings("ignore:epsilon cannot be resolved")
def test_the_time_follows_the_coherence_and_the_cost_follows_the_shots():
    arguments = fake(), [0, 1, 2], chain([0, 1, 2])
    best = plan_monitor(*arguments, EPSILON / 4, strategy="static")
    assert 20e-6 < best.time < 110e-6
    short = plan_monitor(*arguments, EPSILON / 4, strategy="static", time=10e-6)
    assert best.shots * best.delay < short.shots * short.delay / 3

    plan = plan_monitor(*arguments, EPSILON, time=IDLE, shots=50)
    assert plan.block_seconds == pytest.approx(
        plan.monitor(
            Baseline.from_backend(*arguments, IDLE, EPSILON, t2_star={0: 1e-4, 1: 1e-4, 2: 1e-4})
        ).qpu_seconds(),
        rel=0.01,
    )
    assert plan.block_seconds == pytest.approx(2 + 6000 * (250e-6 + 24e-6), rel=0.01)


def test_an_epsilon_that_cannot_be_resolved_is_refused():
    with pytest.raises(ValueError, match="cannot be resolved"):
        plan_monitor(fake(), [0, 1], chain([0, 1]), 10.0, time=IDLE)
    with pytest.raises(ValueError, match="physical_qubits"):
        plan_monitor(fake(), [0], chain([0, 1]), EPSILON)


def test_the_plan_of_a_circuit_leads_to_its_baseline_and_its_monitor():
    step, h0 = QuantumCircuit(2), {"ZZ": 0.5}
    step.rzz(0.5, 0, 1)
    device = SimulatedDevice.from_backend(fake(), [1, 2], {"II": 0}, seed=1)
    plan = plan_monitor(device, [1, 2], h0, 0.2, evolution=step, time=1, repetitions=2)
    assert str(plan).startswith("Apply the evolution 2 times, for a time of 1;")
    assert "A Z term of 0.2 on qubit" in str(plan)
    with pytest.raises(ValueError, match=r"plan.certification\(\).run"):
        plan.monitor()
    recording = plan.certification()
    baseline = Baseline.from_data(recording.run(analysis=None, backend_run=True))
    monitor = plan.monitor(baseline)
    assert baseline.floor.n == pytest.approx(plan.floor, rel=0.2)
    assert recording.qpu_seconds() == pytest.approx(plan.baseline_seconds)
    assert monitor.qpu_seconds() == pytest.approx(plan.block_seconds)
    monitor.analysis.set_options(plot=False)
    assert not monitor.after(monitor.run(backend_run=True)).state.alarm
    device.miscalibrate("cz", [1, 2], RZGate(0.3).control())
    assert monitor.after(monitor.copy().run(backend_run=True)).state.alarm


def test_a_layer_is_planned_as_its_monitor_sizes_itself():
    (layer,) = gate_layers(fake(), [1, 2])
    short = ChangePointMonitor.for_layer(layer, layer.hamiltonian, fake())
    options = {"probe": "rotation", "strategy": "static", "drifts": "diagonal"}
    given = {"evolution": layer.evolution, "time": 64, "repetitions": 64, **options}
    plan = plan_monitor(fake(), [1, 2], layer.hamiltonian, 0.005, tolerance="learned", **given)
    assert plan.monitor().subject == short.subject
    assert (plan.shots, plan.block_seconds) == (short.shots, pytest.approx(short.qpu_seconds()))
    assert json.loads(json.dumps(dataclasses.asdict(plan)))["time"] == 64
    assert pickle.loads(pickle.dumps(plan)) == plan
    with pytest.raises(ValueError, match="time must be given with evolution"):
        plan_monitor(fake(), [1, 2], layer.hamiltonian, 0.005, evolution=layer.evolution)


def test_a_budget_gives_the_smallest_epsilon_that_it_reaches():
    arguments = fake(), [1], {"Z": 0}
    options = {"probe": "rotation", "strategy": "static", "drifts": "diagonal"}
    plan = plan_monitor(*arguments, qpu_budget=10, **options)
    finer = plan_monitor(*arguments, plan.epsilon / 1.25, **options)
    assert plan.seconds_to_alarm <= 10 < finer.seconds_to_alarm
    with pytest.raises(ValueError, match=r"qpu_budget must be at least 2\."):
        plan_monitor(*arguments, qpu_budget=1, time=IDLE, **options)
    with pytest.raises(ValueError, match="either epsilon"):
        plan_monitor(*arguments)


@pytest.mark.parametrize(
    ("lost", "ending"),
    [
        ((), "on qubit 1, the slowest, alarms in 2.0 blocks."),
        ((3,), "on qubits [3].\nOf the others, qubit 1 is the slowest, and alarms in 2.0 blocks."),
        ((1, 3), "on qubits [1, 3], which is all of them. Try a larger one, or more shots."),
    ],
)
def test_a_plan_calls_no_qubit_the_slowest_while_others_are_lost(lost, ending):
    plan = MonitorPlan(1e-5, 8, 8, 0, 10, 0.1, 1, 2.0, lost, 0.0, 3.0)
    assert str(plan).endswith(ending)
    assert (", the slowest," in str(plan)) == (not lost)
