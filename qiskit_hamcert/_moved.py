"""Keeps the module names of earlier releases importable. Programs, JSON and pickles hold them."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "qiskit_hamcert"
_DIAGONAL, _GENERAL = "probes.rotation.diagonal", "probes.rotation.general"

#: Old package, new package, and the modules that moved. ``old:new`` marks one that was renamed.
_MOVES = (
    ("", "", "workflow:watch"),
    ("workflow", "", "report"),
    ("workflow", "chip", "idle layers planner"),
    ("workflow", "history", "history"),
    ("workflow", "watch", "watch:loop budget"),
    ("workflow.report", "report", "page"),
    ("experiments", "experiments", "outline:numeric_fingerprint"),
    ("experiments", "probes", "program:spec"),
    ("probes", "probes", "question:spec program:compiler plan:planning"),
    ("probes", "probes.rotation", "linear:general"),
    ("probes.fidelity", "probes.fidelity", "model:signal_model"),
    ("probes.linear", _GENERAL, "forecast outcome panel probe scorer"),
    ("probes.rotation", _DIAGONAL, "estimator forecast learning probe schedule scorer"),
    ("noise", _GENERAL, "branches"),
    ("protocol", _DIAGONAL, "patterns"),
    ("protocol", _GENERAL, "patches response"),
    ("statistics", "probes.fidelity", "detector fresh replay"),
    ("statistics", _DIAGONAL, "cones turns"),
    ("statistics", _GENERAL, "linear_allowance:allowance linear_bets:bets"),
    ("statistics", _GENERAL, "linear_moments:moments linear_weights:weights"),
)
#: Classes that left their module, by their old module and name.
_MOVED_CLASSES = {("probes.plan", "MonitorPlan"): "chip.planner"}
#: What old pickles call an experiment's inner parts. It builds those anew from its arguments.
_DISCARDED = [
    "Question",
    "Goal",
    "Order",
    "Program",
    "Model",
    "Outline",
    "Forecast",
    "Estimator",
    "Source",
    "RotationProbe",
    "RotationScorer",
    "LinearProbe",
    "LinearScorer",
]


class Discarded:
    """Takes any arguments and any state, for a part of an old pickle that is not used."""

    def __new__(cls, *arguments: object) -> Discarded:
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


def _full_names() -> Iterator[tuple[str, str]]:
    for old_package, new_package, modules in _MOVES:
        for module in modules.split():
            old, _, new = module.partition(":")
            yield (
                ".".join(filter(None, (_PACKAGE, old_package, old))),
                ".".join(filter(None, (_PACKAGE, new_package, new or old))),
            )


MOVED_MODULES = dict(_full_names())


class _MovedModules(MetaPathFinder, Loader):
    """Makes a module under an old name, which hands out the names of its successor."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        successor = importlib.import_module(MOVED_MODULES[module.__name__])

        def look_up(name: str) -> object:
            if (inner := f"{module.__name__}.{name}") in MOVED_MODULES:
                return importlib.import_module(inner)
            if home := _MOVED_CLASSES.get((module.__name__.removeprefix(f"{_PACKAGE}."), name)):
                return getattr(importlib.import_module(f"{_PACKAGE}.{home}"), name)
            return Discarded if name in _DISCARDED else getattr(successor, name)

        vars(module)["__getattr__"] = look_up


def install() -> None:
    """Answer imports of the old names. Last in line, so that no other import pays for it."""
    sys.meta_path.append(_MovedModules())
