"""From counts to rejections, by a rule that travels in each circuit's metadata."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from qiskit_hamcert.protocol.plan import Plan
from qiskit_hamcert.protocol.settings import Setting
from qiskit_hamcert.statistics.tally import Outcome


def rule_of(plan: Plan) -> dict[str, Any]:
    """Return what :func:`decode` needs, as plain JSON: the Sampler refuses tuples."""
    return {
        "preparation": plan.setting.preparation,
        "targets": list(plan.setting.targets),
        "kind": plan.setting.kind,
        "expected": list(plan.expected),
        "witnesses": list(plan.witnesses),
        "forbidden": list(plan.forbidden),
    }


def decode(rule: Mapping[str, Any], counts: Mapping[Any, int]) -> Outcome:
    """Count each target's rejections."""
    bits, weights = bit_rows(counts, len(rule["preparation"]))
    witnessed = bits[:, rule["witnesses"]] @ (1 << np.arange(len(rule["witnesses"])))
    forbidden = np.isin(witnessed, rule["forbidden"])
    wrong = bits[:, rule["targets"]] != np.array(rule["expected"], dtype=np.uint8)
    return Outcome(
        Setting(rule["preparation"], tuple(rule["targets"]), rule["kind"]),
        shots=int(weights.sum()),
        mismatches=tuple(((weights * ~forbidden) @ wrong).tolist()),
        forbidden=int(weights[forbidden].sum()),
    )


def bit_rows(counts: Mapping[Any, int], num_bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each distinct outcome as a row whose entry ``i`` is clbit ``i``, and its count."""
    size = -(-num_bits // 8)
    packed = b"".join(_value(key).to_bytes(size, "little") for key in counts)
    bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(-1, size), 1, bitorder="little")
    return bits, np.fromiter(counts.values(), dtype=np.int64, count=len(counts))


def _value(key: str | int) -> int:
    if isinstance(key, str):
        return int(key, 16) if key.startswith("0x") else int(key.replace(" ", ""), 2)
    return int(key)
