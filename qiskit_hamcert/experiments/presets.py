"""The choices behind ``for_idle`` and ``for_layer``: from hertz and radians to the long form.

A term ``c P`` turns a qubit at the rate ``2c``, and the long form takes such coefficients. So::

    idle qubits:   epsilon = π · drift_hz,     in rad/s, with the time in seconds
    gates:         epsilon = drift_rad / 2,    with a time of 1 for each repetition

The time is then chosen so that a drift of epsilon turns a qubit by ``2 · time · epsilon = 0.64``
rad, or less if the backend's noise makes a shorter one cheaper. A longer time would show small
drifts sooner, but let large ones wrap round.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.echo import watched_step
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_term_sum
from qiskit_hamcert.probes.planning import PlanRequest
from qiskit_hamcert.probes.probe import MAX_DERIVED_SHOTS
from qiskit_hamcert.probes.spec import (
    DEFAULT_TOLERANCE,
    LEARNED,
    DriftSpec,
    ErrorBudget,
    RunRequest,
    Tolerance,
)
from qiskit_hamcert.probes.table import probe_for
from qiskit_hamcert.probes.time_search import UnresolvedError, best_idle_time
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.terms import TermSum, is_diagonal

#: Conventions. test/benchmarks/real_traces.py shows how often measured qubits move by the first,
#: and test/benchmarks/cz_layers.py how well the second is found.
DEFAULT_DRIFT_HZ, DEFAULT_DRIFT_RAD = 5e3, 0.01
# The turn, in radians, that epsilon gives in the longest circuit: that of 5 kHz in 20 µs. The probe
# sees up to 12π, so jumps of about 60 epsilon stay in view. No benchmark chose it;
# test/benchmarks/rotation_cost.py measures what longer times would gain in precision.
_TURN = 0.64
# The signal of n gates goes as n exp(-n · loss), so more than 1 / loss of them do not help. These
# limits, for diagonal gates and for others, are judgements of a usual pair's loss. No benchmark
# chose them, and none runs at them.
_MOST_REPETITIONS, _MOST_GENERAL_REPETITIONS = 128, 32
# The best time hardly depends on the error rate, so one rate stands for all.
_REQUEST = PlanRequest(interval=1000, shots=None, baseline_shots=None, seed=0)
_PROBE = "rotation"
_DIAGONAL = {"strategy": "static", "drifts": "diagonal"}
_GENERAL = {"strategy": "local", "drifts": "two-qubit"}
_CHOSEN = ("epsilon", "evolution", "strategy", "drifts", "probe", "baseline", "time", "repetitions")


class Layer(Protocol):
    """What a :class:`GateLayer` offers."""

    @property
    def physical_qubits(self) -> tuple[int, ...]: ...

    @property
    def evolution(self) -> QuantumCircuit: ...

    @property
    def hamiltonian(self) -> SparsePauliOp: ...


def idle_arguments(
    physical_qubits: Sequence[int],
    hamiltonian: HamiltonianLike | HamiltonianEstimate,
    backend: BackendV2,
    drift_hz: float,
    tolerance: Tolerance,
    time: float | None,
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the long constructor's arguments for idle qubits."""
    qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
    load_and_check(backend, qubits)
    # A term c Z detunes its qubit by c / π hertz.
    epsilon, allowed = _in_coefficients("drift_hz", drift_hz, _kept(tolerance, options), math.pi)
    h0 = _hypothesis(hamiltonian, qubits, is_layer=False)
    fixed = _fixed_arguments("for_idle", qubits, h0, epsilon, is_diagonal(h0.terms), options)
    if time is None and isinstance(state := options.get("state"), MonitorState):
        # The backend's report may have changed since the state's first block.
        time = state.subject.conditions.time
    if time is None:
        try:
            best, _ = best_idle_time(
                lambda time: DriftSpec(time=time, evolution=None, **fixed),
                *(epsilon, _PROBE, backend, _REQUEST),
            )
        except UnresolvedError as error:
            raise ValueError(
                f"drift_hz={drift_hz:g} cannot be resolved at any idle time on {backend.name}. "
                "Write 5 kHz as 5e3, or use better qubits."
            ) from error
        time = min(best.time, float(f"{_TURN / (2 * epsilon):.2g}"))
    chosen = {"time": time, "backend": backend, "probe": _PROBE, "tolerance": allowed}
    return {**fixed, **chosen, **options}


def layer_arguments(
    layer: Layer,
    hamiltonian: HamiltonianLike | HamiltonianEstimate,
    backend: BackendV2,
    drift_rad: float,
    tolerance: Tolerance,
    repetitions: int | None,
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the long constructor's arguments for a layer of gates."""
    qubits = check_layer(layer).physical_qubits
    load_and_check(backend, qubits)
    # A term c P turns by 2c in each gate.
    epsilon, allowed = _in_coefficients("drift_rad", drift_rad, _kept(tolerance, options), 0.5)
    if drift_rad > 1:
        raise ValueError(f"drift_rad must be at most 1, got {drift_rad!r}. Write 10 mrad as 0.01.")
    h0 = _hypothesis(hamiltonian, qubits, is_layer=True)
    ideal = as_term_sum(layer.hamiltonian)
    if isinstance(hamiltonian, HamiltonianEstimate):
        _check_same_gates(h0, ideal, qubits)
    step, h0 = watched_step(layer.evolution, ideal, h0)
    diagonal = is_diagonal(h0.terms) and is_diagonal(ideal.terms)
    fixed = _fixed_arguments("for_layer", qubits, h0, epsilon, diagonal, options)
    fixed.update(evolution=step)
    if repetitions is None and isinstance(state := options.get("state"), MonitorState):
        repetitions = state.subject.conditions.repetitions
    if repetitions is not None:
        repetitions = _checks.integer("repetitions", repetitions)
    elif diagonal:
        repetitions = max(min(round(_TURN / drift_rad), _MOST_REPETITIONS), 1)
    else:
        repetitions = _most_general_repetitions(fixed, backend, _TURN / drift_rad)
    chosen = {"time": repetitions, "repetitions": repetitions, "backend": backend}
    return {**fixed, **chosen, "probe": _PROBE, "tolerance": allowed, **options}


def check_layer(layer: Layer) -> Layer:
    """Refuse anything but one layer of gates."""
    if not all(hasattr(layer, name) for name in ("physical_qubits", "evolution", "hamiltonian")):
        raise TypeError(f"layer must be one GateLayer of gate_layers(backend), got {layer!r}.")
    return layer


def learned_h0(fit: Fit, qubits: tuple[int, ...]) -> TermSum:
    """Return the Hamiltonian of some of a learning's qubits, while the others stay in 0."""
    position = {fit.qubits.index(qubit): index for index, qubit in enumerate(qubits)}
    own = [each for each in fit.quantities if each.settled and set(each.qubits) & set(qubits)]
    terms = []
    for paulis, where, coefficient in [*fit.h0, *fit.drift(own)]:
        letters = dict(zip(where, paulis, strict=True))
        inside = [index for index in where if index in position]
        # On a qubit in 0, Z counts as one, and X and Y as zero.
        if all(letters[index] == "Z" for index in where if index not in position):
            kept = "".join(letters[index] for index in inside)
            terms.append((kept, [position[index] for index in inside], coefficient))
    return as_term_sum(SparseObservable.from_sparse_list(terms, len(qubits)))


def _kept(tolerance: Tolerance, options: Mapping[str, Any]) -> Tolerance:
    """Let a state that has a fixed tolerance keep it, unless the user asks for another."""
    if tolerance is not DEFAULT_TOLERANCE:
        return tolerance
    state = options.get("state")
    return None if isinstance(state, MonitorState) and not state.subject.learns_ranges else LEARNED


def _in_coefficients(
    name: str, drift: float, tolerance: Tolerance, scale: float
) -> tuple[float, Tolerance]:
    drift = _checks.above(name, drift)
    if tolerance is None or isinstance(tolerance, str):
        return scale * drift, tolerance
    if not 0 <= _checks.real("tolerance", tolerance) < drift:
        raise ValueError(
            f"tolerance must be at least 0 and below {name}, {drift:g}, got {tolerance!r}. It is "
            f"in the same unit, and a quarter of {name} is usual."
        )
    return scale * drift, scale * tolerance


def _fixed_arguments(
    method: str,
    qubits: tuple[int, ...],
    h0: TermSum,
    epsilon: float,
    diagonal: bool,
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """Return those of a spec's arguments that do not depend on the time."""
    for name in options.keys() & _CHOSEN:
        raise TypeError(f"{method} chooses {name} itself. To set it, use the long constructor.")
    tier = _DIAGONAL if diagonal else _GENERAL
    return {"physical_qubits": qubits, "hamiltonian": h0, "epsilon": epsilon, **tier}


def _hypothesis(
    hamiltonian: HamiltonianLike | HamiltonianEstimate, qubits: tuple[int, ...], *, is_layer: bool
) -> TermSum:
    if not isinstance(hamiltonian, HamiltonianEstimate):
        return as_term_sum(hamiltonian)
    fit = hamiltonian.fit
    if (fit.step is not None) != is_layer:
        measured, wanted = ("idle qubits", "gates") if is_layer else ("gates", "idle qubits")
        learning = ".for_layer(layer, backend)" if is_layer else "(physical_qubits, backend)"
        raise ValueError(
            f"hamiltonian must be an estimate of {wanted}, but is one of {measured}. Take that of "
            f"HamiltonianLearning{learning}."
        )
    if missing := sorted(set(qubits) - set(fit.qubits)):
        raise ValueError(
            f"hamiltonian is an estimate that lacks qubits {missing}. Learn them too, or leave "
            "them out."
        )
    h0 = learned_h0(fit, qubits)
    unsettled = [each for each in hamiltonian.unsettled if set(each) <= set(qubits)]
    # Repeating any other gate always hides some terms, which then cannot alarm either.
    if unsettled and is_diagonal(h0.terms):
        warnings.warn(
            f"hamiltonian is an estimate that did not settle the terms on {unsettled}. They keep "
            "the value that its run assumed, and may show as a drift. Learn them again, or leave "
            "those qubits out.",
            stacklevel=4,
        )
    step = fit.step or 1.0
    return TermSum(len(qubits), tuple(t._replace(coefficient=step * t[2]) for t in h0.terms))


def _check_same_gates(h0: TermSum, ideal: TermSum, qubits: tuple[int, ...]) -> None:
    """Refuse the estimate of another layer, which has next to nothing on some of these gates."""
    gates = {frozenset(each.qubits): abs(each.coefficient) for each in ideal.terms}
    for where, size in gates.items():
        found = (abs(each.coefficient) for each in h0.terms if where == set(each.qubits))
        if len(where) == 2 and max(found, default=0.0) < size / 2:
            raise ValueError(
                "hamiltonian must be an estimate of this layer, but has no gate on qubits "
                f"{sorted(qubits[index] for index in where)}. Take that of "
                "HamiltonianLearning.for_layer(layer, backend)."
            )


def _most_general_repetitions(fixed: Mapping[str, Any], backend: BackendV2, wanted: float) -> int:
    """Return the most repetitions that the noise allows. An even number disentangles the pair."""
    halves = int(min(wanted, _MOST_GENERAL_REPETITIONS) // 2)
    while halves > 1:
        with contextlib.suppress(ValueError):
            spec = DriftSpec(time=2 * halves, repetitions=2 * halves, **fixed)
            probe = probe_for(_PROBE, spec)(spec, ErrorBudget(interval=_REQUEST.interval), backend)
            probe.within_reason("shots", probe.derived_shots(RunRequest(0)), MAX_DERIVED_SHOTS)
            return 2 * halves
        halves //= 2
    return 2
