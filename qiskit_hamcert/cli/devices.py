"""From a backend's name to a device: IBM's through the saved account, or a simulated one."""

from __future__ import annotations

import contextlib

import qiskit_ibm_runtime
from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime.accounts import AccountManager, AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.exceptions import IBMInputValueError

from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import Failure, Refusal, refusing
from qiskit_hamcert.execution import clock
from qiskit_hamcert.simulation.drifting import DriftingDevice

_SAVE = "Save one in Python with QiskitRuntimeService.save_account(token=..., instance=...)"
_LOOK_AGAIN_AFTER = (1.0, 4.0)


def simulate(name: str, seed: int) -> BackendV2:
    """Return the simulated device with a fake backend's name."""
    with refusing():
        return DriftingDevice.from_name(name, seed)


def connect(name: str, account: str | None, console: Console) -> BackendV2:
    """Return an IBM backend. From here on the console hides the saved tokens."""
    _learn_secrets(console)
    try:
        with console.working(f"Connecting to {name}"):
            named = {} if account is None else {"name": account}
            return _look_up(name, named)
    except AccountNotFoundError as error:
        which = "No IBM account is saved" + f" under the name {account!r}" * (account is not None)
        raise Refusal(
            f"{which}, so {name} cannot be reached. {_SAVE}. A simulated device needs none: try "
            "'hamcert watch fake_fez --blocks 5'. Nor does a backend of your own: give it to "
            "ChipWatch in Python."
        ) from error
    except QiskitBackendNotFoundError as error:
        raise Refusal(
            f"Your account has no backend {name!r}. In Python, QiskitRuntimeService().backends() "
            "lists those that it has; if it is among them, the service failed to answer. "
            "Simulated ones have names such as fake_fez."
        ) from error
    except (InvalidAccountError, IBMInputValueError) as error:
        raise Refusal(
            f"The saved IBM account did not work: {error.message} Check the network too."
        ) from error
    # IBM's login library raises classes of its own, which share no base with the runtime's.
    except Exception as error:
        raise Failure(f"Could not reach {name}: {str(error) or repr(error)}") from error


def _look_up(name: str, account: dict[str, str]) -> BackendV2:
    # The client takes a failed request for a backend that does not exist, and may remember that.
    for pause in _LOOK_AGAIN_AFTER:
        with contextlib.suppress(QiskitBackendNotFoundError):
            return qiskit_ibm_runtime.QiskitRuntimeService(**account).backend(name)
        clock.sleep(pause)
    return qiskit_ibm_runtime.QiskitRuntimeService(**account).backend(name)


def _learn_secrets(console: Console) -> None:
    try:
        accounts = AccountManager.list().values()
    except OSError:  # A home that cannot be written holds none. The environment may.
        return
    except (AttributeError, KeyError, TypeError, ValueError, InvalidAccountError):
        # The error may quote the file, so it is left out.
        raise Refusal(f"~/.qiskit/qiskit-ibm.json is damaged. Remove it. {_SAVE}.") from None
    for account in accounts:
        console.secrets.add(account.token)
        console.secrets.add(account.proxies and account.proxies.password_ntlm)
