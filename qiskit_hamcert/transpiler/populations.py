"""How likely each qubit is to be in 1, as far as that is known without simulating the circuit.

ZZ turns a qubit only while its neighbour is in 1. A qubit is followed exactly until it becomes
entangled, and again after a reset. In between it is taken to be in 1 half of the time.
"""

from __future__ import annotations

import numpy as np
from qiskit.dagcircuit import DAGOpNode
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_hamcert.transpiler.schedule import Action, TimedCircuit

UNKNOWN = 0.5
_GROUND = np.diag([1.0, 0.0])
_DIGITS = 12

#: A density matrix, or ``None`` if the qubit is entangled or depends on a parameter.
_State = np.ndarray | None


def known_populations(schedule: TimedCircuit) -> dict[tuple[int, int], float]:
    """Return the probability of 1 after a pulse, by physical qubit and the pulse's index."""
    states: list[_State] = [_GROUND] * len(schedule.qubits)
    known = {}
    acting = np.flatnonzero(schedule.action >= Action.PHASE)
    columns = acting, schedule.action[acting], schedule.first[acting], schedule.second[acting]
    reset, used = int(Action.RESET), schedule.used.tolist()
    last_reset = np.flatnonzero(schedule.action == reset).max(initial=-1)
    for index, action, a, b in zip(*(each.tolist() for each in columns), strict=True):
        if states[a] is None and action != reset and (b < 0 or states[b] is None):
            continue
        instruction = schedule.instruction(index)
        if b < 0:
            states[a] = _after_one(states[a], action, instruction)
        else:
            states[a], states[b] = _after_two(states[a], states[b], action, instruction)
        if b >= 0 and index > last_reset and all(states[qubit] is None for qubit in used):
            break
        for qubit in (a, b) if action > Action.FLIP else ():
            if qubit >= 0 and (state := states[qubit]) is not None:
                known[qubit, index] = round(state[1, 1].real, _DIGITS)
    return known


def matrix_of(instruction: DAGOpNode) -> np.ndarray | None:
    """Return a gate's matrix, or ``None`` if it has none or an unbound parameter."""
    if instruction.is_parameterized():
        return None
    try:
        matrix = instruction.matrix
        return Operator(instruction.op).data if matrix is None else matrix
    except QiskitError:
        return None


def _after_one(state: _State, action: int, instruction: DAGOpNode) -> _State:
    if action == Action.RESET:
        return _GROUND
    if state is None or (action == Action.PHASE and _is_at_pole(state)):
        return state
    if action == Action.MEASURE:
        return np.diag(np.diagonal(state))
    matrix = matrix_of(instruction)
    return None if matrix is None else matrix @ state @ matrix.conj().T


def _after_two(a: _State, b: _State, action: int, instruction: DAGOpNode) -> tuple[_State, _State]:
    if a is not None and b is not None and (matrix := matrix_of(instruction)) is not None:
        both = (matrix @ _product(b, a) @ matrix.conj().T).reshape(2, 2, 2, 2)
        new_a, new_b = both[0, :, 0] + both[1, :, 1], both[:, 0, :, 0] + both[:, 1, :, 1]
        if np.abs(_product(new_b, new_a) - both.reshape(4, 4)).max() < 10.0**-_DIGITS:
            return new_a, new_b
    if action == Action.PAIR_TURN:
        return None, None
    return (a if _is_at_pole(a) else None), (b if _is_at_pole(b) else None)


def _product(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    return (high[:, None, :, None] * low[None, :, None, :]).reshape(4, 4)


def _is_at_pole(state: _State) -> bool:
    return state is not None and round(state[1, 1].real, _DIGITS) in (0.0, 1.0)
