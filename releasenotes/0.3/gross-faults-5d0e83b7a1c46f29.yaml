---
features:
  - |
    ``from_data``, ``qubit_health`` and ``plot_chip`` take ``index``, to choose among a composite's runs.
  - |
    Numbers with error bars and pandas columns are taken as inputs. The command takes ``--qubits 0 1 2``,
    ``--every 1h 30min``, ``500µs`` and ``FakeFez``, and joins several ``--qubits``.
upgrade:
  - |
    A new watch of ECR gates plays them as CX gates, and so sees their over-rotation. An old folder keeps
    its bare gates, with a warning.
  - |
    ``probe="rotation"`` with any H0 runs a few short circuits beside its ``num_samples``.
  - |
    Parts of a parallel experiment on coupled qubits are refused on a real device with
    ``probe="rotation"``. Otherwise they give a warning.
fixes:
  - |
    A dead gate, a phase of π or a swapped readout passed as healthy. Each now alarms or makes its
    qubits blind, with the reason ``gross_fault``.
  - |
    The ZZ rate of a pair whose gate is out of order was left out. A target's own name for a gate was not
    played. Circuits without a condition needed ``if_else``.
  - |
    Counts that were added after the analysis, or without a job id, were ignored, and so was an explicit
    ``osc_freq``. A block's estimate did not name what had moved.
  - |
    These now give a warning: fewer shots than were asked for, a rounded delay in an evolution, a
    simulator on which delays do nothing, and a fallen floor that a drift makes up for.
