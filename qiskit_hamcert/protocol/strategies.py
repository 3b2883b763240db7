"""The strategies, by the name that users give.

A strategy turns a setting into a ``Plan``: which qubits are measured in which order, along which
axis for which earlier outcomes, and which outcomes reject. One builder compiles any plan, one
decoder reads its counts, and one predictor gives its noisy rates, so a new strategy touches none
of them. To add one:

1. Subclass ``Strategy`` in a module of its own. Set the class attributes ``name``, ``dynamic``,
   ``pooled`` and ``dispersion``.
2. In ``__init__``, set ``groups``, ``neighbours``, ``signal``, ``floor`` and ``layout``. If a
   ``layout`` is given, follow it, so that old baselines get the same circuits.
3. Write ``_plan_group``, and ``check_size`` if there is a limit.
4. List it here, and its name in ``StrategyName`` of ``probes/spec.py``.
5. Test ``floor``, ``signal`` and ``dispersion`` against exact simulation, as
   ``test/protocol/test_local.py`` and ``test/probes/fidelity/test_fresh.py`` do.
"""

from qiskit_hamcert.protocol.adaptive import AdaptiveStrategy
from qiskit_hamcert.protocol.local import LocalStrategy, StaticStrategy
from qiskit_hamcert.protocol.strategy import Strategy

STRATEGIES: dict[str, type[Strategy]] = {
    strategy.name: strategy for strategy in (AdaptiveStrategy, LocalStrategy, StaticStrategy)
}
