"""The cost of ready-to-submit circuits, against appending the same instructions and branches."""

from functools import partial

from qiskit import QuantumCircuit
from qiskit.circuit import IfElseOp

from qiskit_hamcert import HamiltonianCertification, rydberg_chain
from test.benchmarks.measure import peak_megabytes, seconds
from test.support import EPSILON, IDLE, fake


def recipe(circuit):
    """Every operation made in advance, so that the baseline only appends."""
    return [
        (
            each.operation,
            each.qubits,
            each.clbits,
            recipe(each.operation.blocks[0]) if each.name == "if_else" else None,
        )
        for each in circuit.data
    ]


def append_all(template, recipes):
    for steps in recipes:
        circuit = template.copy_empty_like()
        for operation, qubits, clbits, branch in steps:
            if branch is not None:
                body = QuantumCircuit(list(qubits), list(clbits))
                for gate, on, _, _ in branch:
                    body.append(gate, on, copy=False)
                operation = IfElseOp(operation.condition, body)
            circuit.append(operation, qubits, clbits, copy=False)


def ours(size, count):
    h0 = rydberg_chain(size) * (0.1 / IDLE)
    experiment = HamiltonianCertification(range(size), h0, IDLE, EPSILON, fake(), num_samples=count)
    return experiment._transpiled_circuits()


def main():
    print("On FakeFez, from the constructor to native circuits; target: at most 3x the bare cost.")
    for size, count in (3, 600), (5, 200), (7, 70):
        circuits = ours(size, count)
        bare = seconds(partial(append_all, circuits[0], [recipe(each) for each in circuits]))
        usual, tenfold = (
            seconds(partial(ours, size, count)),
            seconds(partial(ours, size, 10 * count), 1),
        )
        peaks = [peak_megabytes(partial(ours, size, each)) for each in (count, 10 * count)]
        print(
            f"n={size}, {count} settings: {usual / bare:.2f}x bare. Ten times the settings: "
            f"{tenfold / usual:.1f}x the time, peak {peaks[0]:.0f} -> {peaks[1]:.0f} MB."
        )
