"""Reads a circuit as the stretches between its barriers, each distinct one only once.

The circuits of a whole-chip job share most of their stretches, repeat them, and come again in the
next job. What is kept here depends on the circuit alone, so it outlives any drift of the device.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Clbit, Delay, QuantumCircuit, Qubit
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_hamcert.circuits.evolution import delay_seconds
from qiskit_hamcert.simulation.transfer import transfer_matrices

_STANDARD = get_standard_gate_name_mapping()


class Segment:
    """The instructions between two barriers.

    Attributes:
        qubits: The qubits that they act on.
        gates: Each gate's name, qubits and unitary, in order.
        pairs: The sorted qubits of the gates on more than one.
        seconds: The longest total delay of a qubit.
        reads: The name, qubit and clbit of each measurement.
        is_plain: Whether all numbers are finite, and nothing follows a measurement on its qubit
            or clbit.
    """

    def __init__(
        self, rows: tuple[Any, ...], bits: tuple[Qubit | Clbit, ...], width: int, dt: float | None
    ) -> None:
        index = {bit: i for part in (bits[:width], bits[width:]) for i, bit in enumerate(part)}
        self._width = width
        self.gates: list[tuple[str, tuple[int, ...], np.ndarray]] = []
        self.reads: list[tuple[str, int, int]] = []
        self.qubits: set[int] = set()
        self.is_plain = True
        delays: dict[int, float] = defaultdict(float)
        finished: set[Qubit | Clbit] = set()
        for name, wires, *details in rows:
            qubits = tuple(index[wire] for wire in wires)
            self.qubits.update(qubits)
            self.is_plain &= bool(wires) and finished.isdisjoint(wires)
            self.is_plain &= all(math.isfinite(each) for each in details if isinstance(each, float))
            if not self.is_plain:
                break
            if name == "delay":
                delays[qubits[0]] += delay_seconds(Delay(*details), dt)
            elif name == "measure":
                self.is_plain &= details[0] not in finished
                finished.update((wires[0], details[0]))
                self.reads.append((name, qubits[0], index[details[0]]))
            else:
                self.gates.append((name, qubits, _unitary(name, *details)))
        self.seconds = max(delays.values(), default=0.0)
        self.pairs = {tuple(sorted(qubits)) for _, qubits, _ in self.gates if len(qubits) > 1}

    @cached_property
    def rotations(self) -> np.ndarray:
        """How a stretch of one-qubit gates turns the Bloch vector of each qubit of the circuit."""
        return self.rotations_with({})

    def rotations_with(self, errors: Mapping[tuple[str, tuple[int, ...]], np.ndarray]) -> Any:
        """Return :attr:`rotations` for gates that are followed by these unitaries."""
        products = np.tile(np.eye(2, dtype=complex), (self._width, 1, 1))
        for name, qubits, matrix in self.gates:
            error = errors.get((name, qubits))
            products[qubits] = (matrix if error is None else error @ matrix) @ products[qubits]
        return transfer_matrices(products)[:, 1:, 1:].copy()

    @cached_property
    def uses(self) -> dict[str, np.ndarray]:
        """For each one-qubit gate's name, how often each qubit of the circuit gets it."""
        uses: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self._width))
        for (name, qubit), count in Counter((n, qubits[0]) for n, qubits, _ in self.gates).items():
            uses[name][qubit] = count
        return dict(uses)


class Run(NamedTuple):
    """A segment, and how often it comes in a row."""

    segment: Segment
    repeats: int


def read_segments(circuit: QuantumCircuit, dt: float | None) -> list[Run] | None:
    """Return a circuit's segments, or ``None`` if it is not plainly made of them.

    It may hold standard gates, delays and measurements. Each barrier must span all qubits in use.
    """
    stretches: list[list[Any]] = []
    repeats: list[int] = []
    barriers: list[tuple[Qubit, ...]] = []
    rows: list[Any] = []

    def close() -> None:
        if stretches and rows == stretches[-1]:
            repeats[-1] += 1
        elif rows:
            stretches.append(rows)
            repeats.append(1)

    # This loop is most of the cost of a long circuit, so it only collects.
    for instruction in circuit.data:
        name = instruction.name
        if instruction.is_standard_gate():
            rows.append((name, instruction.qubits, *instruction.params))
        elif name == "measure":
            rows.append((name, instruction.qubits, *instruction.clbits))
        elif name == "delay" and (unit := instruction.operation.unit) not in ("expr", "stretch"):
            rows.append((name, instruction.qubits, *instruction.params, unit))
        elif name == "barrier":
            if (spanned := instruction.qubits) not in barriers[-1:]:
                barriers.append(spanned)
            close()
            rows = []
        else:
            return None
    close()

    bits = (*circuit.qubits, *circuit.clbits)
    segments = [_segment(tuple(each), bits, circuit.num_qubits, dt) for each in stretches]
    used = {bits[qubit] for qubit in set().union(*(segment.qubits for segment in segments))}
    if all(used.issubset(each) for each in barriers) and all(each.is_plain for each in segments):
        return [Run(*each) for each in zip(segments, repeats, strict=True)]
    return None


_segment = lru_cache(maxsize=512)(Segment)


@lru_cache(maxsize=4096)
def _unitary(name: str, *angles: float) -> np.ndarray:
    gate = _STANDARD[name]
    return (gate.base_class(*angles) if angles else gate).to_matrix()
