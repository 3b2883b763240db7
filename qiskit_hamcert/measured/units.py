"""How estimated terms are shown: in hertz for idle qubits, and in radians for a gate."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE, Quantity

HERTZ, RADIANS = "Hz", "rad/gate"
_PHASES = {DETUNING: "z_phase", ZZ_RATE: "zz_phase"}
_WORDS = {ZZ_RATE: "ZZ rate", "z_phase": "Z phase", "zz_phase": "ZZ phase"}
#: The multiple of each unit that people read best, and its name.
READABLE = {HERTZ: (1e3, "kHz"), RADIANS: (1e-3, "mrad a gate"), "": (1.0, "")}

# An H0 is taken for a gate's if its phases are within this many radians of the gate's.
_NEAR = math.pi / 4


def gates_of(quantities: Sequence[Quantity], step: float | None) -> dict[int, tuple[int, ...]]:
    """Return each qubit's sorted pair in a layer of two-qubit gates, as the layer's H0 tells it.

    Among diagonal gates only CZ counts, since phases are given as errors from that.

    >>> cz = Quantity("zz_rate", (3, 4), 0.501, 0.002, 0.001)
    >>> gates_of([cz, Quantity("zz_rate", (4, 5), 0.001, 0.0, 0.001)], 1.0)
    {3: (3, 4), 4: (3, 4)}
    """
    if step is None:
        return {}
    pairs, turned = [], set()
    for kind, qubits, value, change, *_ in quantities:
        phase = (value - change) * step * (2 * math.pi if kind in _PHASES else 2)
        if kind == DETUNING and abs(math.remainder(phase, 2 * math.pi)) > _NEAR:
            turned.add(qubits[0])
        is_cz = kind == ZZ_RATE and abs(math.remainder(phase - math.pi, 2 * math.pi)) < _NEAR
        if is_cz or (kind not in _PHASES and len(qubits) == 2 and abs(phase) > _NEAR):
            pairs.append(qubits)
    gates = {qubit: pair for pair in pairs if turned.isdisjoint(pair) for qubit in pair}
    # Where gates overlap, a step is no layer of them.
    return gates if len(gates) == 2 * len({*gates.values()}) else {}


def display(kind: str, step: float | None) -> tuple[str, float, str]:
    """Return a quantity's name in tables, the factor that takes it to its unit, and that unit."""
    if kind not in _PHASES:
        return kind, 1.0, ""
    return (kind, 1.0, HERTZ) if step is None else (_PHASES[kind], 2 * math.pi * step, RADIANS)


def in_words(name: str) -> str:
    """Return what people call a name of :func:`display`."""
    return _WORDS.get(name, name)


def describe(quantity: Quantity, step: float | None, verb: str = "") -> str:
    """Put a quantity's change in words. A ``verb`` keeps readers from taking it for the value.

    >>> describe(Quantity("detuning", (17,), 0.0, -5230.0, 410.0), None)
    'qubit 17: detuning -5.2 ± 0.4 kHz'
    >>> describe(Quantity("detuning", (17,), 0.0, -5230.0, 410.0), None, "moved by")
    'qubit 17: detuning moved by -5.2 ± 0.4 kHz'
    """
    where = f"qubit{'s' * (len(quantity.qubits) > 1)} {', '.join(map(str, quantity.qubits))}"
    return f"{where}: {describe_change(quantity, step, verb)}"


def describe_change(quantity: Quantity, step: float | None, verb: str = "") -> str:
    """Put a quantity's change in words, without its qubits."""
    name, scale, unit = display(quantity.kind, step)
    multiple, unit = READABLE[unit]
    change, error = (scale / multiple * x for x in (quantity.change, quantity.error))
    digits = max(-math.floor(math.log10(error / 0.95)), 0)
    number = f"{change:+.{digits}f} ± {error:.{digits}f}"
    text = " ".join(filter(None, [in_words(name), verb, number, unit]))
    return text if quantity.settled else f"{text} (not settled)"
