"""The rules of IBM hardware that simulators do not enforce.

They come from IBM's guides "Execute dynamic circuits", "Job limits", "Fractional gates" and
"Maximum execution time".
"""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from qiskit.circuit import ClassicalRegister, Clbit, ControlFlowOp, IfElseOp, QuantumCircuit, Qubit
from qiskit.circuit.classical import expr
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.circuits.evolution import delay_grid
from qiskit_hamcert.circuits.timing import between_shots, circuit_lengths

#: In one-bit broadcasts, for a whole job.
MAX_BROADCASTS = 2400
MAX_SHOTS = 10_000_000
#: The control-system instructions on one qubit, for a whole job.
MAX_INSTRUCTIONS = 26_800_000
#: The QPU time after which IBM cancels a job, from its guide "Maximum execution time".
MAX_SECONDS = 3 * 3600
#: What the runtime Sampler takes when nobody sets the shots.
SAMPLER_DEFAULT_SHOTS = 4096
_MAX_CONDITION_BITS = 32
# What each instruction counts for. Those that IBM does not list count like their nearest kin.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "reset": 17}
_A_PULSE, _A_TWO_QUBIT_GATE, _A_MEASUREMENT, _A_CIRCUITS_START = 2, 5, 10, 50
_MAX_GATES = {("rz",): 30_000_000, ("sx",): 20_000_000, ("cz", "cx", "ecr", "rzz"): 5_000_000}
# A job holds 2,400 broadcasts of one bit or 300 of 60; we draw a line through the two.
_COST_OF_EXTRA_BIT = (2400 / 300 - 1) / 59
_ARITHMETIC = {expr.Binary.Op.ADD, expr.Binary.Op.SUB, expr.Binary.Op.MUL, expr.Binary.Op.DIV}


def broadcasts(circuit: QuantumCircuit) -> float:
    """Return the circuit's share of a job's broadcast budget, in one-bit broadcasts.

    A *broadcast* sends measured bits to the qubits whose gates depend on them, and conditions on
    unchanged data share one. IBM does not say whether a condition on several bits sends them
    together or one by one, so we count both ways and take the larger.
    """
    if not circuit.has_control_flow_op():
        return 0.0
    writes = dict.fromkeys(circuit.clbits, 0)
    messages = set()
    for instruction in circuit.data:
        if instruction.name == "if_else":
            bits = _bits_read(instruction.operation.condition)
            messages.add(frozenset((bit, writes[bit]) for bit in bits))
        else:
            for bit in instruction.clbits:
                writes[bit] += 1
    return broadcasts_of(messages)


def broadcasts_of(messages: Collection[frozenset[Any]]) -> float:
    """Return the broadcasts of a circuit whose conditions read these distinct sets of bits."""
    together = sum(1 + _COST_OF_EXTRA_BIT * (len(message) - 1) for message in messages)
    return float(max(together, len(frozenset().union(*messages))))


def busiest_qubit(circuits: Sequence[QuantumCircuit]) -> tuple[int, int]:
    """Return the qubit on which circuits need the most control-system instructions, and those."""
    copies, loads = Counter(map(id, circuits)), Counter[int]()
    for circuit in {id(circuit): circuit for circuit in circuits}.values():
        for qubit, load in _loads(circuit).items():
            loads[circuit.find_bit(qubit).index] += copies[id(circuit)] * load
    qubit, load = loads.most_common(1)[0] if loads else (0, 0)
    return qubit, load + _A_CIRCUITS_START * len(circuits)


def most_instructions(circuits: Sequence[QuantumCircuit], copies: Sequence[int]) -> int:
    """Return a bound on the instructions of the busiest qubit, if each circuit runs so often."""
    pairs = list(zip(circuits, copies, strict=True))
    # Counting is slow, and this is far below the limit for all but the largest circuits.
    loads = [count * len(circuit) * max(_INSTRUCTIONS.values()) for circuit, count in pairs]
    for index in sorted(range(len(pairs)), key=loads.__getitem__, reverse=True):
        if sum(loads) < MAX_INSTRUCTIONS / 2:
            break
        circuit, count = pairs[index]
        loads[index] = count * max(_loads(circuit).values(), default=0)
    return sum(loads) + _A_CIRCUITS_START * sum(copies)


def _loads(block: QuantumCircuit) -> Counter[Qubit]:
    loads = Counter[Qubit]()
    for instruction in block.data:
        name, qubits = instruction.name, instruction.qubits
        if instruction.is_control_flow():
            for body in instruction.operation.blocks:
                inner = _loads(body)
                loads.update({own: inner[q] for own, q in zip(qubits, body.qubits, strict=True)})
            continue
        usual = _A_PULSE if len(qubits) == 1 else _A_TWO_QUBIT_GATE
        load = _INSTRUCTIONS.get(name, _A_MEASUREMENT if name.startswith("measure") else usual)
        for qubit in qubits if load else ():
            loads[qubit] += load
    return loads


def circuits_per_job(
    most_broadcasts: float,
    shots: int,
    max_broadcasts: float,
    max_shots: int,
    shot_seconds: float = 0.0,
    instructions: int = 0,
) -> int:
    """Return how many circuits fit one job.

    None of them needs more broadcasts than ``most_broadcasts``, longer for a shot than
    ``shot_seconds``, or more control-system ``instructions`` on a qubit.
    """
    # The count is rough, so a tenth is kept in reserve.
    in_memory = int(0.9 * MAX_INSTRUCTIONS / max(instructions, _A_CIRCUITS_START))
    if not in_memory:
        raise ValueError(
            f"One circuit needs {instructions:,} control-system instructions on a qubit, and a job "
            f"may have {MAX_INSTRUCTIONS:,}. Use a shorter evolution, or fewer repetitions."
        )
    if most_broadcasts > max_broadcasts:
        raise ValueError(
            f"One circuit needs {most_broadcasts:.0f} broadcasts, above "
            f"max_broadcasts={max_broadcasts:g} for a job. "
            "Use fewer qubits or strategy='static', or raise the option."
        )
    if shots > max_shots:
        raise ValueError(
            f"shots={shots} is above max_job_shots={max_shots}. Use fewer shots and more settings."
        )
    # A tenth is kept in reserve, since a job that runs too long is paid for and lost.
    in_time = int(0.9 * MAX_SECONDS / shot_seconds) if shot_seconds else max_shots
    if shots > in_time:
        raise ValueError(
            f"shots={shots} would take {shots * shot_seconds / 3600:.1f} hours for one circuit, "
            f"and a job may take three. Use at most {in_time} shots, and more settings."
        )
    max_shots = min(max_shots, in_time)
    in_broadcasts = int(max_broadcasts / most_broadcasts) if most_broadcasts else max_shots
    return min(max_shots // shots, in_broadcasts, in_memory)


def hardware_violations(
    circuits: Sequence[QuantumCircuit], backend: BackendV2, shots: int
) -> list[str]:
    """List the rules of IBM hardware that one job would break.

    Args:
        circuits: The job's circuits, on physical qubits.
        backend: The backend that they are meant for.
        shots: The shots of each circuit.

    Returns:
        One sentence for each distinct fault; empty if there is none.
    """
    if not isinstance(circuits, Sequence) or not all(
        isinstance(each, QuantumCircuit) for each in circuits
    ):
        raise TypeError("circuits must be a list of QuantumCircuit, even if there is only one.")
    check_on_backend((), backend)
    shots = _checks.integer("shots", shots)
    faults = [
        f"Circuit {index} {fault}."
        for index, circuit in enumerate(circuits)
        for fault in dict.fromkeys(_circuit_faults(circuit, backend.target))
    ]
    needed = sum(map(broadcasts, circuits))
    if needed > MAX_BROADCASTS:
        faults.append(f"The job needs {needed:.0f} broadcasts, above {MAX_BROADCASTS}.")
    if shots * len(circuits) > MAX_SHOTS:
        faults.append(f"The job has {shots * len(circuits)} shots, above {MAX_SHOTS}.")
    qubit, load = busiest_qubit(circuits)
    if load > MAX_INSTRUCTIONS:
        faults.append(
            f"The job needs {load} control-system instructions on qubit {qubit}, above "
            f"{MAX_INSTRUCTIONS}."
        )
    # Only circuits that can be played have a length.
    if not faults:
        lengths = circuit_lengths(circuits, backend)
        seconds = shots * (sum(lengths) + len(circuits) * between_shots(backend))
        if seconds > MAX_SECONDS:
            faults.append(f"The job takes {seconds / 3600:.1f} hours of QPU time, above three.")
    return faults


def check_sampler(sampler: Any) -> None:
    """Refuse Sampler options that change the evolution or the meaning of the counts."""
    options = getattr(sampler, "options", None)
    for group, name, reason in (
        ("dynamical_decoupling", "enable", "it would cancel the Hamiltonian under test"),
        ("twirling", "enable_gates", "it changes the evolution"),
        ("twirling", "enable_measure", "it changes the readout and does not feed forward"),
    ):
        if getattr(getattr(options, group, None), name, None) is True:
            raise ValueError(f"Set sampler.options.{group}.{name} to False: {reason}.")
    execution = getattr(options, "execution", None)
    if getattr(execution, "init_qubits", None) is False:
        raise ValueError("Set sampler.options.execution.init_qubits to True: shots start in 0.")
    if getattr(execution, "meas_type", None) in ("kerneled", "avg_kerneled"):
        raise ValueError("Set sampler.options.execution.meas_type to 'classified': we count bits.")


def _circuit_faults(circuit: QuantumCircuit, target: Target) -> Iterator[str]:
    if len(circuit.cregs) != 1:
        yield f"has {len(circuit.cregs)} classical registers, not one"
    if not _is_plain_json(circuit.metadata):
        yield "has metadata that is not plain JSON"
    counts = circuit.count_ops()
    for names, most in _MAX_GATES.items():
        if (count := sum(counts.get(name, 0) for name in names)) > most:
            yield f"has {count} gates of {', '.join(names)}, above {most}"
    yield from _block_faults(circuit, range(circuit.num_qubits), target, in_branch=False)


def _block_faults(
    block: QuantumCircuit, placement: Sequence[int], target: Target, *, in_branch: bool
) -> Iterator[str]:
    for instruction in block.data:
        operation, name = instruction.operation, instruction.name
        qubits = tuple(placement[block.find_bit(qubit).index] for qubit in instruction.qubits)
        if name not in ("barrier", "store") and not target.instruction_supported(name, qubits):
            yield f"has '{name}' on qubits {qubits}, which is not native"
        if name == "rzz" and not _is_calibrated_angle(operation.params[0]):
            yield f"has rzz({float(operation.params[0]):.4g}), and only (0, pi/2] is calibrated"
        if in_branch and name.startswith(("measure", "reset")):
            yield f"has '{name}' inside a branch"
        if name == "store" and _has_arithmetic(operation.rvalue):
            yield "stores the result of arithmetic"
        is_timed = name == "delay" and target.dt is not None
        if is_timed and (operation.unit != "dt" or operation.params[0] % delay_grid(target)):
            yield f"has a delay that is not a multiple of {delay_grid(target)} dt"
        if isinstance(operation, ControlFlowOp):
            yield from _control_flow_faults(operation, nested=in_branch)
            for body in operation.blocks:
                yield from _block_faults(body, qubits, target, in_branch=True)


def _is_calibrated_angle(angle: Any) -> bool:
    # The client allows for this much rounding.
    return bool(getattr(angle, "parameters", None)) or 0 < float(angle) <= math.pi / 2 + 1e-10


def _control_flow_faults(operation: ControlFlowOp, *, nested: bool) -> Iterator[str]:
    if nested:
        yield "has nested control flow"
    if not isinstance(operation, IfElseOp):
        yield f"has '{operation.name}', and only 'if' is supported"
    elif len(_bits_read(operation.condition)) > _MAX_CONDITION_BITS:
        yield f"has a condition on more than {_MAX_CONDITION_BITS} bits"
    elif _has_arithmetic(operation.condition):
        yield "has arithmetic in a condition"


def _bits_read(condition: Any) -> set[Clbit]:
    if isinstance(condition, expr.Expr):
        sources = [variable.var for variable in expr.iter_vars(condition)]
    else:
        sources = [condition[0]]
    bits = {source for source in sources if isinstance(source, Clbit)}
    return bits.union(*(source for source in sources if isinstance(source, ClassicalRegister)))


def _has_arithmetic(node: Any) -> bool:
    if isinstance(node, expr.Binary):
        return node.op in _ARITHMETIC or _has_arithmetic(node.left) or _has_arithmetic(node.right)
    if isinstance(node, expr.Index):
        return _has_arithmetic(node.target) or _has_arithmetic(node.index)
    return isinstance(node, (expr.Unary, expr.Cast)) and _has_arithmetic(node.operand)


def _is_plain_json(value: Any) -> bool:
    try:
        return bool(json.loads(json.dumps(value, allow_nan=False)) == value)
    except (TypeError, ValueError):
        return False
