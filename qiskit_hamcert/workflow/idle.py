"""The idle Hamiltonian of a backend, from stock experiments or for a whole chip."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import Calibration, check_on_backend
from qiskit_hamcert.experiments.record import raise_job_error
from qiskit_hamcert.models import idle_hamiltonian

_FITTED = {"RamseyXY": "freq", "ZZRamsey": "zz"}
# Backends mark a gate that failed its calibration with an error of 1.
_MAX_PULSE_ERROR = 0.05


def idle_hamiltonian_from_data(
    physical_qubits: Sequence[int],
    data: ExperimentData | Iterable[ExperimentData],
    *,
    osc_freq: float | None = None,
) -> SparsePauliOp:
    """Return the idle Hamiltonian, in rad/s, that ``RamseyXY`` and ``ZZRamsey`` measured.

    A ``RamseyXY`` must have run with its qubit's coupled neighbours in the ground state, so not in
    parallel with theirs. Qubits and pairs without a result get zero; results elsewhere are ignored.

    Args:
        physical_qubits: Qubit ``i`` of the result is ``physical_qubits[i]``.
        data: Runs of the two experiments, alone or in composites. This waits for them.
        osc_freq: The ``osc_freq`` of the ``RamseyXY`` runs, for data that was loaded without its
            experiment.
    """
    qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
    found: dict[tuple[int, ...], float] = {}
    for run in list(data) if isinstance(data, Iterable) and not isinstance(data, str) else [data]:
        if not isinstance(run, ExperimentData):
            raise TypeError(f"data must be ExperimentData, or a list of it, got {run!r}.")
        raise_job_error(run.block_for_results())
        offsets = dict(_oscillation_frequencies(run.experiment))
        for row in _fits(run):
            where = tuple(sorted(component.index for component in row.components))
            if not set(where) <= set(qubits):
                continue
            label = f"{row.experiment} on qubits {list(where)}"
            if row.quality == "bad" or not math.isfinite(row.value.nominal_value):
                raise ValueError(f"data has a bad fit for {label}. Run it again, or leave it out.")
            if where in found:
                raise ValueError(f"data has {label} twice. Pass only the run to use.")
            offset = offsets.get(where, osc_freq) if len(where) == 1 else 0.0
            if offset is None:
                raise ValueError(f"osc_freq must be given: data does not hold that of {label}.")
            found[where] = row.value.nominal_value - _checks.real("osc_freq", offset)
    if not found:
        raise ValueError(f"data has no RamseyXY or ZZRamsey result on qubits {list(qubits)}.")
    return idle_hamiltonian(
        qubits,
        detunings={where[0]: hertz for where, hertz in found.items() if len(where) == 1},
        zz_rates={(w[0], w[1]): hertz for w, hertz in found.items() if len(w) == 2},
    )


def _fits(data: ExperimentData) -> Iterator[Any]:
    for row in data.analysis_results(dataframe=True).itertuples():
        if _FITTED.get(row.experiment) == row.name:
            yield row
    for child in data.child_data():
        yield from _fits(child)


def _oscillation_frequencies(
    experiment: BaseExperiment | None,
) -> Iterator[tuple[tuple[int, ...], float]]:
    if isinstance(experiment, CompositeExperiment):
        for part in experiment.component_experiment():
            yield from _oscillation_frequencies(part)
    elif experiment is not None and experiment.experiment_type == "RamseyXY":
        yield experiment.physical_qubits, experiment.experiment_options.osc_freq


@dataclass(frozen=True)
class Chip:
    """The usable qubits of a backend, and their idle Hamiltonian.

    Attributes:
        physical_qubits: The qubits to watch.
        hamiltonian: Their Hamiltonian, in rad/s.
        excluded: The other qubits, each with the reason for leaving it out.
    """

    physical_qubits: tuple[int, ...]
    hamiltonian: SparsePauliOp
    excluded: dict[int, str]


def idle_chip(
    backend: BackendV2,
    *,
    zz_rates: float | Mapping[tuple[int, int], float],
    detunings: Mapping[int, float] | None = None,
    min_t2: float = 20e-6,
    max_readout_error: float = 0.15,
) -> Chip:
    """Return the idle Hamiltonian on a backend's coupling map, without its hopeless qubits.

    Frequencies are in hertz, as in :func:`idle_hamiltonian`. A qubit that is left out stays in the
    ground state, so its couplings drop out.

    Args:
        backend: The backend.
        zz_rates: One rate for every coupled pair, or a rate for each pair.
        detunings: The detuning of each qubit that has one.
        min_t2: Leave out qubits with a shorter T2. About the idle time is a good choice.
        max_readout_error: Leave out qubits with a larger readout error.
    """
    check_on_backend((), backend)
    min_t2 = _checks.real("min_t2", min_t2)
    if not 0 <= _checks.real("max_readout_error", max_readout_error) <= 1:
        raise ValueError(
            f"max_readout_error must be a probability, got {max_readout_error!r}. Write 5% as 0.05."
        )
    calibration, everyone = Calibration(backend.target), range(backend.num_qubits)
    excluded = {
        qubit: reason
        for qubit in everyone
        if (reason := _why_hopeless(calibration, qubit, min_t2, max_readout_error))
    }
    usable = tuple(qubit for qubit in everyone if qubit not in excluded)
    if not usable:
        raise ValueError(
            f"No qubit of {backend.name} is usable; qubit 0: {excluded[0]}. min_t2 is in seconds."
        )
    if not isinstance(zz_rates, Mapping):
        if backend.coupling_map is None:
            raise ValueError(
                f"zz_rates must be a dict of pairs: {backend.name} has no coupling map."
            )
        edges = {(min(edge), max(edge)) for edge in backend.coupling_map.get_edges()}
        zz_rates = dict.fromkeys(edges, _checks.real("zz_rates", zz_rates))
    hamiltonian = idle_hamiltonian(
        usable,
        detunings={q: hertz for q, hertz in (detunings or {}).items() if q not in excluded},
        zz_rates={p: hertz for p, hertz in zz_rates.items() if excluded.keys().isdisjoint(p)},
    )
    return Chip(usable, hamiltonian, excluded)


def _why_hopeless(
    calibration: Calibration, qubit: int, min_t2: float, max_readout_error: float
) -> str | None:
    target = calibration.target
    if not all(target.instruction_supported(name, (qubit,)) for name in ("sx", "measure")):
        return "reported as faulty"
    if calibration.error("sx", (qubit,)) > _MAX_PULSE_ERROR:
        return f"its sx error is {calibration.error('sx', (qubit,)):.2g}"
    if calibration.error("measure", (qubit,)) > max_readout_error:
        return f"its readout error is {calibration.error('measure', (qubit,)):.2g}"
    t2 = calibration.lifetimes(qubit)[1]
    return f"its T2 is {t2 * 1e6:.1f} µs" if t2 < min_t2 else None
