"""Independent runs of the adaptive protocol, without circuits.

A run draws a preparation and a target, and then rejects with a probability ``p`` that the
decision tree gives exactly, summed over all its paths. So a run is the event ``u < p``, for a
uniform ``u``. Two cheaper numbers bound ``p``, for every preparation and every target::

    p <= infidelity <= ceiling = (time * |H - H0|)**2.

First: rejection is a projector ``R`` that annihilates the hypothesis state. Write the lab state as
a multiple of that state plus an orthogonal part ``d``. Then ``p = <d|R|d> <= <d|d>``, which is the
infidelity. Second: ``|d|`` is at most the distance between the two states, and Duhamel's formula
bounds that by ``time`` times the operator norm of ``H - H0``.

A run whose ``u`` is above either bound accepts whatever ``p`` is, so leaving out its work changes
no outcome. The bounds do not hold for a single path, and no path is ever sampled.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_hamcert import _checks
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_pauli_sum
from qiskit_hamcert.paper.evolution import evolver, matrix_of, norm_bound
from qiskit_hamcert.protocol.bases import STABILIZER_STATES, product_states
from qiskit_hamcert.protocol.tree import build_trees, rejection_probabilities

#: The result takes one byte a run.
MAX_SAMPLES = 2**32

_BATCH_AMPLITUDES = 2**17


def sample_rejections(
    h0: HamiltonianLike,
    h: HamiltonianLike,
    time: float,
    num_samples: int,
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
) -> np.ndarray:
    """Draw independent runs of the adaptive protocol on a noiseless device.

    Each run has its own random stabilizer product state and its own random target. The work grows
    with the number of runs that come close to rejecting, so small drifts are the fastest. Apart
    from the result, memory does not grow with ``num_samples``. It refuses a matrix of more than
    ``2**24`` entries (a Rydberg chain of 20 atoms), and, above 11 qubits, ``t‖H‖ > 10⁴`` unless H
    is diagonal.

    Args:
        h0: The Hamiltonian that the device should have, on at most 20 qubits.
        h: The Hamiltonian that it has.
        time: The evolution time.
        num_samples: The number of runs.
        seed: Makes the result repeatable.

    Returns:
        One bool for each run, true if it rejected.

    >>> rejected = sample_rejections({"Z": 1.0}, {"Z": 1.0, "X": 2.0}, 0.1, 1_000_000, seed=1)
    >>> print(f"{rejected.mean():.3f}")
    0.026
    """
    time = _checks.above("time", time)
    num_samples = checked_num_samples(num_samples)
    rng = np.random.default_rng(_checks.concrete_seed(seed))
    expected = as_pauli_sum(h0, "h0")
    return draw_runs(expected, checked_lab(expected, h, "h"), time, num_samples, rng)


def checked_num_samples(num_samples: int) -> int:
    """Return a number of runs whose outcomes fit in memory."""
    count = _checks.integer("num_samples", num_samples, minimum=0)
    if count > MAX_SAMPLES:
        raise ValueError(
            f"num_samples must be at most {MAX_SAMPLES:,}, since each takes a byte, got "
            f"{count:,}. Add up several calls with different seeds."
        )
    return count


def checked_lab(h0: SparsePauliOp, h: HamiltonianLike, name: str) -> SparsePauliOp:
    """Return the canonical form of a Hamiltonian that must be as wide as ``h0``."""
    actual = as_pauli_sum(h, name)
    if actual.num_qubits != h0.num_qubits:
        raise ValueError(
            f"{name} must act on as many qubits as h0, {h0.num_qubits}, got {actual.num_qubits}. "
            "Pad the labels of the narrower one with I."
        )
    return actual


def draw_runs(
    h0: SparsePauliOp, h: SparsePauliOp, time: float, num_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Do the work of :func:`sample_rejections`, for arguments that have been checked."""
    num_qubits = h0.num_qubits
    expected, actual = matrix_of(h0, "h0"), matrix_of(h, "h")
    ceiling = min(1.0, time * norm_bound(actual - expected)) ** 2
    rejected = np.zeros(num_samples, dtype=bool)
    if ceiling == 0:
        return rejected
    evolve_expected = evolver(expected, time, ceiling * num_samples, "h0")
    evolve_actual = evolver(actual, time, ceiling * num_samples, "h")
    del expected, actual

    for runs in _rare_runs(num_samples, ceiling, max(1, _BATCH_AMPLITUDES >> num_qubits), rng):
        # Given that it is below the ceiling, u is uniform up to there.
        levels = ceiling * rng.random(len(runs))
        targets = rng.integers(num_qubits, size=len(runs))
        preparations, state_of = _distinct_preparations(len(runs), num_qubits, rng)
        states = product_states(preparations)
        hypotheses, labs = evolve_expected(states), evolve_actual(states)
        # Unlike 1 - fidelity, the orthogonal part keeps its digits when the drift is tiny.
        departures = labs - np.vecdot(hypotheses, labs)[:, None] * hypotheses
        undecided = levels < np.vecdot(departures, departures).real[state_of]
        for target in np.unique(targets[undecided]):
            chosen = undecided & (targets == target)
            rows, row_of = np.unique(state_of[chosen], return_inverse=True)
            rates = rejection_probabilities(build_trees(hypotheses[rows], int(target)), labs[rows])
            rejected[runs[chosen]] = levels[chosen] < rates[row_of]
    return rejected


def _rare_runs(
    num_samples: int, chance: float, batch_size: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Pick each run independently with a given chance, in time that grows with those picked."""
    last = -1
    while last < num_samples:
        count = min(batch_size, int(1.2 * chance * (num_samples - last)) + 16)
        # The cap keeps the sum from overflowing; a gap that long ends the loop in any case.
        runs = last + np.minimum(rng.geometric(chance, count), num_samples + 1).cumsum()
        last = int(runs[-1])
        if runs[0] < num_samples:
            yield runs[runs < num_samples]


def _distinct_preparations(
    count: int, num_qubits: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw preparations; return the distinct ones, and the row of each draw among them."""
    base = len(STABILIZER_STATES)
    codes, row_of = np.unique(rng.integers(base**num_qubits, size=count), return_inverse=True)
    return codes[:, None] // base ** np.arange(num_qubits) % base, row_of
