import json
import os
import shlex
import socket
from typing import NamedTuple

import matplotlib
import pytest
import qiskit_ibm_runtime
from qiskit_ibm_runtime.accounts import management

from qiskit_hamcert.cli.main import main
from test.cli.stand_in import QUBITS, truth
from test.service import Service


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def lines(self, kind=None):
        """Parse the output as strict JSON lines."""
        found = [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]
        assert all("kind" in line for line in found)
        return [line for line in found if kind in (None, line["kind"])]

    def refuses(self, *words):
        assert self.code == 2, self.err
        assert "Traceback" not in self.err
        assert all(word in self.err for word in words), self.err
        return True


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Keep every test from the user's own account, and from the network."""
    path = tmp_path / "home"
    (path / ".qiskit").mkdir(parents=True)
    accounts = path / ".qiskit" / "qiskit-ibm.json"
    monkeypatch.setattr(management, "_DEFAULT_ACCOUNT_CONFIG_JSON_FILE", str(accounts))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("A connection."))
    for name in [name for name in os.environ if name.startswith("QISKIT_IBM")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(path))
    monkeypatch.chdir(tmp_path)
    return path


@pytest.fixture
def hamcert(capsys):
    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as leaving:
            code = leaving.code
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def service(monkeypatch):
    """The stand-in for ibm_manila, behind the real client."""
    service = Service("manila", QUBITS, truth())
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: service.account)
    with service.keeping_time():
        yield service


def files_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
