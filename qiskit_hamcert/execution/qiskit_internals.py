"""All that we need of Qiskit's objects and can reach only through their private attributes."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from qiskit.circuit import CircuitInstruction, QuantumCircuit, Qubit
from qiskit.circuit.library import RZGate
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, Session
from qiskit_ibm_runtime.utils.backend_converter import convert_to_target
from qiskit_ibm_runtime.utils.default_session import get_cm_session


def backend_of(sampler: Any) -> BackendV2 | None:
    """Return the backend that ``BaseExperiment.run`` takes a Sampler to be bound to."""
    return getattr(sampler, "_backend", None)


def uses_backend_run(experiment: BaseExperiment) -> bool:
    """Tell whether an experiment was asked to go without a Sampler."""
    return bool(experiment._backend_run)


def transpiled_circuits(experiment: BaseExperiment) -> list[QuantumCircuit]:
    """Return an experiment's circuits as it would submit them."""
    return list(experiment._transpiled_circuits())


def including_faulty_parts(backend: IBMBackend) -> IBMBackend:
    """Return a twin of a backend whose target still has the qubits and gates that are faulty."""
    twin = copy.copy(backend)
    twin._target = convert_to_target(
        backend.configuration(), backend.properties(), filter_faulty=False
    )
    return twin


def account_of(backend: IBMBackend, instance: str | None = None) -> QiskitRuntimeService:
    """Return a twin of a backend's account that knows one instance, by default the backend's.

    The account itself asks the instance that was used last. At each submission it also looks the
    backend up by name, which can fail, or pick a free instance that has the same backend.
    """
    twin = copy.copy(backend.service)
    client = twin._active_api_client = twin._get_api_client(instance or backend._instance)
    twin._api_clients = {client._instance: client}
    twin.backend = functools.partial(_no_lookup, backend)
    return twin


def _no_lookup(backend: IBMBackend, *_: Any, **__: Any) -> IBMBackend:
    return backend


def instances_of(backend: IBMBackend) -> list[str]:
    """Return the instances of a backend's account, its own first."""
    return list(dict.fromkeys([backend._instance, *backend.service._get_api_clients()]))


def keep_to_own_instance(sampler: Any) -> None:
    """Make a runtime Sampler of ours submit through :func:`account_of` its backend."""
    # A session holds the backend itself, and so needs no lookup.
    if isinstance(sampler._backend, IBMBackend) and not (sampler._mode or get_cm_session()):
        sampler._service = account_of(sampler._backend)
        sampler._backend = copy.copy(sampler._backend)
        sampler._backend._service = sampler._service


def session_with_id(backend: IBMBackend, session_id: str) -> Session:
    """Return a session or batch of a backend. ``Session.from_id`` hides requests that fail."""
    session = Session(backend, create_new=False)
    session._session_id = session_id
    return session


def rz_nodes(
    angles: Iterable[float], qubits: Iterable[tuple[Qubit]], label: str
) -> Iterable[DAGOpNode]:
    """Return a node for each ``rz``, without the cost of making the gates in Python."""
    kinds, labels = itertools.repeat(RZGate._standard_gate), itertools.repeat(label)
    gates = map(CircuitInstruction.from_standard, kinds, qubits, zip(angles), labels)
    return map(DAGOpNode.from_instruction, gates)


def append_nodes(dag: DAGCircuit, nodes: Iterable[DAGOpNode]) -> None:
    """Add nodes to a DAG's end, eight times as fast as ``apply_operation_back`` does."""
    append = dag._apply_op_node_back
    for node in nodes:
        append(node, check=False)


def submit_once_through(experiment: BaseExperiment, wrapper: Callable[..., list[Any]]) -> None:
    """Make the run under way call ``wrapper(experiment, own_method, circuits, sampler, ...)``."""
    experiment._run_jobs = functools.partial(_submit_through, experiment, wrapper)


def _submit_through(
    experiment: BaseExperiment, wrapper: Callable[..., list[Any]], *args: Any, **kwargs: Any
) -> list[Any]:
    vars(experiment).pop("_run_jobs", None)
    return wrapper(experiment, experiment._run_jobs, *args, **kwargs)


def download_again(data: ExperimentData, patient: Callable[[Any], Any]) -> None:
    """Wait for a run. Fetch the jobs that it gave up on at a failed call, and analyse anew."""
    data.block_for_results()
    lost = [job_id for job_id, future in data._job_futures.items() if future.exception()]
    for job_id in lost:
        del data._job_futures[job_id]
        data._jobs[job_id] = patient(data._jobs[job_id])
        data._add_job_future(data._jobs[job_id])
    analysis = getattr(data.experiment, "analysis", None)
    if lost and data._analysis_callbacks and analysis is not None:
        data._analysis_callbacks.clear()
        analysis.run(data, replace_results=True)
    data.block_for_results()
