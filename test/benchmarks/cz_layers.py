"""Whole layers of CZ gates, repeated 64 times, in blocks of 8,192 shots."""

import numpy as np
from qiskit import QuantumCircuit

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import ROTATION, alarming, is_found, run, run_parts, with_shots
from test.benchmarks.rotation_quiet import Vigil
from test.support import fake

CHIPS, TRIALS = ("Fez", "Torino"), 10
#: Each kind of error as a gate, the kind of term that it moves, and by how much for each radian.
ERRORS = {"rz": ("z_phase", 1), "cp": ("zz_phase", -1), "rzz": ("zz_phase", 2)}


class Layer:
    def __init__(self, name, layer):
        self.qubits, self.pairs = layer.physical_qubits, [tuple(sorted(p)) for p in layer.pairs]
        idle = hc.idle_hamiltonian(self.qubits)
        self.device = SimulatedDevice.from_backend(fake(name), self.qubits, idle, seed=1)
        arguments = self.qubits, layer.hamiltonian, 64, 0.005, self.device
        monitor = hc.ChangePointMonitor(
            *arguments, evolution=layer.evolution, repetitions=64, **ROTATION
        )
        self.monitor = with_shots(monitor, 8192)

    def spoil(self, pair, kind, angle):
        error = QuantumCircuit(2)
        getattr(error, kind)(angle, *([0] if kind == "rz" else [0, 1]))
        self.device.miscalibrate("cz", pair, error)

    def rates(self, kind, angle, rng):
        """Spoil every gate, each with a sign of its own, and count which alarm."""
        found = np.zeros(len(self.pairs))
        for pair in self.pairs:
            self.spoil(pair, kind, rng.choice([-angle, angle]))
        for _ in range(TRIALS):
            alarms = alarming(run(self.monitor))
            found += [is_found(pair, alarms) for pair in self.pairs]
        return found / TRIALS


def coverage():
    for name in CHIPS:
        gates, layers = fake(name).target["cz"], hc.gate_layers(fake(name))
        working = {frozenset(pair) for pair, each in gates.items() if each.error < 1}
        covered = [frozenset(pair) for layer in layers for pair in layer.pairs]
        print(
            f"{name}: layers of {[len(layer.pairs) for layer in layers]} gates cover "
            f"{len(working & set(covered))} of {len(working)} working CZs."
        )


def median_gate():
    for name in CHIPS:
        layer = Layer(name, hc.gate_layers(fake(name))[0])
        pair = sorted(layer.pairs, key=layer.device.gate_errors.get)[len(layer.pairs) // 2]
        for kind, (term, factor) in ERRORS.items():
            alarms = named = sized = 0
            for angle in [0.01, -0.01] * TRIALS:
                layer.spoil(pair, kind, angle)
                state = layer.monitor.after(run(layer.monitor)).state
                if state.alarm:
                    where, table = pair[:1] if kind == "rz" else pair, state.estimate.table()
                    change = table.change[(table.term == term) & (table.qubits == where)].item()
                    alarms, named = alarms + 1, named + (state.drifted_qubits == list(where))
                    sized += abs(change / (factor * angle) - 1) <= 0.3
            print(
                f"{name} {pair}, {kind} of 10 mrad, {2 * TRIALS} blocks: {alarms} alarm, {named} "
                f"name it alone, {sized} within 30%.",
                flush=True,
            )


def smallest():
    rng = np.random.default_rng(0)
    for name in CHIPS:
        layer = Layer(name, hc.gate_layers(fake(name))[0])
        errors = np.array([layer.device.gate_errors[pair] for pair in layer.pairs])
        middle = np.argsort(errors)[len(errors) * 2 // 5 : len(errors) * 3 // 5]
        for kind in "rz", "cp":
            for angle in 0.005, 0.006, 0.007, 0.01:
                rates = layer.rates(kind, angle, rng)
                print(
                    f"{name}, {kind} of {angle * 1e3:.0f} mrad: alarms {rates[middle].mean():.0%}"
                    f" of blocks on the middle fifth of the gates, {rates.mean():.0%} on all.",
                    flush=True,
                )


def wandering():
    """Every ten blocks, each figure is drawn anew between half and twice the reported one."""
    rng = np.random.default_rng(0)

    def factor():
        return 2 ** rng.uniform(-1, 1)

    for name in CHIPS:
        layer = Layer(name, hc.gate_layers(fake(name))[0])
        device, vigil = layer.device, Vigil(layer.monitor)
        gates = {pair: device.gate_errors[pair] for pair in layer.pairs}
        lifetimes, readout = dict(device.lifetimes), dict(device.readout_error)
        for _ in range(25):
            device.gate_errors = {pair: each * factor() for pair, each in gates.items()}
            device.lifetimes = {q: (a * factor(), b * factor()) for q, (a, b) in lifetimes.items()}
            device.readout_error = {
                q: (min(each * factor(), 0.5), min(each * factor(), 0.5))
                for q, each in readout.items()
            }
            for _ in range(10):
                vigil.step()
        print(f"{name}, wandering noise: {vigil}, {vigil.changes(10)} at fixed noise.", flush=True)


def main():
    run_parts(coverage, median_gate, smallest, wandering)


if __name__ == "__main__":
    main()
