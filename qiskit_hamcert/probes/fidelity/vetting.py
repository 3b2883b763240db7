"""Whether counts are what they seem: from qubits that answer, and like their baseline's.

A low rejection rate proves nothing if a readout is stuck at the accepting outcome. So half of the
settings accept on a 1, and a qubit whose readings do not follow its state is flagged.

A rate r in N shots counts as beyond a level if ``N · KL(r ‖ level) > log(m / risk)``. By Chernoff's
bound, chance does that to any of m rates with a probability of at most ``risk``. The levels are
judgements that no benchmark chose.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import rel_entr

from qiskit_hamcert.protocol.plan import Plan
from qiskit_hamcert.protocol.settings import EVOLUTION, LETTERS
from qiskit_hamcert.statistics.tally import REFERENCE_CELL, Tally

#: The key of a layout that says that its circuits are :func:`mirrored`.
MIRRORED = "mirrored"
# A qubit that gives one reading this often, whichever is expected, is stuck.
_STUCK = 0.9
# With fewer settings for either outcome, a large drift could look the same.
_MIN_SETTINGS = 3
# A qubit that gets this part of its references wrong reads at random.
_RANDOM = 0.4
# How often chance alone may flag a run.
_RISK = 1e-4


def mirrored(plan: Plan) -> Plan:
    """Turn round the axis of each target that starts in 1, − or −i, so that it accepts on a 1.

    A target that always accepted on a 0 would pass with its readout stuck or its drive dead.
    """
    if plan.setting.kind != EVOLUTION:
        return plan
    letters, targets = plan.setting.preparation, plan.setting.targets
    expected = tuple(LETTERS.index(letters[target]) & 1 for target in targets)
    turned = {target for target, bit in zip(targets, expected, strict=True) if bit}
    measurements = tuple(
        each._replace(axes=-each.axes) if each.qubit in turned else each
        for each in plan.measurements
    )
    return plan._replace(measurements=measurements, expected=expected)


class Answers:
    """Which qubits of a run answered.

    Args:
        tally: The counts.
        is_mirrored: Whether targets expect both outcomes after an evolution, as references do.

    Attributes:
        unresponsive: For each qubit, whether its readings plainly do not follow its state.
        untested: For each qubit, whether the run did not expect both outcomes of it.
    """

    def __init__(self, tally: Tally, *, is_mirrored: bool) -> None:
        size, is_reference = tally.num_qubits, tally.cell == REFERENCE_CELL
        cells = 2 * tally.qubit + (tally.is_negative & (is_mirrored | is_reference))
        read = tally.shots - (tally.rejections - tally.mismatches)
        shots, wrong = (
            np.bincount(cells, each, 2 * size).reshape(size, 2) for each in (read, tally.mismatches)
        )
        # One outcome is nearly never given, and the other is given whenever it is expected.
        never = (wrong >= _STUCK * shots) & is_above(wrong, shots, 0.5)
        is_given = wrong <= (1 - _STUCK) * shots
        settings = np.bincount(cells, minlength=2 * size).reshape(size, 2).min(axis=1)
        is_stuck = (never & is_given[:, ::-1]).any(axis=1) & (settings >= _MIN_SETTINGS)
        references = [tally.by_cell(each)[:, REFERENCE_CELL] for each in (tally.mismatches, read)]
        self.unresponsive: np.ndarray = is_stuck | is_above(references[0], references[1], _RANDOM)
        self.untested: np.ndarray = (shots == 0).any(axis=1) & is_mirrored


def is_above(counts: np.ndarray, shots: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    """Tell which rates lie above a level beyond chance, by Chernoff's bound over all of them."""
    rates, level = np.clip(counts / np.maximum(shots, 1), 0, 1), np.clip(level, 0, 1)
    divergence = rel_entr(rates, level) + rel_entr(1 - rates, 1 - level)
    return (rates > level) & (np.maximum(shots, 1) * divergence > math.log(rates.size / _RISK))


def is_below(counts: np.ndarray, shots: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Tell which rates lie below a level beyond chance."""
    return is_above(shots - counts, shots, 1 - level)


def named(qubits: Sequence[int], chosen: np.ndarray) -> list[int]:
    """Return the chosen ones of the physical qubits, sorted."""
    return sorted(qubits[index] for index in np.flatnonzero(chosen).tolist())
