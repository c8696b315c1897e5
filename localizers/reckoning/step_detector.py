"""Find steps in the magnitude of acceleration, which does not depend on how the phone is turned.

A band-pass that follows the cadence leaves one wave a step. A wave counts if the unfiltered signal swung with it, so
the filter's own ringing does not, and once it is one of a rhythmic run.
"""

import numpy as np

from aisleway.arrays import F64
from localizers.kernel import kernel
from localizers.reckoning.cadence import RATE_HZ, USUAL_CADENCE_HZ, resonate, strongest_cadence
from localizers.reckoning.gait import STEPS_TO_CONFIRM, Gait, T

_GRAVITY_S = 2.0
_SMOOTHING = 0.35
"""Twice over, this halves the amplitude at 3.5 Hz."""
_MAX_SWING = 8.0
"""m/s². A heel strike's spike beyond this says nothing about the rhythm."""
_RETUNE_EVERY = 10
_RETUNING = 0.3
_LEAST_LINE = 0.2
_SHARPNESS = (1.0, 3.0)
"""The Q of each of the filter's two stages: for an even gait, and for one with a strong line at 1.5 times."""
_LEAST_CREST = 0.25
_LEAST_SWING = 0.7
_LEAST_SHARE = 0.2
"""Of the usual crest."""
_INTERVALS_S = (0.28, 1.05)
_RHYTHM, _EVENNESS = 1.35, 2.5
"""The most that one interval, and one swing, may be of the next, until a walk is confirmed."""
_PAUSE_S = 3.0
"""After a shorter one, two steps are a walk again."""


@kernel
def start_detecting(gait: Gait, magnitude: float) -> None:
    gait.gravity, gait.cadence_hz, gait.sharpness = min(max(magnitude, 9.3), 10.3), USUAL_CADENCE_HZ, _SHARPNESS[0]


@kernel
def detect(gait: Gait, magnitude: float) -> float:
    """Take the next sample at the even rate. Returns the swing in m/s² of the step that ends with it, or 0."""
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
    if crest < max(_LEAST_CREST, _LEAST_SHARE * usual) or swing < max(_LEAST_SWING, 0.7 * crest):
        return 0.0
    return float(swing) if gait.crest_t - gait.last_swing_t >= _INTERVALS_S[0] else 0.0


@kernel
def _band_pass(gait: Gait, sample: float) -> float:
    """Two state-variable filters in series, which can be retuned as they run."""
    resonate(gait.resonance, gait.quadrature, sample)
    if gait.even_sample % _RETUNE_EVERY == 0:
        cadence_hz, line, odd_line = strongest_cadence(gait.resonance, gait.quadrature)
        unevenness = min(max(2 * odd_line / line - 0.6, 0.0), 1.0) if line > _LEAST_LINE else 0.0
        gait.cadence_hz += _RETUNING * ((cadence_hz if line > _LEAST_LINE else USUAL_CADENCE_HZ) - gait.cadence_hz)
        gait.sharpness += 0.1 * (_SHARPNESS[0] + unevenness * (_SHARPNESS[1] - _SHARPNESS[0]) - gait.sharpness)
    turn, band = 2 * np.pi * gait.cadence_hz / RATE_HZ, gait.band
    for stage in (0, 2):
        band[stage] += turn * band[stage + 1]
        band[stage + 1] += turn * ((sample - band[stage + 1]) / gait.sharpness - band[stage])
        sample = band[stage + 1]
    return sample


@kernel
def confirm(gait: Gait, step: F64, swing: float, steps: F64, count: int) -> int:
    """Hold a step back, or add it and those held back to the first `count` of `steps`. Returns the new count."""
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
