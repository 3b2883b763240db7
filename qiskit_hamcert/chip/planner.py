"""Chooses a monitor's time and sizes from calibration data, and predicts what they buy."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.hamiltonians import HamiltonianLike
from qiskit_hamcert.probes.planning import MonitorPlan, PlanRequest
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget, check_interval
from qiskit_hamcert.probes.table import DEFAULT_PROBE, probe_for

# Values of time * epsilon to try. At 0.6 the guarantee still reaches to 2.6 epsilon.
_ANGLES = (0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.01)


def plan_monitor(
    backend: BackendV2,
    physical_qubits: Sequence[int],
    hamiltonian: HamiltonianLike,
    epsilon: float,
    *,
    false_alarm_interval: float = 1000,
    strategy: str = "adaptive",
    drifts: str = "two-qubit",
    time: float | None = None,
    shots: int | None = None,
    baseline_shots: int | None = None,
    seed: int = 0,
    probe: str = DEFAULT_PROBE,
    tolerance: float | None = None,
) -> MonitorPlan:
    """Plan a monitor of idle qubits. It runs nothing on the backend.

    It picks the time at which the slowest qubit needs the fewest shots, then simulates baselines
    and blocks with the predicted rates. With ``probe="rotation"`` there is no baseline, and the
    time suits nine qubits of ten. The arguments are those of :class:`ChangePointMonitor`.

    Args:
        time: Keep this idle time, instead of choosing one.
        shots: Keep these shots a circuit for a block.
        baseline_shots: Keep these shots a circuit for the baseline.
        seed: Fixes the panel and the simulation. The experiments' ``seed`` gives the same panel.
    """
    check_on_backend((), backend)
    epsilon, interval = _checks.above("epsilon", epsilon), check_interval(false_alarm_interval)
    seed = _checks.concrete_seed(seed)
    for name, given in ("shots", shots), ("baseline_shots", baseline_shots):
        if given is not None:
            _checks.integer(name, given)

    times = [float(f"{angle / epsilon:.2g}") for angle in _ANGLES] if time is None else [time]
    request, best, refusal = PlanRequest(interval, shots, baseline_shots, seed), None, None
    for seconds in times:
        spec = DriftSpec(
            physical_qubits,
            hamiltonian,
            seconds,
            epsilon,
            None,
            strategy,
            drifts,
            tolerance=tolerance,
        )
        spec.check_backend(backend)
        kind = probe_for(probe, spec)
        if baseline_shots is not None and not kind.takes_baseline:
            raise ValueError(f"baseline_shots must be None: probe={probe!r} takes no baseline.")
        try:
            trial = kind(spec, ErrorBudget(interval=interval), backend).candidate(request)
        except ValueError as error:
            # A long time may leave no guarantee, where a shorter one does.
            if time is not None:
                raise
            refusal = error
            continue
        if best is not None and trial.cost > best.cost:
            break
        best = trial
    if best is None:
        raise ValueError(
            f"epsilon={epsilon:g} cannot be resolved at any idle time. It is in rad/s, and stands "
            f"for a detuning of {epsilon / math.pi:.3g} Hz: use a larger one, or better qubits. "
            "The error above is that of the shortest time tried."
        ) from refusal
    return best.plan()
