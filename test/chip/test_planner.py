import numpy as np
import pytest

from qiskit_hamcert import (
    Baseline,
    ChangePointMonitor,
    HamiltonianCertification,
    Watch,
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
    monitor = ChangePointMonitor(
        [0, 1], h0, plan.time, 2.0, device, num_samples=plan.num_samples, seed=1
    )
    assert 0.5 <= mean_delay(monitor, plan, 2.0, 3) / plan.delay <= 2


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
