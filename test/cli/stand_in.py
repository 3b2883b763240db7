"""The command in a process of its own, with the stand-in in place of IBM's service.

``python -m test.cli.stand_in DATABASE [--die-at CALL] ARGUMENTS...``
"""

import os
import sys
from unittest import mock

import qiskit_ibm_runtime

from qiskit_hamcert import idle_hamiltonian
from qiskit_hamcert.cli.main import main
from test.service import Service

QUBITS = [0, 1, 2]
DETUNINGS, ZZ_RATES = {0: 31e3, 1: -52e3, 2: 8e3}, {(0, 1): 6e3, (1, 2): 11e3}


def truth(detunings=None):
    moved = {**DETUNINGS, **(detunings or {})}
    return idle_hamiltonian(QUBITS, detunings=moved, zz_rates=ZZ_RATES)


def run(database, *arguments):
    service = Service("manila", QUBITS, truth(), path=database)
    if arguments[0] == "--die-at":
        setattr(service, arguments[1], lambda *_, **__: os._exit(9))
        arguments = arguments[2:]
    login = mock.patch.object(
        qiskit_ibm_runtime, "QiskitRuntimeService", return_value=service.account
    )
    with service.keeping_time(), login:
        return main(arguments)


if __name__ == "__main__":
    sys.exit(run(*sys.argv[1:]))
