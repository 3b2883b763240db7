"""A plain simulation of a chip, one ``dt`` at a time, which shares no code with the product.

Qiskit's unchanged scheduler gives the start times. The state is a vector for each history of
mid-circuit outcomes, or a density matrix if there is noise.
"""

import dataclasses
from collections import defaultdict

import numpy as np
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis


@dataclasses.dataclass
class Truth:
    """Hertz by qubit and by sorted pair, and for each sorted pair a CZ's ``(z_a, z_b, zz)``."""

    detunings: dict = dataclasses.field(default_factory=dict)
    zz_rates: dict = dataclasses.field(default_factory=dict)
    gate_phases: dict = dataclasses.field(default_factory=dict)


class Stepper:
    """Plays one circuit. Final measurements are left out, unless ``reads_last`` is set."""

    def __init__(self, circuit, target, reads_last=False):
        timed = PassManager([ALAPScheduleAnalysis(target=target)]).run(circuit)
        self.target, self.events, self.length = target, defaultdict(list), 0
        steps, gates = [], []
        for each, start in zip(timed.data, timed.op_start_times, strict=True):
            qubits = tuple(timed.find_bit(qubit).index for qubit in each.qubits)
            if each.name == "barrier":
                continue
            is_delay = each.name == "delay"
            ticks = each.params[0] if is_delay else target[each.name][qubits].duration / target.dt
            ticks = round(ticks)
            self.length = max(self.length, start + ticks)
            if not is_delay:
                steps.append((each.operation, qubits, start, ticks))
        self.qubits = sorted({qubit for step in steps for qubit in step[1]})
        last = {qubit: at for at, step in enumerate(steps) for qubit in step[1]}
        for at, (operation, qubits, start, ticks) in enumerate(steps):
            if operation.name == "measure" and last[qubits[0]] == at and not reads_last:
                continue
            # In half steps, so that a gate has a middle.
            offset = {"measure": 0, "reset": 2 * ticks}.get(operation.name, ticks)
            self.events[2 * start + offset].append((operation, qubits, ticks))
            if len(qubits) == 2:
                gates.append((2 * start, 2 * (start + ticks), tuple(sorted(qubits))))
        playing = defaultdict(set)
        for begin, end, pair in gates:
            for half in range(begin, end):
                playing[half].add(pair)
        self.busy = [frozenset(playing[half]) for half in range(2 * self.length + 1)]
        index = np.arange(2 ** len(self.qubits))
        self.ones = {qubit: (index >> at) & 1 for at, qubit in enumerate(self.qubits)}

    def steps(self, truth):
        """Yield each instruction, and between them the phases of H and the seconds that pass."""
        energies, phase, halves = {}, 0.0, 0
        for half, busy in enumerate(self.busy):
            if half in self.events or half == 2 * self.length:
                yield None, np.exp(-1j * phase) * np.ones(2 ** len(self.qubits)), halves
                phase, halves = 0.0, 0
                yield from self.events.get(half, ())
            if busy not in energies:
                energies[busy] = self.energy(truth, busy) * self.target.dt / 2
            phase, halves = phase + energies[busy], halves + 1

    def energy(self, truth, busy):
        """The diagonal of H = Σ π δ Z + Σ 2π ζ n n, without the terms of the pairs in a gate."""
        total, ones = np.zeros(2 ** len(self.qubits)), self.ones
        for qubit, hertz in truth.detunings.items():
            if qubit in ones and not any(qubit in pair for pair in busy):
                total += np.pi * hertz * (1 - 2 * ones[qubit])
        for (a, b), hertz in truth.zz_rates.items():
            if a in ones and b in ones and (a, b) not in busy:
                total += 2 * np.pi * hertz * ones[a] * ones[b]
        return total

    def gate_error(self, truth, name, qubits):
        """The diagonal of RZ(z_a) RZ(z_b) CPhase(-zz), after a CZ."""
        if name != "cz" or (pair := tuple(sorted(qubits))) not in truth.gate_phases:
            return np.ones(2 ** len(self.qubits))
        (z_a, z_b, zz), (a, b) = truth.gate_phases[pair], (self.ones[q] for q in pair)
        return np.exp(1j * (z_a * (a - 0.5) + z_b * (b - 0.5) - zz * a * b))

    def apply(self, matrix, qubits, array):
        """Multiply an array's first axis by a matrix on some qubits."""
        count, width = len(self.qubits), len(qubits)
        if width == 1:
            halves = array.reshape(2 ** (count - 1 - self.qubits.index(qubits[0])), 2, -1)
            return (matrix @ halves).reshape(array.shape)
        axes = [count - 1 - self.qubits.index(qubit) for qubit in reversed(qubits)]
        tensor = array.reshape((2,) * count + (-1,))
        gate = np.reshape(matrix, (2,) * 2 * width)
        moved = np.tensordot(gate, tensor, (range(width, 2 * width), axes))
        return np.moveaxis(moved, range(width), axes).reshape(array.shape)

    def states(self, truth):
        """The final state for each history of outcomes, as the columns of an array."""
        state = np.eye(2 ** len(self.qubits), 1, dtype=complex)
        for operation, what, _ in self.steps(truth):
            if operation is None:
                state = what[:, None] * state
            elif operation.name in KRAUS:
                state = np.hstack([self.apply(k, what, state) for k in KRAUS[operation.name]])
            else:
                state = self.apply(matrix(operation), what, state)
                state = self.gate_error(truth, operation.name, what)[:, None] * state
        return state

    def density(self, truth, noisy=True):
        """The final density matrix, with the target's T1, T2 and gate errors."""
        size = 2 ** len(self.qubits)
        rho = np.outer(np.eye(size, 1), np.eye(size, 1)).astype(complex)
        now, relaxed = 0.0, dict.fromkeys(self.qubits, 0.0)

        def channel(kraus, qubits):
            return sum(self.apply(k, qubits, self.apply(k, qubits, rho).conj().T) for k in kraus)

        for operation, what, ticks in [*self.steps(truth), ("end", self.qubits, 0)]:
            if operation is None:
                rho, now = what[:, None] * rho * what.conj(), now + ticks * self.target.dt / 2
                continue
            for qubit in what if noisy else ():
                if now > relaxed[qubit]:
                    rho = channel(self.relaxation(qubit, now - relaxed[qubit]), (qubit,))
                relaxed[qubit] = now
            if operation == "end":
                break
            rho = channel(KRAUS.get(operation.name) or [matrix(operation)], what)
            error = self.gate_error(truth, operation.name, what)
            rho = error[:, None] * rho * error.conj()
            if noisy and operation.name not in KRAUS and ticks:
                kept, mixed = rho, self.depolarisation(operation.name, what, ticks)
                for qubit in what:
                    rho = channel(PAULIS / 2, (qubit,))
                rho = (1 - mixed) * kept + mixed * rho
        return rho

    def relaxation(self, qubit, seconds):
        own = self.target.qubit_properties[qubit]
        stays, coherent = np.exp(-seconds / own.t1), np.exp(-seconds / min(own.t2, 2 * own.t1))
        dephased = np.sqrt(max(stays - coherent**2, 0))
        return np.array(
            [np.diag([1, coherent]), np.diag([0, dephased]), [[0, np.sqrt(1 - stays)], [0, 0]]]
        )

    def depolarisation(self, name, qubits, ticks):
        """What a gate's reported error leaves after the relaxation during it."""
        size, kept = 2 ** len(qubits), 1.0
        for qubit in qubits:
            kraus = self.relaxation(qubit, ticks * self.target.dt)
            kept *= sum(np.trace(each) ** 2 for each in kraus) / 4
        rest = self.target[name][qubits].error - (1 - kept) * size / (size + 1)
        return max(rest, 0) * size / (size - 1)


KRAUS = {
    "measure": [np.diag([1, 0]), np.diag([0, 1])],
    "reset": [np.diag([1, 0]), np.array([[0, 1], [0, 0]])],
}
PAULIS = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])])


def matrix(operation):
    return operation.to_matrix()


def between(ideal, actual):
    """The infidelity of two results of ``states``: of the qubits and their outcomes together."""
    return max(1 - np.abs(np.sum(ideal.conj() * actual, axis=0)).sum() ** 2, 0.0)


def infidelity(played, meant, truth, target):
    """How far ``played`` ends on the true chip from where ``meant`` ends on a perfect one."""
    return between(Stepper(meant, target).states(Truth()), Stepper(played, target).states(truth))
