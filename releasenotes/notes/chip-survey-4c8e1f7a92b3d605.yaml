---
features:
  - |
    ``ChipSurvey`` measures a chip's idle qubits and every CZ in one job, and ``ChipModel.from_data``
    reads it. The model has ``gate_errors``, ``best_line`` and ``qubits_to_avoid``. A watch of CZ
    gates measures their errors too, and gives a notice when one doubles. See :doc:`/how-to/choose-qubits`.
upgrade:
  - |
    ``ChipModel.target`` weighs measured errors with the reported ones, and now counts CZ errors, ZZ
    rates, beats and detunings. With ``compensated=True`` it leaves out what ``rz`` gates cancel.
  - |
    A new folder with several parts learns them in one job. Each part still has its ``learned`` line
    and its row, and the last of them has the job's id and its whole cost.
