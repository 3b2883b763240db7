"""How often HamiltonianLearning warns of terms other than Z and ZZ, wrongly and rightly.

Wrong warnings are counted on whole chips whose counts are drawn from exact rates, and in real runs
on a simulated FakeFez. Right ones are counted in real runs on two of its qubits.
"""

import math
import warnings

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.probes.rotation.diagonal.transverse import HOTTEST, rotated_qubits
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import IdleChip, run_parts
from test.support import fake

CHIPS, QUBITS, RUNS = 5000, 156, 3
IDLE_TIMES, STEPS = 64e-6 / 2.09 ** np.arange(8), np.array([64, 31, 15, 7, 3, 2, 1])


def drawn_tally(rng, shots, *, is_idle, qubits=QUBITS):
    """Qubits that are up to as hot as is allowed, badly read, and with two lifetimes by turns."""
    if is_idle:
        times, rates = IDLE_TIMES, 1 / 10 ** rng.uniform(-5.5, -3.3, (qubits, 1, 2))
        excited = rng.uniform(0, HOTTEST, (qubits, 1))
    else:
        times, rates = STEPS, 10 ** rng.uniform(-3, -0.5, (qubits, 1, 2))
        excited = rng.uniform(0, 0.5, (qubits, 1))
    relaxed = 1 - np.exp(-rates * times[:, None]).mean(axis=-1)
    errors = 10 ** rng.uniform(-2.7, -0.7, (qubits, 1, 2))
    moved = np.stack([excited * relaxed, (1 - excited) * relaxed], axis=-1)
    prepared = np.full(moved.shape, shots)
    flipped = rng.binomial(prepared, errors + (1 - errors.sum(axis=-1, keepdims=True)) * moved)
    return TurnTally(np.zeros(0), np.zeros(0), prepared, flipped), times


def estimate_row(experiment):
    experiment.analysis.set_options(plot=False)
    data = experiment.run(backend_run=True).block_for_results()
    return data.analysis_results("estimate", dataframe=True).iloc[0]


def warns(experiment):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimate_row(experiment).reason == "other_terms"


def drawn():
    rng = np.random.default_rng(1)
    for is_idle, shots in (True, 1600), (True, 400), (True, 40), (False, 1600), (False, 400):
        tallies = (drawn_tally(rng, shots, is_idle=is_idle) for _ in range(CHIPS))
        wrong = sum(len(rotated_qubits(*each, is_idle=is_idle)) > 0 for each in tallies)
        print(
            f"{'Idle qubits' if is_idle else 'Gates'}, {shots} shots for each time and bit: "
            f"{wrong} wrong warnings for {CHIPS:,} chips of {QUBITS} qubits",
            flush=True,
        )


def healthy():
    chip = IdleChip("Fez")
    layer = hc.gate_layers(chip.device, chip.qubits)[0]
    for name, experiment in (
        ("idle", hc.HamiltonianLearning(chip.qubits, chip.device)),
        ("CZ", hc.HamiltonianLearning.for_layer(layer, chip.device)),
    ):
        wrong = sum(warns(experiment) for _ in range(RUNS))
        print(f"FakeFez, {name}: {wrong} wrong warnings in {RUNS} runs", flush=True)


def rotated():
    device = SimulatedDevice.from_backend(fake("Fez"), [1, 2], {"II": 0.0}, seed=1)
    idle = hc.HamiltonianLearning([1, 2], device)
    for labels in ["IX"], ["ZX"], ["XX", "YY"]:
        for kilohertz in 1, 3, 10, 100:
            # The population swings at this frequency, if the qubits are on resonance.
            device.hamiltonian = dict.fromkeys(labels, math.pi * 1e3 * kilohertz / len(labels))
            found = sum(warns(idle) for _ in range(RUNS))
            print(f"{' + '.join(labels)} at {kilohertz} kHz: {found} of {RUNS} runs", flush=True)


def main():
    run_parts(drawn, healthy, rotated)


if __name__ == "__main__":
    main()
