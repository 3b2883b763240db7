"""The rules of the package's layout: imports point down, and private attributes stay private."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "qiskit_hamcert"
SOURCES = sorted(PACKAGE.rglob("*.py"))

#: From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    ("_version", "_checks", "storage", "terms", "hamiltonians", "models", "calibration"),
    ("protocol",),
    ("statistics",),
    ("measured",),
    ("circuits",),
    ("noise",),
    ("execution",),
    ("transpiler",),
    ("visualization",),
    ("probes",),
    ("experiments",),
    ("history",),
    ("chip",),
    ("report",),
    ("guard",),
    ("watch",),
    ("paper",),
    ("simulation",),
    ("demo", "cli"),
    ("_api", "__init__", "__main__"),
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}

#: Underscored, but meant for use from outside: a named tuple's, and Qiskit's documented fast path.
PUBLISHED = {"_replace", "_asdict", "_fields", "_append"}


def level_of(part):
    # A new module at the top of the package counts as a base module until it is listed.
    return LEVEL.get(part, 0)


def upward_imports(part, source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            top, _, rest = name.partition(".")
            if top == PACKAGE.name and LEVEL.get(rest.split(".")[0], 0) > level_of(part):
                yield name


def foreign_privates(source):
    """Find ``x._name`` where x is not the object itself, or a copy that the method has made."""
    tree = ast.parse(source)
    own = set()
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        attributes = [node for node in ast.walk(kind) if isinstance(node, ast.Attribute)]
        names = {node.attr for node in attributes if is_itself(node.value)}
        names |= {node.name for node in kind.body if isinstance(node, ast.FunctionDef)}
        own |= {node for node in attributes if node.attr in names and is_local(node.value)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            if not is_itself(node.value) and node not in own:
                yield ast.unparse(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr"):
            holder, name = node.args[:2]
            if is_private(str(getattr(name, "value", ""))) and not is_itself(holder):
                yield ast.unparse(node)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLISHED


def is_itself(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def is_local(node):
    return isinstance(node, ast.Name)


def test_every_subpackage_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LEVEL)


def test_no_import_points_upward():
    found = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in SOURCES
        for name in upward_imports(
            path.relative_to(PACKAGE).with_suffix("").parts[0], path.read_text(encoding="utf-8")
        )
    ]
    assert not found


def test_no_object_reads_the_private_attributes_of_another():
    found = [
        f"{path.relative_to(PACKAGE)}: {use}"
        for path in SOURCES
        for use in foreign_privates(path.read_text(encoding="utf-8"))
        if path.name != ADAPTER and (path.name, use) not in FORCED
    ]
    assert not found


#: The one module that may use what Qiskit's own classes offer in no public way.
ADAPTER = "qiskit_internals.py"
#: A monitor sets the backend of the copy that it has just made, through BaseExperiment's hook.
FORCED = {("monitor.py", "monitor._set_backend")}


def test_the_check_of_imports_can_fail():
    source = "from qiskit_hamcert.experiments.record import Record"
    assert list(upward_imports("visualization", source))
    assert not list(upward_imports("watch", source))


@pytest.mark.parametrize(
    "body", ["return monitor._state", "return self._monitor._own", "getattr(monitor, '_own')"]
)
def test_the_check_of_private_attributes_can_fail(body):
    source = f"class Watch:\n  def f(self, monitor):\n    self._own = 1\n    {body}"
    assert list(foreign_privates(source))
