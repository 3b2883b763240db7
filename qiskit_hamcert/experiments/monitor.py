"""Has the device's Hamiltonian changed, and since when?"""

from __future__ import annotations

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.experiments.analysis import ChangePointAnalysis
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.baseline import Baseline, floor_of
from qiskit_hamcert.experiments.design import MONITOR
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate, time_of
from qiskit_hamcert.experiments.presets import (
    DEFAULT_DRIFT_HZ,
    DEFAULT_DRIFT_RAD,
    Layer,
    idle_arguments,
    layer_arguments,
)
from qiskit_hamcert.experiments.record import choices, complete_records, whole
from qiskit_hamcert.experiments.state import MonitorState, Subject, state_after
from qiskit_hamcert.hamiltonians import HamiltonianLike
from qiskit_hamcert.probes.spec import (
    DEFAULT_DRIFTS,
    DEFAULT_STRATEGY,
    DEFAULT_TOLERANCE,
    LEARNED,
    Drifts,
    DriftSpec,
    ErrorBudget,
    ProbeName,
    RunRequest,
    StrategyName,
    Tolerance,
    check_interval,
    fixed_tolerance,
)
from qiskit_hamcert.probes.table import DEFAULT_PROBE, probe_for

# A term of H0 that moves by less than this part of epsilon has stayed.
_ROUNDING = 1e-4


class ChangePointMonitor(DriftExperiment):
    """Watches for a change of the Hamiltonian with CUSUM. One run is one block.

    It takes the arguments of :class:`HamiltonianCertification`, with these two in place of
    ``delta``. With the default probe it needs a ``baseline`` on a noisy backend, and a block is
    sized to find a drift of epsilon in about three blocks. With ``probe="rotation"`` it is sized to
    find it at once on nine qubits of ten.

    Args:
        false_alarm_interval: The mean number of blocks between false alarms is at least this.
        state: The state after the blocks so far, from the same monitor.
        tolerance: It may also be ``"learned"``, with ``probe="rotation"``. Each term then alarms
            only when it leaves its own usual range, which is at least a quarter of epsilon.
    """

    _kind = MONITOR
    _state: MonitorState | None = None
    _has_run = False

    def __init__(
        self,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike,
        time: float,
        epsilon: float,
        backend: BackendV2 | None = None,
        *,
        evolution: QuantumCircuit | None = None,
        false_alarm_interval: float = 1000,
        strategy: StrategyName = DEFAULT_STRATEGY,
        baseline: Baseline | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        state: MonitorState | None = None,
        drifts: Drifts = DEFAULT_DRIFTS,
        probe: ProbeName = DEFAULT_PROBE,
        tolerance: Tolerance = None,
        repetitions: int | None = None,
    ) -> None:
        learns = fixed_tolerance(tolerance) is not tolerance
        error_budget, floor = (
            ErrorBudget(interval=check_interval(false_alarm_interval)),
            floor_of(baseline),
        )
        spec = DriftSpec(
            physical_qubits,
            hamiltonian,
            time,
            epsilon,
            evolution,
            strategy,
            drifts,
            floor=floor,
            tolerance=fixed_tolerance(tolerance),
            repetitions=repetitions,
        )
        kind, analysis = probe_for(probe, spec), ChangePointAnalysis()
        traits = kind.traits(spec)
        if learns and traits.get("tolerance") is None:
            raise ValueError(
                "tolerance='learned' needs probe='rotation'. The paper's probe does not measure "
                "the terms, so it cannot learn their usual ranges."
            )
        super().__init__(spec, kind, error_budget, analysis, backend, baseline, num_samples, seed)
        self.subject = Subject(self._conditions, spec.epsilon, **traits, learns_ranges=learns)
        self._remember(tolerance=LEARNED if learns else spec.tolerance)
        self._set_state(state)

    @classmethod
    def for_idle(
        cls,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike | HamiltonianEstimate,
        backend: BackendV2,
        *,
        drift_hz: float = DEFAULT_DRIFT_HZ,
        tolerance: Tolerance = DEFAULT_TOLERANCE,
        time: float | None = None,
        **options: Any,
    ) -> ChangePointMonitor:
        """Watch idle qubits. The arguments are those of :meth:`HamiltonianCertification.for_idle`.

        The ``options`` are ``false_alarm_interval``, ``seed`` and ``state``, whose time and kind of
        tolerance are kept. ``tolerance=None`` is a fixed quarter of the drift.
        """
        given = physical_qubits, hamiltonian, backend, drift_hz, tolerance, time
        return cls(**idle_arguments(*given, options))

    @classmethod
    def for_layer(
        cls,
        layer: Layer,
        hamiltonian: HamiltonianLike | HamiltonianEstimate,
        backend: BackendV2,
        *,
        drift_rad: float = DEFAULT_DRIFT_RAD,
        tolerance: Tolerance = DEFAULT_TOLERANCE,
        repetitions: int | None = None,
        **options: Any,
    ) -> ChangePointMonitor:
        """Watch gates. The arguments are those of :meth:`HamiltonianCertification.for_layer`.

        The ``options`` are as for :meth:`for_idle`. A state's repetitions are kept.
        """
        given = layer, hamiltonian, backend, drift_rad, tolerance, repetitions
        return cls(**layer_arguments(*given, options))

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(usual_shots=None)
        return options

    @property
    def shots(self) -> int:
        """The shots of each circuit: the run option, or else the usual ones.

        Those are derived, or the experiment option ``usual_shots``. With ``tolerance="learned"``
        they double while the state :attr:`~MonitorState.is_strained`.
        """
        if self.run_options.get("shots") is not None:
            return super().shots
        usual: int = self.experiment_options.get("usual_shots") or super().shots
        return usual * (2 if self._state and self._state.is_strained else 1)

    @property
    def state(self) -> MonitorState | None:
        """The state that the next block starts from."""
        return self._state

    def run(self, *args: Any, **kwargs: Any) -> ExperimentData:
        """Run one block. The arguments are those of :meth:`HamiltonianCertification.run`."""
        if self._has_run:
            warnings.warn(
                "This monitor has run before, and starts from the same state again. Unless you are "
                "repeating a failed block, write monitor = monitor.after(data) between runs.",
                stacklevel=2,
            )
        data = super().run(*args, **kwargs)
        self._has_run = True
        return data

    def copy(self) -> ChangePointMonitor:
        """Return a copy that has not run yet."""
        twin: ChangePointMonitor = super().copy()
        twin._has_run = False
        return twin

    def after(self, data: ExperimentData) -> ChangePointMonitor:
        """Return the monitor for the block after the one in ``data``. This one is unchanged.

        Args:
            data: A run of this monitor, alone or in a composite. This waits for it.

        Raises:
            qiskit.providers.JobError: If a job failed or was cancelled, or counts are missing.
            ValueError: If the block did not follow from this monitor's state.
        """
        records = complete_records(data, MONITOR)
        own = [
            each for each in records if not any(Subject.of(each.design).differences(self.subject))
        ]
        if len(own) > 1:
            token = self._token(self._settings())
            own = [record for record in own if record.design.token == token]
            if len(own) != 1:
                every = complete_records(data, None)
                raise ValueError(
                    "data holds several blocks of this monitor, which all start from one state. "
                    "Run it once in a composite, or choose one with monitor.with_state("
                    f"MonitorState.from_data(data, index=...)). {choices(every)}"
                )
        # If none is ours, the first one's state gives the error that says how it differs.
        record = whole((own or records)[0])
        state = state_after(record, time_of(data))
        monitor = self.with_state(state)
        if self._state is not None and self.backend is not None:
            _warn_of_another_backend(self.backend.name, record.design.backend)
        if self._state is not None:
            _check_succession(self._state, state)
        if monitor.backend is None and isinstance(data.backend, BackendV2):
            monitor._set_backend(data.backend)
        return monitor

    def restarted(
        self,
        hamiltonian: HamiltonianLike | None = None,
        baseline: Baseline | None = None,
        blocks: int | None = None,
    ) -> ChangePointMonitor:
        """Return the monitor to go on with after an alarm. This one is unchanged.

        Its state is :meth:`MonitorState.restarted`, and the charts of every qubit on which H0
        changes go back to zero as well.

        Args:
            hamiltonian: The new H0, if it changes.
            baseline: The new baseline, if the paper's probe has one.
            blocks: Forget the state instead. Give the number of blocks so far, so that the random
                settings of those are not repeated.
        """
        monitor = self.with_state(None)
        if hamiltonian is not None or baseline is not None:
            config = monitor.config()
            qubits, current, *others = config.args
            config = dataclasses.replace(
                config,
                args=(qubits, current if hamiltonian is None else hamiltonian, *others),
                kwargs={
                    **config.kwargs,
                    "baseline": baseline or self._baseline,
                    "backend": self.backend,
                },
            )
            if baseline is not None:
                config.kwargs["num_samples"] = None
                config.experiment_options.pop("num_samples", None)
            monitor = self.from_config(config)
            monitor.analysis = self.analysis
        if blocks is not None:
            seeds = np.random.SeedSequence([self.experiment_options.seed, blocks, 1])
            monitor.set_experiment_options(seed=seeds)
        elif self._state is not None:
            changed = _changed_qubits(self.spec, monitor.spec)
            return monitor.with_state(self._state.carried_to(monitor.subject, changed))
        return monitor

    def continuing(self, state: MonitorState | None) -> ChangePointMonitor:
        """Return a copy that goes on from the state of a rotation probe on fewer qubits.

        Those qubits keep their evidence and their usual ranges, and the others start afresh.
        """
        return self.with_state(state and state.widened_to(self.subject, self._probe.layout))

    def with_state(self, state: MonitorState | None) -> ChangePointMonitor:
        """Return a copy whose next block starts from another state."""
        monitor = self.copy()
        monitor._set_state(state)
        return monitor

    def _set_state(self, state: MonitorState | None) -> None:
        if state is not None:
            if not isinstance(state, MonitorState):
                raise TypeError(
                    "state must be a MonitorState, from MonitorState.from_data(data) or "
                    f"MonitorState.load(path); got {state!r}."
                )
            differences = list(state.subject.differences(self.subject))
            if differences:
                raise ValueError(
                    f"state comes from another experiment, with {'; '.join(differences)}. Use the "
                    "same arguments, or start again with state=None."
                )
        self._state = state
        self._remember(state=state)
        if self._layout() not in (None, self._probe.layout):
            self._set_backend(self._probe.compiler.backend)

    def _checked_options(self, fields: dict[str, Any]) -> dict[str, Any]:
        if fields.get("usual_shots") is not None:
            fields = {
                **fields,
                "usual_shots": _checks.integer("usual_shots", fields["usual_shots"]),
            }
        return super()._checked_options(fields)

    def _layout(self) -> dict[str, Any] | None:
        return (self._state and self._state.layout) or super()._layout()

    def _design_options(self) -> dict[str, Any]:
        state = self._state and self._state.__json_encode__()
        learning = {"learns_ranges": True} if self.subject.learns_ranges else {}
        return {"false_alarm_interval": self._error_budget.interval, "state": state, **learning}

    def _request(self) -> RunRequest:
        request, state = super()._request(), self._state
        if state is None:
            return request
        is_strained = state.is_strained and request.shots is None
        return request._replace(block=state.blocks, is_strained=is_strained)


def _changed_qubits(before: DriftSpec, after: DriftSpec) -> set[int]:
    """Return the physical qubits of the terms in which two hypotheses differ beyond rounding."""
    changes: dict[frozenset[tuple[int, str]], float] = defaultdict(float)
    for sign, spec in (-1, before), (1, after):
        for paulis, qubits, coefficient in spec.hamiltonian.terms:
            changes[frozenset(zip(qubits, paulis, strict=True))] += sign * coefficient
    moved = (term for term, change in changes.items() if abs(change) > _ROUNDING * after.epsilon)
    return {after.qubits[qubit] for term in moved for qubit, _ in term}


def _check_succession(current: MonitorState, following: MonitorState) -> None:
    """Refuse a state that would lose blocks which are counted, and warn if an alarm ends."""
    if following.blocks < current.blocks:
        raise ValueError(
            f"data must be this monitor's latest run, but it is block {following.blocks}, and "
            f"{current.blocks} have been counted. Going back would lose the later ones."
        )
    if not following.descends_from(current):
        alarm = ", and with them its alarm" if current.alarm else ""
        raise ValueError(
            f"data must follow from this monitor's state, but its block {following.blocks} is a "
            f"repeat or another monitor's. Taking it would lose blocks that are counted{alarm}. To "
            "take it anyway, give the constructor state=MonitorState.from_data(data)."
        )
    if current.alarm and not following.alarm:
        warnings.warn(
            f"The alarm at block {current.blocks}, on qubits {current.drifted_qubits}, is off at "
            f"block {following.blocks}. The change may have passed, but what ran meanwhile is "
            "still suspect.",
            stacklevel=3,
        )


def _warn_of_another_backend(own: str, used: str | None) -> None:
    if used is not None and len({name.removeprefix(SIMULATED_PREFIX) for name in (own, used)}) > 1:
        warnings.warn(
            f"data ran on {used}, and is added to the charts of a monitor on {own}. Keep one "
            "monitor for each backend.",
            stacklevel=3,
        )
