"""The adaptive measurement one qubit at a time, for platforms with a host in the loop.

It is the measurement that ``tree`` describes. A circuit must hold the bases of all 2ⁿ branches, but
a host needs only those on the path that a shot takes. So after each outcome the hypothesis state is
projected on it, and the next basis follows from what is left. With a series of fixed order from
``taylor``, a shot's cost is polynomial in n; ``test/benchmarks/taylor.py`` measures it.
"""

from __future__ import annotations

import numbers
from typing import Literal, NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import expm_multiply

from qiskit_hamcert import _checks
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_pauli_sum
from qiskit_hamcert.protocol.bases import (
    IMPOSSIBLE,
    Z_AXIS,
    basis_bras,
    bloch_vectors,
    dt_axis,
    product_states,
    unit_or,
)
from qiskit_hamcert.protocol.settings import LETTERS
from qiskit_hamcert.protocol.sparse import SparseState, pack
from qiskit_hamcert.protocol.taylor import FRAMES, taylor_series
from qiskit_hamcert.terms import propagator

# Up to here, diagonalising is about as fast as a sparse product, whatever the time.
_DENSE_QUBITS = 6
# The sparse exponential takes time in proportion to the phase, so wrong units would hang it.
_MAX_PHASE = 1e4
# Steps are kept for later shots until they fill this many bytes.
_CACHE_BYTES = 2**24
_STEP_OVERHEAD_BYTES = 1024


class _Step(NamedTuple):
    """A measurement, and the hypothesis by target value, later term and outcome."""

    qubit: int
    axis: tuple[float, float, float]
    branches: np.ndarray


class StepwiseMeasurement:
    """One setting of the adaptive measurement, driven qubit by qubit from a host computer.

    Prepare :attr:`preparation` and let it evolve for ``time``. Until :attr:`done`, measure what
    :meth:`next_basis` names and :meth:`record` the outcome. Then read the :meth:`verdict`, and
    :meth:`restart` for another shot.

    Args:
        hamiltonian: The Hamiltonian that the device should have.
        time: The evolution time, in the inverse of the Hamiltonian's units.
        preparation: The product state, as a Qiskit label made of ``0``, ``1``, ``+``, ``-``,
            ``r`` and ``l``, with qubit 0 on the right. Random by default.
        target: The qubit that is measured last. Random by default.
        seed: Fixes the random preparation and target.
        method: How to compute the expected state. ``"exact"`` holds all ``2**n`` amplitudes,
            and ``"taylor"`` a truncated series. ``"auto"`` is exact if ``max_terms`` allows.
        tolerance: The largest :attr:`truncation_error` allowed.
        max_terms: The limit on memory: the most terms in the series with the first order that
            it leaves out, or the most entries in the exact method's sparse Hamiltonian matrix.

    Raises:
        ValueError: If the state cannot be computed within ``tolerance`` and ``max_terms``.

    >>> measurement = StepwiseMeasurement({"ZZ": 1.0}, 0.1, preparation="+0", target=1)
    >>> measurement.next_basis()
    (0, (0.0, 0.0, 1.0))
    >>> measurement.record(1)  # ZZ cannot flip qubit 0.
    >>> measurement.verdict()
    'reject'

    Here is a whole shot, in which a ``Statevector`` stands in for a healthy device:

    >>> from qiskit.circuit.library import HamiltonianGate, UGate
    >>> from qiskit.quantum_info import Statevector
    >>> from qiskit_hamcert import rydberg_chain
    >>> h0 = rydberg_chain(3)
    >>> measurement = StepwiseMeasurement(h0, time=0.1, preparation="0+r", target=1)
    >>> state = Statevector.from_label(measurement.preparation)
    >>> state = state.evolve(HamiltonianGate(h0.to_matrix(), 0.1))
    >>> while not measurement.done:
    ...     qubit, (x, y, z) = measurement.next_basis()
    ...     onto_z = UGate(-np.arctan2(np.hypot(x, y), z), 0, -np.arctan2(y, x))
    ...     outcome, state = state.evolve(onto_z, [qubit]).measure([qubit])
    ...     measurement.record(int(outcome))
    >>> measurement.verdict()
    'accept'
    """

    def __init__(
        self,
        hamiltonian: HamiltonianLike,
        time: float,
        *,
        preparation: str | None = None,
        target: int | None = None,
        seed: int | np.random.Generator | np.random.SeedSequence | None = None,
        method: Literal["auto", "exact", "taylor"] = "auto",
        tolerance: float = 1e-4,
        max_terms: int = 2_000_000,
    ) -> None:
        operator = as_pauli_sum(hamiltonian)
        time = _checks.above("time", time)
        _checks.one_of("method", method, ("auto", "exact", "taylor"))
        tolerance = _checks.between("tolerance", tolerance, 0, 1)
        max_terms = _checks.integer("max_terms", max_terms)
        self._num_qubits = num_qubits = operator.num_qubits

        # Both are always drawn, so that giving one does not change the other.
        rng = np.random.default_rng(_checks.concrete_seed(seed))
        indices, drawn = rng.integers(6, size=num_qubits), int(rng.integers(num_qubits))
        if preparation is not None:
            indices = _parse_preparation(preparation, num_qubits)
        self._preparation = "".join(LETTERS[index] for index in indices[::-1])
        self._target = self._checked_target(drawn if target is None else target)

        entries = len({flip.tobytes() for flip in pack(operator.paulis.x)}) * 2**num_qubits
        self._order: int | None
        if method != "taylor" and entries <= max_terms:
            self._state = _exact_state(operator, time, indices)
            self._order, self._error = None, 0.0
        elif method == "exact":
            raise ValueError(
                f"method='exact' needs {entries >> num_qubits} * 2**{num_qubits} matrix entries, "
                f"more than max_terms={max_terms:,}. Use method='taylor', or raise max_terms."
            )
        else:
            series = taylor_series(operator, time, indices, tolerance, max_terms)
            self._state = SparseState(series.vector, FRAMES[indices])
            self._order, self._error = series.order, series.error

        self._cache: dict[tuple[int, int], _Step | None] = {}
        self._cache_bytes = 0
        self._step: _Step | None
        self._path: int
        self.restart()

    @property
    def preparation(self) -> str:
        """The state to prepare, as a label for ``Statevector.from_label``, with qubit 0 last."""
        return self._preparation

    @property
    def target(self) -> int:
        """The qubit that is measured last."""
        return self._target

    @property
    def order(self) -> int | None:
        """The order of the Taylor series, or ``None`` for the exact state."""
        return self._order

    @property
    def num_terms(self) -> int:
        """The number of amplitudes held. A step takes at most a time in proportion to it."""
        return len(self._state.amplitudes)

    @property
    def truncation_error(self) -> float:
        """A bound on the distance between the series and the exact state; 0 for the exact method.

        A device that has exactly the given Hamiltonian is rejected with a probability of at most
        its square. That includes rare true outcomes which the series takes for forbidden. Keep it
        well below the rate that you want to detect.

        With this error η, a state of infidelity ``f ≥ η²`` on n qubits is rejected at a rate
        between ``(√f - η)² / n`` and ``(√f + η)²``, averaged over targets. For one setting the rate
        can differ from the exact method's by more than η. The :attr:`order` is the lowest whose η,
        with rounding errors, is within ``tolerance``.
        """
        return self._error

    @property
    def done(self) -> bool:
        """Whether the shot has a verdict. A forbidden outcome ends it before the last qubit."""
        return self._step is None

    def next_basis(self) -> tuple[int, tuple[float, float, float]]:
        """Return the qubit to measure, and the Bloch axis ``(x, y, z)`` to measure it along.

        Raises:
            RuntimeError: If the shot is over.
        """
        step = self._pending()
        return step.qubit, step.axis

    def record(self, outcome: int) -> None:
        """Take the outcome of the measurement that :meth:`next_basis` names.

        Args:
            outcome: 0 for the state along the axis, and 1 for the opposite state.

        Raises:
            RuntimeError: If the shot is over.
        """
        step = self._pending()
        is_integer = isinstance(outcome, (numbers.Integral, np.bool_))
        if not is_integer or outcome not in (0, 1):
            raise (ValueError if is_integer else TypeError)(
                f"outcome must be the integer 0 (along the axis) or 1 (opposite), got {outcome!r}."
            )
        bit = int(outcome)
        self._path = 2 * self._path + bit
        if step.qubit == self._target:
            self._step, self._accepted = None, bit == 0
        else:
            self._advance(step.branches[..., bit], step.qubit + 1)

    def verdict(self) -> Literal["accept", "reject"]:
        """Return the result of the shot.

        Raises:
            RuntimeError: If the shot is not over.
        """
        if self._step is not None:
            raise RuntimeError(
                f"There is no verdict yet: qubit {self._step.qubit} is still to be measured. "
                "Call next_basis() and record() until done is True."
            )
        return "accept" if self._accepted else "reject"

    def restart(self, target: int | None = None) -> None:
        """Begin another shot of the same preparation, without computing the state again.

        Args:
            target: Another qubit to measure last. By default the target stays.
        """
        if target is not None:
            self._target = self._checked_target(target)
        # The outcomes so far, behind a leading 1 that fixes their number.
        self._path = 1
        self._accepted = False
        self._advance(self._state.amplitudes[None], 0)

    def _checked_target(self, target: int) -> int:
        if _checks.integer("target", target, minimum=0) >= self._num_qubits:
            raise ValueError(
                f"target must be below the number of qubits, {self._num_qubits}, got {target}."
            )
        return int(target)

    def _pending(self) -> _Step:
        if self._step is None:
            raise RuntimeError(
                f"The shot is over, with the verdict {self.verdict()!r}. Check done before each "
                "step, and call restart() for another shot."
            )
        return self._step

    def _advance(self, amplitudes: np.ndarray, qubit: int) -> None:
        key = self._target, self._path
        if key in self._cache:
            self._step = self._cache[key]
            return
        self._step = step = self._work_out(amplitudes, qubit)
        size = _STEP_OVERHEAD_BYTES + (0 if step is None else step.branches.nbytes)
        if self._cache_bytes + size <= _CACHE_BYTES:
            self._cache[key] = step
            self._cache_bytes += size

    def _work_out(self, amplitudes: np.ndarray, qubit: int) -> _Step | None:
        """Return the step for the qubits from ``qubit`` on, or ``None`` if they cannot occur."""
        # This weight is that of the last outcome alone. That of a long string would underflow.
        weight = np.vdot(amplitudes, amplitudes).real
        if weight <= IMPOSSIBLE:
            return None
        amplitudes = amplitudes * weight**-0.5
        if qubit == self._target:
            # The target waits until the end. Its Z value labels two rows from here on.
            amplitudes, qubit = self._state.split(amplitudes, qubit)[0].T, qubit + 1
        if qubit == self._num_qubits:
            qubit, pairs = self._target, amplitudes.T[None]
            axis = unit_or(bloch_vectors(pairs)[0][0], Z_AXIS)
        else:
            pairs = self._state.split(amplitudes, qubit)
            if qubit < self._target:
                return _Step(qubit, (0.0, 0.0, 1.0), pairs)
            axis = dt_axis(*bloch_vectors(pairs)[0])
        x, y, z = (axis + 0.0).tolist()
        return _Step(qubit, (x, y, z), pairs @ basis_bras(axis).T)


def _parse_preparation(label: str, num_qubits: int) -> np.ndarray:
    if not isinstance(label, str) or len(label) != num_qubits or label.strip(LETTERS):
        raise (ValueError if isinstance(label, str) else TypeError)(
            f"preparation must be a string of {num_qubits} of the letters {', '.join(LETTERS)}, "
            f"with qubit 0 on the right, got {label!r}."
        )
    return np.array([LETTERS.index(letter) for letter in reversed(label)])


def _exact_state(hamiltonian: SparsePauliOp, time: float, preparation: np.ndarray) -> SparseState:
    """Evolve all the amplitudes, in the computational basis."""
    state = product_states(preparation[None])[0]
    matrix = hamiltonian.to_matrix(sparse=True, force_serial=True)
    phase = time * float(np.abs(hamiltonian.coeffs).sum())
    if not hamiltonian.paulis.x.any():
        state = state * np.exp(-1j * time * matrix.diagonal().real)
    elif len(preparation) <= _DENSE_QUBITS:
        state = propagator(matrix.toarray(), time) @ state
    elif phase <= _MAX_PHASE:
        state = expm_multiply(-1j * time * matrix, state)
    else:
        raise ValueError(
            f"time times the summed sizes of the hamiltonian's coefficients must be at most "
            f"{_MAX_PHASE:g}, got {phase:.3g}. Shorten the time, or check the units of both."
        )
    keys = np.arange(len(state), dtype=np.uint64)[:, None]
    return SparseState((keys, state), FRAMES[np.zeros_like(preparation)])
