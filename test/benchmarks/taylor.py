"""Growth of the stepwise measurement's cost on nearest-neighbour chains of 10 to 100 atoms."""

from __future__ import annotations

import sys
from functools import partial
from time import process_time

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_hamcert import StepwiseMeasurement, rydberg_chain
from test.benchmarks.measure import peak_megabytes

SIZES = (10, 20, 30, 50, 70, 100)
TIME = 0.001
SEEDS = range(5)
SHOTS = 5


def _run(h0: SparsePauliOp, seed: int) -> tuple[StepwiseMeasurement, float, float]:
    """Return a measurement, and the CPU seconds of its set-up and of one shot."""
    rng = np.random.default_rng(seed)
    start = process_time()
    # With target 0 every basis is adaptive, which costs most, and every outcome is a fair coin.
    measurement = StepwiseMeasurement(h0, TIME, target=0, seed=seed, method="taylor")
    ready = process_time()
    for _ in range(SHOTS):
        measurement.restart()
        while not measurement.done:
            measurement.record(rng.integers(2))
    return measurement, ready - start, (process_time() - ready) / SHOTS


def _process_megabytes() -> float:
    if sys.platform == "win32":
        return float("nan")
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    """Print terms, times, peak memory and their fitted powers of the number of atoms."""
    print(f"Taylor series at t = {TIME}, default tolerance, {len(SEEDS)} preparations a size.")
    print("Terms and CPU times are medians, with ratios to the first row; the rest are maxima.")
    print("atoms order   error  terms  set-up ms (ratio)  shot ms (ratio)  peak MB  process MB")
    _run(rydberg_chain(SIZES[0], max_distance=1), 0)  # Warm up.
    rows = []
    for size in SIZES:
        h0 = rydberg_chain(size, max_distance=1)
        measurements, setups, shots = zip(*(_run(h0, seed) for seed in SEEDS), strict=True)
        counts = [measurement.num_terms for measurement in measurements]
        order = max(measurement.order for measurement in measurements)
        error = max(measurement.truncation_error for measurement in measurements)
        del measurements
        terms, setup, shot = np.median([counts, setups, shots], axis=1)
        peak = max(peak_megabytes(partial(_run, h0, seed)) for seed in SEEDS)
        rows.append((terms, setup, shot, peak))
        print(
            f"{size:5} {order:5} {error:7.1e} {terms:6.0f} "
            f"{setup * 1e3:10.1f} ({setup / rows[0][1]:5.1f}) "
            f"{shot * 1e3:8.1f} ({shot / rows[0][2]:5.1f}) {peak:8.1f} {_process_megabytes():11.0f}"
        )
    # Fixed overheads flatten the small sizes, so the upper half has its own fit.
    for first in 0, len(SIZES) // 2:
        terms, setup, shot, peak = np.polyfit(np.log(SIZES[first:]), np.log(rows[first:]), 1)[0]
        print(
            f"Growth exponents, {SIZES[first]} to {SIZES[-1]} atoms: terms {terms:.2f}, "
            f"set-up {setup:.2f}, shot {shot:.2f}, peak memory {peak:.2f}"
        )
