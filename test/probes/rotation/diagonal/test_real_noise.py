"""Pulse phases, beats that dwell, and qubits that are hard to see."""

import numpy as np
import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.experiments.record import complete_records
from qiskit_hamcert.probes.rotation.diagonal.shared_noise import inflation, scatter_sums
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.diagonal.support import ROTATION, estimate_of, step
from test.support import EPSILON, IDLE, fake, with_counts

PAIR = [1, 2]
H0 = hc.idle_hamiltonian(PAIR, zz_rates={(1, 2): 5e3})


def watcher_of(epsilon=EPSILON, **options):
    device = SimulatedDevice.from_backend(fake(), PAIR, H0, seed=1)
    return hc.ChangePointMonitor(PAIR, H0, IDLE, epsilon, device, **ROTATION, **options)


def test_pulse_phases_are_no_drift_and_hide_none():
    watcher = watcher_of(np.pi * 2e3)
    device = watcher.backend
    device.pulse_phases, device.neighbour_phases = 0.15, 0.08
    watcher.set_run_options(shots=400)
    for _ in range(4):
        watcher = step(watcher)
        assert not watcher.state.alarm
    device.hamiltonian = H0 + hc.idle_hamiltonian(PAIR, detunings={2: -2e3})
    state = step(watcher).state
    assert state.drifted_qubits == [2]
    # The phases alone would pass for 1.2 kHz and 0.6 kHz.
    assert state.estimate.table().change.tolist() == pytest.approx([0, -2e3, 0], abs=350)


def test_learning_takes_pulse_phases_out():
    device = watcher_of().backend
    device.pulse_phases = 0.2
    table = estimate_of(hc.HamiltonianLearning(PAIR, device)).table()
    assert table.value.tolist() == pytest.approx([0, 0, 5e3], abs=250)


def test_the_circuits_of_a_cell_are_spread_over_the_job():
    cells = [tuple(each.metadata["setting"][:3]) for each in watcher_of().circuits()]
    places = [index for index, cell in enumerate(cells) if cell == (0, 0, 0)]
    assert np.diff(places).min() >= len(cells) / len(places) / 3


def test_a_beat_that_many_shots_share_stops_alarming_even_with_a_fixed_tolerance():
    # Taken for independent shots, more than half of these blocks would alarm.
    watcher, alarms = watcher_of(false_alarm_interval=100), []
    watcher.backend.beats, watcher.backend.dwell_times = dict.fromkeys(PAIR, 10e3), 0.05
    watcher.set_run_options(shots=14)
    for _ in range(16):
        watcher = step(watcher)
        alarms.append(watcher.state.alarm)
        watcher = watcher.restarted()
    assert not any(alarms[6:])
    assert watcher.state.blind_qubits == PAIR
    watcher.backend.hamiltonian = H0 + hc.idle_hamiltonian(PAIR, detunings={1: 60e3})
    watcher.set_run_options(shots=200)
    assert 1 in step(watcher).state.drifted_qubits


def test_a_jump_between_two_jobs_of_a_block_alarms_at_once():
    watcher = watcher_of()
    watcher.set_run_options(shots=200)
    before = watcher.copy().run(backend_run=True, analysis=None).block_for_results().data()
    watcher.backend.hamiltonian = H0 + hc.idle_hamiltonian(PAIR, detunings={1: 10e3})
    after = watcher.copy().run(backend_run=True, analysis=None).block_for_results().data()
    half = len(before) // 2
    data = with_counts(watcher, [*before[:half], *after[half:]])
    assert watcher.after(data).state.drifted_qubits == [1]


def test_a_fast_beat_a_drift_and_lopsided_readout_do_not_pass_for_shared_noise():
    watcher = watcher_of()
    watcher.backend.beats = {1: 10e3}
    watcher.backend.hamiltonian = hc.idle_hamiltonian(
        PAIR, detunings={2: 3e3}, zz_rates={(1, 2): 14e3}
    )
    watcher.backend.readout_error = dict.fromkeys(PAIR, (0.01, 0.15))
    sums = 0.0
    for _ in range(6):
        (record,) = complete_records(watcher.copy().run(backend_run=True, analysis=None), None)
        scorer = record.design.scorer
        tally = TurnTally.of(record.outcomes, scorer.layout, len(scorer.times))
        sums += (latest := scatter_sums(record.outcomes, tally, scorer.layout))
        assert inflation(sums, latest).tolist() == [1, 1]
    waves, count, squares, freedom = sums.sum(axis=1)
    assert waves / count == pytest.approx(1, abs=4 * np.sqrt(2 / count))
    assert squares / freedom == pytest.approx(1, abs=4 * np.sqrt(2 / freedom))


def test_a_beat_that_dwells_as_long_as_a_job_is_learned_as_wander():
    watcher = watcher_of(tolerance="learned")
    watcher.backend.beats, watcher.backend.dwell_times = {1: 10e3}, 0.3
    alarms = []
    for _ in range(20):
        watcher = step(watcher)
        alarms.append(watcher.state.alarm)
        watcher = watcher.restarted()
    assert watcher.state.restless_qubits == [1]
    assert not any(alarms[8:])


def test_a_qubit_joins_and_leaves_the_blind_list_only_for_good():
    watcher, found = watcher_of(), []
    device = watcher.backend
    watcher.set_run_options(shots=24)
    for microseconds in 100, 4, 100, 4, 4, 4, 12, 4, 100:
        device.lifetimes = {1: (None, microseconds * 1e-6)}
        watcher = step(watcher)
        found.append(1 in watcher.state.blind_qubits)
    assert found == [False] * 5 + [True] * 3 + [False]


def circuits_at_longest_time(watcher):
    return sum(each.metadata["setting"][2] == 0 for each in watcher.circuits())


def test_blocks_double_while_a_beat_hides_drifts_but_only_by_default():
    watcher = step(watcher_of(tolerance="learned"))
    usual, at_longest = watcher.shots, circuits_at_longest_time(watcher)
    watcher.backend.beats = {1: 11e3, 2: 11e3}
    watcher = step(watcher)
    assert (watcher.state.is_strained, watcher.shots) == (True, 2 * usual)
    assert circuits_at_longest_time(watcher) == at_longest * 2 / 3
    chosen = watcher.copy()
    chosen.set_experiment_options(usual_shots=50)
    assert chosen.shots == 100
    chosen.set_run_options(shots=7)
    assert (chosen.shots, circuits_at_longest_time(chosen)) == (7, at_longest)
    watcher.backend.beats = {1: 0, 2: 0}
    assert step(watcher).shots == usual
