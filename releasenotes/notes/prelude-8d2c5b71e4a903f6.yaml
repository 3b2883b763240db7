---
prelude: |
    This release serves the jobs that you really run. ``ChipWatch.guard`` wraps IBM's Estimator or Sampler,
    takes the measured phases out of each job, and says whether the chip hurt it. ``ChipSurvey`` measures a whole
    chip in one job, and its model picks the best qubits. A lab's watch can call a repair, check it, and run spoiled jobs
    again. The page and the command now begin with what to do.

    Earlier names and defaults stay, and earlier files open. But "hurt" has a new meaning, the command's text is worded
    anew, and qiskit-ibm-runtime must be of version 0.52; see the upgrade notes. All of it has been run on simulated
    devices only. :doc:`/tutorial/hardware` lets you check it on your own.
