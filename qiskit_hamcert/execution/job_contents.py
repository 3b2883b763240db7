"""What the inputs and the result of a runtime job tell: its circuits, and when they really ran.

The client has two kinds of primitive. Those that run in the client send an Executor's program,
and the older ones send their pubs.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert.execution.usage import in_utc

# A circuit with more sets of values than this is left unbound.
_MOST_BINDINGS = 100


def circuits_in(inputs: Mapping[str, Any]) -> list[QuantumCircuit] | None:
    """Return the circuits of ``job.inputs``, with their metadata and their parameters' values."""
    program = inputs.get("quantum_program")
    if isinstance(getattr(program, "items", None), list):
        circuits = list(_from_program(program))
    else:
        circuits = [each for pub in inputs.get("pubs") or () for each in _from_pub(pub)]
    return circuits or None


def execution_spans(result: Any) -> list[tuple[datetime, datetime]]:
    """Return each stretch of time in which the QPU worked on a Sampler's result, if it says."""
    metadata = getattr(result, "metadata", None)
    if not isinstance(metadata, Mapping):
        return []
    spans = getattr(metadata.get("executor"), "chunk_timing", None)
    spans = spans or (metadata.get("execution") or {}).get("execution_spans") or ()
    times = (
        (in_utc(getattr(span, "start", None)), in_utc(getattr(span, "stop", None)))
        for span in spans
    )
    return [(start, stop) for start, stop in times if start and stop]


def _from_program(program: Any) -> Iterator[QuantumCircuit]:
    # The client moves each circuit's metadata out of it.
    passed = program.passthrough_data if isinstance(program.passthrough_data, Mapping) else {}
    metadata = (passed.get("post_processor") or {}).get("circuits_metadata") or ()
    for index, item in enumerate(program.items):
        if len(metadata) == len(program.items):
            item.circuit.metadata = metadata[index] or {}
        yield from _bound(item.circuit, getattr(item, "circuit_arguments", None))


def _from_pub(pub: Any) -> list[QuantumCircuit]:
    circuit, *rest = pub if isinstance(pub, (list, tuple)) else [pub]
    if not isinstance(circuit, QuantumCircuit):
        return []
    # An Estimator's observables come before the values.
    arrays = (each for each in rest if isinstance(each, np.ndarray) and each.dtype.kind == "f")
    return _bound(circuit, next(arrays, None))


def _bound(circuit: QuantumCircuit, values: np.ndarray | None) -> list[QuantumCircuit]:
    size = circuit.num_parameters
    if not size or values is None or values.shape[-1:] != (size,):
        return [circuit]
    sets = values.reshape(-1, size)
    return list(map(circuit.assign_parameters, sets)) if len(sets) <= _MOST_BINDINGS else [circuit]
