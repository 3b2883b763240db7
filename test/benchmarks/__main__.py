"""Runs the benchmarks: ``python -m test.benchmarks [NAME ...]``."""

import importlib
import os
import sys

NAMES = [
    "detection",
    "strategies",
    "until_decided",
    "ramsey",
    "chip",
    "circuits",
    "device",
    "backends",
    "watch",
    "tracking",
    "real_traces",
    "readings",
    "notices",
    "compensation",
    "guard",
    "estimates",
    "verdicts",
    "page",
    "figure_1",
    "service",
    "interruptions",
    "sampler",
    "taylor",
    "rotation_quiet",
    "rotation_quick",
    "usual_ranges",
    "rotation_truth",
    "rotation_cost",
    "learning",
    "transverse_terms",
    "cz_layers",
    "survey",
    "layout",
    "any_h0",
    "any_h0_aer",
    "probes",
    "sweeps",
]

if __name__ == "__main__":
    # Before NumPy loads: ratios are for one core.
    for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
        os.environ.setdefault(variable, "1")
    chosen = sys.argv[1:] or NAMES
    if not set(chosen) <= set(NAMES):
        sys.exit(f"Choose from: {' '.join(NAMES)}")
    for name in chosen:
        print(f"\n== {name} ==", flush=True)
        importlib.import_module(f"test.benchmarks.{name}").main()
