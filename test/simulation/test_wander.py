"""What moves by itself, and what pulses leave behind, against closed formulas."""

import copy
import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import idle_hamiltonian
from qiskit_hamcert.simulation import FrequencyNoise, FrequencyTable, SimulatedDevice
from test.support import assert_counts_match, pauli

TIME = 20e-6
engines = pytest.mark.parametrize("engine", ["layered", "trajectories", "aer"])


def device_for(engine="layered"):
    h = idle_hamiltonian(range(2), zz_rates={(0, 1): 1e-3})
    return SimulatedDevice(h + pauli("X", [1], 1e-3, 2) if engine == "aer" else h, seed=1)


def ramsey(engine="layered", neighbour=None):
    """Qubit 0 reads 1 with the chance (1 - sin(angle)) / 2 after a turn about Z."""
    circuit = QuantumCircuit(2, 1)
    if neighbour:
        getattr(circuit, neighbour)(1)
    circuit.sx(0)
    circuit.barrier()
    circuit.delay(TIME, unit="s")
    circuit.barrier()
    circuit.rz(math.pi / 2, 0)
    circuit.sx(0)
    circuit.measure(0, 0)
    if engine != "layered":
        circuit.measure(0, 0)
    return circuit


def bits(device, circuits, shots, *, sampler=False):
    """The outcomes, by circuit and shot."""
    if sampler:
        results = SamplerV2(device).run(circuits, shots=shots).result()
        return np.array([each.data.c.array[:, 0] for each in results], dtype=int)
    result = device.run(circuits, shots=shots, memory=True).result()
    return np.array([result.get_memory(i) for i in range(len(circuits))], dtype=int)


@pytest.mark.parametrize("sampler", [False, True])
def test_a_table_moves_on_once_before_every_job(sampler):
    device, shots = device_for(), 3000
    device.hamiltonian += idle_hamiltonian(range(2), detunings={0: 1e3})
    detunings, beats = [2e3, -9e3, 5e3], [0, math.nan, 8e3]
    device.wander = FrequencyTable(
        {"qubit": 0, "time_s": [150, 200, 290], "detuning_hz": detunings, "beat_hz": beats}
    )
    copy.deepcopy(device)
    found = [bits(device, [ramsey()] * 2, shots, sampler=sampler).sum() for _ in range(4)]
    turns = 2 * math.pi * TIME * np.array([[3e3, -8e3, 6e3, 6e3], [0, 0, 8e3, 8e3]])
    assert_counts_match(found, 2 * shots, (1 - np.sin(turns[0]) * np.cos(turns[1])) / 2)
    assert device.clock == 400
    assert device.wander.at(device.clock) == ({0: 5e3}, {0: 8e3})


def test_flicker_has_its_rms_and_equal_power_in_each_decade():
    noise = FrequencyNoise(dict.fromkeys(range(600), 1e3), seed=1)
    start, *later = (
        np.array(list(noise.at(seconds).detunings.values())) for seconds in (0, 60, 600, 6000)
    )
    assert start.std() == pytest.approx(1e3, rel=0.1)
    rates = 2 * math.pi / np.geomspace(60, 86_400, 100_000)
    expected = [2e6 * np.mean(1 - np.cos(rates * lag)) for lag in (60, 600, 6000)]
    assert [np.mean((each - start) ** 2) for each in later] == pytest.approx(expected, rel=0.2)


def test_a_telegraph_stays_for_its_dwell_time_and_any_moment_can_be_visited_again():
    noise = FrequencyNoise(telegraph={3: (4e3, 500.0)}, seed=2)
    course = np.array([noise.at(100.0 * step).detunings[3] for step in range(-5, 2000)])
    assert set(course) == {-2e3, 2e3}
    assert_counts_match(np.count_nonzero(np.diff(course)), 2004, (1 - math.exp(-0.4)) / 2)
    assert FrequencyNoise(telegraph={3: (4e3, 500.0)}, seed=2).at(1e4).detunings[3] == course[105]


@pytest.mark.parametrize(
    ("engine", "sampler"),
    [("layered", False), ("layered", True), ("trajectories", False), ("aer", False)],
)
def test_a_beat_keeps_its_sign_from_circuit_to_circuit_and_then_from_shot_to_shot(engine, sampler):
    device, shots, dwell = device_for(engine), 2000, 2e-3
    # A quarter turn either way, so each shot shows the sign.
    device.beats, device.dwell_times = {0: 1 / 4 / TIME}, dwell
    in_time = bits(device, [ramsey(engine)] * 4, shots, sampler=sampler).T.ravel()
    changes = np.append(0, np.diff(in_time) != 0).reshape(shots, 4).sum(axis=0)
    assert_counts_match(changes, shots, [(1 - math.exp(-2 * 250e-6 / dwell)) / 2] * 4)


@engines
def test_pulses_turn_their_own_qubit_and_its_neighbour(engine):
    device, shots = device_for(engine), 20_000
    device.beats = 1e-3 * (engine == "trajectories")
    device.pulse_phases, device.neighbour_phases = {0: 0.2}, {(1, 0): 0.8, (0, 1): 2.0}
    circuits = [ramsey(engine, neighbour) for neighbour in (None, "x", "sx")]
    found = bits(device, circuits, shots).sum(axis=1)
    assert_counts_match(found, shots, (1 - np.sin([0.2, 1.0, 0.4])) / 2)


ROW = {"qubit": [0], "time_s": 0, "detuning_hz": 1}


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda _: FrequencyTable("table.csv"), "read_csv"),
        (lambda _: FrequencyTable({"qubit": [0]}), "lacks time_s, detuning_hz"),
        (lambda _: FrequencyTable({**ROW, "qubit": [0, 0]}), "one row for a qubit and time"),
        (lambda _: FrequencyTable({**ROW, "qubit": [0.5]}), "qubit's index"),
        (lambda _: FrequencyTable({**ROW, "time_s": "noon"}), "numbers"),
        (lambda _: FrequencyNoise(1e3), "flicker must be a dict"),
        (lambda _: FrequencyNoise(telegraph={0: 1e3}), "pair"),
        (lambda d: setattr(d, "wander", ROW), "FrequencyTable"),
        (lambda d: setattr(d, "wander", FrequencyNoise({7: 1.0})), "below 2"),
        (lambda d: setattr(d, "dwell_times", -1), "0 or more seconds"),
        (lambda d: setattr(d, "neighbour_phases", {(0, 5): 0.1}), "pulsed, turned"),
        (lambda d: setattr(d, "acts_during", "gates"), "'delays', 'circuit'"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises((TypeError, ValueError), match=message):
        misuse(device_for())
