"""What a user asks about a device, and how sure the answer must be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Final, Literal, NamedTuple, cast

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.circuits.vetting import check_evolution
from qiskit_hamcert.hamiltonians import MAX_TERMS, HamiltonianLike, as_term_sum
from qiskit_hamcert.protocol.strategies import STRATEGIES
from qiskit_hamcert.protocol.visibility import DRIFT_LETTERS
from qiskit_hamcert.statistics.tally import Floor
from qiskit_hamcert.terms import is_diagonal

StrategyName = Literal["adaptive", "local", "static"]
Drifts = Literal["two-qubit", "diagonal"]
ProbeName = Literal["fidelity", "rotation"]
#: A monitor's: a size, a quarter of epsilon for ``None``, or each term's own usual range.
Tolerance = float | Literal["learned"] | None
LEARNED: Final = "learned"


class _Default(str):
    """A value that the user did not type, so that advice can leave a deliberate choice alone."""


DEFAULT_STRATEGY = cast(StrategyName, _Default("adaptive"))
DEFAULT_DRIFTS = cast(Drifts, _Default("two-qubit"))
DEFAULT_TOLERANCE = cast(Tolerance, _Default(LEARNED))

#: The builder's gates. They are native on IBM hardware, and are translated for other backends.
PULSES = ("rz", "sx", "x")
#: More repeats than any gate survives.
MAX_REPETITIONS = 10_000
# A strategy with windows can use no more terms than fill one, or than this many for each qubit.
_MAX_LOCAL_TERMS, _TERMS_PER_QUBIT = 4**9, 100
# Far below any angle that shots could show, and far above where its square is lost to rounding.
_MIN_ANGLE = 1e-30


class DriftSpec:
    """The checked arguments that both experiments, the planner and predicted baselines share."""

    def __init__(
        self,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike,
        time: float,
        epsilon: float,
        evolution: QuantumCircuit | None,
        strategy: str,
        drifts: str,
        *,
        floor: Floor | None = None,
        tolerance: float | None = None,
        repetitions: int | None = None,
    ) -> None:
        self.qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
        self.strategy = STRATEGIES[_checks.one_of("strategy", strategy, STRATEGIES)]
        # Before the Hamiltonian is converted, which could itself be of size 2**n.
        self.strategy.check_size(len(self.qubits))
        self.time = _checks.above("time", time)
        self.epsilon = _checks.above("epsilon", epsilon)
        if not self.time * self.epsilon > _MIN_ANGLE:
            raise ValueError(
                f"time * epsilon must be above {_MIN_ANGLE:g}, got {self.time * self.epsilon:g}. "
                "Check that epsilon is in rad/s and time in seconds; 0.1 to 0.6 is economical."
            )
        self.drifts = str(_checks.one_of("drifts", drifts, DRIFT_LETTERS))
        #: Whether the user asked for more than diagonal drifts and static circuits.
        self.wants_general = drifts is not DEFAULT_DRIFTS and (
            drifts != "diagonal" or strategy is not DEFAULT_STRATEGY
        )
        limit = max(_MAX_LOCAL_TERMS, _TERMS_PER_QUBIT * len(self.qubits))
        self.hamiltonian = as_term_sum(hamiltonian, MAX_TERMS if self.strategy.pooled else limit)
        _checks.same_width(self.hamiltonian.num_qubits, self.qubits)
        self.repetitions = (
            None if repetitions is None else _check_repetitions(repetitions, evolution)
        )
        if evolution is not None:
            check_evolution(evolution, self.hamiltonian, self.time, self.repetitions or 1)
        self.evolution = None if evolution is None else evolution.copy()
        #: A baseline's outcomes, if there is one.
        self.floor = floor
        self.tolerance = None if tolerance is None else _check_tolerance(tolerance, self.epsilon)

    @property
    def is_diagonal(self) -> bool:
        """Whether H0 and the covered drifts are made of Z alone."""
        return self.drifts == "diagonal" and is_diagonal(self.hamiltonian.terms)

    def check_backend(self, backend: BackendV2) -> None:
        """Refuse a backend that lacks the qubits, or an instruction that they need."""
        check_on_backend(self.qubits, backend)
        name, target = backend.name, backend.target
        needed = [gate for gate in PULSES if gate in target] + ["measure"]
        needed += ["delay"] if self.evolution is None else []
        for qubit in self.qubits:
            missing = [gate for gate in needed if not target.instruction_supported(gate, (qubit,))]
            if missing:
                raise ValueError(
                    f"backend {name} must offer {', '.join(needed)} on every qubit used, but qubit "
                    f"{qubit} lacks {', '.join(missing)}. If it is faulty, leave it out."
                )


class ErrorBudget(NamedTuple):
    """The error rate to keep: a certification's ``delta``, or a monitor's ``interval``."""

    delta: float | None = None
    interval: float | None = None

    @property
    def rate(self) -> float:
        """The chance of a false rejection, or of a false alarm in one block."""
        return self.delta or 1 / (self.interval or 1.0)

    @property
    def spent_at_zero(self) -> float:
        """The part of a monitor's budget that pays for the 1 in the charts' ``exp(S) ≤ 1 + R``."""
        return 0.0 if self.interval is None else 1 / (self.interval + 1)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> ErrorBudget:
        """Return the goal in a design's options."""
        return cls(options.get("delta"), options.get("false_alarm_interval"))


class RunRequest(NamedTuple):
    """The options of one run that bear on its size.

    Attributes:
        seed: Fixes random settings.
        block: How many blocks came before.
        num_samples: The number of settings, if the user set it.
        shots: The shots of each circuit, if the user set them.
        adds_noise: Whether the run options bring noise that the backend does not report.
        is_strained: Whether the shots are doubled, since many qubits have proved hard to see.
    """

    seed: int
    block: int = 0
    num_samples: int | None = None
    shots: int | None = None
    adds_noise: bool = False
    is_strained: bool = False


def check_delta(delta: Any) -> float:
    """Return a valid error probability."""
    return _checks.between("delta", delta, 0, 0.5)


def check_interval(interval: Any) -> float:
    """Return a valid mean number of blocks between false alarms."""
    return _checks.above("false_alarm_interval", interval, 1)


def fixed_tolerance(tolerance: Tolerance) -> Any:
    """Return a monitor's tolerance for its spec. Learned ranges start from the default one."""
    return None if isinstance(tolerance, str) and tolerance == LEARNED else tolerance


def _check_tolerance(tolerance: Any, epsilon: float) -> float:
    if isinstance(tolerance, str):
        raise TypeError(
            f"tolerance must be a number or None, got {tolerance!r}. A monitor also takes "
            "'learned', which one certification cannot, since it has no earlier blocks."
        )
    if not 0 <= _checks.real("tolerance", tolerance) < epsilon:
        raise ValueError(
            f"tolerance must be at least 0 and below epsilon, {epsilon:g}, got {tolerance!r}. "
            "It is in epsilon's units, and a quarter of epsilon is usual."
        )
    return float(tolerance)


def _check_repetitions(repetitions: Any, evolution: QuantumCircuit | None) -> int:
    count = _checks.integer("repetitions", repetitions)
    if evolution is None:
        raise ValueError(
            "repetitions needs an evolution, the step to repeat. For idle qubits, set time alone."
        )
    if count > MAX_REPETITIONS:
        raise ValueError(
            f"repetitions must be at most {MAX_REPETITIONS:,}, got {count:,}. A qubit's phase is "
            "lost after about one over the gate's error, so a few hundred is the most that helps."
        )
    return count
