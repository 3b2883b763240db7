"""A fixed panel that measures each target across and along its predicted Bloch vector.

A *patch* is one target with the few qubits that bear on it. A *branch* is an integer whose bits are
the outcomes of the patch's other measured qubits, the first measured lowest.

In each branch, H0 predicts a unit vector n for the target. Its *frame* has three axes::

    e0 = the axis across n that is nearest to +Z,        e1 = n × e0,        n

A small drift moves the vector across n at first order, and along it only at second. So e0 and e1
carry the signal, and get four shots in five. The shots along n give the contrast.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.protocol.bases import X_AXIS, Z_AXIS, bloch_vectors, product_states, unit_or
from qiskit_hamcert.protocol.plan import Measurement, Plan
from qiskit_hamcert.protocol.settings import LETTERS
from qiskit_hamcert.terms import Term, is_diagonal, matrix_on, propagator

#: A frame's axes: 0 and 1 lie across the predicted vector, and this one along it.
ALONG = 2
#: The most qubits in a patch, and the size up to which it takes in qubits that are neither read nor
#: watched partners. Both limit the computing time. test/benchmarks/any_h0.py measures the bias of
#: what a patch leaves out.
MAX_PATCH, _WIDE_PATCH = 7, 6
# Each qubit's preparations are the most balanced of this many random orders.
_TRIES = 64
# A Bloch vector of the first length counts as nearly pure, and one of the second as nearly mixed.
# They are judgements that no benchmark chose.
_PURE, _MIXED = 0.85, 0.2


class Patch(NamedTuple):
    """One target's part of the panel.

    Attributes:
        qubits: Those whose outcomes make the branch, then the target, then the unread ones.
        states: The stabilizer state, by preparation and qubit.
        axes: For each qubit before the target: its axis, by preparation and branch so far.
        frames: The target's axis, by preparation, axis of the frame and branch.
    """

    qubits: tuple[int, ...]
    states: np.ndarray
    axes: list[np.ndarray]
    frames: np.ndarray

    @property
    def target(self) -> int:
        """The qubit that is measured in the frames."""
        return self.qubits[len(self.axes)]


class PanelRow(NamedTuple):
    """One circuit: the indices of its group of targets, preparation and axis, and a sign of ±1."""

    group: int
    preparation: int
    axis: int
    sign: int


def measured_axes(preparations: int) -> np.ndarray:
    """Tell which axes each preparation is measured on. One shot in five goes along."""
    mask = np.ones((preparations, 3), dtype=bool)
    mask[preparations // 2 :, ALONG] = False
    return mask


def panel_rows(groups: int, preparations: int) -> list[PanelRow]:
    """List the circuits of a panel.

    Both directions of an axis get equal shots, which cancels a lopsided readout of the target.
    """
    pairs = np.argwhere(measured_axes(preparations)).tolist()
    choices = itertools.product(pairs, range(groups), (1, -1))
    return [PanelRow(group, row, axis, sign) for (row, axis), group, sign in choices]


def frames_of(axes: np.ndarray) -> np.ndarray:
    """Return two axes across each axis and then the axis itself, on a new first dimension."""
    nearest_z = unit_or(Z_AXIS - axes[..., 2:] * axes, X_AXIS)
    return np.stack([nearest_z, np.cross(axes, nearest_z), axes])


def with_less_feed_forward(
    plans: Sequence[Plan],
    h0: Sequence[Term],
    time: float,
    windows: Sequence[Sequence[int]],
    *,
    forced: bool,
) -> list[Plan]:
    """Give a target one axis for all branches, wherever its own state is nearly pure.

    The small errors of a calibrated gate then cost no feed-forward. The rows know each branch's
    mean on any axis, so this loses only a little contrast. A backend without dynamic circuits has
    it ``forced`` on every target that is not nearly wholly entangled.
    """
    least = _MIXED if forced else _PURE
    states, own = np.array([plan.setting.states for plan in plans]), {}
    for target in plans[0].setting.targets:
        qubits = [target, *windows[target]]
        evolved = product_states(states[:, qubits]) @ propagator(matrix_on(h0, qubits), time).T
        own[target] = bloch_vectors(evolved.reshape(len(plans), -1, 2))[0]

    def unconditional(step: Measurement, row: int) -> Measurement:
        if step.controls and step.qubit in own and np.linalg.norm(own[step.qubit][row]) > least:
            return Measurement(step.qubit, (), unit_or(own[step.qubit][row, None], Z_AXIS))
        return step

    return [
        plan._replace(measurements=tuple(unconditional(step, row) for step in plan.measurements))
        for row, plan in enumerate(plans)
    ]


def frame_plans(plan: Plan) -> dict[tuple[int, int], Plan]:
    """Return a plan with its targets on each axis of their frames, in each direction."""
    targets = set(plan.setting.targets)
    frames = {q: frames_of(axes) for q, _, axes in plan.measurements if q in targets}
    return {
        (axis, sign): plan._replace(
            measurements=tuple(
                each._replace(axes=sign * frames[each.qubit][axis])
                if each.qubit in targets
                else each
                for each in plan.measurements
            )
        )
        for axis, sign in itertools.product(range(3), (1, -1))
    }


def patches_of(
    plans: Sequence[Plan], windows: Sequence[Sequence[int]], unread: Sequence[Sequence[int]]
) -> Iterator[Patch]:
    """Cut plans that share their targets into one patch for each target.

    Args:
        plans: One for each preparation.
        windows: For each qubit, those that make its branch, in the order in which they are read.
        unread: For each qubit, the others in its patch.
    """
    steps = [{each.qubit: each for each in plan.measurements} for plan in plans]
    states = np.array([plan.setting.states for plan in plans])
    for target in plans[0].setting.targets:
        order, tables = [*windows[target], target], []
        for depth, qubit in enumerate(order):
            bits = np.arange(2**depth)[:, None] >> np.arange(depth) & 1
            chosen = {
                controls: bits[:, list(map(order.index, controls))] @ 2 ** np.arange(len(controls))
                for controls in {step[qubit].controls for step in steps}
            }
            tables.append(np.array([s[qubit].axes[chosen[s[qubit].controls]] for s in steps]))
        qubits = (*order, *unread[target])
        yield Patch(qubits, states[:, qubits], tables[:-1], frames_of(tables[-1]).swapaxes(0, 1))


def unread_qubits(
    terms: Sequence[Term], windows: Sequence[Sequence[int]], pairs: Sequence[Sequence[int]]
) -> list[list[int]]:
    """Return the rest of each patch: its target's watched partners, then its strong couplings."""
    coupling: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for term in terms:
        for first, second in itertools.permutations(term.qubits, 2):
            coupling[first][second] += term.coefficient**2
    partners = defaultdict(set)
    for first, second in pairs:
        partners[first].add(second)
        partners[second].add(first)
    # A diagonal H0 passes no coupling on through a qubit that is read in Z.
    passes_on, found = not is_diagonal(terms), []
    for target, window in enumerate(windows):
        patch = [target, *window, *sorted(partners[target] - set(window))]
        for member in patch:
            if passes_on or member == target:
                ranked = sorted(coupling[member], key=coupling[member].__getitem__, reverse=True)
                patch += [q for q in ranked if q not in patch][: max(_WIDE_PATCH - len(patch), 0)]
        found.append(patch[1 + len(window) :])
    return found


def balanced_preparations(
    others_in_patch: Sequence[Sequence[int]], count: int, rng: np.random.Generator
) -> list[str]:
    """Draw preparations in which the six states of a qubit meet those of its patch evenly.

    Each half holds every state of every qubit equally often, so ``count`` is a multiple of 12.
    """
    states = np.zeros((len(others_in_patch), count), dtype=int)
    halves = np.broadcast_to(np.arange(count // 2) % 6, (_TRIES, 2, count // 2))
    for qubit, others in enumerate(others_in_patch):
        tries = rng.permuted(halves, axis=2).reshape(_TRIES, count)
        unevenness = np.zeros(_TRIES)
        for other in (each for each in others if each < qubit):
            cells = 36 * np.arange(_TRIES)[:, None] + 6 * tries + states[other]
            meetings = np.bincount(cells.ravel(), minlength=36 * _TRIES).reshape(_TRIES, 3, 2, 3, 2)
            unevenness += (meetings**2).sum(axis=(1, 2, 3, 4))
            unevenness += (meetings.sum(axis=(2, 4)) ** 2).sum(axis=(1, 2))
        states[qubit] = tries[np.argmin(unevenness)]
    return ["".join(LETTERS[state] for state in row) for row in states.T.tolist()]
