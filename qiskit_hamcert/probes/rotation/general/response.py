"""How a patch's outcomes answer, at first order, to each drift term and to each kind of noise.

A *row* is a preparation, an axis of the frame and a branch. Its value is the mean over all shots of
``y - m`` in that branch and of 0 in the others, where ``y = ±1`` is the target's outcome and ``m``
its predicted mean. So it is the mean of an observable O, and zero for a noiseless device that has
H0.

Let ``U(s) = exp(-i H0 t s)``, and ``ψ = U(1) ψ0``. A drift ``c P`` has the angle ``θ = t c``, and::

    d row / dθ = 2 Re ⟨ψ|O|dψ⟩,        dψ = -i ∫₀¹ U(1 - s) P U(s) ψ0 ds

The integral is exact in the eigenbasis of H0. Noise with the jump operator L at the instant s adds
``L ρ L† - {L†L, ρ} / 2`` there, times its probability. Each measured qubit gets decay, heating and
dephasing, at the start, all through and at the end, and its misreadings. These are the *nuisances*
that the fit removes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.general.patches import ALONG, Patch
from qiskit_hamcert.protocol.bases import IMPOSSIBLE, basis_bras, product_states
from qiskit_hamcert.terms import Term, matrix_on

#: A kind of noise, and its qubit.
Nuisance = tuple[str, int]
# Noise that acts all through the evolution is averaged over at most this many instants.
_MAX_INSTANTS = 16
# A preparation counts in the contrast with its relative purity to this power, which halves the
# weight at 98%. No benchmark chose it; test/probes/rotation/general/test_ladder.py checks a gate's
# estimate.
_PURITY_POWER = 32


class Response(NamedTuple):
    """One patch's predictions.

    Attributes:
        chances: The probability of each branch, by preparation.
        means: The ``m`` of each row.
        slopes: The derivative of each row, by ``time * coefficient`` of each term.
        curvatures: The rate of the opposite outcome along the prediction, over the square of
            ``time * coefficient``, by preparation and term.
        purity_weights: How much each preparation counts in the contrast.
        nuisances: The kinds of noise.
        noise_slopes: The derivative of each row, by the probability of each.
    """

    chances: np.ndarray
    means: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    purity_weights: np.ndarray
    nuisances: list[Nuisance]
    noise_slopes: np.ndarray


def respond(
    patch: Patch, h0: Sequence[Term], drifts: Sequence[Term], time: float, steps: int | None
) -> Response:
    """Differentiate a patch's rows.

    Args:
        patch: The patch.
        h0: The terms of the hypothesis.
        drifts: The watched terms within the patch.
        time: The evolution time.
        steps: The repetitions of a gate, between which noise acts, or ``None`` if it is steady.
    """
    evolution = _Evolution(patch, h0, time)
    readout = _Readout(patch)
    final = readout.amplitudes(evolution.state(1.0)[:, None])
    spin = _spin(final, final)
    chances = spin[:, 0, :, 3]
    means = np.einsum("pabx,pbx->pab", patch.frames, spin[:, 0, :, :3])
    means /= np.where(chances > IMPOSSIBLE, chances, np.inf)[:, None]
    weights = np.concatenate([patch.frames, -means[..., None]], axis=-1)

    def rows(spins: np.ndarray) -> np.ndarray:
        return weights[..., None, :] @ spins.transpose(0, 2, 3, 1)[:, None]

    changes = readout.amplitudes(evolution.derivatives(drifts))
    second = _spin(changes, changes)
    opposed = second[..., 3] - np.einsum("pbx,pkbx->pkb", patch.frames[:, ALONG], second[..., :3])
    # A repeated step may run without feed-forward, and entanglement then passes for lost contrast.
    purity = (chances * means[:, ALONG]).sum(axis=-1).clip(0.1)
    purity_weights = (purity / purity.max()) ** (_PURITY_POWER if (steps or 1) > 1 else 0)
    noise = dict(_noise_spins(patch, evolution, readout, steps))
    return Response(
        chances,
        means,
        rows(2 * _spin(final, changes))[..., 0, :],
        np.maximum(opposed.sum(axis=-1) / 2, 0.0),
        purity_weights,
        list(noise),
        rows(np.stack(list(noise.values()), axis=1))[..., 0, :],
    )


class _Evolution:
    """A patch's states under H0. Instants are fractions of the whole time."""

    def __init__(self, patch: Patch, h0: Sequence[Term], time: float) -> None:
        self._position = {qubit: index for index, qubit in enumerate(patch.qubits)}
        energies, self._vectors = np.linalg.eigh(matrix_on(h0, patch.qubits))
        self._phases = time * energies
        self._start = product_states(patch.states) @ self._vectors.conj()

    def state(self, instant: float) -> np.ndarray:
        return (self._start * np.exp(-1j * instant * self._phases)) @ self._vectors.T

    def finished(self, states: np.ndarray, instant: float) -> np.ndarray:
        rest = (self._vectors.conj() * np.exp(-1j * (1 - instant) * self._phases)) @ self._vectors.T
        return (states.reshape(-1, len(rest)) @ rest).reshape(states.shape)

    def derivatives(self, drifts: Sequence[Term]) -> np.ndarray:
        """Return the final state's derivatives: a drift acts through its average in H0's frame."""
        vectors, phases = self._vectors, self._phases
        window = np.exp(-0.5j * (phases[:, None] + phases))
        window *= -1j * np.sinc((phases[:, None] - phases) / (2 * np.pi))
        columns = []
        for paulis, qubits, _ in drifts:
            where = tuple(self._position[qubit] for qubit in qubits)
            source, factors = _pauli(paulis, where, len(self._position))
            average = vectors.conj().T @ (factors[:, None] * vectors[source]) * window
            columns.append(self._start @ average.T @ vectors.T)
        return np.stack(columns, axis=1)

    def instants(self, steps: int | None) -> np.ndarray:
        """Return the instants that stand for noise which acts all through the evolution."""
        if steps is not None and steps > 1:
            # An odd stride meets every phase of a gate whose period is a power of two.
            return np.arange(1, steps + 1, -(-steps // _MAX_INSTANTS) | 1) / steps
        count = min(2 + int(np.ptp(self._phases)), _MAX_INSTANTS)
        return (np.arange(count) + 0.5) / count


class _Readout:
    def __init__(self, patch: Patch) -> None:
        self._bras = list(map(basis_bras, patch.axes))

    def amplitudes(self, states: np.ndarray, misread: int | None = None) -> np.ndarray:
        """Index states by preparation, column, branch, unread qubits and the target's Z value."""
        count, columns = states.shape[:2]
        split = states[:, None]
        for depth, bras in enumerate(self._bras):
            pairs = split.reshape(count, 2**depth, -1, 2)
            outcomes = (bras[:, :, ::-1] if depth == misread else bras) @ pairs.swapaxes(2, 3)
            split = outcomes.swapaxes(1, 2)
        return split.reshape(count, 2 ** len(self._bras), columns, -1, 2).swapaxes(1, 2)


def _noise_spins(
    patch: Patch, evolution: _Evolution, readout: _Readout, steps: int | None
) -> Iterator[tuple[Nuisance, np.ndarray]]:
    """Yield what each kind of noise adds to the target's spin in each branch.

    Whatever only rescales the noiseless state is left out, for it changes no row.
    """
    size, depth = len(patch.qubits), len(patch.axes)
    whole = evolution.state(1.0)[:, None]
    final = readout.amplitudes(whole)
    for when, instants in ("start", [0.0]), ("steady", evolution.instants(steps)), ("end", [1.0]):
        total = np.zeros((3, len(final), depth + 1, 2**depth, 4))
        for instant in instants:
            state, jumps = evolution.state(instant), []
            for bit in range(depth + 1):
                flipped, z = state[:, _pauli("X", (bit,), size)[0]], _pauli("Z", (bit,), size)[1]
                # The jump operators |0⟩⟨1|, |1⟩⟨0| and Z.
                jumps += [flipped * (1 + z) / 2, flipped * (1 - z) / 2, state * z]
            after = readout.amplitudes(evolution.finished(np.stack(jumps, axis=1), instant))
            # For decay and heating, -{L†L, ρ} / 2 is ±{Z, ρ} / 4, but for a multiple of ρ.
            spins, no_jump = _spin(after, after), _spin(final, after[:, 2::3]) / 2
            total += [spins[:, 0::3] + no_jump, spins[:, 1::3] - no_jump, spins[:, 2::3]]
        for kind, spins in zip(("decay", "heating", "dephasing"), total, strict=True):
            for bit in range(depth + 1):
                yield (f"{kind} at {when}", patch.qubits[bit]), spins[:, bit] / len(instants)
    true = _spin(final, final)[:, 0]
    for bit in range(depth):
        wrong = readout.amplitudes(whole, misread=bit)
        false = _spin(wrong, wrong)[:, 0]
        reads_one = (np.arange(2**depth) >> bit & 1)[:, None] == 1
        yield ("0 read as 1", patch.qubits[bit]), np.where(reads_one, false, -true)
        yield ("1 read as 0", patch.qubits[bit]), np.where(reads_one, -true, false)
    yield ("target misread", patch.target), true * [-2, -2, -2, 0]
    yield ("patch mixed", patch.target), np.zeros_like(true) + np.array([0, 0, 0, 2.0**-depth])


def _spin(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the real part of ⟨left|P|right⟩ for the target's X, Y, Z and identity."""
    zero, one = left[..., 0].conj(), left[..., 1].conj()
    low, up, down, high = ((a * right[..., b]).sum(axis=-1) for a in (zero, one) for b in (0, 1))
    return np.stack([(up + down).real, (up - down).imag, (low - high).real, (low + high).real], -1)


@cache
def _pauli(letters: str, bits: tuple[int, ...], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a Pauli's one entry in each row: its column, and its value."""
    matrix = matrix_on([Term(letters, bits, 1.0)], range(size), sparse=True)
    return matrix.indices, matrix.data
