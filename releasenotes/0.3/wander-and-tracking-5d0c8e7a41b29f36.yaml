---
features:
  - |
    ``SimulatedDevice`` has ``wander`` (a ``FrequencyTable`` or ``FrequencyNoise``), ``dwell_times``,
    ``pulse_phases``, ``neighbour_phases`` and ``acts_during="circuit"``. It warns of a new
    ``hamiltonian`` that no circuit can see. In a new folder, the command's fake chips wander.
  - |
    A chip's first learning takes a quarter of the shots, and qubits that it left out are tried again.
    Tracking learns only the qubits that need it, and moves only the terms that an alarm names.
fixes:
  - |
    A jump beyond a block's reach was often given as a precise, smaller one, and H0 followed that.
  - |
    A qubit that learning had not settled was paid for again as soon as another was learned.
