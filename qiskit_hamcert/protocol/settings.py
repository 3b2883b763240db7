"""Settings: which product state a circuit prepares, and which qubits it tests.

Each qubit starts in one of the six *stabilizer states*, which lie along ±Z, ±X and ±Y. Drawn
uniformly, they give a Pauli P on w qubits the mean square ``E⟨P⟩² = 3^-w``. So every drift moves
the state on average, whatever its direction, and only one-qubit gates are needed.

Without noise, every run draws *fresh* settings. With noise, each setting has a floor of its own, so
runs replay one fixed *panel*, whose balance stands in for the average. *References* prepare and
measure with no evolution between, which tells faults of preparation and readout from drift.

Unlike a Qiskit label, a preparation is spelt with qubit 0 on the left.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The letters of the six stabilizer states, as in ``Statevector.from_label``.
LETTERS = "01+-rl"

EVOLUTION = "evolution"
#: No evolution between preparation and measurement.
REFERENCE = "reference"
#: A reference that is read out with the instruction used in mid-circuit.
MID_CIRCUIT_REFERENCE = "mid-circuit reference"
KINDS = (EVOLUTION, REFERENCE, MID_CIRCUIT_REFERENCE)

#: The size of a fully balanced panel, for each group of targets: a target's six states times the
#: six of any other qubit.
PANEL_SETTINGS_PER_GROUP = 36

Groups = Sequence[tuple[int, ...]]


class Setting(NamedTuple):
    """One circuit's random choices. ``preparation[i]`` is the letter of qubit ``i``."""

    preparation: str
    targets: tuple[int, ...]
    kind: str = EVOLUTION

    @property
    def states(self) -> list[int]:
        """The preparation as indices into the table of stabilizer states."""
        return [LETTERS.index(letter) for letter in self.preparation]


def fresh_settings(
    num_qubits: int, groups: Groups, count: int, rng: np.random.Generator
) -> list[Setting]:
    """Draw independent uniform preparations, with each round of targets in a random order."""
    rounds = -(-count // len(groups))
    order = rng.permuted(np.tile(np.arange(len(groups)), (rounds, 1)), axis=1).ravel()
    states = rng.integers(6, size=(count, num_qubits))
    return [Setting(_spell(row), groups[order[index]]) for index, row in enumerate(states)]


def balanced_panel(
    num_qubits: int, groups: Groups, count: int, rng: np.random.Generator
) -> list[Setting]:
    """Draw a panel in which each target meets X, Y and Z with its neighbours varied.

    In 36 settings of a group, each of a target's six states meets each of any other qubit's six.
    The second 18 are the first with the targets' signs flipped. That cancels the first-order effect
    of a drift on a target that decays, which could otherwise lower the rate.
    """
    runs = -(-count // (PANEL_SETTINGS_PER_GROUP * len(groups)))
    shape = (runs, 1, 6, 3, len(groups), num_qubits)
    half = rng.permuted(np.broadcast_to(np.arange(6)[:, None, None, None], shape), axis=2)
    states = np.repeat(half, 2, axis=1)
    flips = np.arange(2)[:, None, None] + np.arange(6)[:, None]
    for index, targets in enumerate(groups):
        for target in targets:
            signs = (flips + rng.integers(2, size=(runs, 1, 1, 3))) % 2
            states[..., index, target] = 2 * rng.permutation(3) + signs
    rows = states.reshape(-1, num_qubits)[:count]
    return [Setting(_spell(row), groups[index % len(groups)]) for index, row in enumerate(rows)]


def with_references(settings: Sequence[Setting], *, mid_circuit: bool) -> list[Setting]:
    """Spread zero-time references through a panel: one for about every three settings of a target.

    Without evolution the state is a product, so one reference tests every qubit at once.
    """
    num_qubits = len(settings[0].preparation)
    everyone = tuple(range(num_qubits))
    references = [Setting(letter * num_qubits, everyone, REFERENCE) for letter in LETTERS]
    if mid_circuit:
        references += [Setting(bit * num_qubits, everyone, MID_CIRCUIT_REFERENCE) for bit in "01"]
    per_target = sum(len(setting.targets) for setting in settings) / num_qubits
    references *= max(round(per_target / 18), 1)
    merged = list(settings)
    for index, reference in reversed(list(enumerate(references))):
        merged.insert(index * len(settings) // len(references), reference)
    return merged


def _spell(states: np.ndarray) -> str:
    return "".join([LETTERS[state] for state in states.tolist()])
