"""All that we need of Qiskit's objects and can reach only through their private attributes."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from qiskit.circuit import CircuitInstruction, QuantumCircuit, Qubit
from qiskit.circuit.library import RZGate
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.primitives.primitive_job import PrimitiveJob
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_ibm_runtime import (
    EstimatorV2,
    Executor,
    IBMBackend,
    QiskitRuntimeService,
    QuantumProgram,
    SamplerV2,
    Session,
)
from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS
from qiskit_ibm_runtime.decoders.executor.decoder import ExecutorResultDecoder
from qiskit_ibm_runtime.executor_estimator.prepare import prepare as prepare_for_estimator
from qiskit_ibm_runtime.executor_sampler.prepare import prepare as prepare_for_sampler
from qiskit_ibm_runtime.options_models import ExecutorOptions
from qiskit_ibm_runtime.utils.backend_converter import convert_to_target
from qiskit_ibm_runtime.utils.default_session import get_cm_session

#: The roles by which the client chooses a decoder for an Executor's result.
SAMPLER, ESTIMATOR = "sampler_v2", "estimator_v2"

_T = TypeVar("_T")


def backend_of(sampler: Any) -> BackendV2 | None:
    """Return the backend that ``BaseExperiment.run`` takes a Sampler to be bound to."""
    return getattr(sampler, "_backend", None)


def uses_backend_run(experiment: BaseExperiment) -> bool:
    """Tell whether an experiment was asked to go without a Sampler."""
    return bool(experiment._backend_run)


def transpiled_circuits(experiment: BaseExperiment) -> list[QuantumCircuit]:
    """Return an experiment's circuits as it would submit them."""
    return list(experiment._transpiled_circuits())


def as_submitted(experiment: BaseExperiment) -> tuple[list[QuantumCircuit], dict[str, Any]]:
    """Return the circuits that an experiment's run would submit, and its data's metadata."""
    twin = experiment.copy()
    twin._finalize()
    return transpiled_circuits(twin), twin._metadata()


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


def prepared(
    primitive: SamplerV2 | EstimatorV2, pubs: Iterable[Any], size: float | None
) -> tuple[QuantumProgram, ExecutorOptions]:
    """Return what a primitive's ``run`` would hand to an Executor, for its shots or precision."""
    is_sampler = isinstance(primitive, SamplerV2)
    program, options = (prepare_for_sampler if is_sampler else prepare_for_estimator)(
        pubs, primitive.options, size, primitive._service.is_local, primitive.backend()
    )
    return with_role(program, SAMPLER if is_sampler else ESTIMATOR), options


def executor_of(
    primitive: SamplerV2 | EstimatorV2 | Executor, options: ExecutorOptions
) -> Executor:
    """Return the Executor through which a primitive would send a program, with other options."""
    if not isinstance(primitive, Executor):
        return Executor(primitive.mode or primitive.backend(), options)
    # A new one would join a session that was opened after this one was made.
    twin = copy.copy(primitive)
    twin.options = options
    return twin


def role_of(program: QuantumProgram) -> str | None:
    """Return the name of the decoder that a program's result is meant for, if any."""
    return program._semantic_role


def with_role(program_or_result: _T, role: str | None) -> _T:
    """Name the decoder of a program or of its raw result, in place."""
    program_or_result._semantic_role = role  # type: ignore[attr-defined]
    return program_or_result


def raw_result(job: Any) -> Any:
    """Wait for an Executor's job, and return its result before a primitive's decoder has had it."""
    if isinstance(job, PrimitiveJob):
        return PrimitiveJob.result(job)
    return job.result(decoder=ExecutorResultDecoder)


def decoded(raw: Any) -> Any:
    """Return what a job's ``result`` makes of a raw result, which this uses up."""
    for decoder in DEFAULT_DECODERS["executor"]:
        raw = decoder.decode(raw) if decoder.is_applicable(raw) else raw
    return raw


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
