"""How the ``rz`` gates that compensation adds are told from a circuit's own.

A label cannot do that: users choose labels too, and ``inverse()`` and OpenQASM drop them, along
with the metadata. What does survive is the angle, up to its sign. So each correction is rounded to
an angle whose last 30 bits are a signature. That changes it by at most one part in four million,
and another angle has that signature once in a billion.

An optimiser merges corrections into their neighbours, but it leaves delays alone. So a compensated
circuit also starts with two delays of no length, which show that it once had corrections.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.dagcircuit import DAGOpNode

#: The key of the note in a compensated circuit's metadata.
KEY = "hamcert_compensation"
#: The label by which a drawing shows a correction.
LABEL = "compensation"
#: How many empty delays in a row mark a circuit as compensated.
EMPTY_DELAYS = 2
_MASK, _SIGNATURE = np.uint64(2**30 - 1), np.uint64(0x1F6C_A3D5)


def signed(angles: np.ndarray) -> np.ndarray:
    """Return the angles with the signature in their last bits."""
    return (angles.astype(np.float64).view(np.uint64) & ~_MASK | _SIGNATURE).view(np.float64)


def are_corrections(gates: Sequence[DAGOpNode], metadata: Mapping[str, Any] | None) -> np.ndarray:
    """Tell for each of a circuit's phase gates whether compensation added it."""
    firsts = (next(iter(gate.params), None) for gate in gates)
    angles = np.array([each if isinstance(each, float) else 0.0 for each in firsts], np.float64)
    found = angles.view(np.uint64) & _MASK == _SIGNATURE
    note = (metadata or {}).get(KEY)
    # In the first format, only the label marked them.
    if isinstance(note, Mapping) and note.get("version") == 1:
        found |= np.array([gate.label == LABEL for gate in gates], dtype=bool)
    return np.asarray(found)
