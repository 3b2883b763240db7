"""The conditions of ``if``, in one form that every engine reads alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr, types

#: A register's value must fit a signed 64-bit integer.
_MAX_WIDTH = 63
_OPERATORS = {
    "LOGIC_AND": np.logical_and,
    "LOGIC_OR": np.logical_or,
    "BIT_AND": np.bitwise_and,
    "BIT_OR": np.bitwise_or,
    "BIT_XOR": np.bitwise_xor,
    "EQUAL": np.equal,
    "NOT_EQUAL": np.not_equal,
    "LESS": np.less,
    "LESS_EQUAL": np.less_equal,
    "GREATER": np.greater,
    "GREATER_EQUAL": np.greater_equal,
}


def plain_condition(node: Any) -> Any:
    """Return a condition as an expression of clbits, registers, logic and comparisons alone."""
    if isinstance(node, tuple):
        bits, value = node
        return plain_condition(expr.equal(bits, bool(value) if isinstance(bits, Clbit) else value))
    if isinstance(node, expr.Index) and isinstance(node.index, expr.Value):
        register = getattr(node.target, "var", None)
        if register is not None and not node.target.standalone:
            return expr.lift(register[node.index.value])
    if isinstance(node.type, types.Uint) and node.type.width > _MAX_WIDTH:
        raise ValueError(
            f"A condition may compare at most {_MAX_WIDTH} bits at once, got {node.type.width}. "
            "Test single clbits, or a smaller register."
        )
    if isinstance(node, expr.Value) or (isinstance(node, expr.Var) and not node.standalone):
        return node
    if (
        isinstance(node, expr.Cast)
        and isinstance(node.operand.type, types.Uint)
        and node.type == types.Bool()
    ):
        # Aer gets this cast wrong, but not the comparison.
        return expr.not_equal(plain_condition(node.operand), 0)
    if isinstance(node, expr.Cast):
        return expr.Cast(plain_condition(node.operand), node.type, node.implicit)
    if isinstance(node, expr.Unary) and node.op.name in ("LOGIC_NOT", "BIT_NOT"):
        return expr.Unary(node.op, plain_condition(node.operand), node.type)
    if isinstance(node, expr.Binary) and node.op.name in _OPERATORS:
        left, right = plain_condition(node.left), plain_condition(node.right)
        return expr.Binary(node.op, left, right, node.type)
    raise ValueError(f"A condition may use only logic and comparisons of clbits, got {node}.")


def clbits_read(condition: Any) -> list[Clbit]:
    """Return the clbits of a plain condition."""
    return [bit for variable in expr.iter_vars(condition) for bit in _bits(variable)]


def evaluate(node: Any, shots_of: Callable[[Clbit], np.ndarray]) -> Any:
    """Return a plain condition's value in each shot, or one value if it is constant."""
    if isinstance(node, expr.Value):
        return node.value
    if isinstance(node, expr.Var):
        return sum(shots_of(bit).astype(np.int64) << i for i, bit in enumerate(_bits(node)))
    if isinstance(node, expr.Binary):
        left, right = evaluate(node.left, shots_of), evaluate(node.right, shots_of)
        return _OPERATORS[node.op.name](left, right)
    operand = np.asarray(evaluate(node.operand, shots_of), dtype=np.int64)
    if isinstance(node.type, types.Bool):
        return operand != 0 if isinstance(node, expr.Cast) else operand == 0
    return (operand if isinstance(node, expr.Cast) else ~operand) & (2**node.type.width - 1)


def _bits(variable: Any) -> list[Clbit]:
    return [variable.var] if isinstance(variable.var, Clbit) else list(variable.var)
