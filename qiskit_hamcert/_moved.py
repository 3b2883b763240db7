"""Keeps the module names of earlier releases importable. Programs, JSON and pickles hold them."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

#: Modules that defined a public name, and their successors.
_MOVED = {
    "history.snapshot": "measured.snapshot",
    "probes.plan": "chip.planner",
    "workflow": "watch",
    "workflow.history": "history.alarm",
    "workflow.idle": "chip.idle",
    "workflow.layers": "chip.layers",
    "workflow.planner": "chip.planner",
    "workflow.report": "report",
    "workflow.report.page": "report.page",
    "workflow.watch": "watch.monitor_watch",
}
#: By package, modules that old pickles name only for an experiment's inner parts. It builds those
#: anew from its arguments, so their successors are free to change.
_DISCARDED = {
    "experiments": "outline program",
    "noise": "branches",
    "probes": "linear program question",
    "probes.fidelity": "model",
    "probes.linear": "forecast outcome panel probe scorer",
    "probes.rotation": "estimator forecast learning probe schedule scorer",
    "protocol": "patches patterns response",
    "simulation": "prediction readout",
    "statistics": "cones detector diagnosis fresh replay turns linear_allowance linear_bets "
    "linear_moments linear_weights",
}

#: Each old module's full name, and its successor's if it has one.
OLD_MODULES: dict[str, str | None] = {
    **{f"{__package__}.{old}": f"{__package__}.{new}" for old, new in _MOVED.items()},
    **{
        f"{__package__}.{package}.{module}": None
        for package, modules in _DISCARDED.items()
        for module in modules.split()
    },
}


class Discarded:
    """Takes any arguments and any state, for a part of an old pickle that is not used."""

    def __new__(cls, *arguments: object) -> Discarded:
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


class _OldModules(MetaPathFinder, Loader):
    """Makes a module under an old name, which holds the names of its successor."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in OLD_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        successor = OLD_MODULES[module.__name__]

        def look_up(name: str) -> object:
            if (inner := f"{module.__name__}.{name}") in OLD_MODULES:
                return importlib.import_module(inner)
            if successor is None and name.lstrip("_")[:1].isupper():
                return Discarded
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        if successor is not None:
            names = vars(importlib.import_module(successor)).items()
            own = (each for each in names if not isinstance(each[1], ModuleType))
            vars(module).update(each for each in own if not each[0].startswith("__"))
        vars(module)["__getattr__"] = look_up


def install() -> None:
    """Answer imports of the old names. Last in line, so that no other import pays for it."""
    sys.meta_path.append(_OldModules())
