"""A few short circuits beside the panel, for the large errors that its one length hides.

An error that adds up to whole turns looks like none, and a dead gate is one. But doubling an angle
again and again brings it between 1/3 and 2/3 of a turn, where its cosine is at most -1/2. So among
lengths that halve, one reverses the qubit.

Each *rung* plays one of those lengths, and reads every qubit whose own state H0 predicts, along
that state and against it. ``rotation.reversal`` tests the sign of the mean.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.decoder import bit_rows
from qiskit_hamcert.probes.compiler import CircuitCompiler, Recipe
from qiskit_hamcert.probes.rotation.general.panel import Panel
from qiskit_hamcert.probes.rotation.reversal import is_far_off, reversal_evidence
from qiskit_hamcert.protocol.bases import Z_AXIS, bloch_vectors, product_states, unit_or
from qiskit_hamcert.protocol.plan import Measurement, Plan
from qiskit_hamcert.protocol.settings import LETTERS, Setting
from qiskit_hamcert.terms import matrix_on, propagator

# Every qubit starts in the same one of these states. Each Pauli error flips at least one of them.
_STARTS = "01+-"
# The rungs of a delay, as parts of its time. A repeated step has one for every power of two.
_IDLE_FRACTIONS = (1 / 8, 1 / 4, 1 / 2)
_MAX_RUNGS = 16
# A qubit is read only if its predicted Bloch vector is this long, so that noise cannot easily
# reverse it. No benchmark chose it; test/probes/rotation/general/test_ladder.py stages the faults.
_PURE = 0.95


class RungSetting(NamedTuple):
    """One circuit: the indices of its rung, shortest first, and of its start, and a sign of ±1."""

    rung: int
    start: int
    sign: int


class Ladder:
    """The rungs of a spec. An evolution that can only be played whole has none."""

    def __init__(self, compiler: CircuitCompiler, panel: Panel) -> None:
        steps, self._panel = compiler.spec.repetitions or 1, panel
        fractions = [2**power / steps for power in range((steps - 1).bit_length())]
        is_idle = compiler.spec.evolution is None
        self._times = sorted(
            set(map(compiler.part_of_time, _IDLE_FRACTIONS if is_idle else fractions))
        )
        choices = itertools.product(range(len(self._times)), range(len(_STARTS)), (1, -1))
        self.settings = [RungSetting(*each) for each in choices]

    def recipes(self) -> list[Recipe]:
        """Return the recipe of each setting."""
        vectors, recipes = self._predicted(), []
        for rung, start, sign in self.settings:
            own = vectors[:, rung, start]
            read = np.flatnonzero(np.linalg.norm(own, axis=1) >= _PURE).tolist()
            axes = sign * unit_or(own, Z_AXIS)
            measurements = tuple(Measurement(q, (), axis[None]) for q, axis in enumerate(axes))
            setting = Setting(_STARTS[start] * len(own), tuple(read))
            rule = {"rung": [rung, start, sign], "read": read}
            recipes.append(Recipe(Plan(setting, measurements, ()), self._times[rung], rule))
        return recipes

    def _predicted(self) -> np.ndarray:
        """Return each qubit's Bloch vector under H0, by rung and start."""
        found = np.zeros((len(self._panel.patches), len(self._times), len(_STARTS), 3))
        for patch in self._panel.patches:
            qubits = [patch.target, *(each for each in patch.qubits if each != patch.target)]
            matrix = matrix_on(self._panel.strategy.terms, qubits)
            starts = product_states(np.array([[LETTERS.index(x)] * len(qubits) for x in _STARTS]))
            for rung, time in enumerate(self._times):
                states = (starts @ propagator(matrix, time).T).reshape(len(_STARTS), -1, 2)
                found[patch.target, rung] = bloch_vectors(states)[0]
        return found


class RungOutcome(NamedTuple):
    """What one circuit gave: how often each qubit that it ``read`` gave 1."""

    setting: RungSetting
    shots: int
    read: list[int]
    ones: list[int]

    @classmethod
    def from_counts(
        cls, rule: Mapping[str, Any], counts: Mapping[Any, int], size: int
    ) -> RungOutcome:
        """Reduce the counts of a circuit."""
        bits, weights = bit_rows(counts, size)
        ones = (weights @ bits[:, rule["read"]]).tolist()
        return cls.from_dict({**rule, "shots": int(weights.sum()), "ones": ones}, size)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {"rung": [*self.setting], "shots": self.shots, "read": self.read, "ones": self.ones}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], size: int) -> RungOutcome:
        """Read :meth:`to_dict`'s form, and refuse one that no run could have given."""
        rung, start, sign = (_checks.integer("A circuit's rung", x, -1) for x in value["rung"])
        shots = _checks.integer("shots", value["shots"])
        read, ones = (
            [_checks.integer(f"Each of {name}", x, 0) for x in value[name]]
            for name in ("read", "ones")
        )
        is_known = 0 <= rung < _MAX_RUNGS and 0 <= start < len(_STARTS) and sign in (1, -1)
        fits = all(q < size and count <= shots for q, count in zip(read, ones, strict=True))
        if not (is_known and fits):
            raise ValueError(f"it holds the impossible circuit {value['rung']}")
        return cls(RungSetting(rung, start, sign), shots, read, ones)


class RungTally(NamedTuple):
    """Each qubit's mean along its predicted state, by start and rung, longest first.

    The variances are Hoeffding's, and infinite where a qubit was not read.
    """

    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, outcomes: Sequence[RungOutcome], size: int) -> RungTally:
        """Take half the difference of the two directions, which is free of readout bias."""
        rungs = 1 + max((each.setting.rung for each in outcomes), default=0)
        means = np.zeros((size, len(_STARTS), rungs))
        variances = np.full((2, *means.shape), np.inf)
        for (rung, start, sign), shots, read, ones in outcomes:
            means[read, start, -1 - rung] += sign * (0.5 - np.array(ones) / shots)
            variances[(1 - sign) // 2, read, start, -1 - rung] = 0.25 / shots
        return cls(means, variances.sum(axis=0))

    def trusted(self, is_intact: np.ndarray, *, is_repeated: bool) -> RungTally:
        """Leave out the qubits that may have decayed to the opposite state.

        The rung of a single step is too short for that, and always stays.
        """
        is_single = np.arange(self.means.shape[-1])[::-1] < is_repeated
        keeps = is_intact[:, None, None] | is_single
        return self._replace(variances=np.where(keeps, self.variances, np.inf))

    def evidence(self) -> np.ndarray:
        """Return each qubit's evidence that some rung is reversed."""
        return reversal_evidence(self.means, self.variances)

    def far_off(self, *, is_repeated: bool) -> np.ndarray:
        """Tell which qubits some rung shows to be far from H0."""
        # Each rung in turn is the shortest of those from the longest down to it.
        return np.any(
            [
                is_far_off(self.means[..., :end], self.variances[..., :end], revives=is_repeated)
                for end in range(1, self.means.shape[-1] + 1)
            ],
            axis=0,
        )
