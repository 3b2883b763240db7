"""Every case of the statistical tests that are marked as a ``sweep``."""

import subprocess
import sys
from pathlib import Path


def main():
    command = [sys.executable, "-m", "pytest", "-q", "test", "--sweeps"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
