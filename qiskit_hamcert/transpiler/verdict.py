"""The verdict on a job: from what it played, and from the chip around it and at the start."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from datetime import timedelta

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import FEED_FORWARD_SECONDS, Calibration
from qiskit_hamcert.execution.played import Played
from qiskit_hamcert.measured.snapshot import BEAT, ChipSnapshot, TermKey
from qiskit_hamcert.measured.verdict import HURT, JobVerdict
from qiskit_hamcert.statistics.fit import DETUNING
from qiskit_hamcert.transpiler.assessment import described, terms_of_cz
from qiskit_hamcert.transpiler.compensation import STALE_AFTER
from qiskit_hamcert.transpiler.drift import Span, blind_spots, distance, with_rough_readings
from qiskit_hamcert.transpiler.findings import Chip, CircuitFindings, Finding, Totals, largest
from qiskit_hamcert.transpiler.played_circuit import PlayedCircuit
from qiskit_hamcert.transpiler.readings import as_played
from qiskit_hamcert.wording import named_qubits

#: A watch waits for its verdicts, so a job's circuits are simulated up to this many instructions,
#: which takes some seconds. Each circuit counts as this many more than it has.
_MOST_INSTRUCTIONS, _OVERHEAD = 150_000, 1_000
#: The most and the fewest twirls of one setting that are averaged.
_MOST_DRAWS, _FEWEST_DRAWS = 24, 4
#: A block cannot condemn a job if it is farther off than this, and than thrice the nearest one.
_FAR = timedelta(minutes=10)


def judge_job(
    played: Played,
    around: Sequence[ChipSnapshot],
    start: ChipSnapshot,
    backend: BackendV2,
    ran: Span | None = None,
    sudden: Sequence[ChipSnapshot] | None = None,
    *,
    is_forecast: bool = False,
) -> JobVerdict:
    """Judge a job by the chip's changes since ``start``, or since a circuit was compensated.

    Args:
        played: What the job played.
        around: The chip as the blocks before and after the job read it, or one block inside it.
            The worse one counts.
        start: The chip when the watch began.
        backend: The backend that ran the job.
        ran: When it did. Without that, the readings are taken to be fresh.
        sudden: If the noise in ``around`` is averaged over earlier blocks, the same snapshots with
            each block's own readings of it.
        is_forecast: Whether it is about circuits and not a job, so that no block need follow.
    """
    read = [as_played(each, backend.target).readings for each in (start, *around)]
    first, *blocks = map(with_rough_readings, read)
    faint = [
        {key.qubits[0] for key, each in now.items() if key.name == DETUNING and not each.is_known}
        for now in read[1:]
    ]
    gaps = [distance(each.time, ran) for each in around]
    is_near = [gap <= max(_FAR, 3 * min(gaps)) for gap in gaps]
    own_noise = [each.readings for each in sudden or around]
    chip = Chip(blocks, own_noise, faint, is_near, first, ran, Calibration(backend.target))
    watched = list(dict.fromkeys(itertools.chain(*blocks)))
    circuits, unknowns = [], [played.gap]
    found: list[CircuitFindings] = []
    for item in played.items:
        try:
            circuits.append(PlayedCircuit(item, backend.target, watched, first))
        except (ValueError, QiskitError) as error:
            unknowns.append(_reason(error))
    try:
        found += _examined(circuits, chip)
    except (ValueError, QiskitError) as error:
        unknowns.append(_reason(error))
    unknowns += [reason for circuit in circuits for reason in _blind_spots(circuit, chip)]
    verdict = _verdict(found, next(filter(None, unknowns), ""), circuits, chip)
    if verdict.hurt is not False or _is_followed(circuits, chip):
        return verdict
    if is_forecast:
        note = f"That is by the latest block, and none has followed. {verdict.note}"
        return dataclasses.replace(verdict, note=note.rstrip())
    note = f"Cannot tell yet: no block has followed it, so ask again after the next. {verdict.note}"
    return dataclasses.replace(verdict, hurt=None, note=note.rstrip())


def _is_followed(circuits: Sequence[PlayedCircuit], chip: Chip) -> bool:
    """Tell whether each qubit was read in the job or after it. Earlier readings miss a jump."""
    keys = {TermKey(DETUNING, (qubit,)) for circuit in circuits for qubit in circuit.qubits}
    times = ([now[key].time for now in chip.around] for key in keys)
    ran = chip.ran
    return ran is None or all(any(time and time >= ran[0] for time in each) for each in times)


def _reason(error: Exception) -> str:
    if isinstance(error, QiskitError):
        return f"Qiskit cannot schedule a circuit ({error.message})"
    return f"a {str(error).removesuffix('.')}"


def _examined(circuits: Sequence[PlayedCircuit], chip: Chip) -> Iterator[CircuitFindings]:
    """Simulate a setting of each item in turn, the longest item first, and bound what is left."""
    # All circuits meet the same readings, so a qubit is one test however many it is in.
    tests = len({qubit for circuit in circuits for qubit in circuit.qubits})
    longest = sorted(circuits, key=lambda circuit: -circuit.phases.schedule.length)
    waiting = [(circuit, _spread_out(len(circuit.item.settings))) for circuit in longest]
    left = _MOST_INSTRUCTIONS
    while left > 0 and any(settings for _, settings in waiting):
        for circuit, settings in waiting:
            if settings and left > 0:
                size = len(circuit.item.circuit) + _OVERHEAD
                count = _MOST_INSTRUCTIONS // size // sum(len(x.item.settings) for x in circuits)
                count = min(max(count, _FEWEST_DRAWS), _MOST_DRAWS)
                draws = list(map(circuit.phases_of, circuit.item.circuits(settings.pop(), count)))
                left -= size * len(draws)
                yield CircuitFindings(circuit, draws, chip, tests)
    for circuit, settings in waiting:
        if settings or not circuit.item.settings:
            yield CircuitFindings(circuit, [], chip, tests)


def _spread_out(count: int) -> list[int]:
    """Order a sweep's settings so that the last few already cover its range."""
    golden = (5**0.5 - 1) / 2
    return list(np.argsort(-(np.arange(count) * golden % 1)).tolist())


def _blind_spots(circuit: PlayedCircuit, chip: Chip) -> Iterator[str]:
    gates = {pair for pair, _ in circuit.phases.schedule.gates}
    for now in chip.around:
        yield from blind_spots(
            set(circuit.qubits), gates, now, {**chip.start, **circuit.compensated}
        )


def _is_stale(circuits: Sequence[PlayedCircuit], chip: Chip) -> bool:
    keys = {TermKey(DETUNING, (qubit,)) for circuit in circuits for qubit in circuit.qubits}
    gaps = ([distance(now[key].time, chip.ran) for now in chip.around] for key in keys)
    return any(min(each) > STALE_AFTER for each in gaps)


def _verdict(
    found: Sequence[CircuitFindings], unknown: str, circuits: Sequence[PlayedCircuit], chip: Chip
) -> JobVerdict:
    findings = [finding for each in found for finding in each.findings()]
    hurt = [finding for finding in findings if finding.is_hurt]
    if not hurt:
        if not unknown and _is_stale(circuits, chip):
            unknown = "it ran hours from the nearest block"
        if unknown:
            return JobVerdict.unknown(unknown)
    totals = [total for each in found if (total := each.totals())]
    worst = max(totals, key=lambda each: each.impact, default=None)
    standing = max(totals, key=lambda each: each.standing, default=None)
    qubits = sorted({finding.qubit for finding in hurt or findings})
    if hurt:
        notes = [f"Hurt on {named_qubits(qubits)} by a change ({_causes(hurt)})."]
        if others := {finding.qubit for finding in findings} - {*qubits}:
            notes.append(f"{named_qubits(others).capitalize()} may be hurt too.")
            qubits = sorted({*qubits, *others})
        notes += [f"More may be hurt: {unknown}."] * bool(unknown)
    elif findings:
        reason = max(findings, key=lambda finding: finding.excess).reason
        read = f" (changes: {causes})" if (causes := _causes(findings)) else ""
        notes = [f"Cannot tell for {named_qubits(qubits)}: {reason}{read}."]
    else:
        notes = list(_reservations(found, circuits, chip))
    if standing and standing.standing >= HURT and standing.standing_terms:
        notes.append(_standing_note(standing, chip, circuits))
    if any(circuit.has_feed_forward for circuit in circuits):
        latency = f"{FEED_FORWARD_SECONDS * 1e9:.0f} ns"
        notes.append(f"At each 'if' on a new outcome, all qubits are taken to wait {latency}.")
    return JobVerdict(
        worst and worst.impact,
        " ".join(notes),
        hurt=True if hurt else None if findings else False,
        qubits=tuple(qubits),
        error=worst and worst.error,
        noise_impact=max((each.noise_impact() for each in found), default=0.0),
        standing=standing and standing.standing,
    )


def _causes(findings: Sequence[Finding]) -> str:
    """Name the changes that cost most, each once, by the block that shows it worst."""
    losses: dict[object, tuple[float, str]] = {}
    for finding in findings:
        for what, loss, words in finding.causes:
            losses[what] = max(losses.get(what, (0.0, "")), (loss, words))
    named = largest(list(losses.values()))
    is_hurt = any(finding.is_hurt for finding in findings)
    return "; ".join(named) or "small drifts of many terms, which add up" * is_hurt


def _reservations(
    found: Sequence[CircuitFindings], circuits: Sequence[PlayedCircuit], chip: Chip
) -> Iterator[str]:
    """Yield what a job that is not hurt could still have lost."""
    for circuit in circuits:
        gates = [each for each in circuit.phases.schedule.gates if each[0][0] in circuit.qubits]
        keys = [key for pair, _ in gates for key in terms_of_cz(pair)]
        read = (chip.around[-1].get(key) for key in keys)
        is_read = all(each and distance(each.time, chip.ran) <= STALE_AFTER for each in read)
        if not (is_read and all(is_cz for _, is_cz in gates)):
            yield "Its gates' own errors were not all watched."
            break
    if hidden := max(filter(None, (each.hidden_noise() for each in found)), default=None):
        loss, qubit = hidden
        yield f"Noise on qubit {qubit} that the blocks cannot resolve could have cost {loss:.0%}."


def _standing_note(totals: Totals, chip: Chip, circuits: Sequence[PlayedCircuit]) -> str:
    expected = {**chip.start}
    for circuit in circuits:
        expected |= circuit.compensated
    terms = totals.standing_terms
    named = "; ".join(
        described(*key, expected[key].value, expected[key].value * (key.name == BEAT))
        for key in terms
    )
    worst = terms[0]
    if worst.name == BEAT:
        remedy = "Use dynamical decoupling, or other qubits."
    elif len(worst.qubits) > 1 and any(circuit.compensated for circuit in circuits):
        remedy = "No rz takes that out: use staggered dynamical decoupling, or other qubits."
    else:
        remedy = "Compensate them, with ChipWatch.guard or ChipModel.compensation."
    return f"Terms that were there from the start cost it {totals.standing:.2g} ({named}). {remedy}"
