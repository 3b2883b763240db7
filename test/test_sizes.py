"""A size past a stated limit is refused before it is built, under a cap on memory and time."""

import subprocess
import sys

import pytest

pytest.importorskip("resource")

CALLS = {
    "test(range(11), dense(11), 0.1, 2, strategy='local')": "at most 1,048,576 Pauli terms",
    "test(range(10), dense(10), 0.1, 2, strategy='static')": "at most 262,144 Pauli terms",
    "test(range(13), np.broadcast_to(1.0, [2**13] * 2), 0.1, 2, strategy='local')": "12 qubits",
    "test(range(40), SparseObservable('0' * 40), 0.1, 2, strategy='local')": "Pauli terms",
    "test([0], {'Z': 1e300}, 0.1, 2)": "at most 1e+100",
    "test([0], Z, 10**400, 2)": "time must be finite",
    "test([0], Z, 0.1, 1e-200)": "time * epsilon must be above",
    "test(range(10**10), Z, 0.1, 2, strategy='local')": "below 100,000",
    "test([10**10], Z, 0.1, 2)": "below 100,000",
    "test([0], Z, 0.1, 2, num_samples=10**9)": "num_samples must be at most 1,000,000",
    "test([0], Z, 0.1, 2).set_experiment_options(num_samples=10**9)": "at most 1,000,000",
    "test(range(10), {'Z' * 10: 1}, 0.01, 2, num_samples=10**5)": "at most 19,531",
    "hc.Baseline.from_backend(SimulatedDevice(Z), [0], Z, 0.1, 2, num_samples=10**9)": "at most",
    "test([0], Z, 0.1, 2, evolution=long, repetitions=10**4)": "over all its 10,000 repetitions",
    "test([0], Z, 0.1, 2, evolution=long, num_samples=10**4).circuits()": "100,000,000 instr",
    "hc.rydberg_chain(10**5)": "Pauli terms",
    "hc.rydberg_chain(10**5, max_distance=1)": "terms times qubits",
}
PROGRAM = """
import resource, sys
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable
import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice

test, Z, long = hc.HamiltonianCertification, {"Z": 1.0}, QuantumCircuit(1)
long.x([0] * 10_001)

def dense(size):
    half = np.random.default_rng(0).normal(size=[2**size] * 2)
    return half + half.T

if sys.platform == "linux":
    resource.setrlimit(resource.RLIMIT_AS, (5 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for call in sys.argv[1:]:
    try:
        eval(call)
        print("not refused")
    except ValueError as error:
        print(error)
"""


def test_huge_inputs_are_refused_with_their_limit():
    done = subprocess.run([sys.executable, "-c", PROGRAM, *CALLS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for (call, limit), said in zip(CALLS.items(), done.stdout.splitlines(), strict=True):
        assert limit in said, call
