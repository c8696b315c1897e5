"""Estimates the length of each step.

The body vaults over a stiff leg, so a step's length goes with the root of its bounce (Zijlstra and Hof, "Assessment of
spatio-temporal gait parameters from trunk accelerations during human walking"). The bounce is the swing of the
acceleration times the square of the step's duration.
"""

import numpy as np

from aisleway.arrays import F64
from localizers.kernel import kernel
from localizers.reckoning.gait import HEADING, POINTED, UNKNOWN, Gait, T

_METRES_PER_ROOT_BOUNCE = 0.51
_STOWED_FACTOR = 0.8
"""The factor on the length when the phone is not held ahead. A pocket or a bag passes on jolts that an arm would
damp."""
_DURATIONS_S = (0.35, 0.9)
_USUAL_DURATION_S = 0.55
_STANDSTILL_S = 1.05
"""The time since the last step beyond which a step counts as the first from a standstill."""
_FIRST_STEP_FACTOR = 0.4
"""The factor on the length of the first step from a standstill, which moves the body only part of the way."""
_SHORTENING_PER_RADIAN = 0.8
"""The fall in ln(length) for each radian of turn, up to one radian. Sharp turns are made almost on the spot."""
_LONGEST_M = 1.3


@kernel
def step_length(gait: Gait, step: F64, swing: float) -> float:
    """Return a step's length in metres, and record its heading in `gait`.

    `step` must have its time and heading, and `gait` must still have those of the step before.
    """
    interval_s = step[T] - gait.last_swing_t
    duration_s, factor = (
        min(max(interval_s, _DURATIONS_S[0]), _DURATIONS_S[1]),
        1.0 if step[POINTED] else _STOWED_FACTOR,
    )
    if interval_s > _STANDSTILL_S:
        duration_s, factor = _USUAL_DURATION_S, factor * _FIRST_STEP_FACTOR
    elif step[HEADING] != UNKNOWN and step[POINTED]:
        turn = np.radians(abs((step[HEADING] - gait.last_heading + 180) % 360 - 180))
        factor *= np.exp(-_SHORTENING_PER_RADIAN * min(turn, 1.0))
    gait.last_heading = step[HEADING]
    return float(min(factor * _METRES_PER_ROOT_BOUNCE * np.sqrt(swing) * duration_s, _LONGEST_M))
