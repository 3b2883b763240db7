"""Small watches of every kind, and a browser to read their pages."""

import os
import shutil
from types import SimpleNamespace

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CPhaseGate

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.watch.budget import Budget
from test.report.reader import MARKUP, ROTATION, Reader
from test.support import EPSILON, IDLE, fake

QUIET_BROWSER = [
    "--disable-background-networking",
    "--disable-component-update",
    # Each window would also load a spare process and the address bar's own pages.
    "--disable-features=SpareRendererForSitePerProcess,WebUIOmniboxPopup,WebUIOmniboxAimPopup",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="package")
def browser():
    names = [os.environ.get("HAMCERT_BROWSER"), "chromium", "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, filter(None, names))), None)
    if path is None:
        problem = "The page's tests need Chromium: install it, or name it in HAMCERT_BROWSER."
        (pytest.fail if os.environ.get("HAMCERT_REQUIRE_BROWSER") else pytest.skip)(problem)
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET_BROWSER)


@pytest.fixture
def read(browser):
    """Open a page. Whatever a test does with it, it must not complain or ask for anything."""
    readers = []

    def open_page(path, **options):
        readers.append(Reader(browser, path, **options))
        return readers[-1]

    yield open_page
    for reader in readers:
        reader.close()


@pytest.fixture(scope="package")
def tracked(tmp_path_factory):
    """Qubit 3 jumps by -12 kHz in one job, and coupler 1-2 by 14 kHz in a later one. 5 is dead."""
    qubits, folder = [4, 3, 2, 1, 5], tmp_path_factory.mktemp("tracked")
    h0 = hc.idle_hamiltonian(qubits, detunings={3: 40e3, 4: -25e3}, zz_rates={(1, 2): 5e3})
    device = SimulatedDevice.from_backend(fake(), qubits, h0, seed=1)
    device.readout_error = {5: 0.5, 4: 0.08}
    circuit, ids = QuantumCircuit(2, 1), {}
    circuit.measure(1, 0)

    def job(name, **drift):
        def run():
            device.hamiltonian = device.hamiltonian + hc.idle_hamiltonian(qubits, **drift)
            sent = device.run(circuit, shots=10)
            ids[name] = sent.job_id()
            return sent

        return name, run

    jobs = [job(MARKUP, detunings={3: -12e3}), job("=1+2", zz_rates={(1, 2): 14e3}), job("fine")]
    monitor = hc.ChangePointMonitor(qubits, h0, IDLE, EPSILON, device, **ROTATION)
    checkpoint = folder / "watch.json"
    watch = hc.Watch(
        monitor, jobs, checkpoint=checkpoint, recalibrate="track", qpu_budget=90, progress=False
    ).run()
    page = watch.report(folder / "watch.html")
    return SimpleNamespace(watch=watch, checkpoint=checkpoint, page=page, ids=ids)


@pytest.fixture(scope="package")
def layers(tmp_path_factory):
    """Two layers of CZs on one budget. The second one's gate is off by 20 mrad."""
    folder, budget, qubits = tmp_path_factory.mktemp("layers"), Budget(100), [0, 1, 2]
    device = SimulatedDevice.from_backend(fake(), qubits, hc.idle_hamiltonian(qubits), seed=1)
    first, second = hc.gate_layers(device, qubits)
    device.miscalibrate("cz", second.pairs[0], CPhaseGate(-0.02))
    watches, paths = [], [folder / "layer-1.json", folder / "layer-2.json"]
    for layer, path in zip((first, second), paths, strict=True):
        arguments = layer.physical_qubits, layer.hamiltonian, 32, 0.005, device
        monitor = hc.ChangePointMonitor(
            *arguments, evolution=layer.evolution, repetitions=32, **ROTATION
        )
        options = {"max_blocks": 1, "qpu_budget": budget, "progress": False}
        watches.append(hc.Watch(monitor, checkpoint=path, **options).run())
    return SimpleNamespace(watches=watches, paths=paths, pair=tuple(sorted(second.pairs[0])))
