"""The rotation probe's circuits at times that double, for a Hamiltonian that is not known yet.

Each time unwraps the next, as in robust phase estimation (Kimmel, Low and Yoder, Phys. Rev. A 92,
062315). Let ε bound the field of each term, and let a target have up to d neighbours. The shortest
time must keep its whole turn within ±π::

    2 ε (1 + d) t_shortest < π

The longest time sets the precision, about ``1 / (2 t c sqrt(shots))`` for a field. So the number of
times grows only as the logarithm of range over precision.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.probe import DiagonalProbe
from qiskit_hamcert.probes.rotation.diagonal.schedule import Repeats, watched_pairs
from qiskit_hamcert.probes.spec import RunRequest

#: The longest time may be this many times the shortest. The search grows with the ratio.
MAX_SPAN = 1024

# No benchmark chose these. test/benchmarks/learning.py measures the misses and the settled terms
# that they give, and test/benchmarks/rotation_cost.py the shots against the stock experiments.

# The ratio of successive times. Not quite 2, so that a frequency out of range fits none within it.
_RATIO = 2.09
_FEWEST_TIMES = 4
# The longest times give the precision, and get twice the shots. The others only unwrap them.
_PRECISE_TIMES = 3
# The shots of each target at each time and in each direction, over all its patterns.
_SHOTS = 800
# A term is settled if its error turns a target by less than this in the longest time.
_SETTLED_TURN = 0.8
# Without a coupling map, all pairs of up to this many qubits are learned.
_MOST_WITHOUT_MAP = 8


class LearningProbe(DiagonalProbe):
    """Takes the spec's epsilon for the largest coefficient that a term may have."""

    def derived_shots(self, request: RunRequest) -> int:
        """Return shots that settle a qubit with a tenth of the usual contrast."""
        return _SHOTS // self._schedule.layout.patterns

    def check_request(self, request: RunRequest) -> None:
        """Refuse to leave couplings out in silence, which would spoil the detunings too."""
        backend, qubits = self.compiler.backend, self.spec.qubits
        lacks_map = backend is not None and couplers(backend, qubits) is None
        if lacks_map and not (self._schedule.layout.pairs or self.spec.hamiltonian.terms):
            raise ValueError(
                f"backend has no coupling map, so any two of the {len(qubits)} qubits may be "
                f"coupled. Take at most {_MOST_WITHOUT_MAP}, or name the pairs by the ZZ terms of "
                "a first guess in hamiltonian."
            )

    def _new_layout(self) -> Layout:
        return Layout.of(len(self.spec.qubits), watched_pairs(self.compiler, _MOST_WITHOUT_MAP))

    def _times(self, layout: Layout) -> tuple[Sequence[float], Sequence[Repeats]]:
        compiler, spec = self.compiler, self.spec
        if spec.repetitions is None:
            # A target's field sums its detuning and its ZZ rates, and must turn it by less than π.
            shortest = 0.95 * math.pi / (2 * spec.epsilon * (1 + layout.links.shape[1]))
        else:
            shortest = compiler.time / spec.repetitions
        if compiler.time > MAX_SPAN * shortest:
            raise ValueError(
                f"time must be at most {MAX_SPAN * shortest:.3g}, which is {MAX_SPAN} times the "
                f"shortest time needed; got {compiler.time:.3g}. Shorten it, or lower "
                "max_frequency or repetitions."
            )
        count = max(math.ceil(math.log(compiler.time / shortest, _RATIO)) + 1, _FEWEST_TIMES)
        times = sorted({compiler.part_of_time(_RATIO**-k) for k in range(count)}, reverse=True)
        if times[-1] > 1.05 * shortest:
            raise ValueError(
                f"max_frequency needs a delay of {shortest:.3g} s, and this backend's shortest is "
                f"{times[-1]:.3g} s. Lower it."
            )
        twice, once = Repeats(2, 2), Repeats(1, 1)
        return times, [twice if k < _PRECISE_TIMES else once for k in range(len(times))]

    def _resolution(self) -> float:
        return _SETTLED_TURN / (2 * self.compiler.time)
