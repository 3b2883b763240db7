"""The shots that each strategy needs to find a one-qubit drift among eight noisy qubits."""

import numpy as np

from test.probes.fidelity.test_replay import shots_to_alarm, small
from test.support import EPSILON, Panel, noisy

RUNS = 60
CHAINS = range(8), range(100, 108)
DRIFTS = {"+Z": ("Z", 1), "-Z": ("Z", -1), "X": ("X", 1), "Y": ("Y", 1)}


def compare(qubits):
    panels = {
        name: Panel(*noisy(qubits), strategy=name) for name in ("adaptive", "local", "static")
    }
    baselines = (f"{name} {each.shots * len(each.healthy):,}" for name, each in panels.items())
    print(f"Qubits {qubits[0]} to {qubits[-1]}, after default baselines: {', '.join(baselines)}.")
    for label, (letter, sign) in DRIFTS.items():
        shots = {
            name: np.array(
                [shots_to_alarm(panel, q, sign * EPSILON, RUNS, letter)[0] for q in range(8)]
            )
            for name, panel in panels.items()
        }
        adaptive = shots.pop("adaptive")
        print(f"  {label}: adaptive {adaptive.mean():,.0f} shots; {adaptive.max():,.0f} at most")
        for name, each in shots.items():
            print(
                f"    {name}: mean {each.mean() / adaptive.mean():.3f}x, slowest over slowest "
                f"{each.max() / adaptive.max():.3f}x, worst on one qubit "
                f"{max(each / adaptive):.2f}x (qubit {qubits[np.argmax(each / adaptive)]})",
                flush=True,
            )


def check_a_third_of_the_adaptive_shots_after_a_smaller_baseline():
    *ours, adaptive = (small(8, name) for name in ("local", "static", "adaptive"))

    def shots(panel):
        # The slowest qubit and an inner one.
        return sum(shots_to_alarm(panel, qubit, EPSILON, 30)[0] for qubit in (0, 3))

    allowed = shots(adaptive) / 3
    for panel in ours:
        assert shots(panel) <= allowed
        assert panel.shots * len(panel.healthy) <= adaptive.shots * len(adaptive.healthy) / 10


def main():
    check_a_third_of_the_adaptive_shots_after_a_smaller_baseline()
    print("A drift of epsilon on each qubit in turn.")
    for qubits in CHAINS:
        compare(qubits)
