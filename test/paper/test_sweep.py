import multiprocessing
import pickle
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from qiskit_hamcert import rydberg_chain
from qiskit_hamcert.simulation import sweep_rejections

H0 = rydberg_chain(3)
POINTS = [rydberg_chain(3, detuning=detuning) for detuning in (3.0, 4.0, 4.0, 8.0)]


class RemoteExecutor:
    """Offers only ``submit``, and pickles what it is given, as a cluster does."""

    def submit(self, *task):
        function, *arguments = pickle.loads(pickle.dumps(task))
        future = Future()
        future.set_result(function(*arguments))
        return future


def sweep(executor=None, seed=1):
    return sweep_rejections(H0, POINTS, 0.1, 100_000, seed, executor=executor).tolist()


def test_counts_follow_the_known_rates_in_order():
    angles = np.array([0.9, 0.0, 0.05, 0.3])
    counts = sweep_rejections({"Z": 0}, ({"X": angle} for angle in angles), 1.0, 200_000, seed=2)
    for count, rate in zip(counts, 2 / 3 * np.sin(angles) ** 2, strict=True):
        assert stats.binomtest(count, 200_000, rate).pvalue > 1e-4


def test_points_and_seeds_have_their_own_streams():
    assert sweep()[1] != sweep()[2]
    assert sweep() != sweep(seed=2)


@pytest.mark.parametrize("workers", [1, 3])
def test_threads_change_nothing(workers):
    with ThreadPoolExecutor(workers) as executor:
        assert sweep(executor) == sweep()


def test_another_process_changes_nothing():
    # One worker, since each takes seconds to import the package.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert sweep(executor) == sweep()


def test_submit_alone_is_enough():
    assert sweep(RemoteExecutor()) == sweep()


def test_a_failure_cancels_the_waiting_tasks():
    futures = [Future() for _ in POINTS]
    futures[0].set_exception(MemoryError("the worker is full"))
    queue = iter(futures)

    class FailingExecutor:
        def submit(self, *task):
            return next(queue)

    with pytest.raises(MemoryError, match="the worker is full"):
        sweep(FailingExecutor())
    assert all(future.cancelled() for future in futures[1:])


def test_an_empty_sweep():
    assert sweep_rejections(H0, [], 0.1, 10).shape == (0,)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"hamiltonians": H0}, TypeError, "Put a single one in a list"),
        ({"hamiltonians": [H0, {"Z": 1}]}, ValueError, r"hamiltonians\[1\] must act on as many"),
        ({"executor": 2}, TypeError, "executor must be an object with a submit"),
        ({"executor": ThreadPoolExecutor}, TypeError, "executor must be an object with a submit"),
        ({"time": -1}, ValueError, "time must be greater"),
        ({"num_samples": 0.5}, TypeError, "num_samples must be an integer"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"h0": H0, "hamiltonians": POINTS, "time": 0.1, "num_samples": 10} | changes
    with pytest.raises(error, match=message):
        sweep_rejections(**arguments)
