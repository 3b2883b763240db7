---
features:
  - |
    ``idle_chip`` no longer needs ``zz_rates``, and its result lists the coupled ``pairs``.
  - |
    ``Baseline.from_backend`` uses both readout errors, and takes ``t2_star``. Without it, it warns
    that a backend's T2 is an echo time.
  - |
    An ``evolution`` may hold boxes and ``for`` loops.
  - |
    Saved files have a checksum. An H0 or an evolution that was rounded in print fits its baseline
    and state, and a refusal names the term that differs.
upgrade:
  - |
    With the default probe, half of the settings now accept on a 1, so seeded counts differ from
    those of release 0.1. A noisy baseline of that release still replays its own circuits.
  - |
    ``ChangePointMonitor.after`` refuses a block that does not follow from its state, such as a
    repeat of one that it has counted. To take such a block, give the constructor
    ``state=MonitorState.from_data(data)``. It warns when an alarm ends.
  - |
    An ``evolution`` whose transpiler layout moves its qubits is refused, unless H0 is plainly written
    for the moved qubits. Pass the circuit as it was before transpiling.
  - |
    Sizes now have limits, which :doc:`/explanation/limits` lists.
  - |
    An analysis refuses a wrong option when it is set, and no longer when it runs.
  - |
    A verdict has the new reasons ``blind_qubits``, ``below_baseline`` and ``hidden_terms``. See
    :doc:`/reference/results`.
fixes:
  - |
    A saved file with a changed digit, a repeated key, a huge number or deep nesting loaded in silence,
    or raised an unrelated error. It now raises ``FormatError``.
  - |
    A qubit whose readout is stuck or whose drive is dead was accepted. Now it is rejected and named
    in ``blind_qubits``. A run that rejects clearly less than its baseline is ``"inconclusive"``.
  - |
    ``idle_hamiltonian_from_data`` took an aliased ``RamseyXY`` or a mirrored ``ZZRamsey`` at its word,
    took a failed fit for zero, and refused every negative frequency.
  - |
    A reset inside a custom instruction, or a custom gate with a native gate's name, made a healthy
    device look drifted. Two different ``Clifford`` or annotated evolutions passed for one.
  - |
    ``idle_chip`` called every qubit faulty on a backend without ``sx``, and kept a qubit whose T2,
    readout error or pulse error was missing or NaN.
