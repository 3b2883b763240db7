import gc
import json
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # Workers inherit this. Small matrices gain nothing from threads that fight over two cores.
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
        os.environ.setdefault(name, "1")


def pytest_collection_finish():
    # Every full collection would otherwise walk all that Qiskit and SciPy made on import.
    gc.freeze()


@pytest.fixture(scope="session")
def reference():
    return json.loads((Path(__file__).parent / "data" / "reference_values.json").read_text())
