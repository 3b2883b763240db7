"""Hamiltonian certification and changepoint detection for qiskit-experiments."""

from qiskit_hamcert._version import __version__
from qiskit_hamcert.hamiltonians import rydberg_chain
from qiskit_hamcert.protocol.stepwise import StepwiseMeasurement

__all__ = ["StepwiseMeasurement", "__version__", "rydberg_chain"]
