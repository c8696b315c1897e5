"""Which way a step went.

A phone that is held ahead points the way. Anywhere else the way is read from the gait: the body is an inverted
pendulum, slowest at its highest, so forward acceleration rises and falls with the rate of change of the vertical one.
"""

import numpy as np

from aisleway.arrays import F64
from localizers.kernel import kernel
from localizers.reckoning.attitude import to_world
from localizers.reckoning.gait import FIELD_ACROSS, FIELD_UP, HEADING, POINTED, UNKNOWN, Gait

_MAX_ROLL = 0.6
"""The sine of how far a held phone leans sideways."""
_LEAST_SCREEN_UP = 0.25
"""A phone in a pocket is upright; one that is being read faces at least this much upward."""
_SMOOTHING_S = 0.06
_GAIT_MEMORY = 0.6
"""The weight of the strides before."""


@kernel
def observe(gait: Gait, elapsed_s: float, accel: F64, mag: F64) -> None:
    q = gait.attitude
    right, screen = to_world(q, 1.0, 0.0, 0.0), to_world(q, 0.0, 0.0, 1.0)
    gait.samples += 1
    gait.held += abs(right[2]) < _MAX_ROLL and screen[2] > _LEAST_SCREEN_UP
    # Square to the phone's right edge, which tilting it toward the face does not move.
    gait.pointing[0] -= right[1]
    gait.pointing[1] += right[0]
    east, north, up = to_world(q, accel[0], accel[1], accel[2])
    share, level, rise = elapsed_s / (elapsed_s + _SMOOTHING_S), gait.level_acceleration, gait.rise
    change = share * (up - rise[0])
    rise[0] += change
    for axis, value in enumerate((east, north)):
        before = level[axis]
        level[axis] += share * (value - before)
        gait.surge[axis] += change * (before + level[axis])
    if len(mag):
        east, north, up = to_world(q, mag[0], mag[1], mag[2])
        gait.field[0] += up
        gait.field[1] += np.hypot(east, north)
        gait.field[2] += 1


@kernel
def describe(gait: Gait, step: F64) -> None:
    """Fill in what the samples since the last step say of this one."""
    pointed = 2 * gait.held > gait.samples
    for axis in range(2):  # Over two steps, the sway to the left cancels that to the right.
        gait.forward[axis] = _GAIT_MEMORY * gait.forward[axis] + gait.surge[axis] + gait.last_surge[axis]
        gait.last_surge[axis] = gait.surge[axis]
    east, north = (gait.pointing[0], gait.pointing[1]) if pointed else (gait.forward[0], gait.forward[1])
    step[HEADING] = np.degrees(np.arctan2(east, north)) % 360 if gait.north_since else UNKNOWN
    step[POINTED] = pointed
    step[FIELD_UP] = gait.field[0] / gait.field[2] if gait.field[2] else UNKNOWN
    step[FIELD_ACROSS] = gait.field[1] / gait.field[2] if gait.field[2] else UNKNOWN
    forget(gait)


@kernel
def forget(gait: Gait) -> None:
    gait.samples = gait.held = 0.0
    gait.pointing[:] = 0
    gait.surge[:] = 0
    gait.field[:] = 0
