"""The coarse search for each cell's field, and for the other fields that would fit as well.

A field h turns a cell's vector by ``2 h t``, which one time t gives only up to whole turns. So the
likelihood of h has many peaks, and a grid is searched. Let L be the vector's weighted length in the
direction ``2 h t``, and W that weight. With each time at its own best contrast L / W,

    log likelihood(h) = Σ_t L_t² / (2 W_t) - log(1 + (h / scale)²)

in nats. The last term is a Cauchy prior, which prefers a small field where the data cannot choose.

A target's patterns differ in their fields, but share their contrast at each time. A beat can make
that negative, which one cell alone could hardly tell from half a turn more. So all patterns of a
target are searched together, and a negative contrast costs some nats.

The constants trade terms that stay unsettled against precise but wrong values.
test/benchmarks/learning.py measures both on qubits that beat, and test/benchmarks/tracking.py for
jumps beyond the range.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors

#: A field that fits within this many nats of the best is still open.
OPEN_NATS = 8.0
# The search steps by this angle at the longest time.
_STEP = 0.25
# A negative contrast costs these nats, and is not allowed at the shortest time. It costs less on a
# *dimmed* target, which has under this part of its best contrast at some time, as a beat causes.
_NEGATIVE_NATS, _NEGATIVE_NATS_IF_DIMMED, _DIMMED = 6.0, 1.0, 0.7
# An *alias* is a field beyond the range that fits the same turns. Aliases are looked for up to this
# many ranges, and the likeliest few are tried again on a finer grid.
_ALIAS_RANGES, _ALIASES_REFINED = 16, 12
# Among so many candidates one often fits by chance, and the more so on a dimmed target. So an alias
# is open only within these nats, which are fewer than OPEN_NATS.
_ALIAS_NATS, _ALIAS_NATS_IF_DIMMED = 7.0, 5.0
_ENTRIES_PER_BATCH = 2**17


def search_range(times: np.ndarray) -> float:
    """Return the largest field that the shortest time tells from all others."""
    return float(np.pi / (2 * times[-1]))


def projection(vectors: Vectors, sine: np.ndarray, cosine: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weighted length of the vectors in a direction, and that weight."""
    along, across = cosine / vectors.along_variance, sine / vectors.across_variance
    return along * vectors.along + across * vectors.across, along * cosine + across * sine


class _Targets(NamedTuple):
    """Some targets' vectors, the times at which they have contrast, and whether any is dimmed."""

    vectors: Vectors
    has_contrast: np.ndarray
    is_dimmed: np.ndarray

    def part(self, start: int, count: int) -> _Targets:
        rows = slice(start, start + count)
        vectors = Vectors(*(each[rows] for each in self.vectors))
        return _Targets(vectors, self.has_contrast[rows], self.is_dimmed[rows])

    def nats(self, fit: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return the likelihood by target and field, with each time at its own best contrast."""
        price = np.where(self.is_dimmed, _NEGATIVE_NATS_IF_DIMMED, _NEGATIVE_NATS)[:, None, None]
        nats = fit**2 / (2 * weight)
        if_negative = np.maximum(nats - price, 0.0)
        if_negative[..., -1, :] = 0.0
        nats = np.where(fit >= 0, nats, if_negative)
        return np.asarray((nats * self.has_contrast[..., None]).sum(axis=-2))


class _Guess(NamedTuple):
    """Fields by target and pattern, how far off the open ones lie, and each target's nats."""

    values: np.ndarray
    spans: np.ndarray
    nats: np.ndarray


class FieldSearch:
    """Searches a grid of fields.

    Args:
        times: The times, longest first.
        scale: Fields far above this are taken to be less likely, when the data cannot choose.
    """

    def __init__(self, times: np.ndarray, scale: float) -> None:
        self._times, self._scale, self._widest = times, scale, search_range(times)
        self._limit = min(_ALIAS_RANGES * self._widest, np.pi / (2 * _common_divisor(times)))
        self.step = _STEP / (2 * times[0])
        count = int(self._widest / self.step)
        self._grid = self.step * np.arange(-count, count + 1)
        angles = 2 * times[:, None] * self._grid
        self._sine, self._cosine = np.sin(angles), np.cos(angles)

    def run(self, vectors: Vectors, has_contrast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's likeliest field, and how far off the open ones lie."""
        targets, size = _Targets(vectors, has_contrast, _is_dimmed(vectors)), len(has_contrast)
        batch = max(_ENTRIES_PER_BATCH // (vectors.along[0].size * len(self._grid)), 1)
        found = [self._batch(targets.part(start, batch)) for start in range(0, size, batch)]
        values, spans = map(np.concatenate, zip(*found, strict=True))
        is_unexplained = (vectors.along.mean(axis=1) < 0).any(axis=1) & ~targets.is_dimmed
        has_moved = np.abs(values).max(axis=1) > self._scale / 2
        for row in np.flatnonzero(has_moved | is_unexplained).tolist():
            if self._may_be_alias(targets.part(row, 1), values[row : row + 1]):
                spans[row] = self._widest
        return values, spans

    def _batch(self, targets: _Targets) -> tuple[np.ndarray, np.ndarray]:
        """Start once from each cell's own best field, and once from one field for all patterns."""
        spread = Vectors(*(each[..., None] for each in targets.vectors))
        fit, weight = projection(spread, self._sine, self._cosine)
        prior = self._prior(self._grid)
        alone = targets.nats(fit.swapaxes(0, 1), weight.swapaxes(0, 1)).swapaxes(0, 1) - prior
        alike = targets.nats(fit.sum(axis=1), weight.sum(axis=1)) - prior
        starts = alone.argmax(axis=-1), np.repeat(alike.argmax(axis=-1)[:, None], fit.shape[1], 1)
        first, second = (self._improved(targets, fit, weight, self._grid[each]) for each in starts)
        is_first = (first.nats >= second.nats)[:, None]
        is_close = (np.abs(first.nats - second.nats) < OPEN_NATS)[:, None]
        spans = np.where(is_first, first.spans, second.spans)
        spans = np.maximum(spans, is_close * np.abs(first.values - second.values))
        return np.where(is_first, first.values, second.values), spans

    def _improved(
        self,
        targets: _Targets,
        fit: np.ndarray,
        weight: np.ndarray,
        values: np.ndarray,
    ) -> _Guess:
        """Move a target's fields together, then each at the contrast that this gives."""
        values = self._moved_together(targets, values).values
        angles = 2 * values[..., None] * self._times
        lengths, weights = projection(targets.vectors, np.sin(angles), np.cos(angles))
        shared = targets.has_contrast * lengths.sum(axis=1) / weights.sum(axis=1)
        contrast = shared[:, None, :, None]
        centre = np.median(values, axis=1)[:, None, None]
        nats = (contrast * (fit - contrast / 2 * weight)).sum(axis=2)
        values, spans = _best(self._grid, nats - self._prior(self._grid - centre))
        joint = self._moved_together(targets, values)
        spread = self._prior(values - np.median(values, axis=1, keepdims=True)).sum(axis=1)
        return _Guess(joint.values, np.maximum(spans, joint.spans), joint.nats - spread)

    def _moved_together(self, targets: _Targets, values: np.ndarray) -> _Guess:
        offsets = values - values.mean(axis=1, keepdims=True)
        nats = self._nats_of_means(targets, offsets, self._sine, self._cosine)
        nats -= self._prior(self._grid)
        means, spans = _best(self._grid, nats)
        return _Guess(offsets + means[:, None], spans[:, None], nats.max(axis=-1))

    def _may_be_alias(self, targets: _Targets, values: np.ndarray) -> bool:
        """Tell whether a detuning out of range would fit one target about as well."""
        (fields, sine, cosine), mean = self._beyond_range, values.mean()
        coarse = self._nats_of_means(targets, values - mean, sine, cosine)[0] - self._prior(fields)
        # With many shots, half a step of the grid would cost more nats than an alias does.
        likeliest = np.append(mean, fields[np.argsort(coarse)[-_ALIASES_REFINED:]])
        fine = (likeliest[:, None] + self.step * np.linspace(-1, 1, 65)).ravel()
        angles = 2 * self._times[:, None] * fine
        nats = self._nats_of_means(targets, values - mean, np.sin(angles), np.cos(angles))[0]
        near, *far = (nats - self._prior(fine)).reshape(len(likeliest), -1).max(axis=1)
        margin = _ALIAS_NATS_IF_DIMMED if targets.is_dimmed[0] else _ALIAS_NATS
        return any(each > near - margin for each in far)

    @cached_property
    def _beyond_range(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields out of range that could pass for others, and their turns' sine and cosine."""
        sizes = np.arange(self._widest, self._limit, self.step)
        fields = np.concatenate([sizes, -sizes])
        angles = 2 * self._times[:, None] * fields
        return fields, np.sin(angles), np.cos(angles)

    def _nats_of_means(
        self,
        targets: _Targets,
        offsets: np.ndarray,
        sine: np.ndarray,
        cosine: np.ndarray,
    ) -> np.ndarray:
        """Return each target's nats for the mean fields that give these turns, by time."""
        vectors, angles = targets.vectors, 2 * offsets[..., None] * self._times
        own_sine, own_cosine = np.sin(angles), np.cos(angles)
        # Sums over the patterns, in the frame that each one's offset has turned.
        along, along_weight = projection(vectors, own_sine, own_cosine)
        across, across_weight = projection(vectors, own_cosine, -own_sine)
        mixed = own_sine * own_cosine * (1 / vectors.across_variance - 1 / vectors.along_variance)
        along, across, along_weight, across_weight, mixed = (
            each.sum(axis=1)[..., None]
            for each in (along, across, along_weight, across_weight, mixed)
        )
        weight = (along_weight * cosine + 2 * mixed * sine) * cosine + across_weight * sine**2
        return targets.nats(along * cosine + across * sine, weight)

    def _prior(self, fields: np.ndarray) -> np.ndarray:
        return np.asarray(np.log1p((fields / self._scale) ** 2))


def _is_dimmed(vectors: Vectors) -> np.ndarray:
    """Tell the targets whose vectors are much shorter at one time than at another."""
    noise = vectors.along_variance + vectors.across_variance
    squares = np.average(vectors.along**2 + vectors.across**2 - noise, axis=1, weights=noise**-2)
    return np.asarray(squares.min(axis=1) < _DIMMED**2 * squares.max(axis=1))


def _common_divisor(times: np.ndarray) -> float:
    """Return the longest time, such as a gate's, of which all are multiples; or a negligible one.

    Fields that turn alike in that time do the same to every circuit, and are no aliases.
    """
    for parts in range(1, _ALIAS_RANGES):
        multiples = times / times[-1] * parts
        if np.allclose(multiples, multiples.round(), rtol=0, atol=1e-6):
            return float(times[-1] / parts)
    return float(times[-1] / _ALIAS_RANGES)


def _best(grid: np.ndarray, nats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the likeliest point, and the distance to the furthest that is still open."""
    best = grid[nats.argmax(axis=-1)]
    is_open = nats >= nats.max(axis=-1, keepdims=True) - OPEN_NATS
    return best, (np.abs(grid - best[..., None]) * is_open).max(axis=-1)
