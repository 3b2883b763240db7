"""The rotation probe through the two experiments."""

import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import T1

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.diagonal.support import (
    DETUNINGS,
    H0,
    ROTATION,
    STAR,
    ZZ_RATES,
    certification,
    drift,
    estimate_of,
    monitor,
    pulls,
    star,
    step,
)
from test.support import EPSILON, IDLE, chain, exact_evolution, fake, pauli, rows, value


def test_a_noisy_healthy_device_is_accepted_without_a_baseline():
    data = certification(star()).run()
    assert value(data, "verdict") == "accept"
    assert value(data, "blind_qubits") == value(data, "drifted_qubits") == []
    assert np.abs(pulls(value(data, "estimate"), DETUNINGS, ZZ_RATES)).max() < 3.5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("kind", "key", "qubits"),
    [("detunings", 3, [3]), ("detunings", 1, [1]), ("zz_rates", (3, 16), [3, 16])],
)
def test_a_drift_is_named_with_its_sign_and_without_its_neighbours(kind, key, qubits, sign):
    data = certification(drift(star(), **{kind: {key: sign * 5e3}})).run(backend_run=True)
    assert (value(data, "verdict"), value(data, "drifted_qubits")) == ("reject", qubits)
    found = getattr(hc.HamiltonianEstimate.from_data(data), kind)[key]
    assert found.n == pytest.approx({**DETUNINGS, **ZZ_RATES}[key] + sign * 5e3, abs=4 * found.s)
    assert found.s < 500
    assert ("+" if sign > 0 else "-") in rows(data, "verdict").iloc[0].message


def test_a_coupling_that_h0_lacks_is_watched_on_the_backends_couplers():
    h0 = hc.idle_hamiltonian([1, 2, 3])
    device = SimulatedDevice.from_backend(fake(), [1, 2, 3], pauli("ZZ", [0, 1], EPSILON, 3), 1)
    data = hc.HamiltonianCertification([1, 2, 3], h0, IDLE, EPSILON, device, **ROTATION).run()
    assert value(data, "drifted_qubits") == [1, 2]
    change = dict(hc.HamiltonianEstimate.from_data(data).drift.to_list())
    assert change.pop("IZZ").real == pytest.approx(EPSILON, rel=0.15)
    assert max(map(abs, change.values())) < 0.15 * EPSILON


def test_wandering_noise_and_beats_raise_no_alarm():
    device, rng = star(), np.random.default_rng(0)
    watcher = monitor(device, shots=128)
    for _ in range(10):
        device.lifetimes = {
            q: (rng.uniform(30e-6, 200e-6), rng.uniform(15e-6, 60e-6)) for q in STAR
        }
        device.readout_error = {q: tuple(rng.uniform(0.005, 0.12, 2)) for q in STAR}
        # From 12.5 kHz on, the contrast at the longest time is negative.
        device.beats = {q: rng.uniform(0, 33e3) for q in STAR}
        watcher = step(watcher)
        assert watcher.state.cusum < watcher.state.threshold / 2


def test_a_drift_within_the_tolerance_is_healthy_however_many_shots_see_it():
    device = drift(star(), {3: 1.25e3, 2: -1.25e3})
    state = step(monitor(device, shots=1000)).state
    assert not state.alarm
    assert step(monitor(device, shots=1000, tolerance=EPSILON / 10)).state.drifted_qubits == [2, 3]


@pytest.mark.parametrize("kilohertz", [5, -12.5, 25, -50, 75, 125, -250, 300])
def test_no_jump_hides_not_even_whole_half_turns(kilohertz):
    state = step(monitor(drift(star(), {2: 1e3 * kilohertz}))).state
    assert state.drifted_qubits == [2]
    found = state.estimate.detunings[2]
    assert found.n == pytest.approx(1e3 * kilohertz, abs=4 * found.s)
    assert found.s < 1e3


@pytest.mark.parametrize("fault", [(0, 1), (1, 0), 0.5], ids=["stuck at 0", "stuck at 1", "dead"])
def test_a_qubit_that_cannot_answer_is_blind_and_never_accepted(fault):
    device = star()
    device.readout_error = {1: fault}
    data = certification(device).run(backend_run=True)
    assert value(data, "verdict") == "inconclusive"
    assert rows(data, "verdict").iloc[0].reason == "blind_qubits"
    # Its one neighbour keeps no shot if it never reads 0.
    assert value(data, "blind_qubits") in ([1], [1, 2] if fault == (1, 0) else [1])
    estimate = hc.HamiltonianEstimate.from_data(data)
    assert (1,) in estimate.unsettled
    assert estimate.detunings[1].s > 100e3
    assert estimate.detunings[3].s < 500


def test_too_few_shots_are_not_an_acceptance():
    assert value(certification(star(), shots=1).run(backend_run=True), "verdict") == "inconclusive"


def test_a_watch_says_when_a_qubit_goes_blind_and_what_moved():
    device, lines = star(), []
    jobs = {
        "break": lambda: setattr(device, "readout_error", {1: (0, 1)}),
        "drift": lambda: drift(device, {16: -8e3}),
    }
    watch = hc.Watch(monitor(device), jobs, progress=lines.append).run()
    assert next(line for line in lines if "blind" in line).startswith("Qubit 1 went blind")
    (alarm,) = watch.alarms
    assert "drift" in alarm.suspect_jobs
    assert alarm.estimate.changes()[0].startswith("qubit 16: detuning -")
    assert alarm.estimate.changes()[0] in str(alarm)


@pytest.mark.parametrize("change", [{"detunings": {4: 11e3}}, {"zz_rates": {(2, 3): -11e3}}])
def test_default_blocks_clear_the_time_before_a_term_moves(change):
    device = star()
    watcher = monitor(device, shots=None)
    for _ in range(6):
        watcher = step(watcher)
    drift(device, **change)
    assert step(watcher).state.earliest_changepoint in (5, 6)


def test_a_mix_that_hides_in_some_patterns_is_not_dated_too_late():
    # Qubits 2 and 3 keep their frequencies while the other is in 1.
    device = drift(star(), {2: 7e3, 3: 7e3}, {(2, 3): 7e3})
    watcher = monitor(device, shots=24, false_alarm_interval=1e30)
    while not (watcher.state and watcher.state.alarm):
        watcher = step(watcher)
    assert watcher.state.blocks > 1
    assert watcher.state.earliest_changepoint == 0


def test_a_rejections_estimate_names_what_moved():
    data = certification(drift(star(), {16: -9e3}), shots=32).run(backend_run=True)
    for estimate in hc.HamiltonianEstimate.from_data(data), value(data, "estimate"):
        assert [line[:20] for line in estimate.changes()] == ["qubit 16: detuning -"]


def test_an_alarms_estimate_covers_the_blocks_since_the_change_and_none_before():
    device = star(seed=3)
    watcher = step(step(monitor(device, shots=16)))
    drift(device, {3: 3.2e3})
    while not watcher.state.alarm:
        watcher = step(watcher)
    state = watcher.state
    assert state.changepoint == 2
    assert state.estimate.blocks == state.blocks - 2 > 1
    pooled, single = state.estimate.detunings[3], estimate_of(watcher).detunings[3]
    assert pooled.s == pytest.approx(single.s / np.sqrt(state.estimate.blocks), rel=0.25)
    assert pooled.n == pytest.approx(DETUNINGS[3] + 3.2e3, abs=3.5 * pooled.s)


def test_error_bars_are_honest_on_plain_aer_with_the_evolution_as_a_gate():
    qubits, rng, found = [5, 0, 3], np.random.default_rng(0), []
    h0 = hc.idle_hamiltonian(qubits, detunings={5: 20e3}, zz_rates={(0, 5): 7e3, (0, 3): -3e3})
    for seed in range(8):
        detunings = {q: {5: 20e3}.get(q, 0) + rng.uniform(-4e3, 4e3) for q in qubits}
        rates = {(0, 5): 7e3 + rng.uniform(-3e3, 3e3), (0, 3): rng.uniform(-6e3, 0)}
        truth = hc.idle_hamiltonian(qubits, detunings=detunings, zz_rates=rates)
        gate, aer = exact_evolution(truth, IDLE), AerSimulator(seed_simulator=1000 * seed)
        experiment = hc.HamiltonianCertification(
            qubits, h0, IDLE, EPSILON, aer, evolution=gate, **ROTATION
        )
        experiment.set_run_options(shots=100)
        found.extend(pulls(estimate_of(experiment), detunings, rates))
    assert 0.7 < np.sqrt(np.mean(np.square(found))) < 1.3


def test_the_circuits_measure_along_and_across_what_h0_predicts():
    h0 = chain([0, 1, 2]) + pauli("ZZZ", [0, 1, 2], 9e3, 3) + pauli("Z", [1], -7e4, 3)
    gate = exact_evolution(h0, IDLE)
    experiment = hc.HamiltonianCertification(
        range(3), h0, IDLE, EPSILON, evolution=gate, **ROTATION
    )
    means = set()
    for circuit in experiment.circuits():
        state = Statevector(circuit.remove_final_measurements(inplace=False))
        means.update(round(state.probabilities([qubit])[0], 9) for qubit in range(3))
    assert means == {0.0, 0.5, 1.0}


def test_qubit_health_gives_the_devices_noise():
    device = star()
    truth = {3: (60e-6, 25e-6, 0.04), 1: (150e-6, 90e-6, 0.01)}
    device.lifetimes = {qubit: each[:2] for qubit, each in truth.items()}
    device.readout_error = {3: (0.02, 0.06), 1: 0.01, 16: (0, 1)}
    table = hc.qubit_health(certification(device, shots=300).run(backend_run=True))
    assert list(table.index) == STAR
    for qubit, figures in truth.items():
        for name, figure in zip(("t1", "t2_star", "readout_error"), figures, strict=True):
            error = table.loc[qubit, f"{name}_error"]
            assert table.loc[qubit, name] == pytest.approx(figure, abs=4 * error)
            assert error < 0.25 * figure
    assert table.loc[16, ["t1", "t2_star"]].isna().all()
    assert table.loc[16, "readout_error"] == pytest.approx(0.5)


def test_one_qubit_alone_still_shows_its_t1():
    device = SimulatedDevice.from_backend(fake(), [7], {"Z": 1e4}, seed=1)
    device.lifetimes = {7: (50e-6, 50e-6)}
    experiment = hc.HamiltonianCertification([7], {"Z": 1e4}, IDLE, EPSILON, device, **ROTATION)
    data = experiment.run(shots=2000, backend_run=True)
    assert value(data, "verdict") == "accept"
    assert hc.qubit_health(data).t1[7] == pytest.approx(50e-6, rel=0.2)


def test_a_whole_chip_takes_256_circuits_that_ibm_accepts():
    chip = hc.idle_chip(fake(), zz_rates=5e3)
    watcher = hc.ChangePointMonitor(
        chip.physical_qubits, chip.hamiltonian, IDLE, EPSILON, fake(), **ROTATION
    )
    circuits = watcher.native_circuits()
    assert len(circuits) == watcher.num_samples == 256
    assert watcher.shots * watcher.num_samples <= 3800
    assert watcher.job_info()["Total number of jobs"] == 1
    assert not hc.hardware_violations(circuits[::16], fake(), watcher.shots)


def test_states_estimates_configs_and_artifacts_survive_saving(tmp_path):
    device = drift(star(), {3: 9e3})
    watcher = monitor(device)
    watcher.analysis.set_options(plot=True)
    data = watcher.run(backend_run=True).block_for_results()
    assert data.figure(0).figure.get_suptitle() == "Alarm at block 1: qubit 3"
    assert "kHz" in hc.plot_chip(data).axes[-1].get_ylabel()
    state = hc.MonitorState.from_data(data)
    for thing in state, state.estimate:
        thing.save(tmp_path / type(thing).__name__)
        assert type(thing).load(tmp_path / type(thing).__name__) == thing
        assert pickle.loads(pickle.dumps(thing)) == thing

    bare = monitor(None, state=state, tolerance=EPSILON / 4)
    things = [bare, data.artifacts(), value(data, "estimate")]
    twin, artifacts, estimate = json.loads(
        json.dumps(things, cls=ExperimentEncoder), cls=ExperimentDecoder
    )
    assert estimate == hc.HamiltonianEstimate.from_data(data)
    assert twin.circuits() == bare.circuits()
    assert twin.after(twin.run(device, backend_run=True)).state.cusum > 1.5 * state.cusum
    again = ExperimentData()
    again.add_artifacts(artifacts)
    assert hc.HamiltonianEstimate.from_data(again) == estimate


@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_it_runs_in_stock_composites(composite):
    qubits = [1, 2, 7, 8, 20]
    truth = hc.idle_hamiltonian(qubits, detunings={8: 7e3})
    device = SimulatedDevice.from_backend(fake(), qubits, truth, seed=1)
    parts = [
        hc.HamiltonianCertification(pair, {"ZI": 0}, IDLE, EPSILON, device, **ROTATION)
        for pair in ([1, 2], [7, 8])
    ]
    parts.append(T1([20], np.linspace(1e-6, 3e-4, 8), device))
    whole = composite(parts, device)
    data = whole.run(shots=100, backend_run=True)
    assert sorted(rows(data, "verdict").value) == ["accept", "reject"]
    found = hc.HamiltonianEstimate.from_data(data, physical_qubits=[7, 8]).detunings[8]
    assert found.n == pytest.approx(7e3, abs=4 * found.s)


def test_the_planner_predicts_the_monitors_shots_and_delay():
    plan = hc.plan_monitor(fake(), STAR, H0, EPSILON, time=IDLE, **ROTATION)
    assert (plan.baseline_shots, plan.num_circuits) == (0, 256)
    assert plan.shots == monitor(star(), shots=None).shots
    assert 1 <= plan.delay < 1.6
    scant = hc.plan_monitor(fake(), STAR, H0, EPSILON, time=IDLE, shots=plan.shots // 4, **ROTATION)
    device, delays = drift(star(), {scant.slowest_qubit: 5e3}), []
    for _ in range(6):
        watcher = step(monitor(device, shots=scant.shots))
        while not watcher.state.alarm:
            watcher = step(watcher)
        delays.append(watcher.state.blocks)
    assert scant.delay > 2
    assert np.mean(delays) == pytest.approx(scant.delay, rel=0.45)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"probe": "phase"}, "probe must be one of 'fidelity', 'rotation'"),
        ({"probe": "fidelity", "tolerance": 1.0}, "tolerance needs probe='rotation'"),
        ({"tolerance": EPSILON}, "tolerance must be at least 0 and below epsilon"),
        ({"tolerance": -1}, "tolerance must be at least 0"),
        ({"num_samples": 100}, "num_samples must be None or 128"),
        ({"time": 1e-4}, r"time \* epsilon must be at most 1"),
        ({"time": 6e-5, "evolution": QuantumCircuit(2)}, r"epsilon must be at most 0.785"),
        ({"repetitions": 4}, "repetitions needs an evolution"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, words):
    arguments = {"time": IDLE, "epsilon": EPSILON, **ROTATION, **change}
    with pytest.raises(ValueError, match=words):
        hc.ChangePointMonitor([0, 1], chain([0, 1]), **arguments)


def test_the_two_probes_do_not_take_each_others_things():
    arguments, keywords = (STAR, H0, IDLE, EPSILON), {"strategy": "static", "drifts": "diagonal"}
    baseline = hc.Baseline.from_backend(star(), *arguments, **keywords)
    with pytest.raises(ValueError, match="baseline must be None with probe='rotation'"):
        monitor(star(), baseline=baseline)
    with pytest.raises(ValueError, match="baseline_shots must be None"):
        hc.plan_monitor(fake(), STAR, H0, EPSILON, baseline_shots=10, **ROTATION)
    with pytest.raises(ValueError, match="needs no baseline"):
        hc.Baseline.from_data(certification(star(), shots=2).run(backend_run=True))
    state = step(monitor(star())).state
    with pytest.raises(ValueError, match="probe='rotation', not 'fidelity'"):
        hc.ChangePointMonitor(*arguments, state=state, **keywords)
    with pytest.raises(ValueError, match="tolerance="):
        monitor(star(), state=state, tolerance=EPSILON / 3)
    papers = hc.HamiltonianCertification([0], {"Z": 1}, 0.1, 4, SimulatedDevice({"Z": 1})).run()
    for reader in hc.HamiltonianEstimate.from_data, hc.qubit_health:
        with pytest.raises(ValueError, match="probe='rotation'"):
            reader(papers)
