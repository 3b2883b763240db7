"""A simulated device, and the protocol without circuits."""

from qiskit_hamcert.simulation.device import SimulatedDevice
from qiskit_hamcert.simulation.exact import rejection_probability
from qiskit_hamcert.simulation.sampler import sample_rejections
from qiskit_hamcert.simulation.sweep import sweep_rejections

__all__ = ["SimulatedDevice", "rejection_probability", "sample_rejections", "sweep_rejections"]
