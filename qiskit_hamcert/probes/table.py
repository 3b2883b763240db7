"""The probes, by the name that users give.

A new probe is one package under ``probes/``, with three classes. Their abstract methods, and the
probe's ``scorer_type``, list all that you must write.

1. A ``Probe`` (``probe.py``) works before the run. It says which ``DriftSpec`` it refuses, and
   chooses the default shots and the *settings*, one for each circuit. It gives each setting a
   ``Recipe``: a measurement plan, a time and the JSON that its counts will need.
2. A ``Scorer`` (``scorer.py``) travels to the analysis as JSON, under its own ``key``. It reduces
   each circuit's counts to an outcome, reads saved outcomes back, and says whether it
   ``measures_terms``.
3. An ``Assessment`` is one scored run. Its ``evidence`` holds the series. The exponential of each
   score must have a mean of at most 1 on a healthy device, for the error rates rest on that alone.
   It also says what changed and which qubits are blind, and may give an estimate.
4. List the ``Probe`` here, and a new name in ``ProbeName`` of ``spec.py``.
5. Test its error rates by seeded simulation.
"""

from __future__ import annotations

import warnings

from qiskit_hamcert import _checks
from qiskit_hamcert.probes.fidelity.probe import FidelityProbe
from qiskit_hamcert.probes.probe import Probe
from qiskit_hamcert.probes.rotation.diagonal.probe import DiagonalProbe
from qiskit_hamcert.probes.rotation.general.probe import GeneralProbe
from qiskit_hamcert.probes.scorer import Scorer
from qiskit_hamcert.probes.spec import DriftSpec, ProbeName
from qiskit_hamcert.terms import is_diagonal

DEFAULT_PROBE: ProbeName = "fidelity"

#: For each name, the first of its probes that accepts a spec serves it.
PROBES: dict[str, tuple[type[Probe], ...]] = {
    "fidelity": (FidelityProbe,),
    "rotation": (DiagonalProbe, GeneralProbe),
}

_SCORERS = {each.scorer_type.key: each.scorer_type for row in PROBES.values() for each in row}


def scorer_type(key: str) -> type[Scorer]:
    """Return the scorer that a saved file names."""
    return _SCORERS[_checks.one_of("probe", key, _SCORERS)]


def probe_for(name: str, spec: DriftSpec) -> type[Probe]:
    """Return the probe of that name for a spec, or refuse with the last one's reason."""
    refusal = None
    for probe in PROBES[_checks.one_of("probe", name, PROBES)]:
        refusal = probe.refusal(spec)
        if refusal is None:
            return probe
    raise ValueError(refusal)


def warn_if_needlessly_general(probe: type[Probe], spec: DriftSpec) -> None:
    """Say how to get the cheap tier, where only a default has led to the dear one."""
    if probe is GeneralProbe and not spec.wants_general and is_diagonal(spec.hamiltonian.terms):
        warnings.warn(
            f"probe='rotation' with strategy={spec.strategy.name!r} and drifts={spec.drifts!r} "
            "takes dynamic circuits and many more shots than this hamiltonian needs, for it is "
            "made of Z alone. If only Z and ZZ terms can drift, use for_idle or for_layer, or pass "
            "strategy='static' and drifts='diagonal'. To keep this choice, pass both arguments.",
            stacklevel=4,
        )
