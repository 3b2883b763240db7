"""The simulated device against the fake backend that it takes its noise from."""

from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import HamiltonianCertification
from test.benchmarks.measure import seconds
from test.support import fake, noisy


def main():
    *arguments, device = noisy()
    circuits = HamiltonianCertification(*arguments, device, seed=1).native_circuits()
    dynamic = [circuit for circuit in circuits if circuit.has_control_flow_op()]
    print("Dynamic circuits on qubits 0 to 2, through the Sampler; target: 50x.")
    for shots in 100, 1000:

        def each(backend, count, shots=shots):
            return (
                seconds(lambda: SamplerV2(backend).run(dynamic[:count], shots=shots).result(), 1)
                / count
            )

        print(f"{shots} shots: {each(fake(), 4) / each(device, 40):.0f}x as fast as FakeFez.")
