"""What an analysis needs to know of an experiment, beside its counts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.conditions import Conditions
from qiskit_hamcert.experiments.rounds import Rounds
from qiskit_hamcert.probes.scorer import (
    Past,
    Scorer,
)
from qiskit_hamcert.probes.spec import ErrorBudget, check_delta, check_interval
from qiskit_hamcert.probes.table import DEFAULT_PROBE, scorer_type
from qiskit_hamcert.storage import Stored

#: The key of the design in an experiment's metadata.
DESIGN_KEY = "hamcert"
#: The key of a list of designs, in an experiment that holds several.
DESIGNS_KEY = "hamcert_designs"
#: The key of the time at which the run was started, as ISO text.
START_KEY = "hamcert_started"
#: The key of a certification's number of ``jobs``, and of its forecast of ``shot_seconds``.
COST_KEY = "hamcert_cost"
CERTIFICATION, MONITOR = "HamiltonianCertification", "ChangePointMonitor"
LEARNING = "HamiltonianLearning"


@dataclass(frozen=True, eq=False)
class Design(Stored):
    """What an experiment tells its analysis, through the metadata.

    Attributes:
        experiment: ``CERTIFICATION``, ``MONITOR`` or ``LEARNING``.
        conditions: What must match between runs.
        scorer: The probe's part.
        backend: The backend's name.
        token: The mark on this run's circuits.
        num_circuits: How many there are.
        options: ``delta``, or ``false_alarm_interval``, the ``state`` before this block and
            whether it ``learns_ranges``.
        rounds: The rounds of a run until decided. ``num_circuits`` is then that of the last.
        shots: The shots of each circuit that were asked of the device, if that is known.
    """

    _format = "design"

    experiment: str
    conditions: Conditions
    scorer: Scorer
    backend: str | None
    token: str
    num_circuits: int
    options: dict[str, Any]
    rounds: Rounds | None = None
    shots: int | None = None

    def after(self, rounds: Rounds) -> Design:
        """Return the design of a run that has had these rounds."""
        last = rounds.looks[-1]
        return replace(self, num_circuits=last.num_circuits, rounds=rounds, shots=last.shots)

    @property
    def error_budget(self) -> ErrorBudget:
        """The error rate to keep. Of a run in rounds, it is the last look's share."""
        budget = ErrorBudget.of(self.options)
        if self.rounds is None:
            return budget
        return budget._replace(delta=budget.rate * self.rounds.looks[-1].share)

    @property
    def past(self) -> Past:
        """What a monitor's earlier blocks left for this one."""
        state = self.options.get("state") or {}
        return Past(state.get("memory"), self.options.get("learns_ranges") is True)

    def _body(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
            "conditions": self.conditions.to_saved(),
            "probe": self.scorer.key,
            "epsilon": self.scorer.epsilon,
            **self.scorer.to_dict(),
            **({"rounds": self.rounds.to_dict()} if self.rounds else {}),
            **({"shots": self.shots} if self.shots else {}),
        }

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> Design:
        conditions = Conditions.from_dict(body["conditions"])
        kind = scorer_type(body["probe"] if body["version"] > 1 else DEFAULT_PROBE)
        epsilon = _checks.above("epsilon", body["epsilon"])
        experiment = _checks.one_of("experiment", body["experiment"], _OPTIONS)
        options = body["options"]
        return cls(
            experiment,
            conditions,
            kind.from_dict(body, conditions.physical_qubits, epsilon),
            _checks.name_or_none("backend", body["backend"]),
            _checks.fingerprint("token", body["token"]),
            _checks.integer("num_circuits", body["num_circuits"]),
            {
                **options,
                **{name: read(options[name]) for name, read in _OPTIONS[experiment].items()},
            },
            Rounds.from_dict(body["rounds"]) if "rounds" in body else None,
            _checks.integer("shots", body["shots"]) if "shots" in body else None,
        )


def runs_in(metadata: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Yield the metadata of each of our experiments in a run's, however composites nest them."""
    if DESIGN_KEY in metadata:
        yield metadata
    for design in metadata.get(DESIGNS_KEY, ()):
        yield {DESIGN_KEY: design, START_KEY: metadata[START_KEY]}
    for part in metadata.get("component_metadata", ()):
        yield from runs_in(part)


_PLAIN_FIELDS = ("experiment", "backend", "token", "num_circuits", "options")
# A monitor's state is checked when it is read, by the module above this one.
_OPTIONS: dict[str, dict[str, Callable[[Any], Any]]] = {
    CERTIFICATION: {"delta": check_delta},
    LEARNING: {},
    MONITOR: {"false_alarm_interval": check_interval, "state": lambda state: state},
}
