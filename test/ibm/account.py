"""A real ``QiskitRuntimeService`` whose REST clients are stand-ins, and faults for their calls."""

import functools
from unittest import mock

from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.accounts import Account
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

TOKEN = "the-made-up-token-of-the-stand-in"


class AnswerLost:
    """As a fault: the service carries out the call, but its answer never arrives."""


def endpoint(method):
    """Count a call, and fail it if that is planned or falls out so.

    Client: an HTTP error becomes a ``RequestsApiError`` with its code, and no answer one with -1.
    """

    @functools.wraps(method)
    def call(self, *args, **kwargs):
        with self.store.lock:
            name = method.__name__
            self.calls[name] += 1
            fault = self.planned[name].popleft() if self.planned[name] else None
            if fault is None and self.chance.random() < self.failure_rate:
                fault = self.chance.choice([AnswerLost, RequestsApiError("Bad gateway", 502)])
            if fault is None:
                return method(self, *args, **kwargs)
            self.put("failures", self.get("failures", 0) + 1)
            if fault is not AnswerLost:
                raise fault
            method(self, *args, **kwargs)
            raise RequestsApiError("Read timed out")

    return call


def log_in(clients, account=None):
    """Return an account as its constructor would leave it, which cannot run without a network.

    Client: with one instance saved, each lookup of a backend lists the backends anew. With none
    saved, all instances are listed once, the free ones first, and the one used last is active.
    """
    account = account or QiskitRuntimeService.__new__(QiskitRuntimeService)
    by_name = {client._instance: client for client in clients}
    is_saved = len(clients) == 1
    instances = [
        {"crn": crn, "name": crn, "plan": client.plan, "tags": [], "pricing_type": client.pricing}
        for crn, client in by_name.items()
    ]
    vars(account).update(
        _channel="ibm_quantum_platform",
        _account=Account(TOKEN, instance=clients[0]._instance if is_saved else None),
        _all_instances=instances,
        _saved_instances=[],
        _default_instance=is_saved,
        _instance_auto=not is_saved,
        _api_clients=by_name,
        _active_api_client=clients[0],
        _backend_configs={},
        _backend_instance_groups=[],
        _backends_info_per_instance={},
        _region=None,
        _plans_preference=None,
        _tags=None,
        # The client's own lookup, wrapped so that a test can count it.
        backend=mock.Mock(wraps=functools.partial(QiskitRuntimeService.backend, account)),
    )
    return account
