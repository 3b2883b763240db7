"""Which backends the runtime's Sampler really runs.

For any backend but IBM's and Aer's, it silently runs an Aer model of the backend's reported noise.
"""

from __future__ import annotations

from typing import Any

from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

_MODELS = (FakeBackendV2, GenericBackendV2, BasicSimulator)


def is_simulator(backend: Any) -> bool:
    """Tell whether a backend is known to run in this process, at no cost."""
    return isinstance(backend, AerSimulator) or _is_only_a_model(backend)


def is_stock_simulator(backend: Any) -> bool:
    """Tell whether a backend is one of Qiskit's simulators, on which no Hamiltonian acts."""
    is_aer = getattr(getattr(backend, "run", None), "__func__", None) is AerSimulator.run
    return is_aer or _is_only_a_model(backend)


def sampler_runs(backend: Any) -> bool:
    """Tell whether the runtime's Sampler gives the answers of this very backend."""
    return isinstance(backend, IBMBackend) or is_simulator(backend)


def _is_only_a_model(backend: Any) -> bool:
    # One with a run method of its own may do anything.
    run = getattr(getattr(backend, "run", None), "__func__", None)
    return any(run is model.run for model in _MODELS)
