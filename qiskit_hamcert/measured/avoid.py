"""The qubits that no compensation can help, each with its reasons."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from qiskit_hamcert.measured.snapshot import BEAT, READOUT_ERROR, T1, T2_STAR, ChipSnapshot

# These are not tuned. Each is where the fault alone costs about a tenth of the shots, in a circuit
# that waits for 5 µs and reads the qubit once, by the formulas of transpiler/target.py.
_WORST_READOUT = 0.1
_SHORTEST_T1 = 20e-6
_WIDEST_SPREAD_HERTZ = 15e3
_LARGEST_ZZ_HERTZ = 40e3
# The same for five gates, with the ZZ phase in radians a gate.
_WORST_GATE, _LARGEST_ZZ_PHASE = 0.02, 0.25
# Here the loss is twice that, since an echo undoes much of it.
_SHORTEST_T2_STAR = 10e-6


def qubits_to_avoid(snapshot: ChipSnapshot) -> dict[int, str]:
    """Return the reasons by physical qubit, in words that can follow "Avoid qubit 3:".

    It says nothing of a qubit that was not measured.
    """
    reasons = defaultdict(list)
    for qubit, reason in (*_own_faults(snapshot), *_without_a_good_gate(snapshot)):
        reasons[qubit].append(reason)
    # A ZZ rate does no harm while one of the two stays in 0. Give up the one with fewer neighbours.
    neighbours = Counter(qubit for pair in snapshot.zz_rates for qubit in pair)
    for pair, rate in sorted(snapshot.zz_rates.items()):
        if rate.is_known and abs(rate.value) > _LARGEST_ZZ_HERTZ:
            qubit, other = sorted(pair, key=lambda q: (q not in reasons, neighbours[q]))
            reasons[qubit].append(
                f"its ZZ rate with qubit {other} is {_kilohertz(rate.value)}, so use only one of "
                "the two"
            )
    return {qubit: "; ".join(reasons[qubit]) for qubit in sorted(reasons)}


def _own_faults(snapshot: ChipSnapshot) -> Iterator[tuple[int, str]]:
    # A qubit's first fault is the likely cause of a short T2*, or of a frequency that is unknown.
    explained = set()
    for qubit, each in snapshot.by_qubit(READOUT_ERROR).items():
        if each.value > _WORST_READOUT:
            explained.add(qubit)
            yield qubit, f"it is misread in {each.value:.0%} of shots"
    for name, label, shortest in (T1, "T1", _SHORTEST_T1), (T2_STAR, "T2*", _SHORTEST_T2_STAR):
        for qubit, each in snapshot.by_qubit(name).items():
            if each.is_known and each.value < shortest and (name == T1 or qubit not in explained):
                explained.add(qubit)
                yield qubit, f"its {label} is only {each.value * 1e6:.2g} µs"
    beats = {qubit: each.value for qubit, each in snapshot.by_qubit(BEAT).items()}
    for qubit, each in snapshot.detunings.items():
        beat, wander = beats.get(qubit, 0.0), 0.0 if math.isnan(each.wander) else each.wander
        is_lost = each.status == "blind" or each.error > _WIDEST_SPREAD_HERTZ
        if is_lost and qubit not in explained:
            yield qubit, "its frequency could not be measured"
        elif math.hypot(beat, wander) > _WIDEST_SPREAD_HERTZ and beat > wander:
            yield qubit, f"its frequency switches between two values {_kilohertz(2 * beat)} apart"
        elif math.hypot(beat, wander) > _WIDEST_SPREAD_HERTZ:
            yield qubit, f"its frequency wanders by {_kilohertz(wander)} from one job to the next"


def _without_a_good_gate(snapshot: ChipSnapshot) -> Iterator[tuple[int, str]]:
    """Yield the qubits all of whose measured CZ gates are bad. One good gate keeps a qubit."""
    faults = defaultdict(list)
    for pair in sorted({*snapshot.gate_errors, *snapshot.gate_phases}):
        error, phases, fault = snapshot.gate_errors.get(pair), snapshot.gate_phases.get(pair), None
        if error and error.value > _WORST_GATE:
            fault = f"has an error of {error.value:.1%}"
        elif phases and not all(each.is_known for each in phases):
            fault = "could not be measured"
        elif phases and abs(phases.zz.value) > _LARGEST_ZZ_PHASE:
            fault = f"has a ZZ phase that is off by {abs(phases.zz.value):.2g} rad"
        for qubit, other in pair, pair[::-1]:
            faults[qubit].append(fault and f"the one with qubit {other} {fault}")
    for qubit, own in faults.items():
        if all(own):
            yield qubit, f"no good CZ was found on it ({', '.join(filter(None, own))})"


def _kilohertz(hertz: float) -> str:
    return f"{abs(hertz) / 1e3:.0f} kHz"
