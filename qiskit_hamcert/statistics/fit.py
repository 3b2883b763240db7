"""Estimated terms of a Hamiltonian, as a plain value.

A diagonal Hamiltonian is reported as experimenters measure it, by detunings δ and ZZ rates f::

    H = Σ_i π δ_i Z_i + Σ_{i<j} (π/2) f_ij (1 - Z_i)(1 - Z_j)

Both are in cycles for each unit of time, which is hertz for idle qubits. δ is the frequency of the
pulses less that of the qubit, with all neighbours in 0. f is how far a neighbour in 1 raises the
qubit's frequency. Any other term is reported as its Pauli coefficient, in the unit of H.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qiskit_hamcert import _checks
from qiskit_hamcert.terms import Term

DETUNING, ZZ_RATE = "detuning", "zz_rate"


class Quantity(NamedTuple):
    """One estimated number.

    Attributes:
        kind: ``DETUNING`` or ``ZZ_RATE``, in cycles for each unit of time, or else the letters of
            a Pauli term, for its coefficient.
        qubits: Its physical qubits. A pair is sorted.
        value: What the device has.
        change: That less what H0 has.
        error: The standard error of both.
        settled: Whether the data single out one value.
    """

    kind: str
    qubits: tuple[int, ...]
    value: float
    change: float
    error: float
    settled: bool = True


class Fit(NamedTuple):
    """What a run, or the blocks since a changepoint, say about the Hamiltonian.

    Attributes:
        qubits: The physical qubits.
        h0: The terms of the hypothesis.
        quantities: What was estimated.
        step: The time that one gate takes, if the evolution was a repeated layer.
        moved: The indices of the quantities to which a rejection or an alarm is put down.
        blocks: How many runs it rests on.
        health: The latest of those runs' columns of ``qubit_health``, with ``None`` for NaN.
    """

    qubits: tuple[int, ...]
    h0: tuple[Term, ...]
    quantities: tuple[Quantity, ...]
    step: float | None = None
    moved: tuple[int, ...] = ()
    blocks: int = 1
    health: Mapping[str, list[float | None]] | None = None

    def with_health(self, columns: Mapping[str, Iterable[float]]) -> Fit:
        """Return this fit with the qubits' noise, to no more digits than mean something."""
        health = {
            name: [float(f"{x:.4g}") if math.isfinite(x) else None for x in column]
            for name, column in columns.items()
        }
        return self._replace(health=health)

    def drift(self, quantities: Iterable[Quantity]) -> list[Term]:
        """Return the terms that the changes in some of the quantities add to H0."""
        position = {qubit: index for index, qubit in enumerate(self.qubits)}
        sums: dict[tuple[str, tuple[int, ...]], float] = defaultdict(float)
        for kind, qubits, _, change, *_ in quantities:
            where = tuple(position[qubit] for qubit in qubits)
            if kind == DETUNING:
                sums["Z", where] += math.pi * change
            elif kind == ZZ_RATE:
                sums["ZZ", where] += math.pi / 2 * change
                for qubit in where:
                    sums["Z", (qubit,)] -= math.pi / 2 * change
            else:
                sums[kind, where] += change
        return [Term(*key, coefficient) for key, coefficient in sums.items()]

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "physical_qubits": list(self.qubits),
            "h0": terms_to_lists(self.h0),
            "quantities": [[kind, list(qubits), *rest] for kind, qubits, *rest in self.quantities],
            "step": self.step,
            "moved": list(self.moved),
            "blocks": self.blocks,
            **({"health": self.health} if self.health else {}),
        }

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> Fit:
        """Read :meth:`to_dict`'s form, and refuse one that no run could have given."""
        qubits = _checks.qubit_indices("physical_qubits", value["physical_qubits"])
        known = set(qubits)
        quantities = tuple(_quantity(row, known) for row in value["quantities"])
        moved = tuple(_checks.integer("Each of moved", index, 0) for index in value["moved"])
        if max(moved, default=-1) >= len(quantities):
            raise ValueError("it says that a term moved which it does not hold")
        step = None if value["step"] is None else _checks.above("step", value["step"])
        h0 = terms_from_lists(value["h0"], len(qubits))
        blocks = _checks.integer("blocks", value["blocks"])
        health = {
            name: [None if x is None else _checks.real(name, x) for x in column]
            for name, column in value.get("health", {}).items()
        }
        if any(len(column) != len(qubits) for column in health.values()):
            raise ValueError("its health is not that of its qubits")
        return cls(qubits, h0, quantities, step, moved, blocks, health or None)


def terms_to_lists(terms: Iterable[Term]) -> list[list[Any]]:
    """Return terms as plain JSON."""
    return [[paulis, list(qubits), coefficient] for paulis, qubits, coefficient in terms]


def terms_from_lists(rows: Iterable[Any], num_qubits: int) -> tuple[Term, ...]:
    """Read :func:`terms_to_lists`'s form."""
    terms = tuple(
        Term(paulis, _checks.qubit_indices("A term's qubits", qubits), _checks.real("A term", size))
        for paulis, qubits, size in rows
    )
    for paulis, qubits, _ in terms:
        if paulis.strip("XYZ") or len(paulis) != len(qubits) or max(qubits) >= num_qubits:
            raise ValueError(f"it holds the impossible term {paulis} on {list(qubits)}")
    return terms


def _quantity(row: Any, known: set[int]) -> Quantity:
    kind, where, value, change, error, settled = row
    qubits = _checks.qubit_indices("A term's qubits", where)
    width = {DETUNING: 1, ZZ_RATE: 2}.get(kind, 0 if kind.strip("XYZ") else len(kind))
    if len(qubits) != width or not known.issuperset(qubits) or not isinstance(settled, bool):
        raise ValueError(f"it holds the impossible term {kind} on {list(qubits)}")
    value, change = _checks.real("A value", value), _checks.real("A change", change)
    return Quantity(kind, qubits, value, change, _checks.above("An error", error), settled)
