"""The exact infidelity that phases cause, from the state vectors of a small circuit."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.populations import matrix_of
from qiskit_hamcert.transpiler.schedule import Action

#: The most amplitudes that are held at once: two states of 20 qubits, each with two outcomes.
MAX_AMPLITUDES = 2**22
_NEGLIGIBLE = 1e-14


class StateVectors:
    """Runs a circuit with several sets of phases, beside the ideal one.

    A measurement or reset in mid-circuit splits each state by its outcome, and the fidelity is that
    of the qubits together with those outcomes. Final measurements are left out.

    Attributes:
        size: The amplitudes of one state, before any split.
        work: How many amplitudes are multiplied for one state.
    """

    def __init__(self, phases: Phases) -> None:
        self._phases = phases
        schedule = phases.schedule
        action = schedule.action
        turns = (action == Action.TURN) | (schedule.second >= 0)
        sites, indices = schedule.on_qubits(turns)
        # The others are only flipped and read, so they are in a known state all through.
        self._axes = {qubit: axis for axis, qubit in enumerate(np.unique(sites).tolist())}
        self._last_turn = np.full(len(schedule.qubits) + 1, -1)
        np.maximum.at(self._last_turn, sites, indices)
        self._steps = np.flatnonzero(
            (action >= Action.PHASE) & (self._last_turn[schedule.first] >= 0)
        )
        self.size = 2 ** len(self._axes)
        self.work = self.size * (len(self._steps) + len(phases.pairs))

    def infidelities(self, errors: np.ndarray, max_work: float) -> np.ndarray | None:
        """Return the infidelity that each column of phases causes.

        Returns:
            ``None`` if a gate has no matrix, or if the outcomes make it more than ``max_work``.
        """
        schedule, own = self._phases.schedule, self._phases.qubits
        errors = np.column_stack([np.zeros(len(errors)), errors])
        diagonals = self._diagonals(errors)
        state = np.zeros((errors.shape[1], 1, self.size), dtype=complex)
        state[:, :, 0] = 1
        for index in self._steps.tolist():
            for axes, factors in diagonals.pop(index, ()):
                self._multiply(state, axes, factors)
            instruction, action = schedule.instruction(index), schedule.action[index]
            qubits = [q for q in (schedule.first[index], schedule.second[index]) if q >= 0]
            axes = [self._axes[qubit] for qubit in qubits]
            if action >= Action.MEASURE:
                is_final = index > self._last_turn[qubits[0]]
                if action == Action.RESET or not is_final:
                    state = _split(state, axes[0], is_reset=action == Action.RESET)
                if state.size > MAX_AMPLITUDES or state.size // self.size * self.work > max_work:
                    return None
            elif (matrix := matrix_of(instruction)) is None:
                return None
            elif action < Action.FLIP:
                factors = np.diagonal(matrix).reshape((2,) * len(axes)).T
                self._multiply(state, axes, factors[None])
            else:
                state = _turned(state, axes, matrix)
        for axes, factors in diagonals.pop(own.end.max(initial=0), ()):
            self._multiply(state, axes, factors)
        overlaps = np.abs(np.einsum("oa,soa->so", state[0].conj(), state)).sum(axis=1)
        return np.clip(1 - (overlaps[1:] / overlaps[0]) ** 2, 0.0, 1.0)

    def _diagonals(self, errors: np.ndarray) -> dict[int, list[tuple[list[int], np.ndarray]]]:
        """Return the factors that come before each pulse, with the axes that they act on."""
        phases, found = self._phases, defaultdict(list)
        own, count = phases.qubits, len(phases.qubits)
        axis = np.array([self._axes.get(qubit, -1) for qubit in own.site.tolist()], dtype=int)
        excess = np.array([0.0, 1.0]) - phases.population[:, None]
        is_felt = np.count_nonzero(errors, axis=1) > 0

        rows = np.flatnonzero(is_felt[:count] & (axis >= 0))
        factors = np.exp(1j * errors[rows, :, None] * excess[rows, None])
        for row, each in zip(rows.tolist(), factors, strict=True):
            found[int(own.end[row])].append(([axis[row]], each))

        a, b = phases.sides
        rows = np.flatnonzero(is_felt[count:] & (axis[a] >= 0) & (axis[b] >= 0))
        both = excess[a[rows], None, :, None] * excess[b[rows], None, None, :]
        factors = np.exp(1j * errors[count + rows, :, None, None] * both)
        for row, each in zip(rows.tolist(), factors, strict=True):
            found[int(phases.pairs.end[row])].append(([axis[a[row]], axis[b[row]]], each))
        return found

    def _multiply(self, state: np.ndarray, axes: list[int], factors: np.ndarray) -> None:
        if len(axes) == 1:
            view = state.reshape(len(state), -1, 2, 2 ** axes[0])
            view *= factors[:, None, :, None]
            return
        low, high = sorted(axes)
        view = state.reshape(len(state), -1, 2, 2 ** (high - low - 1), 2, 2**low)
        ordered = factors if axes[0] == high else factors.swapaxes(1, 2)
        view *= ordered[:, None, :, None, :, None]


def _turned(state: np.ndarray, axes: list[int], matrix: np.ndarray) -> np.ndarray:
    if len(axes) == 1:
        view = state.reshape(-1, 2, 2 ** axes[0])
        turned = matrix[:, :1] * view[:, :1] + matrix[:, 1:] * view[:, 1:]
        return turned.reshape(state.shape)
    low, high = sorted(axes)
    view = state.reshape(-1, 2, 2 ** (high - low - 1), 2, 2**low)
    tensor = matrix.reshape(2, 2, 2, 2)
    tensor = tensor if axes[1] == high else tensor.transpose(1, 0, 3, 2)
    turned = np.einsum("hlHL,aHbLc->ahblc", tensor, view)
    return np.ascontiguousarray(turned).reshape(state.shape)


def _split(state: np.ndarray, axis: int, *, is_reset: bool) -> np.ndarray:
    """Return the states for each outcome that the ideal circuit can have."""
    view = state.reshape(*state.shape[:2], -1, 2, 2**axis)
    parts = np.zeros((len(state), 2, *view.shape[1:]), dtype=complex)
    parts[:, 0, :, :, 0] = view[:, :, :, 0]
    parts[:, 1, :, :, 0 if is_reset else 1] = view[:, :, :, 1]
    parts = parts.reshape(len(state), -1, state.shape[2])
    return np.ascontiguousarray(parts[:, np.sum(np.abs(parts[0]) ** 2, axis=1) > _NEGLIGIBLE])
