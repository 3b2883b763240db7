---
features:
  - |
    ``SimulatedDevice.lifetimes`` and ``SimulatedDevice.beats`` change a qubit's T1 and T2, and give
    it a detuning whose sign is drawn for each shot. With them a chip's measured noise can be
    replayed while the target's report stays as it was.
