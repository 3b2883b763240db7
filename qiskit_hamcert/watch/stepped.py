"""A tracking watch whose steps its caller takes, so that several can share a device in turns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.rows import BLOCK
from qiskit_hamcert.watch.budget import Budget
from qiskit_hamcert.watch.loop import Watch
from qiskit_hamcert.watch.tracking import TRACK


class SteppedWatch(Watch):
    """Leaves the lock, the pauses and the telling to its caller, who reads the ledger.

    Args:
        monitor: The monitor for the first block.
        ledger: The record, which the caller has locked.
        budget: The limit on QPU time.
        interval: The caller's seconds from block to block, for readers of the checkpoint.
        mishap: Takes a line about each trouble with the service or the backend.
    """

    def __init__(
        self,
        monitor: ChangePointMonitor,
        ledger: Ledger,
        budget: Budget | None,
        interval: float | None,
        mishap: Callable[[str], Any],
    ) -> None:
        super().__init__(
            monitor,
            checkpoint=ledger,
            recalibrate=TRACK,
            interval=interval,
            qpu_budget=budget,
            progress=mishap,
        )
        # The runner already has the method, so this silences only the lines about steps.
        self._say = lambda line: None  # type: ignore[method-assign]
        ledger.start(self.monitor.state, **self._about(self.monitor))

    def require_budget(self) -> None:
        """Raise ``OverBudget`` unless the next block fits the budget or is paid for."""
        if not self._ledger.promised:
            self._runner.require_budget(BLOCK, self.monitor)

    def run_block(self) -> None:
        """Run a block, or pick up the one under way. No alarm may be open."""
        assert self._ledger.history.open_alarm is None
        self._run_block()

    def follow_alarm(self) -> None:
        """Move H0 after the open alarm."""
        assert self._ledger.history.open_alarm is not None
        self._restart(self._ledger.history.open_alarm)
