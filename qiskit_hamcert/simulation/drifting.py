"""A fake chip with a made-up Hamiltonian that drifts in steps, for trying a watch."""

from __future__ import annotations

import difflib
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import fake_provider

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.chip.layers import two_qubit_gates
from qiskit_hamcert.models import idle_hamiltonian
from qiskit_hamcert.simulation.device import SimulatedDevice
from qiskit_hamcert.simulation.wander import FrequencyNoise


class DriftingTerm(NamedTuple):
    """One number of the chip that drifts.

    Attributes:
        kind: ``"detuning"`` or ``"zz_rate"``, in hertz, as ``idle_hamiltonian`` means them. Or
            ``"gate_z"`` or ``"gate_zz"``: the angle in radians of an ``RZGate`` or ``RZZGate``
            that follows a two-qubit gate.
        qubits: The qubit, or the sorted pair. For ``"gate_z"`` the pair, the turned qubit first.
    """

    kind: str
    qubits: tuple[int, ...]


class Jump(NamedTuple):
    """A sudden change of a quantity by ``size``, in force from ``step`` on."""

    step: int
    quantity: DriftingTerm
    size: float


class _Scale(NamedTuple):
    """The range of a kind's first values, the amplitude of its wander, and its smallest jump."""

    start: tuple[float, float]
    wander: float
    jump: float


_SCALES = {
    "detuning": _Scale((-60e3, 60e3), 250.0, 12e3),
    "zz_rate": _Scale((2e3, 7e3), 50.0, 12e3),
    "gate_z": _Scale((-4e-3, 4e-3), 1e-4, 0.02),
    "gate_zz": _Scale((-4e-3, 4e-3), 1e-4, 0.02),
}
# Detunings are drawn from a Laplace distribution of this mean size, and cut off at the largest.
# Readings of Heron chips run from 2 to 26 kHz (github.com/Kesendo/R-equals-C-Psi-squared).
_USUAL_DETUNING, _LARGEST_DETUNING = 4.5e3, 32e3
# Each has its own sequence of jumps, so that a watch of either alone sees one early.
_FAMILIES = (("detuning", "zz_rate"), ("gate_z", "gate_zz"))
_STEPS_TO_FIRST_JUMP, _STEPS_BETWEEN_JUMPS, _STEPS_PER_WANDER = (2, 3), (6, 14), (40, 400)
# A jump goes where it can be seen, if the watched qubits have such a place.
_GOOD_T2, _GOOD_READOUT_ERROR, _GOOD_GATE_ERROR = 50e-6, 0.05, 0.01
# Set by Ramsey jobs on a Falcon and an Eagle chip (Shirizly, Misguich and Landa, Phys. Rev. Lett.
# 132, 010601), whose median qubit moves by 0.5 to 0.7 kHz in 90 s and by 0.6 to 1 kHz in an hour.
_SECONDS_A_STEP, _FLICKER, _FLICKER_SPREAD = 100.0, 600.0, 1.4
# One qubit in so many is restless: its 1/f noise, and the ranges of its switch and its dwell time.
_RESTLESS_ONE_IN, _RESTLESS_FLICKER, _SWITCH, _DWELL = 30, 2e3, (8e3, 16e3), (150.0, 400.0)


def fake_backend(name: str) -> BackendV2:
    """Return the fake backend of qiskit-ibm-runtime with a name such as ``"fake_fez"``."""
    known = {
        label: each
        for each in vars(fake_provider).values()
        if isinstance(each, type) and (label := getattr(each, "backend_name", None))
    }
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'fake_fez', got {name!r}.")
    if name.lower() in known:
        return known[name.lower()]()
    # Without the prefix, which would make all names look alike.
    city = name.lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2").strip("_- ")
    near = difflib.get_close_matches(city, [each.removeprefix("fake_") for each in known])
    hint = f"Did you mean {' or '.join(f'fake_{each}' for each in near)}?"
    listing = f"The names are {', '.join(sorted(known))}."
    raise ValueError(f"There is no fake backend {name!r}. {hint if near else listing}")


class DriftingDevice(SimulatedDevice):
    """A backend's target and noise, with an idle Hamiltonian and gate phases drawn from a seed.

    Detunings are a few kHz and rarely 30. ZZ rates lie between 2 and 7 kHz, and the Z, Z and ZZ
    phase errors of each two-qubit gate within ±4 mrad. From step to step they wander by at most
    40 Hz or 0.02 mrad. At step 2 or 3, and then every 6 to 14 steps, one detuning or ZZ rate jumps
    by 12 to 18 kHz. On a schedule of the same kind one gate phase jumps by 20 to 30 mrad. A
    quantity that is hit a second time jumps back, so nothing runs away.

    Where a step is ``lively``, the detunings also have 1/f noise of about 600 Hz, and one qubit in
    30 is restless: it switches between two frequencies 8 to 16 kHz apart every few steps.

    Attributes:
        drift_seed: The seed of the drifts.
        restless_qubits: Those that switch in a lively step.
        step: The present step.
        truth: The present value of each :class:`DriftingTerm`.
        jumps: The jumps up to and including the present step, in order.
    """

    @classmethod
    def from_name(cls, name: str, seed: int = 0) -> DriftingDevice:
        """Return the fake backend with a name such as ``"fake_fez"``, at step 0."""
        seed = _checks.integer("seed", seed, minimum=0)
        backend = fake_backend(name)
        qubits = range(backend.num_qubits)
        device = cast(
            "DriftingDevice", cls.from_backend(backend, qubits, idle_hamiltonian(qubits), seed)
        )
        device._begin(seed)
        return device

    def _begin(self, seed: int) -> None:
        self.drift_seed = seed
        self._quantities = [DriftingTerm("detuning", (qubit,)) for qubit in self._qubits]
        for pair in sorted(self.gate_errors):
            self._quantities += [
                DriftingTerm(kind, pair) for kind in ("zz_rate", "gate_z", "gate_zz")
            ]
            self._quantities.append(DriftingTerm("gate_z", pair[::-1]))
        self._good = self._good_places()
        self._noise = self._draw_noise()
        self.step = -1
        self.set_step(0)

    def set_step(
        self,
        step: int,
        watched: Sequence[int] | None = None,
        *,
        lively: bool = False,
        far_detuned: bool = False,
    ) -> None:
        """Put the device in its state at a step, whatever steps it went through before.

        Args:
            step: From 0. With the seed, it also fixes the shots of the jobs that follow.
            watched: The physical qubits among which jumps fall; by default all. Give the same ones
                at every step. Steps 0 and 1 do not depend on them.
            lively: Whether the detunings wander like those of measured chips.
            far_detuned: Whether they lie anywhere within ±60 kHz, as in older watches' folders.
        """
        step = _checks.integer("step", step, minimum=0)
        among = self._qubits if watched is None else _checks.qubit_indices("watched", watched)
        check_on_backend(among, self)
        if lively:
            # A jump on a restless qubit could stay within its usual range.
            among = tuple(qubit for qubit in among if qubit not in self.restless_qubits) or among
        self.jumps = sorted(
            jump for family in range(len(_FAMILIES)) for jump in self._jumps(family, step, among)
        )
        values = self._wandered(step, far_detuned).tolist()
        self.truth = dict(zip(self._quantities, values, strict=True))
        for jump in self.jumps:
            self.truth[jump.quantity] += jump.size
        if lively:
            for qubit, hertz in self._noise.at(step * _SECONDS_A_STEP).detunings.items():
                self.truth[DriftingTerm("detuning", (qubit,))] += hertz
        self._apply_truth()
        # Staying at a step must not replay its shots.
        if step != self.step:
            self._seeds = np.random.SeedSequence([self.drift_seed, 0, step + 1])
        self.step = step

    def _draw_noise(self) -> FrequencyNoise:
        rng, qubits = np.random.default_rng([self.drift_seed, 4]), self._qubits
        count = round(len(qubits) / _RESTLESS_ONE_IN)
        self.restless_qubits = sorted(rng.choice(qubits, count, replace=False).tolist())
        flicker = {qubit: _FLICKER * _FLICKER_SPREAD ** rng.normal() for qubit in qubits}
        flicker.update(dict.fromkeys(self.restless_qubits, _RESTLESS_FLICKER))
        telegraph = {q: (rng.uniform(*_SWITCH), rng.uniform(*_DWELL)) for q in self.restless_qubits}
        return FrequencyNoise(flicker, telegraph, int(rng.integers(2**53)))

    def _good_places(self) -> set[tuple[int, ...]]:
        """Return the qubits, and the pairs in both orders, that can show a jump well."""
        lifetimes, readout = self.lifetimes, self.readout_error
        good = {
            qubit
            for qubit in self._qubits
            if lifetimes[qubit][1] >= _GOOD_T2 and readout[qubit] <= _GOOD_READOUT_ERROR
        }
        pairs = [p for p, e in self.gate_errors.items() if e <= _GOOD_GATE_ERROR and set(p) <= good]
        return {*((qubit,) for qubit in good), *pairs, *(pair[::-1] for pair in pairs)}

    def _wandered(self, step: int, far_detuned: bool) -> np.ndarray:
        rng = np.random.default_rng([self.drift_seed, 1])
        scales = [_SCALES[quantity.kind] for quantity in self._quantities]
        start = rng.uniform(*np.transpose([scale.start for scale in scales]))
        if not far_detuned:
            # The same draws go through Laplace's quantiles, so that no other term changes.
            even = start[: len(self._qubits)] / _SCALES["detuning"].start[1]
            size = np.minimum(-_USUAL_DETUNING * np.log1p(-np.abs(even)), _LARGEST_DETUNING)
            start[: len(even)] = np.sign(even) * size
        periods, turns = rng.uniform(*_STEPS_PER_WANDER, len(scales)), rng.random(len(scales))
        wave = np.sin(2 * math.pi * (turns + step / periods)) - np.sin(2 * math.pi * turns)
        return start + wave * [scale.wander for scale in scales]

    def _jumps(self, family: int, last_step: int, watched: Sequence[int]) -> Iterator[Jump]:
        chosen = set(watched)
        inside = [
            quantity
            for quantity in self._quantities
            if quantity.kind in _FAMILIES[family] and chosen.issuperset(quantity.qubits)
        ]
        candidates = [quantity for quantity in inside if quantity.qubits in self._good] or inside
        rng = np.random.default_rng([self.drift_seed, 2 + family])
        step = int(rng.integers(*_STEPS_TO_FIRST_JUMP, endpoint=True))
        displaced: dict[DriftingTerm, float] = {}
        while candidates and step <= last_step:
            quantity = candidates[rng.integers(len(candidates))]
            if quantity in displaced:
                size = -displaced.pop(quantity)
            else:
                size = float(
                    rng.choice([-1, 1]) * rng.uniform(1, 1.5) * _SCALES[quantity.kind].jump
                )
                displaced[quantity] = size
            yield Jump(step, quantity, size)
            step += int(rng.integers(*_STEPS_BETWEEN_JUMPS, endpoint=True))

    def _apply_truth(self) -> None:
        values: dict[str, dict] = defaultdict(dict)
        for (kind, qubits), value in self.truth.items():
            values[kind][qubits] = value
        detunings = {qubit: hertz for (qubit,), hertz in values["detuning"].items()}
        self._set_hamiltonian(
            idle_hamiltonian(self._qubits, detunings=detunings, zz_rates=values["zz_rate"])
        )
        first, second = np.array([[1, -1, 1, -1], [1, 1, -1, -1]])
        gates, z = two_qubit_gates(self.target), values["gate_z"]
        for pair, zz in values["gate_zz"].items():
            angles = z[pair] * first + z[pair[::-1]] * second + zz * first * second
            for gate in gates:
                if any(self.target.instruction_supported(gate, pair[::d]) for d in (1, -1)):
                    self.miscalibrate(gate, pair, np.diag(np.exp(-0.5j * angles)))
