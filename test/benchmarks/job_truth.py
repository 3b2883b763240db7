"""Jobs on groups of five of Fez's qubits, and what the reference says that each qubit loses.

No gate joins two groups, so the reference gives the truth for a job of any size, group by group.
It is to first order: from how each detuning moves the final state, and from each qubit's state at
every moment, on which decay and dephasing act.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from test.support import fake
from test.transpiler.circuits import ansatz, ghz, mirror, transpiled, trotter
from test.transpiler.reference import Stepper, Truth, matrix

SIZE = 5


def parity_of_ghz():
    circuit = ghz(SIZE, 500)
    circuit.h(range(SIZE))
    return circuit


KINDS = {
    "Trotter": lambda: trotter(SIZE, 10),
    "GHZ": parity_of_ghz,
    "ansatz": lambda: ansatz(SIZE, 6),
    "mirror": lambda: mirror(ansatz(SIZE, 8)),
}


class QubitTruth(NamedTuple):
    """One qubit at one time, in hertz, seconds, and as a probability."""

    detuning: float
    beat: float
    t1: float
    t2: float
    readout: float


def groups_among(qubits):
    """Disjoint lines of five, joined by gates that work."""
    errors = {pair: each.error for pair, each in fake().target["cz"].items()}
    free, found = set(qubits), []

    def extended(line):
        if len(line) == SIZE:
            return line
        steps = (q for q in sorted(free - {*line}) if errors.get((line[-1], q), 1) < 0.05)
        return next(filter(None, (extended((*line, q)) for q in steps)), None)

    for qubit in sorted(qubits):
        if qubit in free and (line := extended((qubit,))):
            found.append(line)
            free -= set(line)
    return found


def job_on(kind, groups):
    circuit = QuantumCircuit(fake().num_qubits)
    for group in groups:
        circuit.compose(part(kind, group).circuit, inplace=True)
    qubits = [qubit for group in groups for qubit in group]
    circuit.add_register(ClassicalRegister(len(qubits)))
    circuit.barrier(qubits)
    circuit.measure(qubits, range(len(qubits)))
    return circuit


def excess(kind, groups, now, start):
    """The most that a qubit of the job lost, over its threshold."""
    return max(max(part(kind, group).excesses(now, start)) for group in groups)


@cache
def part(kind, group):
    return Part(transpiled(KINDS[kind](), group))


class Part:
    def __init__(self, circuit):
        self.circuit, target = circuit, fake().target
        stepper = Stepper(circuit, target)
        self.qubits, ideal = stepper.qubits, stepper.states(Truth())[:, 0]
        moves = np.array([stepper.states(Truth({q: 1.0}))[:, 0] - ideal for q in self.qubits])
        moves -= np.outer(moves @ ideal.conj(), ideal)
        self.products = (moves.conj() @ moves.T).real

        state = np.eye(len(ideal), 1, dtype=complex)
        self.exposure, idle, gates = np.zeros((SIZE, 2)), np.zeros((SIZE, 2)), np.zeros(SIZE)
        for operation, qubits, ticks in stepper.steps(Truth()):
            if operation is None:
                self.exposure += self.rates(state) * ticks * target.dt / 2
                continue
            state = stepper.apply(matrix(operation), qubits, state)
            own = [self.qubits.index(qubit) for qubit in qubits]
            error = target[operation.name][qubits].error or 0.0
            gates[own] += error * (1 + 0.5 ** len(own)) / len(own)
            if len(own) == 2:  # A gate's reported error has the decay during it.
                idle[own] -= self.rates(state)[own] * ticks * target.dt
        reported = [target.qubit_properties[qubit] for qubit in self.qubits]
        decay = [decay_rates(each.t1, each.t2) for each in reported]
        cost = gates + ((self.exposure + idle) * decay).sum(axis=1)
        cost += [target["measure"][(qubit,)].error for qubit in self.qubits]
        self.thresholds = np.maximum(0.01, -np.expm1(-cost) / 2)

    def rates(self, state):
        """For each qubit, the fidelity that one unit of decay and of dephasing takes."""
        found = []
        for place in range(SIZE):
            zero, one = np.moveaxis(state.reshape(-1, 2, 2**place), 1, 0)
            p = np.vdot(one, one).real
            found.append((p - abs(np.vdot(zero, one)) ** 2, 2 * p * (1 - p)))
        return np.array(found)

    def excesses(self, now, start):
        change = np.array([now[q].detuning - start[q].detuning for q in self.qubits])
        for place, qubit in enumerate(self.qubits):
            new, old, own = now[qubit], start[qubit], self.products[place, place]
            drift = (self.products[place] @ change) ** 2 / own
            decay = np.subtract(decay_rates(new.t1, new.t2), decay_rates(old.t1, old.t2))
            noise = decay @ self.exposure[place] + new.readout - old.readout
            noise += own * (new.beat**2 - old.beat**2)
            yield -math.expm1(-drift - max(noise, 0.0)) / self.thresholds[place]


def decay_rates(t1, t2):
    return 1 / t1, 1 / min(t2, 2 * t1) - 1 / (2 * t1)
