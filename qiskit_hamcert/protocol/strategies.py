"""The strategies, by the name that users give."""

from qiskit_hamcert.protocol.adaptive import AdaptiveStrategy
from qiskit_hamcert.protocol.local import LocalStrategy, StaticStrategy
from qiskit_hamcert.protocol.strategy import Strategy

STRATEGIES: dict[str, type[Strategy]] = {
    strategy.name: strategy for strategy in (AdaptiveStrategy, LocalStrategy, StaticStrategy)
}
