"""What must be the same for two runs to be comparable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.fingerprints import (
    circuit_fingerprint,
    could_have_fingerprint,
    hamiltonian_fingerprint,
)
from qiskit_hamcert.experiments.numeric_fingerprint import NumericFingerprint, is_same_number
from qiskit_hamcert.probes.spec import DriftSpec
from qiskit_hamcert.protocol.strategies import STRATEGIES


@dataclass(frozen=True)
class Conditions:
    """The qubits, time and strategy of a run, with fingerprints of its H0 and evolution.

    The outlines decide whether two are the same. Files of release 0.1 have only the fingerprints.
    """

    physical_qubits: tuple[int, ...]
    hamiltonian: str
    time: float
    evolution: str | None
    strategy: str
    outlines: Mapping[str, NumericFingerprint] = field(
        default_factory=dict, compare=False, repr=False
    )
    repetitions: int = 1

    @classmethod
    def of(cls, spec: DriftSpec) -> Conditions:
        """Return the conditions of a spec."""
        hamiltonian, evolution = spec.hamiltonian, spec.evolution
        outlines = {"hamiltonian": NumericFingerprint.of_hamiltonian(hamiltonian)}
        if evolution is not None:
            outlines["evolution"] = NumericFingerprint.of_circuit(evolution)
        return cls(
            spec.qubits,
            hamiltonian_fingerprint(hamiltonian),
            spec.time,
            None if evolution is None else circuit_fingerprint(evolution),
            spec.strategy.name,
            outlines,
            spec.repetitions or 1,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1 have no outlines.
        vars(self).update({"outlines": {}, **state})

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON without the outlines. Files hold digests of it: never change it."""
        return {
            "physical_qubits": list(self.physical_qubits),
            "hamiltonian": self.hamiltonian,
            "time": self.time,
            "evolution": self.evolution,
            "strategy": self.strategy,
            **({"repetitions": self.repetitions} if self.repetitions > 1 else {}),
        }

    def to_saved(self) -> dict[str, Any]:
        """Return the form to save, which has the outlines too."""
        outlines = {name: outline.to_dict() for name, outline in self.outlines.items()}
        return {**self.to_dict(), "outlines": outlines} if outlines else self.to_dict()

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> Conditions:
        """Read either form."""
        evolution = value["evolution"]
        return cls(
            _checks.qubit_indices("physical_qubits", value["physical_qubits"]),
            _checks.fingerprint("hamiltonian", value["hamiltonian"]),
            _checks.above("time", value["time"]),
            None if evolution is None else _checks.fingerprint("evolution", evolution),
            _checks.one_of("strategy", value["strategy"], STRATEGIES),
            {
                name: NumericFingerprint.from_dict(each)
                for name, each in value.get("outlines", {}).items()
            },
            _checks.integer("repetitions", value.get("repetitions", 1)),
        )

    def differences(self, other: Conditions) -> Iterator[str]:
        """Describe how these saved conditions differ from an experiment's."""
        if self.physical_qubits != other.physical_qubits:
            yield f"physical_qubits {list(self.physical_qubits)}, not {list(other.physical_qubits)}"
        yield from self._hamiltonian_differences(other)
        if not is_same_number(self.time, other.time):
            yield f"time={self.time:.9g}, not {other.time:.9g}"
        yield from self._evolution_differences(other)
        if self.repetitions != other.repetitions:
            yield f"repetitions={self.repetitions}, not {other.repetitions}"
        if self.strategy != other.strategy:
            yield f"strategy={self.strategy!r}, not {other.strategy!r}"

    def _hamiltonian_differences(self, other: Conditions) -> Iterator[str]:
        ours, theirs = (each.outlines.get("hamiltonian") for each in (self, other))
        if ours and theirs:
            if difference := ours.difference(theirs, self.time):
                yield f"another hamiltonian ({difference})"
        elif self.hamiltonian != other.hamiltonian:
            known, fingerprint = (ours, other.hamiltonian) if ours else (theirs, self.hamiltonian)
            terms = known and known.terms()
            if not terms or not could_have_fingerprint(terms, fingerprint):
                yield "another hamiltonian"

    def _evolution_differences(self, other: Conditions) -> Iterator[str]:
        ours, theirs = (each.outlines.get("evolution") for each in (self, other))
        if ours and theirs:
            if difference := ours.difference(theirs, 1.0):
                yield f"another evolution ({difference})"
        elif self.evolution is None and other.evolution is not None:
            yield "another evolution (idling, not a circuit)"
        elif self.evolution is not None and other.evolution is None:
            yield "another evolution (a circuit, not idling)"
        elif self.evolution != other.evolution:
            yield "another evolution"
