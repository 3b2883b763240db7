"""What a part's learnings have found, and another try for the qubits that they left out."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable

from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.chip.parts import ChipPart
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.learning import HamiltonianLearning
from qiskit_hamcert.experiments.presets import learned_h0
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.rows import BLOCK, LEARNING, RestartRow, Row
from qiskit_hamcert.statistics.fit import Fit, Quantity
from qiskit_hamcert.storage import damage_reported
from qiskit_hamcert.terms import TermSum
from qiskit_hamcert.watch.relearning import blocks_before_retry, largest_term

# These numbers are judgements, which test/watch/test_left_out.py holds to their cost and reach.
# Another try takes this part of the first learning's shots, and this many times a block's time.
_SHARE, _LONGER = 0.4, 2
# It finds a qubit that is off by this many periods in a block's time, which is usually 2 MHz.
_PERIODS = 38


@dataclasses.dataclass(frozen=True)
class Learnings:
    """What the learnings of a checkpoint add up to.

    Attributes:
        part: What is watched. That may be no qubit.
        fit: Each term as it was last learned while it was not watched.
        tracked: What tracking had added to those terms when qubits last came back.
    """

    part: ChipPart
    fit: Fit
    tracked: tuple[Quantity, ...] = ()

    @classmethod
    def read(cls, journal: Journal, announced: ChipPart) -> Learnings | None:
        """Read a journal's learnings, if it has any."""
        learnings, rows = None, journal.history.rows
        with damage_reported(f"The history of {journal.path}"):
            if rows and rows[0].kind != LEARNING:
                raise TypeError("its first row is no learning.")
            for place, row in journal.history.learnings.items():
                fit = HamiltonianEstimate.__json_decode__(row.estimate).fit
                saved = row.details.learning.part if row.details else None
                part = ChipPart.from_dict(saved) if saved else None
                if learnings is None:
                    learnings = cls(part or announced.without(announced.qubits), fit)
                else:
                    learnings = learnings.after(fit, part, rows[:place])
        return learnings

    def h0(self) -> TermSum:
        """Return H0 as it was when the watched qubits last changed."""
        terms = (*self.fit.quantities, *self.tracked)
        return learned_h0(self.fit._replace(quantities=terms), self.part.qubits)

    def after(self, fit: Fit, part: ChipPart | None, earlier: Iterable[Row]) -> Learnings:
        """Take in another try, which left ``part`` to be watched."""
        merged = self.merged(fit)
        if part is None or part == self.part:
            return dataclasses.replace(self, fit=merged)
        restarts = (row for row in earlier if isinstance(row, RestartRow))
        tracked = tuple(change.quantity for row in restarts for change in row.changes or ())
        return Learnings(part, merged, tracked)

    def merged(self, fit: Fit) -> Fit:
        """Return the terms with another try's for those that are not watched."""
        terms = {each[:2]: each for each in self.fit.quantities}
        for each in fit.quantities:
            # A pair's term is measured from both ends and hardly moves, so an old value will do.
            is_news = each.settled or len(each.qubits) == 1 or each[:2] not in terms
            if is_news and not set(each.qubits) <= set(self.part.qubits):
                terms[each[:2]] = each
        qubits = tuple(dict.fromkeys([*self.fit.qubits, *fit.qubits]))
        return self.fit._replace(qubits=qubits, quantities=tuple(terms.values()), health=None)

    def another_try(
        self, wanted: ChipPart, backend: BackendV2, first_shots: int
    ) -> DriftExperiment:
        """Return the next try for those of the ``wanted`` qubits that are not watched."""
        if wanted.gate:
            # A gate's phases depend on the gates beside it.
            return wanted.learning(backend)
        missing = set(wanted.qubits) - set(self.part.qubits)
        settled = {each.qubits for each in self.fit.quantities if each.settled}
        pairs = [pair for pair in couplers(backend, wanted.qubits) or () if missing & set(pair)]
        unsettled = [pair for pair in pairs if pair not in settled]
        qubits = sorted(missing.union(*unsettled))
        largest = largest_term(backend, qubits, _PERIODS / wanted.time)
        learning = HamiltonianLearning(
            qubits, backend, max_frequency=largest, time=_LONGER * wanted.time
        )
        learning.set_run_options(shots=max(int(_SHARE * first_shots / learning.num_samples), 1))
        return learning

    def widened(self, wanted: ChipPart, fit: Fit) -> ChipPart:
        """Return the watched part with the qubits, or whole gates, that another try has settled."""
        unsettled = list(map(set, wanted.unsettled(self.merged(fit))))
        watched = set(self.part.qubits)
        for group in wanted.pairs or [(qubit,) for qubit in wanted.qubits]:
            more = watched.union(group)
            if not any(each <= more and not each <= watched for each in unsettled):
                watched = more
        part = wanted.without(set(wanted.qubits) - watched)
        return dataclasses.replace(self.part, qubits=part.qubits, pairs=part.pairs)


def is_due(part: ChipPart, rows: Collection[Row]) -> bool:
    """Tell whether left-out qubits get another try now: at once, and then ever more rarely."""
    kinds = [row.kind for row in rows]
    since = kinds[len(kinds) - kinds[::-1].index(LEARNING) :].count(BLOCK)
    if len(kinds) == 1:
        return not part.gate
    later_tries = kinds[kinds.index(BLOCK) :].count(LEARNING) if since else 0
    return since >= blocks_before_retry(1 + later_tries)
