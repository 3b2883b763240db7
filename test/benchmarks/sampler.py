"""The sampler against one sample at a time in ``qiskit.quantum_info``, and its peak memory."""

import timeit
from functools import partial

import numpy as np
from qiskit.quantum_info import (
    Operator,
    Pauli,
    SparsePauliOp,
    Statevector,
    partial_trace,
    random_hermitian,
)
from scipy.linalg import expm

from qiskit_hamcert import rydberg_chain
from qiskit_hamcert.protocol.bases import Z_AXIS, basis_bras, dt_axis, unit_or
from qiskit_hamcert.simulation import sample_rejections
from test.benchmarks.measure import peak_megabytes

TIME = 0.1
SAMPLES = 200_000
BASELINE_SAMPLES = 200
PROJECTORS = Operator(np.diag([1, 0])), Operator(np.diag([0, 1]))


def bloch_vector(state, qubit):
    reduced = partial_trace(state, [q for q in range(state.num_qubits) if q != qubit])
    vector = np.array([reduced.expectation_value(Pauli(p)).real for p in "XYZ"])
    return vector / max(reduced.trace().real, 1e-18)


def one_sample(expected, actual, rng):
    """Run the protocol once, qubit by qubit, with the propagators already at hand."""
    n = expected.num_qubits
    state = Statevector.from_label("".join(rng.choice(list("01+-rl"), n)))
    hypothesis, lab = state.evolve(expected), state.evolve(actual)
    target = int(rng.integers(n))
    for qubit in (q for q in range(n) if q != target):
        if qubit > target:
            halves = (hypothesis.evolve(projector, [target]) for projector in PROJECTORS)
            rotation = Operator(basis_bras(dt_axis(*(bloch_vector(x, qubit) for x in halves))))
            hypothesis, lab = hypothesis.evolve(rotation, [qubit]), lab.evolve(rotation, [qubit])
        lab.seed(rng)
        outcome, lab = lab.measure([qubit])
        hypothesis = hypothesis.evolve(PROJECTORS[int(outcome)], [qubit])
        norm = np.linalg.norm(hypothesis.data)
        if norm < 1e-9:
            return True
        hypothesis = hypothesis / norm
    rotation = Operator(basis_bras(unit_or(bloch_vector(hypothesis, target), Z_AXIS)))
    return rng.random() < lab.evolve(rotation, [target]).probabilities([target])[1]


def drifted(n, norm):
    drift = SparsePauliOp.from_operator(random_hermitian(2**n, traceless=True, seed=n))
    return rydberg_chain(n) + drift * (norm / np.linalg.norm(drift.coeffs))


def timed(function):
    start = timeit.default_timer()
    result = function()
    return timeit.default_timer() - start, result


def baseline(h0, h):
    """Return the seconds that a sample takes, and the rejected fraction."""
    expected, actual = (Operator(expm(-1j * TIME * each.to_matrix())) for each in (h0, h))
    rng = np.random.default_rng(0)
    seconds, runs = timed(
        lambda: [one_sample(expected, actual, rng) for _ in range(BASELINE_SAMPLES)]
    )
    return seconds / BASELINE_SAMPLES, np.mean(runs)


def main():
    """Print the speed-ups, then the memory."""
    print(f"Sampler against quantum_info ({BASELINE_SAMPLES} runs), dense drifts, t = {TIME}")
    print("   n  norm     runs  µs a run  baseline µs  speed-up  rejected  baseline rejected")
    for n in 3, 5, 7:
        h0 = rydberg_chain(n)
        for norm, count in (0.2, SAMPLES), (2.0, SAMPLES), (20.0, SAMPLES // 10):
            h = drifted(n, norm)
            slow, slow_rate = baseline(h0, h)
            seconds, rejected = timed(partial(sample_rejections, h0, h, TIME, count, seed=0))
            fast = seconds / count
            print(
                f"{n:4} {norm:5g} {count:8,} {fast * 1e6:9.3f} {slow * 1e6:12,.0f} "
                f"{slow / fast:8,.0f}x {rejected.mean():9.2g} {slow_rate:18.2g}"
            )

    print("Peak traced memory at norm 0.2, with the result's byte a run")
    local = rydberg_chain(14) + SparsePauliOp.from_sparse_list([("X", [7], 0.2)], 14)
    for h, count in [*((drifted(n, 0.2), SAMPLES) for n in (3, 5, 7)), (local, SAMPLES // 10)]:
        run = partial(sample_rejections, rydberg_chain(h.num_qubits), h, TIME, seed=0)
        usual, large = (peak_megabytes(partial(run, size)) for size in (count, 10 * count))
        print(f"  n = {h.num_qubits}: {usual:.1f} MB for {count:,} runs, {large:.1f} MB for 10x")
    seconds, _ = timed(partial(run, SAMPLES))
    print(f"n = 14, 0.2 X on one atom: {SAMPLES:,} runs in {seconds:.1f} s")
