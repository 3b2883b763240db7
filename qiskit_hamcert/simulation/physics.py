"""What is true of a simulated device, as opposed to what its target reports."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.simulation.wander import Frequencies
from qiskit_hamcert.terms import Term, matrix_on, propagator

ActsDuring = Literal["delays", "circuit"]
#: For the qubits whose beat dwells, its sign in each shot of one circuit.
HeldSigns = Mapping[int, np.ndarray]
#: The pulses, each with its power beside that of ``x``. A neighbour's Stark shift follows that.
PULSE_POWERS = {"x": 1.0, "sx": 0.25}


def z_turn(angle: float) -> np.ndarray:
    """Return the matrix of ``rz``."""
    return np.diag(np.exp([-0.5j * angle, 0.5j * angle]))


class Noiseless(Calibration):
    """A target's timing, with none of its errors."""

    def error(self, name: str, qubits: Sequence[int]) -> float:
        """Return 0."""
        return 0.0

    def lifetimes(self, qubit: int) -> tuple[float, float]:
        """Return no decay."""
        return math.inf, math.inf


@dataclass(frozen=True)
class Physics:
    """The true state of a device at one moment, on physical qubits.

    Attributes:
        terms: The Hamiltonian.
        calibration: The reported errors and lifetimes, which are true unless replaced below.
        readout: P(1|0) and P(0|1) of ``measure``, for the qubits where they were changed.
        changed_lifetimes: T1 and T2 as they were assigned, for the qubits where they were.
        beats: The size in hertz of a detuning whose sign changes at random.
        gate_errors: The infidelity of the two-qubit gates, for the sorted pairs where it changed.
        miscalibrations: A unitary that follows a gate, by the gate's name and qubits.
        dwell_times: The mean time for which a beat keeps its sign, if longer than a shot.
        pulse_phases: The angle of an ``rz`` that follows each of a qubit's pulses.
        neighbour_phases: The angle by which an ``x`` on the first qubit turns the second.
        acts_during: When the Hamiltonian acts.
    """

    terms: Sequence[Term]
    calibration: Calibration
    readout: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    changed_lifetimes: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    beats: Mapping[int, float] = field(default_factory=dict)
    gate_errors: Mapping[tuple[int, ...], float] = field(default_factory=dict)
    miscalibrations: Mapping[tuple[str, tuple[int, ...]], np.ndarray] = field(default_factory=dict)
    dwell_times: Mapping[int, float] = field(default_factory=dict)
    pulse_phases: Mapping[int, float] = field(default_factory=dict)
    neighbour_phases: Mapping[tuple[int, int], float] = field(default_factory=dict)
    acts_during: ActsDuring = "delays"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A device that an earlier release pickled has none of the later kinds of noise.
        vars(self).update({**vars(Physics((), state["calibration"])), **state})

    def shifted(self, frequencies: Frequencies) -> Physics:
        """Return the device with more detuning, and other beats."""
        more = [Term("Z", (q,), math.pi * hertz) for q, hertz in frequencies.detunings.items()]
        beats = {qubit: abs(hertz) for qubit, hertz in frequencies.beats.items()}
        return replace(self, terms=[*self.terms, *more], beats={**self.beats, **beats})

    @cached_property
    def faults(self) -> dict[tuple[str, tuple[int, ...]], np.ndarray]:
        """The unitary that follows a gate: its miscalibration, and then its pulse phase."""
        faults = dict(self.miscalibrations)
        for qubit, angle in self.pulse_phases.items():
            for name in PULSE_POWERS if angle else ():
                faults[name, (qubit,)] = z_turn(angle) @ faults.get((name, (qubit,)), np.eye(2))
        return faults

    @cached_property
    def turned_by(self) -> dict[int, dict[int, float]]:
        """For each qubit whose ``x`` turns others, the angle of each."""
        found: dict[int, dict[int, float]] = {}
        for (pulsed, turned), angle in self.neighbour_phases.items():
            if angle:
                found.setdefault(pulsed, {})[turned] = angle
        return found

    def acts_in(self, circuit: QuantumCircuit) -> bool:
        """Tell whether a circuit gives the Hamiltonian any time."""
        has_clock = self.acts_during == "circuit" and self.calibration.target.dt is not None
        return has_clock or "delay" in circuit.count_ops()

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
        error = self.faults.get((name, qubits))
        actual = ideal if error is None else error @ ideal
        if self.acts_during == "delays" or len(qubits) < 2:
            return actual
        # Its calibration has absorbed its qubits' own terms, which the clock goes on applying.
        undone = propagator(self._own_terms(qubits), -self.calibration.duration(name, qubits) / 2)
        return undone @ actual @ undone

    def _own_terms(self, qubits: tuple[int, ...]) -> np.ndarray:
        """Return the Hamiltonian of some qubits while all others are in 0."""
        if qubits not in self._own_matrices:
            own = [Term("Z", qubits[:1], 0.0)]
            for term in self.terms:
                factors = dict(zip(term.qubits, term.paulis, strict=True))
                inside = {qubit: factors.pop(qubit) for qubit in qubits if qubit in factors}
                if inside and set(factors.values()) <= {"Z"}:
                    own.append(Term("".join(inside.values()), tuple(inside), term.coefficient))
            self._own_matrices[qubits] = matrix_on(own, qubits)
        return self._own_matrices[qubits]

    @cached_property
    def _own_matrices(self) -> dict[tuple[int, ...], np.ndarray]:
        return {}

    def depolarisation(self, name: str, qubits: tuple[int, ...], *, relaxes: bool = True) -> float:
        """Return the probability that a gate leaves its qubits fully mixed.

        A gate that takes time also ``relaxes`` its qubits, which explains a part of its error.
        That part is taken at the reported lifetimes, so shorter ones make the gate worse.
        """
        calibration, dimension = self.calibration, 2 ** len(qubits)
        error = self.gate_errors.get(tuple(sorted(qubits)), calibration.error(name, qubits))
        takes_time = self.acts_during == "circuit" or (relaxes and len(qubits) > 1)
        seconds = calibration.duration(name, qubits) if takes_time else 0.0
        # Process fidelities: of relaxation alone, of the gate, and of complete mixing.
        decays = (calibration.decay(qubit, seconds) for qubit in qubits if seconds)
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
