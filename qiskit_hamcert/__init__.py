"""Hamiltonian certification and changepoint detection for qiskit-experiments."""

import importlib
import importlib.util
from typing import TYPE_CHECKING

from qiskit_hamcert import _moved
from qiskit_hamcert._version import __version__ as __version__

_moved.install()

if TYPE_CHECKING:
    from qiskit_hamcert._api import *  # noqa: F403
else:
    # Qiskit takes seconds to import, and `hamcert --help` should not wait for it.
    def __getattr__(name: str) -> object:
        if name == "__all__" or (name.isidentifier() and not name.startswith("_")):
            if importlib.util.find_spec(f"{__name__}.{name}"):
                return importlib.import_module(f"{__name__}.{name}")
            api = importlib.import_module(f"{__name__}._api")
            if name in (*api.__all__, "__all__"):
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
