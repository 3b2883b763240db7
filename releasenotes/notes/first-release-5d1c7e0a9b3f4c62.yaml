---
prelude: >
  The first release. It has been run on simulated devices only.
features:
  - |
    :class:`~qiskit_hamcert.HamiltonianCertification` tests a device against a Hamiltonian, and
    :class:`~qiskit_hamcert.ChangePointMonitor` finds when and on which qubits it changed. Both keep
    their error rates at any number of shots a setting.
  - |
    :class:`~qiskit_hamcert.Baseline` keeps those rates on a noisy device, and reference circuits
    tell a change in readout from one in the evolution.
    :func:`~qiskit_hamcert.idle_hamiltonian_from_data` builds H0 from stock Ramsey results, and
    :func:`~qiskit_hamcert.plan_monitor` predicts the delay and the QPU time.
  - |
    The strategies ``"local"`` and ``"static"`` watch whole chips at constant depth.
  - |
    :class:`~qiskit_hamcert.Watch` alternates monitor blocks with your own jobs, with checkpoints and
    a recalibration hook. :class:`~qiskit_hamcert.DynamicParallelExperiment` runs dynamic circuits
    side by side. Baselines, states and experiments are saved as versioned JSON.
  - |
    :class:`~qiskit_hamcert.simulation.SimulatedDevice` is a backend with a true Hamiltonian and a
    real backend's noise.
  - |
    :func:`~qiskit_hamcert.simulation.sample_rejections`,
    :func:`~qiskit_hamcert.statistics.average_run_length` and
    :class:`~qiskit_hamcert.StepwiseMeasurement` run the paper's protocol without circuits, and
    ``python -m qiskit_hamcert paper`` redraws its figures.
