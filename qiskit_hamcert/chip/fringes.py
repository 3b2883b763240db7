"""Judges a fit of ``RamseyXY`` or ``ZZRamsey``, whose own quality flag errs both ways.

``RamseyXY`` calls any frequency near or below zero bad, and any alias good. ``ZZRamsey`` does not
look at its residuals, and fits cosines, which cannot tell a frequency from its negative. So the
points are compared with their models again. With the delay t and frequencies in hertz::

    RamseyXY:   base + amp · exp(-t/τ) · cos or sin(2π freq t + phase)
    ZZRamsey:   base - amp · exp(-t/τ) · cos(2π (freq ∓ zz/2) t + phase)

A shift s of the frequency is an *alias* if ``|mean of exp(2πi s t)|`` over the delays is near 1,
since it then changes no point by much.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

RAMSEY_XY, ZZ_RAMSEY = "RamseyXY", "ZZRamsey"
#: The result that each experiment reports.
PARAMETERS = {RAMSEY_XY: "freq", ZZ_RAMSEY: "zz"}

# No benchmark chose or measures these. test/chip/test_ramsey_fits.py stages good and bad fits.

# The reduced chi-squared from which the stock analyses call a fit bad.
_MAX_CHI_SQUARED = 3.0
# With many shots, any decay that is not exponential fails chi-squared. A misfit of this part of
# the fringe still leaves its frequency right.
_MAX_MISFIT = 0.2
# Noise alone reaches a signal-to-noise ratio of about 4 at its best frequency.
_MIN_SIGNAL_TO_NOISE = 7.0
# In turns over the range of delays: frequencies that are closer are not told apart.
_RESOLUTION = 0.25
# A shift of frequency that keeps this much of the fringe's contrast fits the delays as well.
_ALIAS_COHERENCE = 0.9
_MAX_SCANNED = 2**22


class DoubtfulFitError(ValueError):
    """A fit cannot be trusted. The message goes on from "... has a bad fit:"."""


@dataclass(frozen=True)
class Fringe:
    """What a run holds of one stock experiment. Any piece may be missing.

    Attributes:
        kind: ``RAMSEY_XY`` or ``ZZ_RAMSEY``.
        qubits: Its physical qubits.
        runs: How often the run holds it.
        experiment: The experiment.
        row: Its row of the analysis results.
        fit_summary: The artifact with every fitted parameter.
        curve_data: The artifact with the points.
    """

    kind: str
    qubits: tuple[int, ...]
    runs: int = 1
    experiment: Any = None
    row: Any = None
    fit_summary: Any = None
    curve_data: Any = None

    @property
    def label(self) -> str:
        """Its name in messages."""
        return f"{self.kind} on qubits {list(self.qubits)}"

    def fitted(self) -> tuple[float, float]:
        """Return the fitted frequency and its error in hertz, if the points bear them out."""
        has_summary = self.fit_summary is not None and self.fit_summary.success
        if self.row is None and not has_summary:
            raise DoubtfulFitError("it ran, but its analysis failed or was not run")
        name = PARAMETERS[self.kind]
        value = self.fit_summary.ufloat_params[name] if self.row is None else self.row.value
        hertz, error = getattr(value, "nominal_value", value), getattr(value, "std_dev", 0.0)
        if not math.isfinite(hertz):
            raise DoubtfulFitError(f"its {name} is {hertz}")
        is_checked = has_summary and self.curve_data is not None
        if is_checked:
            error = self._checked_error(error)
        is_flagged = self.row is not None and self.row.quality == "bad"
        if is_flagged and not (is_checked and self._flag_is_explained(hertz, error)):
            raise DoubtfulFitError("its quality is 'bad'")
        return hertz, math.inf if math.isnan(error) else error

    def detuning(self, fitted: float, offset: float) -> float:
        """Return a ``RamseyXY``'s frequency less its ``osc_freq``, with any aliasing undone."""
        detuning = fitted - offset
        shift = _alias(self._delays(), detuning)
        was_in_band = max(abs(fitted), abs(offset)) < abs(shift) / 2
        if shift and (was_in_band or abs(detuning - shift) > abs(detuning) / 4):
            raise DoubtfulFitError(
                f"its delays are too far apart to tell a detuning of {detuning:.0f} Hz from one of "
                f"{detuning - shift:.0f} Hz"
            )
        return detuning - shift

    def zz_rate(self, fitted: float) -> float:
        """Return a ``ZZRamsey``'s rate, unless one of its two fringes may have been mirrored."""
        delays = self._delays()
        if _alias(delays, fitted / 2):
            raise DoubtfulFitError(f"its delays are too far apart for a rate of {fitted:.0f} Hz")
        if self.fit_summary is None or not self.fit_summary.success:
            return fitted
        mean, resolution = self.fit_summary.params["freq"], _RESOLUTION / np.ptp(delays)
        # The echo removes any detuning, so the fringes lie either side of the virtual frequency.
        virtual = mean if self.experiment is None else self.experiment.frequency()
        if abs(mean - virtual) > resolution or abs(mean - abs(fitted) / 2) < resolution:
            raise DoubtfulFitError(
                f"its fringes are at {mean - fitted / 2:.0f} and {mean + fitted / 2:.0f} Hz around "
                f"a virtual {virtual:.0f} Hz, so one may be aliased or mirrored. num_rotations "
                "must give more than half the ZZ rate, and both fringes over two delays a turn"
            )
        return fitted

    def _delays(self) -> np.ndarray:
        if self.curve_data is not None:
            return np.unique(self.curve_data.filter(category="formatted").x)
        if self.experiment is None:
            return np.array([])
        given = self.experiment.experiment_options.delays
        return np.unique(self.experiment.delays() if given is None else given)

    def _checked_error(self, error: float) -> float:
        """Refuse a fit that its points do not bear out, and return its frequency's error."""
        points, fit = self.curve_data.filter(category="formatted"), self.fit_summary.params
        x, second = points.x, points.series_id == 1
        angle = 2 * np.pi * fit["freq"] * x + fit["phase"]
        if self.kind == RAMSEY_XY:
            wave = np.where(second, np.sin(angle), np.cos(angle))
        else:
            wave = -np.cos(angle + np.where(second, np.pi, -np.pi) * fit["zz"] * x)
        signal = fit["amp"] * np.exp(-x / max(fit["tau"], 1e-12)) * wave
        residual = np.mean((points.y - fit["base"] - signal) ** 2)
        noise = np.nan_to_num(np.mean(points.y_err**2))
        misfit = math.sqrt(max(residual - noise, 0.0) / (np.var(signal) or math.inf))
        if len(x) * np.var(signal) <= _MIN_SIGNAL_TO_NOISE**2 * noise:
            raise DoubtfulFitError("it shows no fringe above the noise")
        if self.fit_summary.reduced_chisq >= _MAX_CHI_SQUARED and misfit > _MAX_MISFIT:
            raise DoubtfulFitError(
                f"the points miss the curve by {misfit:.0%} of the fringe, as with a wrong "
                "frequency or a beat"
            )
        if math.isnan(error):
            # The fitter gives no errors if any parameter is open, as the decay is in short delays.
            slopes = (2 if self.kind == RAMSEY_XY else 1) * np.pi * (x - x.mean()) * signal
            error = math.sqrt(max(noise, residual) / np.sum(slopes**2))
        if error * np.ptp(x) > _RESOLUTION:
            raise DoubtfulFitError(f"its frequency is uncertain by {error:.0f} Hz")
        return error

    def _flag_is_explained(self, hertz: float, error: float) -> bool:
        """Tell whether the flag has a cause that the points have already been cleared of."""
        if self.kind != RAMSEY_XY or self.row.chisq != self.fit_summary.reduced_chisq:
            return False
        return not (0 < self.row.chisq < _MAX_CHI_SQUARED and error < hertz)


def _alias(delays: np.ndarray, frequency: float) -> float:
    """Return the shift, unseen at these delays, that takes a frequency nearest to zero."""
    if len(delays) < 2:
        return 0.0
    span = np.ptp(delays)
    count = math.ceil(32 * abs(frequency) * span)
    if count * len(delays) > _MAX_SCANNED:
        raise DoubtfulFitError(f"{frequency:.3g} Hz is far beyond what its delays resolve")
    shifts = np.linspace(0, 2 * frequency, count + 1)
    turns = np.exp(2j * np.pi * np.outer(shifts, delays))
    is_unseen = (np.abs(turns.mean(axis=1)) > _ALIAS_COHERENCE) & (np.abs(shifts) * span > 1)
    if not is_unseen.any():
        return 0.0
    best = np.argmin(np.where(is_unseen, np.abs(frequency - shifts), np.inf))
    slope = np.polyfit(delays, np.angle(turns[best] / turns[best].mean()), 1)[0]
    shift = float(shifts[best] - slope / (2 * np.pi))
    return shift if abs(frequency - shift) < abs(frequency) else 0.0
