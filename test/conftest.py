import gc
import json
import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["test.seeding"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--sweeps", action="store_true", help="run every case of the sweeps, alone")


def pytest_collection_modifyitems(config, items):
    """Of a long statistical sweep the tests keep the last case. A benchmark runs them all."""
    sweeps = [item for item in items if item.get_closest_marker("sweep")]
    last = {item.function: item for item in sweeps}
    left_out = set(sweeps) - set(last.values())
    items[:] = sweeps if config.getoption("sweeps") else [x for x in items if x not in left_out]


def pytest_configure():
    # Workers inherit this. Small matrices gain nothing from threads that fight over two cores.
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
        os.environ.setdefault(name, "1")


def pytest_collection_finish():
    # Every full collection would otherwise walk all that Qiskit and SciPy made on import.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def no_wait_for_the_disk():
    """Only a power cut could tell that a file was not synced. A killed process loses nothing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(scope="session")
def reference():
    return json.loads((Path(__file__).parent / "data" / "reference_values.json").read_text())
