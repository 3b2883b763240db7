"""What is true of a simulated device, as opposed to what its target reports."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.terms import Term


@dataclass(frozen=True)
class Physics:
    """The true state of a device at one moment, on physical qubits.

    Attributes:
        terms: The Hamiltonian.
        calibration: The reported errors and lifetimes, which are true unless replaced below.
        readout: P(1|0) and P(0|1) of ``measure``, for the qubits where they were changed.
        changed_lifetimes: T1 and T2 as they were assigned, for the qubits where they were.
        beats: The size in hertz of a detuning whose sign is drawn for each shot.
        gate_errors: The infidelity of the two-qubit gates, for the sorted pairs where it changed.
        miscalibrations: A unitary that follows a gate, by the gate's name and qubits.
    """

    terms: Sequence[Term]
    calibration: Calibration
    readout: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    changed_lifetimes: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    beats: Mapping[int, float] = field(default_factory=dict)
    gate_errors: Mapping[tuple[int, ...], float] = field(default_factory=dict)
    miscalibrations: Mapping[tuple[str, tuple[int, ...]], np.ndarray] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A device that the first release pickled has none of the later kinds of noise.
        vars(self).update({"changed_lifetimes": {}, "beats": {}, "gate_errors": {}, **state})

    def misreading(self, name: str, qubit: int) -> tuple[float, float]:
        """Return P(1|0) and P(0|1). A change moves every kind of measurement alike."""
        usual = self.calibration.error("measure", (qubit,))
        errors = self.readout.get(qubit, (usual, usual))
        # A qubit whose reading says nothing of its state is stuck for every kind of measurement.
        if qubit in self.readout and sum(errors) == 1:
            return errors
        offset = self.calibration.error(name, (qubit,)) - usual
        up, down = (min(max(error + offset, 0.0), 1.0) for error in errors)
        return up, down

    def lifetimes(self, qubit: int) -> tuple[float, float]:
        """Return T1 and T2, the latter held to its physical limit of 2 T1."""
        t1, t2 = self.changed_lifetimes.get(qubit) or self.calibration.lifetimes(qubit)
        return t1, min(t2, 2 * t1)

    def decay(self, qubit: int, seconds: float) -> tuple[float, float]:
        """Return the factors by which the excited population and the coherence shrink."""
        t1, t2 = self.lifetimes(qubit)
        return math.exp(-seconds / t1), math.exp(-seconds / t2)

    def unitary(self, name: str, qubits: tuple[int, ...], ideal: np.ndarray) -> np.ndarray:
        """Return what a gate does in truth, noise apart."""
        error = self.miscalibrations.get((name, qubits))
        return ideal if error is None else error @ ideal

    def depolarisation(self, name: str, qubits: tuple[int, ...], *, relaxes: bool = True) -> float:
        """Return the probability that a gate leaves its qubits fully mixed.

        A gate on several qubits also ``relaxes`` them while it lasts, which explains a part of its
        error. That part is taken at the reported lifetimes, so shorter ones make the gate worse.
        """
        calibration, dimension = self.calibration, 2 ** len(qubits)
        error = self.gate_errors.get(tuple(sorted(qubits)), calibration.error(name, qubits))
        seconds = calibration.duration(name, qubits) if relaxes and len(qubits) > 1 else 0.0
        # Process fidelities: of relaxation alone, of the gate, and of complete mixing.
        decays = (calibration.decay(qubit, seconds) for qubit in qubits)
        relaxed = math.prod(
            (1 + population + 2 * coherence) / 4 for population, coherence in decays
        )
        total, mixed = 1 - error * (dimension + 1) / dimension, dimension**-2
        return (
            min((relaxed - total) / (relaxed - mixed), 1.0) if relaxed > max(total, mixed) else 0.0
        )

    def beat_terms(self, qubits: Sequence[int]) -> list[Term]:
        """Return the beats of these qubits as terms, each with the positive sign."""
        return [Term("Z", (q,), math.pi * self.beats[q]) for q in qubits if self.beats.get(q)]
