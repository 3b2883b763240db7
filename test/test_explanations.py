"""The source says which benchmark or test stands behind a constant. Those must exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_benchmark_and_test_that_the_source_names_exists():
    named = {
        (source.name, name)
        for source in (ROOT / "qiskit_hamcert").rglob("*.py")
        for name in re.findall(r"\btest/[\w/]*\w", source.read_text(encoding="utf-8"))
    }
    assert named
    missing = [
        (source, name)
        for source, name in sorted(named)
        if not ((ROOT / name).is_dir() or (ROOT / f"{name}.py").is_file())
    ]
    assert not missing
