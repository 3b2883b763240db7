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
from qiskit_hamcert.guard.packing import FLIPS, Split, can_be_rejoined
from qiskit_hamcert.transpiler import corrections
from qiskit_hamcert.transpiler.drift import Span


def users_part(
    raw: QuantumProgramResult, asked: QuantumProgram, sent: QuantumProgram
) -> QuantumProgramResult:
    """Return the raw result that the program which was asked for would have had.

    It shares nothing with ``raw``, since the client's decoders change what they are given.
    """
    items = []
    for item, result in zip(asked.items, raw, strict=False):
        arrays = {name: np.array(values) for name, values in result.items()}
        # The Estimator's decoder takes any number of the randomizations that cannot be rejoined.
        if sent.shots != asked.shots and can_be_rejoined(item):
            arrays = _rejoined(arrays, item, asked)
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


def _rejoined(
    arrays: dict[str, np.ndarray], item: CircuitItem | SamplexItem, asked: QuantumProgram
) -> dict[str, np.ndarray]:
    """Give an item's arrays the shapes that were asked for.

    Shots of different twirls come to share a row, so their flips are undone, and reported as none.
    """
    split, rejoined = Split.of(item, asked), {}
    for name, bits in arrays.items():
        if name.startswith(FLIPS):
            rejoined[name] = np.zeros((*item.shape, *bits.shape[-2:]), dtype=bits.dtype)
            continue
        bits = np.moveaxis(bits ^ arrays.get(FLIPS + name, False), split.axis, -3)
        others, count, width = bits.shape[:-3], split.length(item), bits.shape[-1]
        bits = bits.reshape(*others, -1, width)[..., : count * asked.shots, :]
        if not split.is_new:
            bits = np.moveaxis(bits.reshape(*others, count, asked.shots, width), -3, split.axis)
        rejoined[name] = np.ascontiguousarray(bits)
    return rejoined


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
