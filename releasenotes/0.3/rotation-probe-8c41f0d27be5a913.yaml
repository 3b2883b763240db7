---
features:
  - |
    ``probe="rotation"`` on both experiments and on :func:`~qiskit_hamcert.plan_monitor` measures
    which way each qubit has turned. It needs no baseline, and keeps its error rates while the noise
    wanders. ``tolerance`` is the drift that still counts as healthy. See :doc:`/tutorial/python`.
  - |
    :class:`~qiskit_hamcert.HamiltonianEstimate` gives every detuning and ZZ rate with its sign and
    its error bar, for one run or for the blocks since an alarm's changepoint.
    :func:`~qiskit_hamcert.qubit_health` gives T1, T2* and the readout error from the same shots.
  - |
    :class:`~qiskit_hamcert.HamiltonianLearning` finds a whole chip's Hamiltonian in one job, and
    ``Watch(recalibrate="track")`` keeps it true. ``Alarm.estimate`` and ``Watch.movement()`` say
    what has moved. See :doc:`/how-to/watch`.
  - |
    ``repetitions`` applies an ``evolution`` many times, so that small gate errors add up. See
    :doc:`/how-to/gates`.
  - |
    The result ``blind_qubits``, also on :class:`~qiskit_hamcert.MonitorState`, lists the qubits on
    which a run could not have seen epsilon.
upgrade:
  - |
    Most formats have a new version. Earlier files open as they are, but earlier releases cannot read new
    monitor states, estimates or folders, or analyse new runs.
    Upgrade every computer that shares them. See :doc:`/reference/formats`.
  - |
    ``python -m qiskit_hamcert chip`` now runs the rotation probe, so it records no baseline, and prints
    and draws other things. :doc:`/how-to/paper-probe` shows the paper's probe on a noisy device.
