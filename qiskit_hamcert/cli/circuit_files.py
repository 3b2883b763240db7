"""Reads the circuits of a QPY file."""

from __future__ import annotations

import gzip
import io
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from qiskit import qpy
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert.cli.endings import Refusal, refusing

_MOST_BYTES = 100_000_000
#: No device comes near this many qubits, nor a job this many bits.
_MOST_BITS = 1_000_000
_GZIP = b"\x1f\x8b"
#: Each call of ``qpy.dump`` starts with this word and the format's version, which is no letter.
_START = re.compile(rb"(?=QISKIT[\x01-\x1f])")
_REMEDY = "Write its circuits with qiskit.qpy.dump."


def read_circuits(path: Path) -> list[QuantumCircuit]:
    """Return all circuits of a file, gzipped or not, however often ``qpy.dump`` wrote to it."""
    before, *dumps = _START.split(_contents(path))
    # Qiskit would take another kind of file for a newer QPY, and advise an upgrade.
    if before or not dumps:
        raise Refusal(f"{path} is not a QPY file. {_REMEDY}")
    circuits = []
    for dump in dumps:
        try:
            if (bits := max(_claimed_bits(dump), default=0)) > _MOST_BITS:
                raise ValueError(f"it claims a circuit of {bits:,} bits")
            circuits += qpy.load(io.BytesIO(dump))
        except Exception as error:  # Its reader raises whatever a foreign file leads it to.
            reason = str(error).partition("\n")[0][:200].rstrip(".")
            raise Refusal(f"{path} is not a whole QPY file: {reason}. {_REMEDY}") from error
    if not circuits:
        raise Refusal(f"{path} has no circuit. {_REMEDY}")
    return circuits


def _contents(path: Path) -> bytes:
    with refusing(), path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek().startswith(_GZIP) else file
        try:
            contents = source.read(_MOST_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise Refusal(f"{path} is not a whole gzip file: {error}. {_REMEDY}") from error
    if len(contents) > _MOST_BYTES:
        raise Refusal(
            f"{path} holds more than {_MOST_BYTES // 10**6} MB. Check a few circuits at a time."
        )
    return contents


def _claimed_bits(dump: bytes) -> Iterator[int]:
    """Yield the qubits and bits in the circuits' headers. Qiskit would set out to make them all.

    The offsets are those of QPY's specification. From version 16 a table locates every circuit.
    """
    version, count = struct.unpack_from("!6xB3xQ", dump)
    first = 18 + (version >= 5) + (version >= 10)
    starts = struct.unpack_from(f"!{count}Q", dump, first) if version >= 16 else [first][:count]
    for start in starts if version > 1 else ():
        yield from struct.unpack_from("!5xII", dump, start)
