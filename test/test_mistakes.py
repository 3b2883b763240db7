"""What new users get wrong. Each mistake must be named before it costs any shots."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.library import T1

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake, value

H0 = {"Z": 1e4}


def monitor(truth=H0):
    device = SimulatedDevice(truth, seed=1)
    return hc.ChangePointMonitor([0], H0, 1e-5, 4e4, device, num_samples=24, seed=1)


def certification(time=1e-5):
    return hc.HamiltonianCertification([0], H0, time, 4e4, SimulatedDevice(H0))


MISTAKES = {
    "baseline is not a run option": lambda: certification().run(baseline="b.json"),
    "epsilon cannot be resolved with shots": lambda: certification(20e-9).run(),
    "its simulator cannot run it": lambda: certification().run(fake("Pittsburgh")),
    "epsilon=5 .* detuning of 1.59 Hz": lambda: hc.plan_monitor(fake(), [0], H0, 5),
    "epsilon=100 cannot be resolved": lambda: hc.plan_monitor(fake(), [0, 1], {"ZZ": 1e4}, 100),
    "backend must be .* order": lambda: hc.plan_monitor([0], H0, 4e4, fake()),
    "backend must be a Qiskit": lambda: hc.Baseline.from_backend([0], H0, 1e-5, 4e4, fake()),
    "backend must be": lambda: SimulatedDevice.from_backend([0], H0, fake()),
    "Write 5% as 0.05": lambda: hc.idle_chip(fake(), zz_rates=5e3, max_readout_error=5),
    "got 'ramsey.json'": lambda: hc.idle_hamiltonian_from_data([0], "ramsey.json"),
    "data must be the ExperimentData": lambda: hc.plot_chip(monitor()),
    "circuits must be a list": lambda: hc.hardware_violations(QuantumCircuit(1), fake(), 10),
    "circuit must be one": lambda: hc.to_qasm3([QuantumCircuit(1)]),
    "jobs must be .* got 'watch.json'": lambda: hc.Watch(monitor(), "watch.json"),
    "take no argument": lambda: hc.Watch(monitor(), [lambda backend: None]),
    "Pass its .hamiltonian": lambda: hc.plan_monitor(fake(), [0], hc.idle_chip(fake()), 4e4),
    "Pass its .time": lambda: certification(hc.plan_monitor(fake(), [0], H0, 4e4, time=1e-5)),
    "Or pass probe='rotation'": lambda: hc.ChangePointMonitor([0], H0, 1e-5, 4e4, fake()).run(),
    "recalibrate must be a function of one": lambda: hc.Watch(monitor(), recalibrate=lambda: None),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_any_job(message, monkeypatch):
    monkeypatch.setattr(SimulatedDevice, "run", lambda *_, **__: pytest.fail("A job was sent."))
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    ("time", "repetitions"), [(64, None), (1, 64), (64, 32), (1, None), (8, 8)]
)
def test_a_layers_time_must_be_its_number_of_steps(time, repetitions, recwarn):
    (layer,) = hc.gate_layers(fake(), [1, 0])
    learned = layer.hamiltonian + hc.idle_hamiltonian([1, 0], detunings={1: 0.01})
    keywords = {"evolution": layer.evolution, "repetitions": repetitions, "probe": "rotation"}
    keywords.update(strategy="static", drifts="diagonal")
    hc.HamiltonianCertification(layer.physical_qubits, learned, time, 0.005, **keywords)
    warned = any("the same number" in str(each.message) for each in recwarn)
    assert warned == (time != (repetitions or 1))


def test_a_qubits_whole_frequency_is_no_detuning():
    with pytest.warns(UserWarning, match="whole frequency"):
        hc.idle_hamiltonian([0], detunings={0: 4.9e9})


def test_a_job_that_only_builds_its_circuit_is_pointed_out():
    with pytest.warns(UserWarning, match="returned a circuit"):
        hc.Watch(monitor(), [lambda: QuantumCircuit(1)], progress=False).run()


def test_a_watch_that_has_had_its_blocks_says_so():
    lines = []
    watch = hc.Watch(monitor(), max_blocks=1, progress=lines.append).run()
    assert "max_blocks" not in "".join(lines)
    watch.run()
    assert "Raise max_blocks" in lines[-1]


@pytest.mark.filterwarnings("error")
def test_running_a_monitor_again_without_after_warns():
    first = monitor()
    second = first.after(first.run())
    assert second.after(second.run()).state.blocks == 2
    with pytest.warns(UserWarning, match=r"monitor = monitor.after\(data\)"):
        first.run().block_for_results()


def test_old_data_cannot_rewind_a_monitor():
    old = monitor().run()
    second = monitor().after(old)
    with pytest.raises(ValueError, match="it is block 1, and 2 have been counted"):
        second.after(second.run()).after(old)


def test_a_job_that_forgets_to_run_is_not_finished():
    watch = hc.Watch(monitor(), {"t1": lambda: T1([0], [0, 1e-5, 2e-5])}, progress=False)
    with pytest.raises(TypeError, match=r"Job t1 .* Add .run\(\)"):
        watch.run()
    assert list(watch.history.kind) == ["block"]
    assert list(watch.history.cusum) == [0]


def test_a_hooks_wrong_answer_is_blamed_on_the_hook():
    watch = hc.Watch(monitor({"X": 9e4}), recalibrate=lambda alarm: "b.json", progress=False)
    with pytest.raises(ValueError, match="recalibrate must return .* got 'b.json'"):
        watch.run()


def test_a_forgotten_baseline_gives_no_evidence():
    device = SimulatedDevice.from_backend(fake(), [0], H0, seed=1)
    data = certification().run(device, shots=10)
    assert math.isnan(value(data, "log_likelihood_ratio"))


def test_numpy_numbers_work_and_can_be_saved(tmp_path):
    numbers = {"num_samples": np.int32(6), "seed": np.uint8(1), "false_alarm_interval": np.int64(9)}
    given = hc.ChangePointMonitor(np.arange(1), H0, np.float32(1e-5), np.int64(40_000), **numbers)
    state = given.after(given.run(SimulatedDevice(H0), shots=np.int64(3))).state
    state.save(tmp_path / "state.json")
    assert hc.MonitorState.load(tmp_path / "state.json") == state
