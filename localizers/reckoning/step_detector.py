"""Detects steps in the magnitude of acceleration, which does not depend on how the phone is turned.

A band-pass filter that follows the cadence leaves one wave per step. A wave counts only if the signal before that
filter swung with it, which rules out the filter's own ringing, and only once it is part of a rhythmic run. A swing is
the range from lowest to highest within one wave.
"""

import numpy as np

from aisleway.arrays import F64
from localizers.kernel import kernel
from localizers.reckoning.cadence import RATE_HZ, USUAL_CADENCE_HZ, resonate, strongest_cadence
from localizers.reckoning.gait import STEPS_TO_CONFIRM, Gait, T

_GRAVITY_S = 2.0
"""The time constant of the running mean that is subtracted as gravity."""
_SMOOTHING = 0.35
"""The gain of each of two low-pass stages, which together halve the amplitude at 3.5 Hz."""
_MAX_SWING = 8.0
"""The acceleration, in m/s², at which the band-pass filter's input is clipped. A heel strike's spike beyond it says
nothing about the rhythm."""
_RETUNE_EVERY = 10
"""The number of samples between adjustments of the band-pass filter."""
_RETUNING = 0.3
_MIN_LINE = 0.2
"""The amplitude, in m/s², that a spectral line needs for the filter to follow it."""
_SHARPNESS = (1.0, 3.0)
"""The Q factor of the filter's stages for an even gait, and for a gait with a strong line at 1.5 times the cadence."""
_MIN_CREST = 0.25
_MIN_SWING = 0.7
_MIN_CREST_FRACTION = 0.2
"""The smallest crest that counts as a step, as a fraction of the running mean of crests."""
_INTERVALS_S = (0.28, 1.05)
"""The shortest and the longest time between two steps of one walk."""
_RHYTHM, _EVENNESS = 1.35, 2.5
"""The greatest ratios between successive intervals, and between successive swings, until a walk is confirmed."""
_PAUSE_S = 3.0
"""The longest pause after which two steps are enough to confirm that the walk goes on."""


@kernel
def start_detecting(gait: Gait, magnitude: float) -> None:
    """Initialise the detector from the magnitude of a phone's first sample."""
    gait.gravity, gait.cadence_hz, gait.sharpness = min(max(magnitude, 9.3), 10.3), USUAL_CADENCE_HZ, _SHARPNESS[0]


@kernel
def detect(gait: Gait, magnitude: float) -> float:
    """Process the next sample at the uniform rate. Return the swing in m/s² of the step that ends with it, or 0."""
    gait.gravity += (magnitude - gait.gravity) / (_GRAVITY_S * RATE_HZ)
    sample, smoothed = magnitude - gait.gravity, gait.smoothed
    smoothed[0] += _SMOOTHING * (sample - smoothed[0])
    smoothed[1] += _SMOOTHING * (smoothed[0] - smoothed[1])
    gait.lowest, gait.highest = min(gait.lowest, smoothed[1]), max(gait.highest, smoothed[1])
    before, gait.wave = gait.wave, _band_pass(gait, min(max(sample, -_MAX_SWING), _MAX_SWING))
    t = gait.even_sample / RATE_HZ
    if gait.wave > gait.crest:
        gait.crest, gait.crest_t = gait.wave, t
    if not before > 0 >= gait.wave:
        return 0.0
    crest, swing = gait.crest, gait.highest - gait.lowest
    gait.crest, gait.lowest, gait.highest = 0.0, smoothed[1], smoothed[1]
    usual, gait.usual_crest = gait.usual_crest, gait.usual_crest + 0.3 * (crest - gait.usual_crest)
    if crest < max(_MIN_CREST, _MIN_CREST_FRACTION * usual) or swing < max(_MIN_SWING, 0.7 * crest):
        return 0.0
    return float(swing) if gait.crest_t - gait.last_swing_t >= _INTERVALS_S[0] else 0.0


@kernel
def _band_pass(gait: Gait, sample: float) -> float:
    """Filter one sample through two state-variable filters in series, which are retuned to the cadence as they run."""
    resonate(gait.resonance, gait.quadrature, sample)
    if gait.even_sample % _RETUNE_EVERY == 0:
        cadence_hz, line, odd_line = strongest_cadence(gait.resonance, gait.quadrature)
        unevenness = min(max(2 * odd_line / line - 0.6, 0.0), 1.0) if line > _MIN_LINE else 0.0
        gait.cadence_hz += _RETUNING * ((cadence_hz if line > _MIN_LINE else USUAL_CADENCE_HZ) - gait.cadence_hz)
        gait.sharpness += 0.1 * (_SHARPNESS[0] + unevenness * (_SHARPNESS[1] - _SHARPNESS[0]) - gait.sharpness)
    turn, band = 2 * np.pi * gait.cadence_hz / RATE_HZ, gait.band
    for stage in (0, 2):
        band[stage] += turn * band[stage + 1]
        band[stage + 1] += turn * ((sample - band[stage + 1]) / gait.sharpness - band[stage])
        sample = band[stage + 1]
    return sample


@kernel
def confirm(gait: Gait, step: F64, swing: float, steps: F64, count: int) -> int:
    """Hold a step back until the walk is confirmed, and then append all held steps to `steps`.

    `count` is the number of rows of `steps` that are in use, and the new number is returned.
    """
    t = step[T]
    if t - gait.last_swing_t > _INTERVALS_S[1]:
        gait.waiting = 0
    elif gait.waiting >= 2:
        change = (t - gait.last_swing_t) / (gait.last_swing_t - gait.unconfirmed[gait.waiting - 2, T])
        if not (1 / _RHYTHM < change < _RHYTHM and 1 / _EVENNESS < swing / gait.last_swing < _EVENNESS):
            for column in range(len(step)):
                gait.unconfirmed[0, column] = gait.unconfirmed[gait.waiting - 1, column]
            gait.waiting = 1
    gait.last_swing_t, gait.last_swing = t, swing
    for column in range(len(step)):
        gait.unconfirmed[gait.waiting, column] = step[column]
    gait.waiting += 1
    pause_s = gait.unconfirmed[0, T] - gait.last_step_t
    if gait.waiting < (1 if pause_s <= _INTERVALS_S[1] else 2 if pause_s <= _PAUSE_S else STEPS_TO_CONFIRM):
        return count
    for i in range(gait.waiting):
        for column in range(len(step)):
            steps[count + i, column] = gait.unconfirmed[i, column]
    count, gait.waiting, gait.last_step_t = count + int(gait.waiting), 0, t
    return count
