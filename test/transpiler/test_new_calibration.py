"""A compensation learns of a calibration that came after its backend was loaded."""

import pytest
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

import qiskit_hamcert as hc
from qiskit_hamcert.execution import clock
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Reading, TermKey
from test.service import Service, iso


def test_a_calibration_since_the_model_is_warned_of_without_a_refresh():
    ibm = Service("manila", [1], hc.idle_hamiltonian([1]))
    with ibm.keeping_time():
        loaded = ibm.backend.properties()
        model = hc.ChipModel(
            ChipSnapshot({TermKey("detuning", (1,)): Reading(1e3, 9, clock.now())})
        )
        model.compensation(ibm.backend)
        ibm.wait(600)
        for gate in ibm.properties["gates"]:
            gate["parameters"][0]["date"] = iso(ibm.now)
        with pytest.warns(UserWarning, match="older than the backend's last calibration"):
            model.compensation(ibm.backend)
        ibm.fail("backend_properties", RequestsApiError("down", 503))
        with pytest.warns(UserWarning, match="did not say whether ibm_manila"):
            model.compensation(ibm.backend)
        assert ibm.backend.properties() is loaded
