"""Finds the time at which a monitor needs the fewest shots, from a backend's reported noise.

A drift turns a qubit by ``2tε``, while the contrast falls about as ``exp(-t/T2)``. So as the time
grows, the shots first fall as ``1/t²`` and then rise again. The search starts at a long time, and
shortens it until the cost rises.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from qiskit.providers import BackendV2

from qiskit_hamcert.probes.planning import Candidate, PlanRequest
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget
from qiskit_hamcert.probes.table import probe_for

# The values of time * epsilon to try, a grid that no benchmark chose. The first keeps room for
# larger drifts: a probe that wraps round at π/2 still covers 2.6 epsilon there.
_ANGLES = (0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.01)


class UnresolvedError(ValueError):
    """No time shows a drift of epsilon above the noise."""


def candidate_for(
    spec: DriftSpec, probe: str, backend: BackendV2, request: PlanRequest
) -> Candidate:
    """Size a monitor with the spec's own time."""
    kind = probe_for(probe, spec)
    return kind(spec, ErrorBudget(interval=request.interval), backend).candidate(request)


def best_idle_time(
    spec_at: Callable[[float], DriftSpec],
    epsilon: float,
    probe: str,
    backend: BackendV2,
    request: PlanRequest,
) -> tuple[DriftSpec, Candidate]:
    """Shorten the idle time for as long as that saves shots, and return that spec and its sizes."""
    best, refusal = None, None
    for angle in _ANGLES:
        spec = spec_at(float(f"{angle / epsilon:.2g}"))
        # These refusals hold at any time, so they go to the user as they are.
        spec.check_backend(backend)
        probe_for(probe, spec)
        try:
            trial = candidate_for(spec, probe, backend, request)
        except ValueError as error:
            # A long time may leave no guarantee, where a shorter one does.
            refusal = error
            continue
        if best is not None and trial.cost > best[1].cost:
            break
        best = spec, trial
    if best is None:
        units = "It is in the units of the hamiltonian's coefficients"
        if backend.target.dt is not None:
            units = f"It is in rad/s, and stands for a detuning of {epsilon / math.pi:.3g} Hz"
        raise UnresolvedError(
            f"epsilon={epsilon:g} cannot be resolved at any idle time. {units}: use a larger one, "
            "or better qubits. The error above is that of the shortest time tried."
        ) from refusal
    return best
