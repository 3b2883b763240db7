"""``recalibrate="track"``: after an alarm, H0 follows the terms that have moved."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence

from qiskit.quantum_info import SparseObservable
from scipy import stats

from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.learning import HamiltonianLearning
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.history.history import Alarm
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.pending import Unlearned
from qiskit_hamcert.history.rows import RESTART, Row, TermChange
from qiskit_hamcert.probes.units import describe
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE, Fit, Quantity
from qiskit_hamcert.watch.runner import Runner

TRACK = "track"

# A chart climbs only once a field is this far along the way from the tolerance to epsilon.
_HARMLESS = 0.2
# An estimate is precise enough if it takes this many of its errors to get there.
_SAFE_ERRORS = 3.0
# The chance, in each alarm, that noise alone moves a term that the alarm did not name.
_FALSE_MOVE = 0.002
# Learning again looks this much longer than a block, and allows this many periods in its time.
_LONGER, _PERIODS = 3, 10
_MAX_FREQUENCY = 1e6
# It aims at this part of the largest safe error, with no less than an eighth of its usual shots.
_AIM, _LEAST_PART = 0.6, 8
# Qubits that learning did not settle are not paid for again for this many blocks.
_BLOCKS_BEFORE_RETRY = 20
_ROUTING_OPTIONS = ("rep_delay", "job_tags", "max_execution_time", "noise_model")


def check_trackable(monitor: ChangePointMonitor) -> None:
    """Refuse a monitor whose alarms come without an estimate."""
    if monitor.subject.tolerance is None:
        raise ValueError(
            f"recalibrate={TRACK!r} needs a monitor with probe='rotation'. The paper's probe does "
            "not say which way the Hamiltonian moved, so it needs a function that recalibrates."
        )


@dataclasses.dataclass(frozen=True)
class Tracked:
    """How H0 follows an alarm.

    Attributes:
        hamiltonian: The new H0.
        changes: Each term that differs from the old one.
        step: The time that one gate takes, if those are a layer's.
        learning: The times and the cost of learning again, if that was needed.
        notes: What the restart's row should mention.
    """

    hamiltonian: SparseObservable
    changes: tuple[TermChange, ...]
    step: float | None
    learning: Row | None
    notes: tuple[str, ...]


class Tracker:
    """Finds the Hamiltonian to go on with, and pays for a learning job where it must."""

    def __init__(self, ledger: Ledger, runner: Runner) -> None:
        self._ledger, self._runner = ledger, runner

    def follow(self, monitor: ChangePointMonitor, alarm: Alarm) -> Tracked:
        """Return the new H0, and how it was found."""
        assert alarm.estimate is not None
        fit, limit = alarm.estimate.fit, _largest_safe_error(monitor)
        named = [fit.quantities[index] for index in fit.moved]
        unsure = [each for each in named if _field(each) > limit or not each.settled]
        moves = {_key(each): each for each in _clear_moves(fit.quantities, limit)}
        moves.update({_key(each): each for each in named if each.settled})
        row, notes = None, []
        if unsure and self._can_learn(monitor, _qubits(unsure), alarm.block):
            learning = _learning(monitor, fit, unsure)
            run = self._runner.run(RESTART, learning, HamiltonianEstimate.from_data)
            known, wanted = set(map(_key, fit.quantities)), set(map(_key, named))
            learned = [each for each in run.answer.fit.quantities if _key(each) in known]
            own = [each for each in learned if each.settled and _key(each) in wanted]
            moves.update({_key(each): each for each in [*_clear_moves(learned, limit), *own]})
            failed = [each for each in unsure if _key(each) not in map(_key, own)]
            self._ledger.remember(unlearned=Unlearned(tuple(_qubits(failed)), alarm.block))
            row = dataclasses.replace(run.row, note=f"Learned qubits {_qubits(unsure)} again.")
            row = row.noting(run.row.note or "")
        left = [each for each in named if _key(each) not in moves]
        if left:
            names = "; ".join(describe(each, fit.step) for each in left)
            notes.append(f"H0 stays as it was for {names}.")
        changes = tuple(TermChange(q.kind, q.qubits, q.change, q.error) for q in moves.values())
        terms = [*monitor.terms, *fit.drift(moves.values())]
        hamiltonian = SparseObservable.from_sparse_list(terms, monitor.num_qubits)
        return Tracked(hamiltonian, changes, fit.step, row, tuple(notes))

    def _can_learn(self, monitor: ChangePointMonitor, qubits: list[int], block: int) -> bool:
        spec = monitor.spec
        is_repeatable = spec.evolution is None or (spec.repetitions or 1) > 1
        # Dynamic strategies estimate Pauli terms, which are not the quantities that learning gives.
        if not is_repeatable or not spec.is_diagonal or spec.strategy.dynamic:
            return False
        failed = self._ledger.pending.unlearned or Unlearned((), block)
        is_recent = 0 < block - failed.at < _BLOCKS_BEFORE_RETRY
        return not (is_recent and set(qubits) <= set(failed.qubits))


def _learning(
    monitor: ChangePointMonitor, fit: Fit, unsure: Sequence[Quantity]
) -> HamiltonianLearning:
    """Return a learning of all the monitor's qubits, which costs no more than one of a few."""
    spec = monitor.spec
    is_idle = spec.evolution is None
    learning = HamiltonianLearning(
        spec.qubits,
        monitor.backend,
        max_frequency=min(_PERIODS / spec.time, _MAX_FREQUENCY),
        time=_LONGER * spec.time if is_idle else spec.time,
        hamiltonian=monitor.hamiltonian,
        evolution=spec.evolution,
        repetitions=spec.repetitions,
    )
    learning.analysis = None
    if all(each.settled for each in unsure):
        # Only precision is lacking, and a shot of either experiment gives about as much of it.
        shortage = max(map(_field, unsure)) / (_largest_safe_error(monitor) * _AIM)
        total = fit.blocks * monitor.num_samples * monitor.shots * shortage**2
        shots = max(math.ceil(total / learning.num_samples), learning.shots // _LEAST_PART)
        learning.set_run_options(shots=min(shots, learning.shots))
    options = vars(monitor.run_options)
    learning.set_run_options(
        **{name: options[name] for name in _ROUTING_OPTIONS if name in options}
    )
    return learning


def _largest_safe_error(monitor: ChangePointMonitor) -> float:
    """Return the error of a field that could hardly raise the next alarm by itself."""
    epsilon, tolerance = monitor.subject.epsilon, monitor.subject.tolerance or 0.0
    return (tolerance + _HARMLESS * (epsilon - tolerance)) / _SAFE_ERRORS


def _clear_moves(quantities: Sequence[Quantity], limit: float) -> list[Quantity]:
    """Return the terms that surely changed. Moving the others would only add their errors to H0."""
    errors = stats.norm.isf(_FALSE_MOVE / 2 / len(quantities))
    return [
        each
        for each in quantities
        if each.settled and _field(each) <= limit and abs(each.change) > errors * each.error
    ]


def _field(quantity: Quantity) -> float:
    """Return a term's error in the units of epsilon."""
    return quantity.error * (math.pi if quantity.kind in (DETUNING, ZZ_RATE) else 1.0)


def _qubits(quantities: Iterable[Quantity]) -> list[int]:
    return sorted({qubit for each in quantities for qubit in each.qubits})


def _key(quantity: Quantity) -> tuple[str, tuple[int, ...]]:
    return quantity.kind, quantity.qubits
