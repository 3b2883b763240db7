"""A simulated device, and the protocol without circuits."""

from qiskit_hamcert.simulation.exact import rejection_probability

__all__ = ["rejection_probability"]
