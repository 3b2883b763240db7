"""The sizes of a certification's rounds, and the share of delta at each look at the evidence.

A clear case is decided long before the fixed size, so the run grows geometrically, and *looks* at
the evidence after each round. Every look is another chance to err. If the evidence is a product of
the rounds' e-values, Ville's inequality covers any number of looks at the full delta. Otherwise
each look gets a share of it, and the union bound adds them up. With K looks::

    share = 1 / (2 (K - 1))  for each early look,        1/2  for the last.

A run that a budget ends sooner spends all that is left on its last look.

The paper's probe gives such a product. Each round tests every target equally often with fresh
settings, or replays a baseline's whole panel, so its e-value has a mean of at most 1 whatever came
before. To reject, a fixed average of products must reach ``1/delta``. To accept, that of every
certifying series must, and a covered drift raises the rate of the same one in each round. With a
baseline, condition on it: the bounds that either verdict needs hold with probability at least
``1 - delta/2``, the rounds are then independent, and the threshold is ``2/delta``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

from qiskit_hamcert import _checks
from qiskit_hamcert.probes.probe import Growth

#: Why a run in rounds ended.
Ending = Literal["verdict", "size", "shot_budget", "qpu_budget", "failure"]

# These only trade shots against jobs, and no benchmark chose them. test/benchmarks/until_decided.py
# measures both, and counts the wrong verdicts.

# Each round makes the total this many times as large: where looks are free, and where each costs a
# share of delta, so that fewer are better.
_FREE_GROWTH, _DEAR_GROWTH = 1.5, 2.0
# The first round is at least this part of the fixed size.
_SMALLEST_PART = 1 / 64
# A job's two seconds of overhead would buy this many shots of 250 µs, so smaller rounds save
# nothing.
_SHOTS_OF_A_JOB = 8000
# Even a tiny run gets one early look, at this part of its size.
_TINY_PART = 1 / 3
# The share of delta that is kept for the last look.
_LAST_SHARE = 0.5
# A round that a budget has cut to less than this part of the total is not worth its job.
_LEAST_GAIN = 0.05


class Look(NamedTuple):
    """A run after one of its rounds.

    Attributes:
        num_circuits: The distinct circuits so far.
        shots: The shots of each so far.
        share: The part of delta at which the evidence is judged.
    """

    num_circuits: int
    shots: int
    share: float = 1.0

    @property
    def total(self) -> int:
        """All the shots so far."""
        return self.num_circuits * self.shots


class Rounds(NamedTuple):
    """The rounds that a run completed, why it ended, and the QPU seconds that it took."""

    looks: tuple[Look, ...]
    ending: Ending
    qpu_seconds: float

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {**self._asdict(), "looks": list(map(list, self.looks))}

    @classmethod
    def from_dict(cls, value: Any) -> Rounds:
        """Read :meth:`to_dict`'s form, and refuse rounds that no run could have had."""
        looks = tuple(
            Look(_checks.integer("circuits", count), _checks.integer("shots", shots), float(share))
            for count, shots, share in value["looks"]
        )
        totals = [look.total for look in looks]
        if not looks or totals != sorted(set(totals)) or not all(0 < x.share <= 1 for x in looks):
            raise ValueError("its rounds do not grow, or have an impossible share of delta")
        _checks.one_of("ending", value["ending"], get_args(Ending))
        return cls(looks, value["ending"], _checks.real("qpu_seconds", value["qpu_seconds"]))


class RoundSchedule:
    """Gives each round's size. No size depends on an outcome, which the error rates rely on.

    A run grows in *units*: one more shot of every circuit, or a few more circuits.

    Args:
        growth: How the probe's runs grow.
        num_circuits: Those of the fixed size.
    """

    def __init__(self, growth: Growth, num_circuits: int) -> None:
        self._growth, self._num_circuits = growth, num_circuits
        step = growth.settings_step
        self._size = math.ceil(num_circuits / step) if step else growth.shots
        unit = num_circuits * growth.shots / self._size
        self._planned = _totals(self._size, _SHOTS_OF_A_JOB / unit, growth.multiplies)
        self._units, self._share_left, self._has_ended = 0, 1.0, False

    @property
    def smallest(self) -> Look:
        """The smallest first round that there could be."""
        return self._look(1)

    def next_look(self, fits: Callable[[Look], bool]) -> Look | None:
        """Return the next look, or ``None`` at the end. One that is cut to fit is the last."""
        if self._has_ended:
            return None
        planned = units = next(total for total in self._planned if total > self._units)
        if not fits(self._look(units)):
            low, high = self._units, units
            while high - low > max(1, _LEAST_GAIN * low / 2):
                middle = (low + high) // 2
                low, high = (middle, high) if fits(self._look(middle)) else (low, middle)
            if low <= (1 + _LEAST_GAIN) * self._units:
                return None
            units = low
        self._units, self._has_ended = units, units == self._size or units < planned
        if self._growth.multiplies:
            return self._look(units)
        share = (
            self._share_left if self._has_ended else (1 - _LAST_SHARE) / (len(self._planned) - 1)
        )
        self._share_left -= share
        return self._look(units)._replace(share=share)

    def _look(self, units: int) -> Look:
        step = self._growth.settings_step
        if step:
            return Look(min(units * step, self._num_circuits), self._growth.shots)
        return Look(self._num_circuits, units)


def _totals(size: int, least_round: float, is_free: bool) -> list[int]:
    """Return the units after each round, counted down from the fixed size."""
    factor, totals = _FREE_GROWTH if is_free else _DEAR_GROWTH, [size]
    while True:
        earlier = math.floor(min(totals[0] / factor, totals[0] - least_round))
        if earlier < max(_SMALLEST_PART * size, least_round, 1):
            break
        totals.insert(0, earlier)
    return totals if len(totals) > 1 else sorted({math.ceil(_TINY_PART * size), size})
