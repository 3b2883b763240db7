"""Takes the raw result of a packed program apart: the user's result, and the checks' counts."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit_ibm_runtime import QuantumProgram
from qiskit_ibm_runtime.quantum_program.quantum_program import CircuitItem, SamplexItem
from qiskit_ibm_runtime.results.quantum_program import (
    ChunkPart,
    ChunkSpan,
    Metadata,
    QuantumProgramItemResult,
    QuantumProgramResult,
)

from qiskit_hamcert.execution.played import GUARD_KEY
from qiskit_hamcert.execution.qiskit_internals import SAMPLER, role_of, with_role
from qiskit_hamcert.guard.packing import spread_axis
from qiskit_hamcert.transpiler import corrections
from qiskit_hamcert.transpiler.drift import Span

_FLIPS = "measurement_flips."


def users_part(
    raw: QuantumProgramResult, asked: QuantumProgram, sent: QuantumProgram
) -> QuantumProgramResult:
    """Return the raw result that the program which was asked for would have had.

    It shares nothing with ``raw``, since the client's decoders change what they are given.
    """
    items = []
    for item, result in zip(asked.items, raw, strict=False):
        arrays = {name: np.array(values) for name, values in result.items()}
        if sent.shots != asked.shots:
            arrays = _folded(arrays, item, asked.shots)
        items.append(QuantumProgramItemResult(arrays, _metadata(result.metadata, item, asked)))
    passed = copy.deepcopy(raw.passthrough_data)
    if len(sent.items) > len(asked.items):
        del passed[GUARD_KEY]
        if role_of(asked) == SAMPLER:
            decoding = passed["post_processor"]
            decoding["twirling"] = asked.passthrough_data["post_processor"]["twirling"]
            del decoding["circuits_metadata"][len(items) :]
    passed = None if asked.passthrough_data is None else passed
    chunks = list(_users_chunks(raw.metadata.chunk_timing, asked, sent))
    return with_role(QuantumProgramResult(items, Metadata(chunks), passed), role_of(asked))


def counts_of(result: QuantumProgramItemResult) -> dict[str, int]:
    """Return the counts of one of a check's circuits, which has one register."""
    (bits,) = result.values()
    rows = np.packbits(bits.reshape(-1, bits.shape[-1]), axis=1, bitorder="little")
    return dict(Counter(hex(int.from_bytes(row.tobytes(), "little")) for row in rows))


def spans_of(raw: QuantumProgramResult, items: range) -> list[Span]:
    """Return the start and the end of each chunk that may have held some of these items."""
    return [
        (chunk.start, chunk.stop)
        for chunk in raw.metadata.chunk_timing
        if not chunk.parts or any(part.idx_item in items for part in chunk.parts)
    ]


def _folded(
    arrays: dict[str, np.ndarray], item: CircuitItem | SamplexItem, shots: int
) -> dict[str, np.ndarray]:
    """Give an item's arrays the shape that was asked for, if its outputs allow that.

    PEC's signs, for one, belong to a randomization each, and its decoder takes any number of those.
    """
    registers = [register.name for register in item.circuit.cregs]
    if arrays.keys() - {*registers, *(_FLIPS + name for name in registers)}:
        return arrays
    axis, folded = spread_axis(item), {}
    for name in arrays:
        bits = arrays[name]
        if name.startswith(_FLIPS):
            folded[name] = np.zeros((*item.shape, *bits.shape[-2:]), dtype=bits.dtype)
            continue
        bits = np.moveaxis(bits ^ arrays.get(_FLIPS + name, False), axis or 0, -3)
        others, width = bits.shape[:-3], bits.shape[-1]
        count = 1 if axis is None else item.shape[axis]
        bits = bits.reshape(*others, -1, width)[..., : count * shots, :]
        if axis is not None:
            bits = np.moveaxis(bits.reshape(*others, count, shots, width), -3, axis)
        folded[name] = np.ascontiguousarray(bits)
    return folded


def _metadata(metadata: Any, item: CircuitItem | SamplexItem, asked: QuantumProgram) -> Any:
    metadata = copy.deepcopy(metadata)
    # A simulator repeats the shots, and the circuit's metadata with the note of its compensation.
    if isinstance(metadata, dict):
        metadata["shots"] = asked.shots
        if corrections.KEY not in item.circuit.metadata:
            metadata.get("circuit_metadata", {}).pop(corrections.KEY, None)
    return metadata


def _users_chunks(
    chunks: Sequence[ChunkSpan], asked: QuantumProgram, sent: QuantumProgram
) -> Iterator[ChunkSpan]:
    """Leave out the checks, and count each item's elements as they were asked for."""
    done = Counter[int]()
    for chunk in chunks:
        parts = []
        for part in (each for each in chunk.parts if each.idx_item < len(asked.items)):
            index = part.idx_item
            scale = asked.items[index].size() / sent.items[index].size()
            before, after = (math.ceil(round(scale * (done[index] + n), 6)) for n in (0, part.size))
            done[index] += part.size
            parts.append(ChunkPart(index, after - before))
        if parts or not chunk.parts:
            yield dataclasses.replace(chunk, parts=parts)
