"""Estimates the direction of each step.

A phone that is held ahead points the way. Anywhere else, the direction is inferred from the gait: the body is an
inverted pendulum, slowest at its highest, so forward acceleration rises and falls with the rate of change of the
vertical one.
"""

import numpy as np

from aisleway.arrays import F64
from localizers.kernel import kernel
from localizers.reckoning.attitude import to_world
from localizers.reckoning.gait import FIELD_ACROSS, FIELD_UP, HEADING, POINTED, UNKNOWN, Gait

_MAX_ROLL = 0.6
"""The sine of the greatest sideways lean at which a phone counts as held ahead."""
_MIN_SCREEN_UP = 0.25
"""The least upward component of the screen's normal at which a phone counts as held ahead. In a pocket it is
upright."""
_SMOOTHING_S = 0.06
_GAIT_MEMORY = 0.6
"""The factor by which earlier strides' evidence of the forward direction decays at each step."""


@kernel
def accumulate_sample(gait: Gait, elapsed_s: float, accel: F64, mag: F64) -> None:
    """Add one sample to the sums from which the next step's heading and magnetic field are found."""
    q = gait.attitude
    right, screen = to_world(q, 1.0, 0.0, 0.0), to_world(q, 0.0, 0.0, 1.0)
    gait.samples += 1
    gait.held += abs(right[2]) < _MAX_ROLL and screen[2] > _MIN_SCREEN_UP
    # The phone points at a right angle to its x axis, which does not move when it is tilted toward the face.
    gait.pointing[0] -= right[1]
    gait.pointing[1] += right[0]
    east, north, up = to_world(q, accel[0], accel[1], accel[2])
    gain, level, rise = elapsed_s / (elapsed_s + _SMOOTHING_S), gait.level_acceleration, gait.rise
    change = gain * (up - rise[0])
    rise[0] += change
    for axis, value in enumerate((east, north)):
        before = level[axis]
        level[axis] += gain * (value - before)
        gait.surge[axis] += change * (before + level[axis])
    if len(mag):
        east, north, up = to_world(q, mag[0], mag[1], mag[2])
        gait.field[0] += up
        gait.field[1] += np.hypot(east, north)
        gait.field[2] += 1


@kernel
def describe_step(gait: Gait, step: F64) -> None:
    """Fill in a step's heading, POINTED flag and magnetic field from the sums since the last step, and reset them."""
    pointed = 2 * gait.held > gait.samples
    for axis in range(2):  # Over two steps, the sway to the left cancels that to the right.
        gait.forward[axis] = _GAIT_MEMORY * gait.forward[axis] + gait.surge[axis] + gait.last_surge[axis]
        gait.last_surge[axis] = gait.surge[axis]
    east, north = (gait.pointing[0], gait.pointing[1]) if pointed else (gait.forward[0], gait.forward[1])
    step[HEADING] = np.degrees(np.arctan2(east, north)) % 360 if gait.north_since else UNKNOWN
    step[POINTED] = pointed
    step[FIELD_UP] = gait.field[0] / gait.field[2] if gait.field[2] else UNKNOWN
    step[FIELD_ACROSS] = gait.field[1] / gait.field[2] if gait.field[2] else UNKNOWN
    reset_sums(gait)


@kernel
def reset_sums(gait: Gait) -> None:
    """Reset the sums over the samples since the last step."""
    gait.samples = gait.held = 0.0
    gait.pointing[:] = 0
    gait.surge[:] = 0
    gait.field[:] = 0
