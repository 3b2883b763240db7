"""Run options: checking them, and getting each one to the job whichever way that goes."""

from __future__ import annotations

import copy
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend

from qiskit_hamcert import _checks
from qiskit_hamcert.execution.backend_kinds import is_simulator

Options = Mapping[str, Any]

# Where the runtime's Sampler keeps each run option.
_PLACES = {
    "init_qubits": ("execution", "init_qubits"),
    "rep_delay": ("execution", "rep_delay"),
    "seed_simulator": ("simulator", "seed_simulator"),
    "job_tags": ("environment", "job_tags"),
    "max_execution_time": ("max_execution_time",),
}
# What every route does by itself, once the values have been checked.
_IMPLIED = ("shots", "meas_level", "meas_return", "memory", "init_qubits")
# IBM allows eight tags of 86 characters, and one tag is ours.
_MAX_TAGS, _MAX_TAG_LENGTH = 7, 86


def check_values(options: Options, backend: BackendV2) -> None:
    """Refuse a value that the service would refuse, or that would spoil the counts."""
    is_ibm = isinstance(backend, IBMBackend)
    if options.get("meas_level", 2) != 2:
        raise ValueError("meas_level must be 2: the analysis counts classified bits.")
    if options.get("init_qubits", True) not in (True, None):
        raise ValueError("init_qubits must be True: every shot starts in 0.")
    for name, minimum in ("shots", 1), ("seed_simulator", 0), ("max_execution_time", 1):
        if options.get(name) is not None:
            _checks.integer(name, options[name], minimum)
    if options.get("rep_delay") is not None:
        delay = _checks.real("rep_delay", options["rep_delay"])
        configuration = getattr(backend, "configuration", object)()
        if getattr(configuration, "dynamic_reprate_enabled", True) is False and is_ibm:
            raise ValueError(f"rep_delay must be None: {backend.name} does not let it be set.")
        low, high = getattr(configuration, "rep_delay_range", None) or (0.0, 1.0)
        # The client rounds as it turns microseconds into seconds.
        if not low - 1e-12 <= delay <= high + 1e-12:
            raise ValueError(
                f"rep_delay must be from {low:g} to {high:g} seconds on {backend.name}, got "
                f"{delay:g}."
            )
    tags = options.get("job_tags") or []
    if not (
        isinstance(tags, (list, tuple))
        and len(tags) <= _MAX_TAGS
        and all(isinstance(tag, str) and len(tag) <= _MAX_TAG_LENGTH for tag in tags)
    ):
        raise ValueError(
            f"job_tags must be a list of at most {_MAX_TAGS} strings of at most "
            f"{_MAX_TAG_LENGTH} characters, the Sampler's own included, got {tags!r}."
        )


def check_configured(sampler: Any, backend: BackendV2) -> None:
    """Check the values of a :func:`configured` Sampler, which may have brought its own."""
    if is_runtime_sampler(sampler) and isinstance(backend, IBMBackend):
        tags = sampler.options.environment.job_tags
        check_values(
            {"job_tags": tags, "rep_delay": chosen_rep_delay({}, sampler, backend)}, backend
        )


def max_execution_time(options: Options, sampler: BaseSamplerV2 | None) -> int | None:
    """Return the QPU seconds after which the user has asked for a job to be cancelled."""
    own = getattr(sampler, "options", None)
    places = own, getattr(own, "environment", None)
    limits = [options.get("max_execution_time")]
    limits += [getattr(place, "max_execution_time", None) for place in places]
    return next((int(limit) for limit in limits if isinstance(limit, numbers.Integral)), None)


def beyond_the_sampler(options: Options) -> list[str]:
    """Return the options for which the runtime's Sampler has no place."""
    return sorted(name for name in _set(options) if name not in _PLACES)


def for_backend(options: Options, backend: BackendV2) -> dict[str, Any]:
    """Return the keywords of ``backend.run``."""
    known = set(backend.options)
    unknown = [name for name in beyond_the_sampler(options) if name not in known]
    if unknown and is_simulator(backend) and unknown != ["noise_model"]:
        raise _unknown(unknown)
    if unknown and not is_simulator(backend):
        warnings.warn(f"{backend.name} does not list the run options {unknown}.", stacklevel=2)
    implied = {name: options[name] for name in _IMPLIED if name in options and name in known}
    shots = {} if options.get("shots") is None else {"shots": options["shots"]}
    return {**{k: v for k, v in implied.items() if v is not None}, **_set(options), **shots}


def is_runtime_sampler(sampler: Any) -> bool:
    """Tell whether a Sampler is one of qiskit-ibm-runtime's."""
    return hasattr(getattr(sampler, "options", None), "environment")


def chosen_rep_delay(
    options: Options, sampler: BaseSamplerV2 | None, backend: BackendV2
) -> float | None:
    """Return the repetition delay that a job will get, unless it is the backend's default."""
    delays = [options.get("rep_delay")]
    own = getattr(sampler, "options", None)
    if is_runtime_sampler(sampler):
        delays.append(getattr(getattr(own, "execution", None), "rep_delay", None))
    elif not isinstance(backend, IBMBackend):
        # These reach backend.run. IBM's Sampler never reads a backend's options.
        delays.append((getattr(own, "run_options", None) or {}).get("rep_delay"))
        delays.append(getattr(backend.options, "rep_delay", None))
    return next((float(delay) for delay in delays if isinstance(delay, numbers.Real)), None)


def chosen_seed(options: Options, sampler: BaseSamplerV2 | None, backend: BackendV2) -> Any:
    """Return the simulator's seed, from the run options or else from what will run the job."""
    if (seed := options.get("seed_simulator")) is not None:
        return seed
    own = backend.options if sampler is None else getattr(sampler, "options", None)
    seed = getattr(getattr(own, "simulator", own), "seed_simulator", None)
    return seed if isinstance(seed, numbers.Integral) else None


def configured(sampler: BaseSamplerV2, options: Options, tag: str | None) -> BaseSamplerV2:
    """Return a Sampler like this one, with the run options and a tag. The given one is kept."""
    wanted = _set(options)
    if is_runtime_sampler(sampler):
        if beyond_the_sampler(options):
            raise _unknown(beyond_the_sampler(options))
        # The copy shares the session and the service, and nothing else.
        shared = {id(value): value for value in vars(sampler).values()}
        del shared[id(sampler.options)]
        twin = copy.deepcopy(sampler, shared)
        tags = [*(twin.options.environment.job_tags or ()), *wanted.pop("job_tags", ())]
        if tags or tag:
            wanted["job_tags"] = list(dict.fromkeys([*tags, *filter(None, [tag])]))
        for name, value in wanted.items():
            *group, field = _PLACES[name]
            setattr(getattr(twin.options, *group) if group else twin.options, field, value)
        return twin
    if not wanted:
        return sampler
    if type(sampler) is not BackendSamplerV2:
        raise ValueError(
            f"The run options {sorted(wanted)} cannot reach the job through a "
            f"{type(sampler).__name__}. Set them on the Sampler, or leave the Sampler out."
        )
    own = vars(sampler.options)
    seed = wanted.pop("seed_simulator", own["seed_simulator"])
    more = {**(own["run_options"] or {}), **for_backend(wanted, sampler.backend)}
    return BackendSamplerV2(
        backend=sampler.backend, options={**own, "seed_simulator": seed, "run_options": more}
    )


def _set(options: Options) -> dict[str, Any]:
    return {
        name: value
        for name, value in options.items()
        if value is not None and name not in (*_IMPLIED, "backend_run")
    }


def _unknown(names: list[str]) -> ValueError:
    return ValueError(
        f"{', '.join(names)} would not reach the job. The run options are "
        f"{', '.join(sorted({*_PLACES, *_IMPLIED}))}, and without a Sampler or session also a "
        "simulator's own."
    )
