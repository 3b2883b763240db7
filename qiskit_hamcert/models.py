"""Standard Hamiltonians: a chain of Rydberg atoms, and idle qubits."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence

from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_hamcert import _checks
from qiskit_hamcert.hamiltonians import as_term_sum, check_term_count
from qiskit_hamcert.terms import Term, check_table_size

# No drive misses its qubit by this many hertz, so such a detuning is a whole frequency.
_QUBIT_HERTZ = 1e9


def rydberg_chain(
    num_qubits: int,
    omega: float = 1.0,
    detuning: float = 2.5,
    blockade_radius: float = 1.5,
    spacing: float = 1.0,
    *,
    max_distance: int | None = None,
) -> SparsePauliOp:
    r"""Return the Hamiltonian of a chain of Rydberg atoms, without its identity term.

    .. math::

        H = \frac{\Omega}{2} \sum_i X_i - \Delta \sum_i N_i
            + \Omega \sum_{i<j} \left(\frac{R_b}{a |i - j|}\right)^6 N_i N_j,
        \qquad N = \frac{1 - Z}{2}.

    The defaults are the paper's.

    Args:
        num_qubits: The number of atoms.
        omega: The Rabi frequency.
        detuning: The detuning of the drive.
        blockade_radius: The distance at which the interaction equals ``omega``.
        spacing: The distance between neighbours.
        max_distance: Leave out pairs more than this many sites apart; 1 keeps only neighbours.

    >>> rydberg_chain(1).to_list()
    [('Z', (1.25+0j)), ('X', (0.5+0j))]
    """
    num_qubits = _checks.integer("num_qubits", num_qubits)
    omega = _checks.real("omega", omega)
    detuning = _checks.real("detuning", detuning)
    ratio = _checks.real("blockade_radius", blockade_radius) / _checks.above("spacing", spacing)
    reach = num_qubits if max_distance is None else _checks.integer("max_distance", max_distance, 0)
    reach = min(reach, num_qubits - 1)
    count = (2 + reach) * num_qubits - reach * (reach + 1) // 2
    check_term_count(count, "The chain")
    check_table_size(count, num_qubits)
    pairs = {
        (i, j): omega * (ratio / (j - i)) ** 6
        for i in range(num_qubits)
        for j in range(i + 1, min(i + reach + 1, num_qubits))
    }
    drive = [Term("X", (i,), omega / 2) for i in range(num_qubits)]
    return _with_pair_energies(num_qubits, [detuning / 2] * num_qubits, pairs, drive)


def idle_hamiltonian(
    physical_qubits: Sequence[int],
    *,
    detunings: Mapping[int, float] | None = None,
    zz_rates: Mapping[tuple[int, int], float] | None = None,
) -> SparsePauliOp:
    r"""Return the Hamiltonian of idle qubits, in rad/s, from frequencies in hertz.

    .. math::

        H = \sum_i \pi \delta_i Z_i + \sum_{i<j} \frac{\pi}{2} f_{ij} (1 - Z_i)(1 - Z_j)

    Args:
        physical_qubits: Qubit ``i`` of the result is ``physical_qubits[i]``.
        detunings: For each physical qubit, the frequency that ``RamseyXY`` finds, less its
            ``osc_freq``, with the other qubits in the ground state. Missing qubits have none.
        zz_rates: For each pair of physical qubits, the ``zz`` that ``ZZRamsey`` finds.

    >>> import math
    >>> idle_hamiltonian([7], detunings={7: 1 / math.pi}).to_list()
    [('Z', (1+0j))]
    """
    qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
    position = {qubit: index for index, qubit in enumerate(qubits)}

    def locate(name: str, qubit: int) -> int:
        if qubit not in position:
            raise ValueError(
                f"{name} names qubit {qubit!r}, which is not in physical_qubits. Add it there, or "
                "leave the entry out."
            )
        return position[qubit]

    fields = [0.0] * len(qubits)
    for qubit, hertz in _checks.keyed_by_qubits("detunings", detunings).items():
        fields[locate("detunings", qubit)] = math.pi * _checks.real("Each detuning", hertz)
    if max(map(abs, fields)) >= math.pi * _QUBIT_HERTZ:
        warnings.warn(
            "detunings has a gigahertz or more, which looks like a qubit's whole frequency. Give "
            "its difference from the frequency that the backend drives it at, often some kHz.",
            stacklevel=2,
        )
    pairs: dict[tuple[int, int], float] = {}
    for key, hertz in _checks.keyed_by_qubits("zz_rates", zz_rates).items():
        ends = sorted(locate("zz_rates", q) for q in _checks.qubit_indices("A zz_rates key", key))
        if len(ends) != 2 or (ends[0], ends[1]) in pairs:
            raise ValueError(f"zz_rates must name each pair of qubits once, got {key!r}.")
        pairs[ends[0], ends[1]] = 2 * math.pi * _checks.real("Each ZZ rate", hertz)
    return _with_pair_energies(len(qubits), fields, pairs, [])


def _with_pair_energies(
    num_qubits: int,
    z_fields: Sequence[float],
    pair_energies: Mapping[tuple[int, int], float],
    others: list[Term],
) -> SparsePauliOp:
    """Sum Z fields, an energy for each pair that is doubly excited, and other terms."""
    fields = defaultdict(float, enumerate(z_fields))
    for pair, energy in pair_energies.items():
        for qubit in pair:
            fields[qubit] -= energy / 4
    terms = [
        *others,
        *(Term("Z", (qubit,), field) for qubit, field in fields.items()),
        *(Term("ZZ", pair, energy / 4) for pair, energy in pair_energies.items()),
    ]
    return as_term_sum(SparseObservable.from_sparse_list(terms, num_qubits)).to_operator()
