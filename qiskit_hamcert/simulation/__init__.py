"""A simulated device, and the protocol without circuits."""

from qiskit_hamcert.paper.exact import rejection_probability
from qiskit_hamcert.paper.sampler import sample_rejections
from qiskit_hamcert.paper.sweep import sweep_rejections
from qiskit_hamcert.simulation.device import SimulatedDevice
from qiskit_hamcert.simulation.wander import FrequencyNoise, FrequencyTable

__all__ = [
    "FrequencyNoise",
    "FrequencyTable",
    "SimulatedDevice",
    "rejection_probability",
    "sample_rejections",
    "sweep_rejections",
]
