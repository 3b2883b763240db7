"""What a measurement strategy provides to the rest of the package."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qiskit_hamcert.protocol.plan import Plan, reference_plan
from qiskit_hamcert.protocol.settings import EVOLUTION, Setting
from qiskit_hamcert.terms import TermSum


class Strategy(ABC):
    """Turns settings into measurement plans, and says what signal a drift gives.

    Args:
        hamiltonian: The hypothesis.
        time: The evolution time.
        epsilon: The size of drift to detect.
        drifts: Which drifts the signal must cover. With ``None`` it is that of a drift which
            commutes with H0, and the caller must find out for itself what H0 averages away.
        layout: The ``layout`` of an earlier instance, to repeat its circuits exactly.

    Attributes:
        groups: The sets of qubits that are targets together.
        neighbours: For each qubit, the others whose noise or drift can raise its rate.
        signal: For each qubit, the least rate ξ that a drift of size epsilon adds.
        floor: For each qubit, the rate that the strategy's approximations leave without drift.
        dispersion: The assumed bound on E[r²] / E[r]², for a target's rate r over settings. A
            one-qubit drift that H0 leaves alone gives 3/2. Each strategy's value is a judgement
            that no benchmark chose; ``test/benchmarks/until_decided.py`` counts the wrong
            acceptances that too low a value would cause, for the adaptive strategy.
        layout: Plain JSON for the choices that depend on epsilon or on a library's version.
    """

    name: ClassVar[str]
    #: Whether the circuits may need ``if_else``.
    dynamic: ClassVar[bool]
    #: With one target a shot, the signal holds for the sum over targets, not for each of them.
    pooled: ClassVar[bool]
    dispersion: ClassVar[float]

    groups: list[tuple[int, ...]]
    neighbours: list[list[int]]
    signal: np.ndarray
    floor: np.ndarray
    layout: dict[str, Any]

    def __init__(
        self,
        hamiltonian: TermSum,
        time: float,
        epsilon: float,
        drifts: str | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        self.num_qubits = hamiltonian.num_qubits
        self.terms = hamiltonian.terms
        self.time = time

    @classmethod  # noqa: B027
    def check_size(cls, num_qubits: int) -> None:
        """Refuse a system that the strategy cannot hold. By default any size will do."""

    def plans(self, settings: Sequence[Setting]) -> list[Plan]:
        """Return the plan of each setting."""
        plans: dict[int, Plan] = {}
        by_targets = defaultdict(list)
        for index, setting in enumerate(settings):
            if setting.kind == EVOLUTION:
                by_targets[setting.targets].append(index)
            else:
                plans[index] = reference_plan(setting)
        for targets, indices in by_targets.items():
            batch = self._plan_group(targets, [settings[index] for index in indices])
            plans.update(zip(indices, batch, strict=True))
        return [plans[index] for index in range(len(settings))]

    @abstractmethod
    def _plan_group(self, targets: tuple[int, ...], settings: list[Setting]) -> list[Plan]:
        """Return the plans of settings that share their targets."""
