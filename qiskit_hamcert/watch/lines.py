"""An engine's events as lines for people.

A step has one short line. Whatever else it has to tell, such as a term that moved, gets an indented
line of its own.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from qiskit_hamcert.execution import clock
from qiskit_hamcert.history.alarm import alarm_headline, describe_recalibration, moved_terms
from qiskit_hamcert.measured.units import describe
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.report.advice import Advice, Group, Point, qubits_of
from qiskit_hamcert.report.findings import Action, Place
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.transpiler.compensation import STALE_AFTER
from qiskit_hamcert.watch import events, news
from qiskit_hamcert.wording import counted, first_few, named_qubits, show_qpu

Pairs = Sequence[tuple[int, int]]

_WIDTH = 100
_ADVICE_INDENT = 15
_TRACKING = "Later blocks compare with the new values. The device is not changed."
_COMPENSATING = "ChipWatch.guard does it for your jobs, and ChipModel.compensation for a circuit."
_PROVISIONAL = "A cost with a ~ is provisional: IBM has not given it in seconds yet."


def monitor_lines(event: events.Event) -> Iterator[str]:
    """Yield the progress lines of a ``Watch``, whose probe may know no more than its chart."""
    if isinstance(event, events.BlockCounted):
        row, alarm = event.row, event.alarm
        yield from event.run.news if event.run else ()
        if alarm is None:
            yield f"Block {event.block}: CUSUM {row.cusum:.1f} of {row.threshold:.1f}"
        else:
            yield alarm_headline(alarm)
        yield from _indented([*_found(event), *_jobs_in_doubt(event)])
    elif isinstance(event, events.JobFinished):
        yield f"Job {event.row.job} finished" + " again" * (event.row.rerun_of is not None)
    elif isinstance(event, events.Restarted) and event.row.changes is not None:
        changes = first_few(event.row.described_changes())
        yield from filter(
            None, [event.row.note, changes and f"H0 follows the change on {changes}."]
        )
    elif isinstance(event, events.Mishap):
        yield event.text
    elif isinstance(event, events.Stopped) and event.shortfall:
        yield f"Stopped: {event.shortfall}"


class ChipLines:
    """Gives the lines of a chip's watch, which the command prints too. A caveat comes only once."""

    def __init__(self) -> None:
        self._caveats: set[str] = set()
        self._blind: set[int] = set()
        # A row's note repeats the mishaps of its step.
        self._mishaps: list[str] = []

    def __call__(self, event: events.Event) -> Iterator[str]:
        """Yield the lines of an event. There may be none."""
        if isinstance(event, events.RowAdded):
            yield from self._of_row(event)
        elif isinstance(event, events.Mishap):
            self._mishaps.append(event.text)
            yield event.text
        elif isinstance(event, events.Pausing):
            yield f"Block {event.block} is due at {event.due:%Y-%m-%d %H:%M:%S} UTC."
        elif isinstance(event, events.Stopped) and event.shortfall:
            yield from labelled("", f"Stopped: {event.shortfall} A larger qpu_budget goes on.", 0)
        elif isinstance(event, events.Advised):
            yield from advice_lines(event.advice)

    def _of_row(self, event: events.RowAdded) -> Iterator[str]:
        row, more, told = event.row, list[str](), list[str]()
        if isinstance(event, events.BlockCounted):
            yield _block(event)
            told += event.run.news if event.run else ()
            more += [*_found(event), *self._news(event)]
        elif isinstance(event, events.Learned):
            yield _learned(event)
            more += _after_learning(event)
        elif isinstance(event, events.JobFinished):
            yield f"Job {event.row.job} finished."
        elif isinstance(event, events.Restarted):
            more += ["Your repair has run. The next block checks it."] * event.row.is_hooked
            more += self._once(_TRACKING) if event.row.changes else ()
        note = row.note or ""
        for sentence in *told, *self._mishaps:
            note = note.replace(sentence, "")
        self._mishaps.clear()
        is_reading = isinstance(event, events.BlockCounted) and event.row.is_reading_only
        if is_reading or isinstance(event, events.Learned):
            note = "".join(self._once(note))
        is_paid = isinstance(event, events.Restarted) and row.qpu_seconds
        more.append(" ".join(note.split() + [_cost(event)] * bool(is_paid)))
        more += self._once(_PROVISIONAL) if row.provisional else ()
        yield from _indented(filter(None, more))

    def _news(self, event: events.BlockCounted) -> Iterator[str]:
        # A qubit at the edge goes blind again and again. The block's own line keeps the count.
        if newly_blind := set(event.row.blind_qubits) - self._blind:
            self._blind |= newly_blind
            why = "".join(self._once(" A small drift would not show there."))
            yield f"Blind: {named_qubits(newly_blind)}.{why}"
        for sentence in event.run.news if event.run else ():
            if sentence in (news.NO_HISTORY, news.LITTLE_HISTORY):
                yield from self._once(sentence)
            elif not sentence.endswith((news.WENT_BLIND, news.SEES_AGAIN)):
                yield sentence

    def _once(self, caveat: str) -> list[str]:
        is_new = caveat not in self._caveats
        self._caveats.add(caveat)
        return [caveat] * is_new


def advice_lines(advice: Advice) -> Iterator[str]:
    """Yield the advice as the page begins with it."""
    rows = {group.action.value: list(_points(group)) for group in advice.groups}
    rows = {"What to do": [f"{advice.headline}."], **rows}
    rows.update({"The rest": [advice.about_the_rest], "Your jobs": advice.about_jobs})
    if advice.checked and clock.now() - advice.checked > STALE_AFTER:
        rows["Beware"] = [
            f"The check of {advice.checked:%Y-%m-%d %H:%M} UTC is too old to rely on."
        ]
    for label, texts in rows.items():
        for index, text in enumerate(texts):
            yield from labelled("" if index else label, text, _ADVICE_INDENT)


def labelled(label: str, text: str, indent: int) -> list[str]:
    """Wrap a text in a column beside its label."""
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=f"{label}{':' * bool(label)}".ljust(indent),
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def of_layer(layer: int | None, joint: str = " ") -> str:
    """Name a part, if it is a layer."""
    return f"{joint}layer {layer}" if layer else ""


def gates_at(term: Quantity, pairs: Pairs) -> list[list[int]]:
    """Return the gate that a layer's term belongs to, or both of those that it lies between."""
    return sorted(sorted(pair) for pair in pairs if not set(pair).isdisjoint(term.qubits))


def _learned(event: events.Learned) -> str:
    seconds, sign = event.row.qpu_seconds, "~" * bool(event.row.provisional)
    # One job may learn several parts, and is billed to the first.
    cost = f", in {sign}{show_qpu(seconds)}" if seconds else ""
    if not event.is_first:
        return f"Tried the left-out qubits{of_layer(event.layer, ' of ')} again{cost}."
    terms = event.fit.quantities
    settled = f"{sum(each.settled for each in terms)} of {counted(len(terms), 'term')} settled"
    return f"Learned{of_layer(event.layer)}: {settled}{cost}."


def _after_learning(event: events.Learned) -> Iterator[str]:
    size = event.size
    if size.unsettled:
        why = "Left out for terms that did not settle" if event.is_first else "Still left out"
        yield f"{why}: {named_qubits(size.unsettled)}."
    if event.is_first and size.watched.qubits:
        yield f"A block takes {size.block_shots:,} shots, {show_qpu(size.block_seconds)}."


def _block(event: events.BlockCounted) -> str:
    row, alarm, time = event.row, event.alarm, event.row.span[1]
    if alarm is not None:
        named = alarm.drifted_qubits and not moved_terms(alarm)
        what = f"{named_qubits(alarm.drifted_qubits)} " if named else ""
        verdict = f"ALARM, {what}changed since {_since(alarm.earliest_time, time)}"
    elif row.is_reading_only:
        verdict = "only a reading"
    else:
        verdict = f"no alarm (evidence {row.cusum:.1f} of {row.threshold:.1f})"
    verdict += f", {len(row.blind_qubits)} blind" * bool(row.blind_qubits)
    where = f"Block {event.block}{of_layer(event.layer, ', ')}"
    return f"{where}, {time:%Y-%m-%d %H:%M:%S} UTC: {verdict}. {_cost(event)}"


def _found(event: events.BlockCounted) -> Iterator[str]:
    """Yield what moved, what got noisier, and what that did to the latest job."""
    alarm, verdict, terms = event.alarm, event.row.verdict, moved_terms(event.alarm)
    for term in terms:
        gates = [f"{first}-{second}" for first, second in gates_at(term, event.pairs)]
        named = f"gate{'s' * (len(gates) > 1)} {' and '.join(gates)}, " if gates else ""
        back = ", back near its first value" * (term in event.returned)
        yield _sentence(named + describe(term, event.step, "moved by") + back)
    if alarm and alarm.recalibrated:
        yield describe_recalibration(alarm.recalibrated)
    yield from map(str, event.notices)
    if verdict and (verdict.hurt or (verdict.hurt is None and verdict.qubits)):
        yield f"Job {event.judged_job} {_harm(verdict)}."


def _harm(verdict: JobVerdict) -> str:
    """Say a verdict in short. The page and the history have its whole note."""
    causes = (verdict.impact, "drift"), (verdict.noise_impact, "worse noise")
    losses = " and ".join(f"{loss:.1%} to {cause}" for loss, cause in causes if (loss or 0) >= 1e-3)
    where = f" on {named_qubits(verdict.qubits)}" * bool(verdict.qubits)
    if not verdict.hurt:
        return f"may have been hurt{where}"
    return f"was hurt{where}" + f": it lost {losses}" * bool(losses)


def _jobs_in_doubt(event: events.BlockCounted) -> Iterator[str]:
    names, verdict = list(event.alarm.suspect_jobs if event.alarm else ()), event.row.verdict
    if verdict and verdict.hurt is not None and names[-1:] == [event.judged_job]:
        names.pop()
    if names:
        yield f"Jobs that may have met the change: {first_few(names)}."


def _points(group: Group) -> Iterator[str]:
    shown, later = group.points[: group.shown], group.points[group.shown :]
    yield from (_sentence(f"{_places(each)}: {each.reason}") for each in shown)
    if later:
        # The spaces let a long list wrap.
        yield _sentence("also " * bool(shown) + named_qubits(qubits_of(later)).replace(",", ", "))
    if group.action is Action.COMPENSATE:
        yield _COMPENSATING


def _places(point: Point) -> str:
    qubits = [each.qubits[0] for each in point.places if len(each.qubits) == 1]
    others = [
        f"{_noun(each)} {'-'.join(map(str, each.qubits))}"
        for each in point.places
        if each.qubits[1:]
    ]
    return ", ".join([named_qubits(qubits)] * bool(qubits) + others)


def _noun(place: Place) -> str:
    return "gate" if place.is_gate else "coupler" if len(place.qubits) == 2 else "qubits"


def _sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _cost(event: events.RowAdded) -> str:
    row = event.row
    return f"QPU {'~' * bool(row.provisional)}{row.qpu_seconds:.1f} s, {event.spent:.0f} s in all."


def _since(time: datetime, now: datetime) -> str:
    return f"{time:%H:%M:%S}" if time.date() == now.date() else f"{time:%b %d %H:%M}"
