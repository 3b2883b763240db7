"""What the user should do. The page begins with it, and a run in the terminal ends with it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from qiskit_hamcert.history.pending import CARRIED, JobPlan
from qiskit_hamcert.report.alarms import AlarmSummary
from qiskit_hamcert.report.findings import Action, Finding, Place, findings_of
from qiskit_hamcert.report.jobs import JobStanding, JobSummary
from qiskit_hamcert.report.record import ChipRecord
from qiskit_hamcert.wording import counted, first_few

# A headline names this many qubits, and counts more.
_MOST_NAMED = 3
_MOST_SPELLED_OUT = 5
# Evidence this far along the way to an alarm withholds the all-clear.
_SUSPICIOUS = 0.5
_VERBS = Action.AVOID, Action.RECALIBRATE, Action.COMPENSATE


class Point(NamedTuple):
    """The ``places`` that share a ``reason``."""

    places: list[Place]
    reason: str


@dataclass(frozen=True)
class Group:
    """An ``action``, and the ``points`` that call for it, the weightiest first."""

    action: Action
    points: list[Point]

    @property
    def qubits(self) -> list[int]:
        """All its qubits."""
        return qubits_of(self.points)

    @property
    def shown(self) -> int:
        """How many points are spelled out. The qubits of the others are only named."""
        most = 0 if self.action is Action.LEFT_OUT else _MOST_SPELLED_OUT
        return most + (len(self.points) == most + 1)


@dataclass(frozen=True)
class Advice:
    """What to do about the qubits and the jobs, as of the latest block.

    Attributes:
        groups: What stands against some qubits, the most urgent first.
        fine: The checked qubits against which nothing stands.
        doubts: Why those may not be fine after all, in sentences.
        unwatched: A sentence on the kind of term that nothing here speaks of, or none.
        jobs: The user's jobs that the watch knows, the worst first.
        other_jobs: Sentences on those that it never came to, or does not know.
        checked: When the latest block ended. Of several watches, the one that ended longest ago.
    """

    groups: list[Group]
    fine: list[int]
    doubts: list[str]
    unwatched: str
    jobs: Sequence[JobSummary]
    other_jobs: list[str]
    checked: datetime | None

    @property
    def reruns(self) -> list[JobSummary]:
        """The jobs to run again."""
        return [job for job in self.jobs if job.needs_rerun]

    @property
    def level(self) -> str:
        """``"bad"``, ``"warn"``, ``"none"`` if nothing is known, and ``"good"`` if all is well."""
        is_hurt = any(job.verdict is JobStanding.HURT for job in self.reruns)
        if is_hurt or self.qubits(Action.RECALIBRATE):
            return "bad"
        if not (self.groups or self.fine or self.reruns):
            return "none"
        is_open = self.groups or self.doubts or any(self._open_jobs())
        return "warn" if is_open else "good"

    @property
    def headline(self) -> str:
        """The advice in one line."""
        steps = [f"{x.value.lower()} {_few(own)}" for x in _VERBS if (own := self.qubits(x))]
        if not steps and (own := self.qubits(Action.CARE)):
            steps.append(f"use {_few(own)} with care")
        if self.reruns:
            steps.append(f"run {counted(len(self.reruns), 'job')} again")
        if steps:
            text = "; ".join(steps)
            return text[0].upper() + text[1:]
        if own := self.qubits(Action.UNKNOWN):
            return f"Cannot tell for {_few(own)}"
        if not self.fine:
            return "Not checked yet"
        return "Cannot tell yet" if self.doubts else f"Use {self._rest('the', ' watched')}"

    @property
    def about_the_rest(self) -> str:
        """What can be said of the qubits that no group names."""
        is_other = any(group.action is not Action.LEFT_OUT for group in self.groups)
        who = self._rest("The other" if is_other else "The", "" if is_other else " watched")
        state = "showed nothing" if self.doubts else f"{'were' if self.fine[1:] else 'was'} fine"
        found = [f"{who} {state} at the latest check."] if self.fine else []
        return " ".join(filter(None, [*found, *self.doubts, self.unwatched]))

    @property
    def about_jobs(self) -> list[str]:
        """Sentences on the jobs. There are none if the watch has no jobs and saw no change."""
        lines = list(self._open_jobs()) or ["No job needs to run again."] * bool(self.jobs)
        repeated = list(dict.fromkeys(job.name for job in self.jobs if job.ran_again))
        return lines + [f"Ran again after a repair: {first_few(repeated)}."] * bool(repeated)

    def qubits(self, action: Action) -> list[int]:
        """Return the qubits for which an action is advised."""
        return next((each.qubits for each in self.groups if each.action is action), [])

    def _rest(self, article: str, adjective: str) -> str:
        count = f" {len(self.fine)}" if self.fine[1:] else ""
        return f"{article}{count}{adjective} qubit{'s' * (len(self.fine) != 1)}"

    def _open_jobs(self) -> Iterator[str]:
        for standing, words in (
            (JobStanding.HURT, "Hurt, so run again"),
            (JobStanding.FAILED, "Failed, so run again"),
            (JobStanding.UNJUDGED, "Perhaps hurt, so run again"),
        ):
            if names := [job.name for job in self.reruns if job.verdict is standing]:
                yield f"{words}: {first_few(names)}."
        current = (job for job in self.jobs if not job.ran_again)
        if names := [job.name for job in current if job.verdict is JobStanding.UNCHECKED]:
            yield f"No block has followed yet: {first_few(names)}."
        yield from self.other_jobs


def advise(chip: ChipRecord, alarms: Sequence[AlarmSummary], jobs: Sequence[JobSummary]) -> Advice:
    """Work out the advice for all the watches together."""
    findings = findings_of(chip, alarms)
    groups = [
        Group(action, _points(own))
        for action in Action
        if (own := [each for each in findings if each.action is action])
    ]
    checked = {qubit for each in chip.watches if each.history.blocks for qubit in each.qubits}
    fine = sorted(checked.difference(*(each.place.qubits for each in findings)))
    other_jobs = list(_unstarted(chip))
    if (alarms or chip.notices) and not (jobs or other_jobs):
        other_jobs.append(_ask_elsewhere(chip))
    doubts = list(_doubts(chip))
    return Advice(groups, fine, doubts, _unwatched(chip), jobs, other_jobs, chip.checked)


def qubits_of(points: Iterable[Point]) -> list[int]:
    """Return the qubits that some points name."""
    return sorted({qubit for each in points for place in each.places for qubit in place.qubits})


def _points(findings: Sequence[Finding]) -> list[Point]:
    """Join the reasons of each place, and then the places of each reason."""
    reasons: dict[tuple[tuple[int, ...], bool], dict[str, Place]] = defaultdict(dict)
    ranked = sorted(findings, key=lambda each: (-each.has_moved, -each.size, each.place.qubits))
    # Drifts come first, but they must not push the largest term out of sight.
    largest = max(ranked, key=lambda each: each.size)
    ranked.insert(_MOST_SPELLED_OUT - 1, largest)
    for each in ranked:
        reasons[each.place.qubits, each.place.is_gate].setdefault(each.reason, each.place)
    places = defaultdict(list)
    for own in reasons.values():
        places["; ".join(own)].append(next(iter(own.values())))
    return [Point(own, reason) for reason, own in places.items()]


def _doubts(chip: ChipRecord) -> Iterator[str]:
    latest = [row for each in chip.watches if (row := each.history.last_block)]
    if not latest:
        yield "No block has finished so far."
        return
    share = max((row.cusum / row.threshold for row in latest if not row.alarm), default=0.0)
    if share >= _SUSPICIOUS:
        yield f"The evidence of a change is {math.floor(100 * share)}% of the way to an alarm."
    unstarted = [each for each in chip.watches if not each.history.blocks]
    if waiting := [each.label for each in unstarted if not each.is_left_out]:
        yield f"No block yet: {', '.join(waiting)}."
    if lost := [each.label for each in unstarted if each.is_left_out]:
        yield f"Not watched, since learning did not settle it: {', '.join(lost)}."


def _unstarted(chip: ChipRecord) -> Iterator[str]:
    pendings = [each.journal.pending for each in chip.watches]
    plans = (step.plan for each in chip.watches if (step := each.journal.step))
    under_way = [plan.job for plan in plans if isinstance(plan, JobPlan)]
    failed = {name for each in pendings for name in each.failed_jobs}
    # The parts of a folder share one list of jobs.
    for names in dict.fromkeys(each.unfinished for each in chip.stops if each and each.unfinished):
        if names[0] in under_way and names[0] not in failed:
            yield f"Under way when the watch stopped: {names[0]}."
        if never := names[names[0] in (*under_way, *failed) :]:
            yield f"Never started: {first_few(never)}."
    if any(each and each.has_more_jobs for each in chip.stops):
        yield "The watch stopped before your generator of jobs had come to its end."


def _ask_elsewhere(chip: ChipRecord) -> str:
    if any(each and each.reason == CARRIED for each in chip.stops):
        return "The verdict() of a guarded job tells whether a change hurt it."
    return "The watch does not know your jobs. 'hamcert check' tells if a change hurt one."


def _unwatched(chip: ChipRecord) -> str:
    """Name the half of a chip that its watch leaves alone. A ``Watch`` has what its user chose."""
    measured = [each for each in chip.watches if each.is_of_chip and each.history.blocks]
    are_layers = {each.history.series.step is not None for each in measured}
    if len(are_layers) != 1 or len(measured) < len(chip.watches):
        return ""
    return f"{'Idle qubits' if are_layers.pop() else 'Gates'} are not watched."


def _few(qubits: Sequence[int]) -> str:
    if len(qubits) > _MOST_NAMED:
        return counted(len(qubits), "qubit")
    *first, last = map(str, qubits)
    return f"qubits {', '.join(first)} and {last}" if first else f"qubit {last}"
