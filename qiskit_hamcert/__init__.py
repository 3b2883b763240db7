"""Hamiltonian certification and changepoint detection for qiskit-experiments."""

from qiskit_hamcert._version import __version__
from qiskit_hamcert.hamiltonians import rydberg_chain

__all__ = ["__version__", "rydberg_chain"]
