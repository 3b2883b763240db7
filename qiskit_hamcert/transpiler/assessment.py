"""The infidelity that a chip's measured terms cause in a circuit, and the terms to blame."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.providers import BackendV2
from scipy import sparse, special

from qiskit_hamcert.measured.snapshot import (
    BEAT,
    Z_PHASE,
    ZZ_PHASE,
    ChipSnapshot,
    Pair,
    Reading,
    TermKey,
)
from qiskit_hamcert.measured.units import READABLE, in_words
from qiskit_hamcert.statistics.fit import DETUNING
from qiskit_hamcert.transpiler import stamp
from qiskit_hamcert.transpiler.corrections import LABEL
from qiskit_hamcert.transpiler.phases import Phases, acting_as
from qiskit_hamcert.transpiler.propagation import COARSER, Covariances, Propagation, extrapolated
from qiskit_hamcert.transpiler.readings import as_played, check_same_chip
from qiskit_hamcert.transpiler.schedule import FEED_FORWARD, Action, TimedCircuit, schedule
from qiskit_hamcert.transpiler.state_vector import MAX_AMPLITUDES, StateVectors

#: The most amplitudes that one assessment multiplies, which takes some seconds.
MAX_WORK = 2e9
#: A circuit of up to 12 qubits gets a state vector however long it is.
_ALWAYS_EXACT = 2**12
_WANDER_DRAWS, _TERMS_ALONE = 32, 12
#: An estimate has converged if its range is narrower than this share of it. All such are within
#: 25% of the truth in test/benchmarks/estimates.py.
_CONVERGED, _NEGLIGIBLE = 0.25, 1e-9
#: In the table, what a compensation adds where it no longer fits the circuit's pulses.
_MISFIT = TermKey(LABEL, ())


@dataclass(frozen=True, eq=False, repr=False)
class CircuitAssessment:
    """What a chip's measured terms do to a circuit. Gate noise and decay are not part of it.

    Attributes:
        infidelity: One less the fidelity of the final state with the ideal one, averaged over the
            terms' wander and the qubits' beats. Phases that no measurement can show do not count.
        bound: What ``infidelity`` is at most, if each term is exactly as measured and those that
            nobody watched are 0. It does not allow for the readings' errors.
        method: ``"state vector"`` is exact. It serves up to 12 qubits, and up to 20 in a short
            circuit; a mid-circuit outcome that is random counts as a qubit. ``"Pauli
            propagation"`` is an estimate, for larger circuits and those with unbound parameters.
        terms: A row for each term that the circuit meets, the worst first: ``term``, ``qubits``,
            ``gate``, the ``value`` that counted, its ``wander``, their ``unit``, and the
            ``infidelity`` of that term alone. For a compensated circuit, ``value`` is what is left.
            A beat has the value 0, and its size as ``wander``.
        unwatched_qubits: The circuit's qubits whose detuning is not measured, blind or unsettled.
        unwatched_gates: The sorted pairs with a gate whose phases are not known. That includes
            every gate but CZ.
        caveat: Why the estimate may be far off, or else an empty string.
    """

    infidelity: float
    bound: float
    method: Literal["state vector", "Pauli propagation"]
    terms: pd.DataFrame
    unwatched_qubits: list[int]
    unwatched_gates: list[Pair]
    caveat: str = ""

    def blame(self) -> list[str]:
        """Describe the three worst terms, but none below a tenth of the worst."""
        worst = self.terms.head(3)
        worst = worst[worst.infidelity > max([*worst.infidelity / 10, 1e-12])]
        return [described(*row[:5]) for row in worst.itertuples(index=False)]

    def __repr__(self) -> str:
        lines = [
            f"Infidelity {self.infidelity:.2g} by the {self.method}, at most {self.bound:.2g} if "
            f"the terms are as measured. {self.caveat}".rstrip()
        ]
        lines += [f"  {each}" for each in self.blame()]
        for name, left_out in ("qubits", self.unwatched_qubits), ("gates", self.unwatched_gates):
            if left_out:
                more = f" and {len(left_out) - 8} more" * (len(left_out) > 8)
                lines.append(f"Unwatched {name}: {', '.join(map(str, left_out[:8]))}{more}.")
        return "\n".join(lines)


class Offset(NamedTuple):
    """How far a term is from where the circuit expects it, and the rms of its wander."""

    value: float
    wander: float


def assess(
    snapshot: ChipSnapshot,
    circuit: QuantumCircuit,
    backend: BackendV2,
    since: ChipSnapshot | None = None,
) -> CircuitAssessment:
    """Assess a circuit under a chip's terms, or under their change since an earlier snapshot."""
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be one QuantumCircuit, got a {type(circuit).__name__}.")
    check_same_chip(snapshot, backend)
    readings = as_played(snapshot, backend.target).readings
    timed = schedule(circuit_to_dag(circuit, copy_operations=False), backend.target)
    compensated = stamp.taken_out(circuit.metadata, timed)
    if gate := untimed_gate(timed):
        warnings.warn(
            f"{backend.name} reports no duration for {gate}, so what the qubits gather meanwhile "
            "is not counted, and the infidelity and its bound may be far too low.",
            stacklevel=3,
        )
    if since is not None:
        check_same_chip(since, backend, "since")
        before = as_played(since, backend.target).readings
        return Assessor(timed, changes(readings, before) | _beats(readings, before)).result()
    known = ((key, each) for key, each in readings.items() if each.is_known)
    offsets = {key: Offset(each.value, _wander(each)) for key, each in known}
    return Assessor(timed, offsets | _beats(readings, {}), compensated).result()


def untimed_gate(timed: TimedCircuit) -> str:
    """Name a pulse of the circuit for which the backend reports no duration, if there is one."""
    is_pulse = np.isin(timed.action, (Action.FLIP, Action.TURN)) | (timed.second >= 0)
    for index in np.flatnonzero(is_pulse & (timed.duration == 0)).tolist():
        if (name := timed.instruction(index).name) != FEED_FORWARD:
            return f"'{name}' on qubit {timed.first[index]}"
    return ""


def _beats(
    now: Mapping[TermKey, Reading], before: Mapping[TermKey, Reading]
) -> dict[TermKey, Offset]:
    """Return each beat as a wander about 0. Its square is what counts, less the earlier one's."""
    found = {}
    for key, new in now.items():
        if key.name == BEAT:
            old = before[key].value if key in before else 0.0
            found[key] = Offset(0.0, math.sqrt(max(new.value**2 - old**2, 0.0)))
    return found


def changes(
    now: Mapping[TermKey, Reading], before: Mapping[TermKey, Reading]
) -> dict[TermKey, Offset]:
    """Return the change of each term that is known at both times."""
    found = {}
    for key, new in now.items():
        old = before.get(key)
        if old is not None and old.is_known and new.is_known:
            # A restless term will have moved on by the time that the circuit runs.
            is_hidden = new.status == "restless" and new[:3] != old[:3]
            found[key] = Offset(new.value - old.value, _wander(new) * is_hidden)
    return found


class Assessor:
    """Weighs a circuit's phases: by state vectors if it is small, and else by Pauli propagation.

    Args:
        timed: The circuit.
        offsets: The terms that count.
        compensated: What was taken out of the circuit. With ``None``, its corrections are ignored.

    Attributes:
        bound: The infidelity's bound, by the triangle inequality.
        unwatched_qubits: As in a :class:`CircuitAssessment`.
        unwatched_gates: The same.
    """

    def __init__(
        self,
        timed: TimedCircuit,
        offsets: Mapping[TermKey, Offset],
        compensated: Mapping[TermKey, Reading] | None = None,
    ) -> None:
        removed = compensated or {}
        used = timed.used.tolist()
        self.unwatched_qubits = [q for q in used if TermKey(DETUNING, (q,)) not in offsets]
        self.unwatched_gates = sorted(
            {
                pair
                for pair, is_cz in timed.gates
                if not is_cz or any(key not in offsets for key in terms_of_cz(pair))
            }
        )
        self._phases = phases = Phases(timed, dict.fromkeys(map(acting_as, {**removed, **offsets})))
        met = set(phases.terms)
        self._terms = terms = [key for key in {**removed, **offsets} if acting_as(key) in met]
        self._is_beat = np.array([key.name == BEAT for key in terms], dtype=bool)
        # A term that has gone blind since is taken to be where it was.
        own = [offsets.get(key) or Offset(removed[key].value, 0.0) for key in terms]
        values, self._wanders = np.reshape(own, (-1, 2)).T
        cancelled = np.array([removed[key].value if key in removed else 0.0 for key in terms])
        is_of_qubit = np.arange(phases.matrix.shape[0]) < len(phases.qubits)
        matrix = phases.columns(terms)
        self._parts = matrix @ sparse.diags_array(values)
        misfit = np.zeros(len(is_of_qubit))
        if compensated is not None:
            taken = sparse.diags_array(1.0 * is_of_qubit) @ matrix @ sparse.diags_array(cancelled)
            self._parts, misfit = self._parts - taken, phases.corrections() + taken.sum(axis=1)
        self._parts = sparse.hstack([self._parts, sparse.csr_array(misfit[:, None])], format="csr")
        self._moves = matrix @ sparse.diags_array(self._wanders)
        # No rz takes out all of a ZZ term, so that keeps its value.
        self._values = values - cancelled * [len(key.qubits) == 1 for key in terms]

        angles, spreads = ((phases.segments @ each).tocsr() for each in (self._parts, self._moves))
        total, variance = angles.sum(axis=1), spreads.power(2).sum(axis=1)
        self.bound = math.sin(min(np.sqrt(total**2 + variance).sum(), math.pi / 2)) ** 2

    def result(self, max_work: float = MAX_WORK) -> CircuitAssessment:
        """Return the assessment, from state vectors if they take no more than ``max_work``."""
        # The first source is all terms as one sum, in which their strings can join.
        whole = sparse.csr_array(self._parts.sum(axis=1)[:, None])
        sources = sparse.hstack([whole, self._parts, self._moves], format="csr")
        carrier = Propagation(self._phases, sources)
        coarse = carrier.covariances(carrier.limit // COARSER)
        still, moving = np.split(np.diagonal(coarse.matrix)[1:], [self._parts.shape[1]])
        # Each term's own log fidelity. A beat has two values, and wander is taken to be normal.
        moving = np.where(
            self._is_beat, _log_fidelity(moving**0.5, 0.0), _log_fidelity(0.0, moving)
        )
        alone = -np.expm1(_log_fidelity(still**0.5, 0.0))
        exact = self._simulate(alone, moving, max_work)
        infidelity, caveat = (
            _estimate(carrier, coarse, moving.sum()) if exact is None else (exact, "")
        )

        alone = 1 - (1 - alone) * np.exp(np.append(moving, 0.0))
        keys = [*self._terms, _MISFIT]
        numbers = np.append(self._values, math.nan), np.append(self._wanders, 0.0), alone
        rows = [
            (*key, value, wander, key.unit, infidelity)
            for key, value, wander, infidelity in zip(keys, *numbers, strict=True)
            if key != _MISFIT or infidelity > 1e-9
        ]
        columns = ["term", "qubits", "gate", "value", "wander", "unit", "infidelity"]
        table = pd.DataFrame(sorted(rows, key=lambda row: -row[-1]), columns=columns)
        return CircuitAssessment(
            min(infidelity, self.bound) + 0.0,
            self.bound,
            "Pauli propagation" if exact is None else "state vector",
            table,
            self.unwatched_qubits,
            self.unwatched_gates,
            caveat,
        )

    def _simulate(self, alone: np.ndarray, moving: np.ndarray, max_work: float) -> float | None:
        """Return the exact infidelity, and correct ``alone`` for the worst terms if cheap."""
        if not max_work:
            return None
        states = StateVectors(self._phases)
        if states.size <= _ALWAYS_EXACT:
            max_work = max(max_work, 4 * (_WANDER_DRAWS + 2) * states.work)
        room = min(max_work / max(states.work, 1), MAX_AMPLITUDES / states.size)
        total = self._parts.sum(axis=1)[:, None]
        if room >= _WANDER_DRAWS + 2 and self._moves.count_nonzero():
            draws = _draws(moving)
            draws[self._is_beat] = np.sign(draws[self._is_beat])
            errors, unsampled = total + self._moves @ draws, 0.0
        else:
            errors, unsampled = total, moving.sum()
        is_cheap = room > 10 * _TERMS_ALONE
        worst = np.argsort(-alone)[: _TERMS_ALONE * is_cheap]
        together = np.hstack([errors, self._parts[:, worst].toarray()])
        found = states.infidelities(together, max_work) if room >= 2 else None
        if found is not None:
            alone[worst] = found[errors.shape[1] :]
            found = found[: errors.shape[1]]
        elif room >= 2 and together.shape[1] > 1:
            found, unsampled = states.infidelities(total, max_work), moving.sum()
        return None if found is None else float(1 - (1 - found.mean()) * math.exp(unsampled))


def _estimate(carrier: Propagation, coarse: Covariances, wander: float) -> tuple[float, str]:
    """Return the infidelity from the first source alone, with all the strings, and its caveat.

    ``wander`` is the logarithm of the fidelity that wander and beats leave.
    """
    variance = extrapolated(coarse, carrier.covariances(carrier.limit, sources=1), 0)
    found, low, high = (-math.expm1(wander - each) for each in variance)
    if carrier.is_unbound:
        return found, "It is for arbitrary values of the unbound parameters."
    if high - low > _CONVERGED * found + _NEGLIGIBLE:
        return found, f"It has not converged, and the truth may lie from {low:.2g} to {high:.2g}."
    return found, ""


def terms_of_cz(pair: Pair) -> list[TermKey]:
    """Return the three terms of the CZ on a sorted pair."""
    return [*(TermKey(Z_PHASE, (qubit,), pair) for qubit in pair), TermKey(ZZ_PHASE, pair, pair)]


def _wander(reading: Reading) -> float:
    return 0.0 if math.isnan(reading.wander) else reading.wander


def _log_fidelity(angle: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
    """Average cos² over a normal scatter about an angle. Beyond a quarter turn all is lost."""
    loss = np.sin(np.minimum(np.abs(angle), math.pi / 2)) ** 2
    loss = loss - (0.5 - loss) * np.expm1(-2 * variance)
    return np.log1p(-np.minimum(loss, 1 - 1e-15))


def _draws(log_fidelities: np.ndarray) -> np.ndarray:
    """Return normal draws for each term, which come in opposite pairs and have a variance of 1.

    Those of the terms that matter most are orthogonal, so their mean is exact for small phases.
    """
    half, rng = _WANDER_DRAWS // 2, np.random.default_rng(0)
    blocks = []
    for _ in range(0, len(log_fidelities), half):
        # The first of an orthogonal set keeps its evenly spread quantiles.
        start = rng.normal(size=(half, half))
        start[:, 0] = rng.permutation(special.ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half)))
        blocks.append(np.linalg.qr(start)[0].T * math.sqrt(half))
    draws = np.vstack(blocks)[np.argsort(np.argsort(log_fidelities))]
    return np.hstack([draws, -draws])


def described(
    name: str, qubits: tuple[int, ...], gate: tuple[int, ...], value: float, wander: float = 0.0
) -> str:
    """Put a term and its value in words."""
    if name == LABEL:
        return "a compensation that was made before the circuit was last changed"
    multiple, unit = READABLE[TermKey(name, qubits).unit]
    where = f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"
    if name == BEAT:
        return f"{where}: a beat of {wander / multiple:.1f} {unit}, which only an echo removes"
    if len(gate) == 2 and len(qubits) == 1:
        where += f" in the CZ {gate[0]}-{gate[1]}"
    moves = f", wandering by {wander / multiple:.1f}" * bool(wander > abs(value) / 3)
    return f"{where}: {in_words(name)} {value / multiple:+.1f} {unit}{moves}"
