"""The sampler over many Hamiltonians, on one core or on an executor."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, Future

import numpy as np
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from qiskit_hamcert import _checks
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_pauli_sum
from qiskit_hamcert.paper.sampler import checked_lab, checked_num_samples, draw_runs


def sweep_rejections(
    h0: HamiltonianLike,
    hamiltonians: Iterable[HamiltonianLike],
    time: float,
    num_samples: int,
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
    *,
    executor: Executor | None = None,
) -> np.ndarray:
    """Count the rejections among independent runs, for each of several Hamiltonians.

    Each Hamiltonian is one task with a random stream of its own, so the result depends on the seed
    and not on the executor or its number of workers. To spread one Hamiltonian over several
    workers, list it several times and add up the counts.

    Args:
        h0: The Hamiltonian that the device should have.
        hamiltonians: The Hamiltonians that it has, one for each point of the sweep.
        time: The evolution time.
        num_samples: The number of runs at each point.
        seed: Makes the result repeatable.
        executor: Runs the tasks, which can be pickled. Only its ``submit`` is used, and it is left
            open. ``None`` runs them in this thread.

    Returns:
        The number of rejections at each point.

    >>> sweep_rejections({"Z": 1.0}, [{"Z": 1.0}, {"Z": 2.0}], 0.1, 10_000, seed=1) > 0
    array([False,  True])
    """
    time = _checks.above("time", time)
    num_samples = checked_num_samples(num_samples)
    # One operator can be iterated too, which would sweep over its terms.
    single = isinstance(hamiltonians, (SparsePauliOp, SparseObservable, Pauli, Mapping, str))
    if single or not isinstance(hamiltonians, Iterable):
        raise TypeError(
            f"hamiltonians must be a list of Hamiltonians, got a {type(hamiltonians).__name__}. "
            "Put a single one in a list."
        )
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be an object with a submit method, such as ProcessPoolExecutor(2), or "
            f"None, got {executor!r}."
        )
    expected = as_pauli_sum(h0, "h0")
    points = [checked_lab(expected, h, f"hamiltonians[{i}]") for i, h in enumerate(hamiltonians)]
    streams = np.random.SeedSequence(_checks.concrete_seed(seed)).spawn(len(points))
    tasks = [
        (expected, h, time, num_samples, stream) for h, stream in zip(points, streams, strict=True)
    ]
    if executor is None:
        return np.array([_count(*task) for task in tasks], dtype=np.int64)
    futures: list[Future[int]] = []
    try:
        for task in tasks:
            futures.append(executor.submit(_count, *task))
        return np.array([future.result() for future in futures], dtype=np.int64)
    except BaseException:
        # After an error or an interrupt, do not leave the rest in the caller's queue.
        for future in futures:
            future.cancel()
        raise


def _count(
    h0: SparsePauliOp,
    h: SparsePauliOp,
    time: float,
    num_samples: int,
    stream: np.random.SeedSequence,
) -> int:
    return int(np.count_nonzero(draw_runs(h0, h, time, num_samples, np.random.default_rng(stream))))
