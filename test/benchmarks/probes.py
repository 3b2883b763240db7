"""Shots to detection on the paper's Rydberg chain: the rotation probe against the paper's."""

import numpy as np

from qiskit_hamcert import ChangePointMonitor, rydberg_chain
from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.noise.prediction import draw
from qiskit_hamcert.probes.fidelity.budgets import detector_for
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.statistics.tally import Tally
from qiskit_hamcert.terms import Term
from test.probes.rotation.general.support import Exact, Noise
from test.support import Panel, design_of, fake, pauli, predicted

QUBITS, INTERVAL, RUNS, LIMIT = [0, 1, 2], 1000, 8, 400
# The paper's time of 0.1 over the Rabi frequency.
TIME = 5e-6
H0 = rydberg_chain(3, omega=0.1 / TIME, detuning=0.25 / TIME)
DRIFTS = [("Z", (1,), 1), ("X", (0,), -1), ("Y", (2,), 1), ("ZZ", (0, 1), -1), ("XY", (1, 2), 1)]


def blocks_to_alarm(series, scores):
    thresholds, sums = series.alarm_thresholds(INTERVAL), 0.0
    for block in range(1, LIMIT):
        sums = np.maximum(sums + scores(), 0.0)
        if (series.mix(sums) >= thresholds).any():
            return block
    return np.inf


def rotation(epsilon, backend, rng):
    """Blocks of a third of the default, as the paper's probe has, so both take a few."""
    monitor = ChangePointMonitor(QUBITS, H0, TIME, epsilon, backend, probe="rotation")
    exact = Exact(monitor, Noise() if backend is None else Calibration.of(backend))
    shots, blocks = max(monitor.shots // 3, 1), []
    series = exact.scorer.bets(exact.panel).series
    for letters, qubits, sign in DRIFTS:
        chances = exact.chances([Term(letters, qubits, sign * epsilon)])
        blocks += [
            blocks_to_alarm(series, lambda c=chances: exact.run(c, rng, shots).evidence.scores)
            for _ in range(RUNS)
        ]
    return np.mean(blocks) * shots * monitor.num_samples


def fidelity_with_noise(epsilon, backend, rng):
    panel = Panel(QUBITS, H0, TIME, epsilon, backend)
    monitor = ChangePointMonitor(*panel.arguments, baseline=panel.baseline(rng))
    size, blocks = len(panel.healthy), []
    for letters, qubits, sign in DRIFTS:
        rates = predicted(panel.recording, pauli(letters, qubits, sign * epsilon, 3))
        for _ in range(RUNS):
            detector = detector_for(panel.design.scorer.signal, panel.floor(rng))
            blocks.append(
                blocks_to_alarm(
                    detector.series,
                    lambda d=detector, r=rates: d.scores(Tally(draw(r, monitor.shots, rng), 3)),
                )
            )
    return panel.shots * size, np.mean(blocks) * monitor.shots * size


def fidelity_without_noise(epsilon, rng):
    """The paper's own case: a fresh setting for every shot, here drawn from a pool of 300."""
    perfect = SimulatedDevice(H0)
    monitor = ChangePointMonitor(QUBITS, H0, TIME, epsilon, perfect, seed=1)
    monitor.set_run_options(shots=1)
    scorer, size, blocks = design_of(monitor).scorer, monitor.num_samples, []
    monitor.set_experiment_options(num_samples=300)
    for letters, qubits, sign in DRIFTS:
        pool = predicted(monitor, pauli(letters, qubits, sign * epsilon, 3))

        def evidence(pool=pool):
            chosen = [pool[index] for index in rng.integers(len(pool), size=size)]
            return scorer.assess(draw(chosen, 1, rng), ErrorBudget(interval=INTERVAL)).evidence

        series = evidence().series
        blocks += [blocks_to_alarm(series, lambda e=evidence: e().scores) for _ in range(RUNS)]
    return np.mean(blocks) * size


def main():
    rng = np.random.default_rng(0)
    for angle in 0.1, 0.2, 0.4, 0.6:
        epsilon = angle / TIME
        baseline, watching = fidelity_with_noise(epsilon, fake(), rng)
        print(
            f"time * epsilon = {angle}. FakeFez: rotation {rotation(epsilon, fake(), rng):,.0f}; "
            f"fidelity {watching:,.0f} after a baseline of {baseline:,}. No noise: rotation "
            f"{rotation(epsilon, None, rng):,.0f}; fidelity "
            f"{fidelity_without_noise(epsilon, rng):,.0f}.",
            flush=True,
        )
