"""Error rates and delays on FakeFez's noise, with counts drawn from the exact noisy rates."""

import numpy as np

from qiskit_hamcert import plan_monitor
from qiskit_hamcert.noise.prediction import draw
from test.probes.fidelity import test_replay as replay
from test.support import EPSILON, IDLE, Blocks, design_of, fake, pauli

RUNS = 200


def blocks_until_a_risen_floor_alarms(panel, rise):
    """The median over 21 baselines. A run ends at 1,000 blocks."""
    monitor, rng = replay.monitor_of(panel), np.random.default_rng(4)
    design, shots = design_of(monitor), monitor.shots
    risen = [
        each._replace(
            mismatches=np.multiply(each.mismatches, rise), forbidden=each.forbidden * rise
        )
        for each in panel.healthy
    ]
    runs = (Blocks(design, panel.floor(rng)) for _ in range(21))
    return np.median([run.until_alarm(lambda: draw(risen, shots, rng)).blocks for run in runs])


def main():
    panel = replay.small()
    circuits = len(panel.healthy)
    print(
        f"Qubits 0 to 2, adaptive: a baseline of {panel.shots * circuits:,} shots and blocks of "
        f"{replay.monitor_of(panel).shots * circuits:,}, in {circuits} circuits."
    )
    for letters, qubits in ("Z", [0]), ("Z", [1]), ("Z", [2]), ("ZZ", [0, 1]), ("ZZ", [1, 2]):
        large, slight = (
            replay.alarms(panel, pauli(letters, qubits, size * EPSILON, 3), RUNS) for size in (2, 1)
        )
        delays, at_once = [s.blocks for s in slight], sum(s.blocks == 1 for s in large)
        print(
            f"{letters} on {qubits}: at 2 epsilon, {at_once}/{RUNS} alarm in "
            f"block 1, {sum(s.drifted_qubits == qubits for s in large)} named; at epsilon, median "
            f"{np.median(delays):g} and mean {np.mean(delays):.1f} blocks, "
            f"{sum(s.drifted_qubits == qubits for s in slight)} named."
        )
    plan = plan_monitor(fake(), *panel.arguments[:2], EPSILON, time=IDLE)
    print(f"The planner predicts {plan.delay:.1f} blocks on qubit {plan.slowest_qubit}.")

    states = replay.alarms(panel, pauli("Z", [0], EPSILON, 3), RUNS, healthy_blocks=20)
    covered = sum(state.earliest_changepoint <= 20 for state in states)
    lag = 20 - np.median([state.earliest_changepoint for state in states])
    print(f"Changepoint bound at epsilon: early enough in {covered}/{RUNS}, median {lag:g} early.")

    for rise in 1.02, 1.05, 1.1:
        delay = blocks_until_a_risen_floor_alarms(panel, rise)
        print(f"A floor {rise:g} times the baseline's alarms in a median of {delay:g} blocks.")

    chip = replay.whole_chip()
    for name, each, blocks in ("3 qubits", panel, 500), ("146 qubits", chip, 50):
        count = replay.false_alarms(each, 1000, 40, blocks, replay.monitor_of(each).shots)
        print(f"{name}: {count} false alarms in {40 * blocks:,} blocks over 40 baselines.")

    median, six = replay.median_qubit_and_its_chain()
    index = chip.arguments[0].index(median)
    large, named = replay.shots_to_alarm(chip, index, 2 * EPSILON, 100)
    small, _ = replay.shots_to_alarm(six, 2, 2 * EPSILON, 100)
    print(
        f"10 kHz on qubit {median}, local: {large:.0f} shots on the chip (named in {named:.0%}), "
        f"{small:.0f} on six qubits: {large / small:.2f}x."
    )
