"""The package's shape: what imports what, what it exports, and what the README shows."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = "qiskit_hamcert"
MATHEMATICS = ("terms", "hamiltonians", "models", "protocol", "statistics")


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.fixture(scope="module")
def imports():
    paths = {module_name(path): path for path in (ROOT / PACKAGE).rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name].update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name].update(each if each in paths else node.module for each in members)
    return graph


def reachable(imports, start):
    found, pending = set(), [start]
    while pending:
        new = imports.get(pending.pop(), set()) - found
        found |= new
        pending.extend(new)
    return found


def test_imports_have_no_cycle(imports):
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index(f"{PACKAGE}.hamiltonians") < order.index(f"{PACKAGE}.watch.engine")


@pytest.mark.parametrize("part", MATHEMATICS)
def test_the_mathematics_needs_no_experiment_and_no_backend(imports, part):
    modules = [name for name in imports if name.startswith(f"{PACKAGE}.{part}")]
    used = set().union(*(reachable(imports, name) for name in modules))
    banned = ("qiskit_experiments", "qiskit_aer", "qiskit_ibm_runtime", "qiskit.providers")
    assert "numpy" in used
    assert not [name for name in used if name.startswith(banned)]


def test_the_api_reference_lists_exactly_the_exported_names():
    page = (ROOT / "docs" / "reference" / "api.rst").read_text(encoding="utf-8")
    sections = re.split(r"\.\. module:: (\S+)", page)[1:]
    assert len(sections) == 6
    for module, text in zip(sections[::2], sections[1::2], strict=True):
        exported = set(importlib.import_module(module).__all__) - {"__version__"}
        assert set(re.findall(r"\.\. auto\w+:: (\w+)", text)) == exported


@pytest.mark.parametrize(
    "example",
    re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL),
    ids=lambda text: text.split()[1],
)
def test_a_readme_example_prints_what_it_says(example, capsys):
    exec(example, {})
    assert capsys.readouterr().out.strip() == example.rsplit("# ", 1)[1].strip()


def test_names_load_when_they_are_first_used():
    script = (
        "import sys, qiskit_hamcert as hc\n"
        "assert hc.__version__ and not {'qiskit', 'numpy'} & set(sys.modules)\n"
        "assert hc.storage.FormatError is hc.FormatError and not hasattr(hc, 'Wacth')\n"
        "from qiskit_hamcert import *\n"
        "assert Watch is hc.Watch and set(hc.__all__) <= set(dir(hc))\n"
    )
    # The oldest matplotlib that we allow uses deprecated names of pyparsing as it loads.
    excuse = "import warnings; warnings.filterwarnings('ignore', module='matplotlib|pyparsing')\n"
    subprocess.run([sys.executable, "-W", "error", "-c", excuse + script], check=True, cwd=ROOT)
