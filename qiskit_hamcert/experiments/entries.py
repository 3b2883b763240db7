"""The entries of ``ExperimentData.data()``: which of them count, and for which circuits."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

Entry = Mapping[str, Any]


def distinct(entries: Sequence[Entry]) -> list[Entry]:
    """Keep further counts of a circuit, but not those that were added twice.

    An entry is known by its job. Without one, a second set counts unless it equals an earlier set.
    """
    by_job: dict[tuple[str, str], Entry] = {}
    sets: dict[int, dict[str, Entry]] = defaultdict(dict)
    seen: Counter[str] = Counter()
    for entry in entries:
        circuit = repr(entry.get("metadata"))
        if entry.get("job_id") is not None:
            by_job.setdefault((entry["job_id"], circuit), entry)
        else:
            sets[seen[circuit]][circuit] = entry
            seen[circuit] += 1
    kept, earlier = list(by_job.values()), list[dict[str, Any]]()
    for each in sets.values():
        counts = {circuit: entry.get("counts") for circuit, entry in each.items()}
        if not any(counts.items() <= other.items() for other in earlier):
            kept += each.values()
            earlier.append(counts)
    return kept


def shots_by_token(entries: Sequence[Entry]) -> Counter[str]:
    """Add up the shots under each mark of our circuits, at any depth of a composite."""
    totals: Counter[str] = Counter()
    for entry in distinct(entries):
        for token in _tokens(entry.get("metadata") or {}):
            totals[token] += sum((entry.get("counts") or {}).values())
    return totals


def _tokens(metadata: Mapping[str, Any]) -> Iterator[str]:
    if "token" in metadata:
        yield str(metadata["token"])
    for inner in metadata.get("composite_metadata") or ():
        yield from _tokens(inner)


def fault(entry: Entry, token: str, num_circuits: int, num_bits: int) -> str | None:
    """Say why an entry is not one of a run's circuits, with its counts."""
    rule, counts = entry.get("metadata") or {}, entry.get("counts") or {}
    if rule.get("token") != token or rule.get("index") not in range(num_circuits):
        return "from other circuits, as of another seed, block or experiment"
    values = np.array(list(counts.values()))
    if not values.any():
        return "without counts"
    if values.dtype.kind not in "iuf" or (values < 0).any() or (values % 1).any():
        return "with counts that are not whole numbers, as after error mitigation"
    if entry.get("shots") not in (None, values.sum()):
        return "with another number of counts than of shots"
    key = next(iter(counts))
    if isinstance(key, str) and not key.startswith("0x") and len(key.replace(" ", "")) != num_bits:
        return f"with outcomes that do not have {num_bits} bits"
    return None
