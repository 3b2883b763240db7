"""Learning some terms again after an alarm: who may be paid for, and the least job that will do.

For an estimate that is merely rough, a qubit is learned at most once in 20 blocks. A watch never
pays for a restless term, nor for what a single one of the first ten blocks leaves open.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.experiments.learning import HamiltonianLearning
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.presets import learned_h0
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.rows import BLOCK, RestartRow
from qiskit_hamcert.statistics.fit import Fit, Quantity

# These numbers are judgements. test/benchmarks/tracking.py shows how far a learning reaches, and
# test/benchmarks/real_traces.py its share of the shots.

#: After a learning that did not settle a qubit, the blocks until the next. Each failure doubles it.
BLOCKS_BEFORE_RETRY = 20
_MOST_DOUBLINGS = 5
# For precision alone, learning may take this part of the blocks' shots, or one block's.
_SHARE = 0.1
# A learning looks this much longer than a block.
_LONGER = 2
# It allows for this many periods in a block's time: a few if the turns are counted, else many.
_FEW_PERIODS, _MANY_PERIODS = 2, 80
# The pulses would no longer turn a qubit that is further off than this, in hertz.
_MAX_FREQUENCY = 4e6
# With fewer shots of each circuit, its times would not unwrap each other.
_FEWEST_SHOTS = 24
_ROUTING_OPTIONS = ("rep_delay", "job_tags", "max_execution_time", "noise_model")


def can_learn(monitor: ChangePointMonitor) -> bool:
    """Tell whether ``HamiltonianLearning`` gives the terms that a monitor watches."""
    spec = monitor.spec
    is_repeatable = spec.evolution is None or (spec.repetitions or 1) > 1
    # Dynamic strategies estimate Pauli terms, which are not the quantities that learning gives.
    return is_repeatable and spec.is_diagonal and not spec.strategy.dynamic


def blocks_before_retry(failures: int) -> int:
    """Return how many blocks to wait after so many learnings in a row that did not settle."""
    return BLOCKS_BEFORE_RETRY << min(max(failures - 1, 0), _MOST_DOUBLINGS)


class PaidLearnings:
    """What a watch has spent on learning again, and on which qubits."""

    def __init__(self, journal: Journal) -> None:
        self._block = self._block_shots = self._last_shots = self._shots = 0
        self._latest: dict[int, int] = {}
        self._failures: dict[int, int] = {}
        if earlier := journal.pending.unlearned:
            self._latest = dict.fromkeys(earlier.qubits, earlier.at)
            self._failures = dict.fromkeys(earlier.qubits, 1)
        for row in journal.history.rows:
            if row.kind == BLOCK:
                self._block += 1
                self._last_shots = row.shots or 0
                self._block_shots += self._last_shots
            elif isinstance(row, RestartRow):
                self._shots += row.shots or 0
                for qubit in row.learned_qubits:
                    self._latest[qubit] = self._block
                    has_failed = qubit in row.unsettled_qubits
                    self._failures[qubit] = has_failed * (self._failures.get(qubit, 0) + 1)

    @property
    def spare_blocks(self) -> float:
        """How many blocks' shots are left to spend on precision."""
        allowed = max(_SHARE * self._block_shots, self._last_shots)
        return (allowed - self._shots) / max(self._last_shots, 1)

    def failures(self, qubits: Iterable[int]) -> int:
        """Return the most learnings in a row that did not settle one of these qubits."""
        return max((self._failures.get(qubit, 0) for qubit in qubits), default=0)

    def allows(self, term: Quantity, *, is_needed: bool) -> bool:
        """Tell whether to pay for a term. That ``is_needed`` if blocks cannot give its value."""
        failures = self.failures(term.qubits)
        if is_needed and not failures:
            return True
        latest = max(self._latest.get(qubit, -math.inf) for qubit in term.qubits)
        can_afford = is_needed or self.spare_blocks >= 1
        return can_afford and self._block - latest >= blocks_before_retry(failures)


def largest_term(backend: BackendV2 | None, qubits: Sequence[int], reach: float) -> float:
    """Return the ``max_frequency`` at which a qubit's terms may add up to ``reach``."""
    pairs = (backend and couplers(backend, qubits)) or ()
    terms = 1 + max(sum(qubit in pair for pair in pairs) for qubit in qubits)
    return min(reach, _MAX_FREQUENCY) / terms


def learning_of(
    monitor: ChangePointMonitor, fit: Fit, qubits: Sequence[int], blocks: float, *, is_far: bool
) -> HamiltonianLearning:
    """Return a learning of some qubits' terms.

    Args:
        monitor: The monitor that alarmed.
        fit: Its estimate.
        qubits: The qubits. The others stay in 0, unless gates are being watched.
        blocks: How many blocks' shots it may take.
        is_far: Whether a term may be beyond a block's reach.
    """
    spec, backend = monitor.spec, monitor.backend
    own = tuple(qubits) if spec.evolution is None else spec.qubits
    if backend is None or couplers(backend, own) is None:
        # Without a map, only H0 as a whole says which pairs there are.
        own = spec.qubits
    periods = _MANY_PERIODS if is_far else _FEW_PERIODS
    learning = HamiltonianLearning(
        own,
        backend,
        max_frequency=largest_term(backend, own, periods / spec.time),
        time=_LONGER * spec.time if spec.evolution is None else spec.time,
        hamiltonian=learned_h0(fit._replace(quantities=()), own),
        evolution=spec.evolution,
        repetitions=spec.repetitions,
    )
    learning.analysis = None
    shots = math.ceil(blocks * monitor.num_samples * monitor.shots / learning.num_samples)
    options = vars(monitor.run_options)
    learning.set_run_options(
        shots=max(shots, _FEWEST_SHOTS),
        **{name: options[name] for name in _ROUTING_OPTIONS if name in options},
    )
    return learning
