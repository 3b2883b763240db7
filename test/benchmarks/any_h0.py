"""The rotation probe with any H0: error rates, bias and error bars, and a layer of ECR gates."""

import itertools
from collections import Counter

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm

from qiskit_hamcert import ChangePointMonitor, HamiltonianCertification, gate_layers, rydberg_chain
from qiskit_hamcert.probes.rotation.general.bets import KEPT_TURN
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.general import support as linear
from test.probes.rotation.general.support import (
    ANGLE,
    MODELS,
    STRATEGIES,
    Exact,
    certification,
    noise_of,
)
from test.support import fake, value

DRAWS, QUIET_RUNS = 3, 100


def exact_runs(decay, rng):
    quiet, edge, loud, named = Counter(), Counter(), Counter(), 0
    ratios, own_pulls, other_pulls, biases, kept = [], [], [], [], []
    for (model, (_, time)), strategy in itertools.product(MODELS.items(), STRATEGIES):
        experiment = certification(model, strategy, backend=linear.lopsided_aer())
        exact = Exact(experiment, noise_of(time, decay))
        # The default size does not know of this relaxation.
        shots, terms = exact.shots * (3 if decay else 1), exact.panel.terms
        biases.append(np.linalg.norm(exact.means().turn))
        healthy = exact.chances()
        quiet.update(exact.verdict(exact.run(healthy, rng, shots)) for _ in range(QUIET_RUNS))
        for (index, term), sign in itertools.product(enumerate(terms), (1, -1)):
            size = sign * ANGLE / time
            chances = exact.chances([term._replace(coefficient=size / 4)])
            edge[exact.verdict(exact.run(chances, rng, 10 * shots))] += 1
            chances = exact.chances([term._replace(coefficient=size)])
            means = exact.panel.estimator.moments([1e6 * each for each in chances], 1e6)
            region = next(each for each in exact.panel.regions if index in each)
            promised = np.sin(2 * ANGLE) / 2 * means.contrast[region].min()
            kept.append(np.linalg.norm(means.turn[region]) / promised)
            for _ in range(DRAWS):
                run = exact.run(chances, rng, shots)
                loud[exact.verdict(run)] += 1
                changes, errors = np.array([each[3:5] for each in run.fit().quantities]).T
                named += np.argmax(np.abs(changes)) == index
                ratios.append(changes[index] / size)
                own_pulls.append((changes[index] - size) / errors[index])
                other_pulls += np.delete(changes / errors, index).tolist()
    print(
        f"time / T1 = {decay}: bias {min(biases):.4f} to {max(biases):.4f}; healthy {dict(quiet)}; "
        f"at the tolerance with ten times the shots {dict(edge)}; at epsilon {dict(loud)}, "
        f"{named} the largest term, at {min(ratios):.2f} to {max(ratios):.2f} of the truth; root "
        f"mean square error over error bar {np.sqrt(np.mean(np.square(own_pulls))):.2f} for it and "
        f"{np.sqrt(np.mean(np.square(other_pulls))):.2f} for the rest; least turn kept "
        f"{min(kept):.2f}, against {KEPT_TURN} assumed.",
        flush=True,
    )


def window_bias(size=9):
    """What patches leave out of a longer chain: the same weights, on the whole state's chances."""
    fields = [("X", [q], 0.8) for q in range(size)]
    ising = [*fields, *(("ZZ", [q, q + 1], 1.0) for q in range(size - 1))]
    chains = {
        "Rydberg": (rydberg_chain(size), 0.1),
        "Ising": (SparsePauliOp.from_sparse_list(ising, size), 0.4),
    }
    for name, (h0, time) in chains.items():
        arguments = range(size), h0, time, ANGLE / time
        experiment = HamiltonianCertification(*arguments, strategy="local", probe="rotation")
        panel = Exact(experiment, linear.Noise()).panel
        turn = panel.estimator.moments(linear.whole_state_counts(panel, h0, 1e6), 1e6).turn
        bias = max(np.linalg.norm(turn[region]) for region in panel.regions)
        print(f"{name} chain of {size}, local, no noise: bias {bias:.1e}.", flush=True)


def ecr_layer(repetitions=16, epsilon=0.02, blocks=10):
    backend = fake("Sherbrooke")
    layer = gate_layers(backend)[0]
    qubits, rng = layer.physical_qubits, np.random.default_rng(0)
    device = SimulatedDevice.from_backend(backend, qubits, 0 * layer.hamiltonian, seed=1)
    arguments = qubits, layer.hamiltonian, repetitions, epsilon, device
    options = {"evolution": layer.evolution, "repetitions": repetitions, "strategy": "local"}
    monitor = ChangePointMonitor(*arguments, **options, probe="rotation")
    monitor.analysis.set_options(plot=False)
    watching, alarms, errors = monitor, 0, dict(device.gate_errors)
    for _ in range(blocks):
        device.gate_errors = {
            pair: min(errors[pair] * 2 ** rng.uniform(-1, 1), 0.5)
            for pair in map(tuple, map(sorted, layer.pairs))
        }
        watching = watching.after(watching.run(backend_run=True))
        alarms += watching.state.alarm
    device.gate_errors = {pair: errors[pair] for pair in map(tuple, map(sorted, layer.pairs))}
    blind = value(monitor.copy().run(backend_run=True), "blind_qubits")
    print(
        f"{len(layer.pairs)} ECR gates, {repetitions} repetitions, {monitor.shots} shots on "
        f"{monitor.num_samples} circuits: {alarms} alarms in {blocks} blocks; blind: {blind}."
    )
    # The pairs are independent, so one block tries an error on each of them.
    for label in "XI", "IX", "IZ":
        generator = SparsePauliOp(label).to_matrix()
        for pair in layer.pairs:
            device.miscalibrate("ecr", pair, expm(-1j * epsilon * generator))
        drifted = set(value(monitor.copy().run(backend_run=True), "drifted_qubits"))
        found = sum(not drifted.isdisjoint(pair) for pair in layer.pairs)
        print(f"An error of {epsilon} {label} after every gate is found on {found} pairs.")


def main():
    rng = np.random.default_rng(0)
    for decay in 0.0, 0.1, 0.2:
        exact_runs(decay, rng)
    window_bias()
    ecr_layer()
