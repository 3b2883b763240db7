"""The record of one monitor: the steps that count, the one under way, and what they cost."""

from __future__ import annotations

import dataclasses
import json
import uuid
from collections.abc import Collection
from datetime import datetime
from typing import Any

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.sessions import SETTLED
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.header import Header
from qiskit_hamcert.history.history import History
from qiskit_hamcert.history.journal_files import Extent, Head, JournalFiles
from qiskit_hamcert.history.pending import JobPlan, Pending, RunPlan, SentJob, Step, Stop
from qiskit_hamcert.history.rows import Row, read_row
from qiskit_hamcert.redaction import Secrets
from qiskit_hamcert.storage import PathLike, damage_reported


class Journal:
    """Writes everything before it lets it count, so that :meth:`load` mends any interruption.

    A reader only calls :meth:`load`. A writer calls :meth:`lock`, :meth:`load` and :meth:`start`.

    Args:
        path: The checkpoint, or ``None`` to keep the record in memory.
        secrets: What must not be saved, should an error quote it.

    Attributes:
        head: What the checkpoint itself holds.
        history: The rows so far.
        pending: What was saved since, or belongs to no row.
    """

    def __init__(self, path: PathLike | None, secrets: Secrets | None = None) -> None:
        self._store = _Memory() if path is None else JournalFiles(path)
        self.path, self.secrets = self._store.path, secrets or Secrets()
        self.head, self.history, self.pending = Head(), History(), Pending()
        # The bytes that the history stands for. It is None while the history changes, so that
        # after an interruption the next load reads everything again.
        self._read: Extent | None = None
        # Corrections that no row holds yet.
        self._corrections: tuple[Receipt, ...] = ()

    def load(self) -> Journal:
        """Catch up with the store, and return this object. Only new rows are parsed."""
        head, pending = self._store.head(), self._store.pending()
        known, self._read = self._read if head.header.id == self.header.id else None, None
        with damage_reported(f"The history of {self.path}"):
            history, read = self._store.read(head, self.history, known)
        # It may be left from a checkpoint that was moved away.
        pending = pending if pending.watch == head.header.id else Pending()
        unsaved = self._corrections if read == known else ()
        self._corrections = _latest([*unsaved, *history.bill.correct(pending.corrections)])
        self.head, self.history, self.pending, self._read = head, history, pending, read
        return self

    @property
    def header(self) -> Header:
        """What is watched."""
        return self.head.header

    @property
    def is_used(self) -> bool:
        """Whether anything has been counted or paid for."""
        return bool(self.head.rows or (self.step and (self.step.jobs or self.step.wasted)))

    def lock(self) -> None:
        """Keep other writers out, until :meth:`unlock`."""
        self._store.lock()

    def unlock(self) -> None:
        """Let other writers in, if they were kept out."""
        self._store.unlock()

    def start(self, state: MonitorState | None, header: Header) -> None:
        """Get ready to write, and save the state and the header that the next step starts from."""
        header = dataclasses.replace(header, id=header.id or uuid.uuid4().hex)
        head = dataclasses.replace(self.head, state=state, header=header)
        head = self._store.start(head, head.extent is not None and head.extent == self._read)
        self.head, self._read = head, head.extent
        if self.pending.stop is not None:
            self.remember(stop=None)

    def stop(
        self, reason: str, detail: str = "", unfinished: tuple[str, ...] = (), more: bool = False
    ) -> None:
        """Tell readers that the run has ended, why, and which of the user's jobs it has left."""
        # An interruption may have come between saving something and taking it in.
        saved = self._store.pending()
        self.pending = saved if saved.watch == self.header.id else Pending()
        self.remember(stop=Stop(reason, clock.now(), detail, unfinished, more))

    def commit(self, row: Row, state: MonitorState | None, header: Header | None = None) -> None:
        """Add a row, with the state and the header after it. That ends the step under way."""
        head = dataclasses.replace(self.head, state=state, header=header or self.header)
        note = row.note and self.secrets.hide(row.note)
        row, self._read = dataclasses.replace(row, note=note, corrections=self._corrections), None
        head = self._store.append(row, head)
        self.history.add(row)
        self.head, self._corrections, self._read = head, (), head.extent

    def correct(self, receipts: list[Receipt]) -> None:
        """Take in what the service now says of jobs whose usage was pending."""
        booked = {receipt.id: receipt for receipt, _ in self.history.bill.pending()}
        if news := [receipt for receipt in receipts if receipt != booked[receipt.id]]:
            # A booking that stood in for a session's bill may now prove too high.
            drops = (booked[each.id].seconds - each.seconds for each in news if each.is_metered)
            refund = min(sum(max(drop, 0.0) for drop in drops), self.pending.unbilled)
            self.remember(
                corrections=_latest([*self._corrections, *news]),
                before_sessions=self.pending.before_sessions - refund,
                billed=self.pending.billed - refund,
                unbilled=self.pending.unbilled - refund,
            )
            self._corrections, read, self._read = self.pending.corrections, self._read, None
            self.history.bill.correct(news)
            self._read = read

    def remember(self, **fields: Any) -> None:
        """Save new values of some fields of :attr:`pending`."""
        pending = dataclasses.replace(self.pending, **fields, watch=self.header.id)
        self._store.save_pending(pending)
        self.pending = pending

    @property
    def step(self) -> Step | None:
        """The step under way, if any."""
        return self.pending.step if self.pending.after_rows == self.head.rows else None

    def begin(self, kind: str, plan: RunPlan | JobPlan, forecast: float = 0.0) -> None:
        """Start a step. It takes over the costs and notes of one that was given up."""
        step = Step(kind, clock.now(), plan, forecast=forecast)
        if old := self.step:
            step = dataclasses.replace(step, wasted=old.wasted, notes=old.notes)
        self._save(step)

    def set_jobs(self, jobs: dict[str, SentJob]) -> None:
        """Save what is known of some of the step's jobs."""
        if jobs:
            step = self._open_step()
            self._save(dataclasses.replace(step, jobs={**step.jobs, **jobs}))

    def write_off(
        self, keys: Collection[str], receipts: list[Receipt], note: str | None = None
    ) -> None:
        """Give up some of the step's jobs. What they cost still counts."""
        step = self._open_step()
        jobs = {key: job for key, job in step.jobs.items() if key not in keys}
        wasted = _latest([*step.wasted, *receipts])
        notes = (*step.notes, self.secrets.hide(note)) if note else step.notes
        self._save(dataclasses.replace(step, jobs=jobs, wasted=wasted, notes=notes))

    def row(self, receipts: list[Receipt], notes: list[str]) -> Row:
        """Return the times and the cost of the step under way, whose jobs have these receipts."""
        step = self._open_step()
        paid = [*receipts, *step.wasted]
        outside, inside = self._costs(paid)
        # Once a session's bill has overtaken its jobs' figures, those no longer matter.
        is_covered = inside > sum(receipt.seconds for receipt in paid if receipt.is_metered)
        provisional = [r for r in paid if r.basis != "final" and not (r.is_metered and is_covered)]
        starts = [receipt.ran_from or "" for receipt in receipts]
        ends = [receipt.ran_until or "" for receipt in receipts]
        is_timed = receipts and all([*starts, *ends])
        return Row(
            started=step.started,
            finished=clock.now(),
            qpu_seconds=outside + inside,
            session_seconds=inside,
            provisional=tuple(provisional),
            job_ids=tuple(receipt.id for receipt in receipts),
            failed_job_ids=tuple(receipt.id for receipt in step.wasted),
            ran_from=datetime.fromisoformat(min(starts)) if is_timed else None,
            ran_until=datetime.fromisoformat(max(ends)) if is_timed else None,
        ).noting(*step.notes, *notes)

    def meter_session(self, session_id: str, seconds: float | None, state: str) -> None:
        """Take in what the service has billed for a session that the watch opened."""
        before, bills = self.pending.before_sessions, self.pending.sessions
        unbilled = self.pending.unbilled
        if session_id not in bills:
            beyond = self._beyond_the_bills()
            before, unbilled = before + beyond, unbilled + beyond
            if not (self.step and self.step.job_ids):
                # Settled sessions can cost no more, so they need not be told apart.
                before += sum(bill for bill, own in bills.values() if own == SETTLED)
                bills = {name: bill for name, bill in bills.items() if bill[1] != SETTLED}
        known = bills.get(session_id, (0.0, state))[0]
        if seconds is None or state != SETTLED:
            seconds = max(seconds or 0.0, known)
        bills = {**bills, session_id: (seconds, state)}
        billed = before + sum(bill for bill, _ in bills.values())
        self.remember(before_sessions=before, sessions=bills, billed=billed, unbilled=unbilled)

    def sessions(self, state: str) -> list[str]:
        """Return the ids of the watch's latest sessions that are in a state."""
        return [name for name, (_, own) in self.pending.sessions.items() if own == state]

    @property
    def spent(self) -> float:
        """The QPU seconds of all jobs and sessions that have been accounted for."""
        return self.history.bill.seconds + sum(self._costs(self.step.wasted if self.step else ()))

    @property
    def promised(self) -> float:
        """The QPU seconds expected of jobs that have been sent and have no row yet."""
        return self.step.forecast if self.step and self.step.jobs else 0.0

    def _beyond_the_bills(self) -> float:
        """Return what the rows book above the sessions' bills. It must not offset a later bill."""
        bill = self.history.bill
        # With a bill for every session, a pending job was only booked too high, and is corrected.
        is_passing = any(receipt.is_metered for receipt, _ in bill.pending()) and all(
            seconds for seconds, _ in self.pending.sessions.values()
        )
        return 0.0 if is_passing else max(bill.session_seconds - self.pending.billed, 0.0)

    def _costs(self, receipts: Collection[Receipt]) -> tuple[float, float]:
        """Return the seconds that no row holds yet, outside the watch's sessions and in them."""
        outside = sum(receipt.seconds for receipt in receipts if not receipt.is_metered)
        inside = sum(receipt.seconds for receipt in receipts if receipt.is_metered)
        # A session is also billed for the time between its jobs.
        return outside, max(inside, self.pending.billed - self.history.bill.session_seconds, 0.0)

    def _open_step(self) -> Step:
        assert self.step is not None
        return self.step

    def _save(self, step: Step) -> None:
        self.remember(step=step, after_rows=self.head.rows)


def _latest(receipts: list[Receipt]) -> tuple[Receipt, ...]:
    """Keep each job's last receipt."""
    return tuple({receipt.id: receipt for receipt in receipts}.values())


class _Memory:
    """Stands in for the files of a watch that has none."""

    path = None

    def __init__(self) -> None:
        self._head, self._pending = Head(), Pending()
        self._rows: list[str] = []

    def head(self) -> Head:
        return self._head

    def pending(self) -> Pending:
        return self._pending

    def read(self, head: Head, history: History, known: Extent | None) -> tuple[History, Extent]:
        if known != Extent(head.rows):
            history = History(read_row(json.loads(text)) for text in self._rows[: head.rows])
        return history, Extent(head.rows)

    def lock(self) -> None:
        pass

    def unlock(self) -> None:
        pass

    def start(self, head: Head, is_intact: bool) -> Head:
        self._head = dataclasses.replace(head, extent=Extent(head.rows))
        return self._head

    def append(self, row: Row, head: Head) -> Head:
        self._rows[head.rows :] = [json.dumps(row.to_dict())]
        return self.start(dataclasses.replace(head, rows=head.rows + 1), True)

    def save_pending(self, pending: Pending) -> None:
        self._pending = pending
