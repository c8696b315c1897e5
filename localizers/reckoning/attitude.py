"""Tracks the phone's attitude: a quaternion that rotates its axes to east, north and up.

Without a rotation vector, the gyroscope is integrated and drawn slowly toward gravity and the compass (Mahony, Hamel
and Pflimlin, "Nonlinear Complementary Filters on the Special Orthogonal Group").
"""

import numpy as np

from aisleway.arrays import F64
from localizers.kernel import kernel
from localizers.reckoning.gait import Gait

Vector = tuple[float, float, float]

_TILT_S, _NORTH_S = 2.0, 10.0
"""The time constants with which gravity corrects the tilt, and the compass corrects north. Steel bends the field for a
few metres, so north is corrected slowly."""
_UNAIDED_S = 0.4
"""The time constant of both corrections when the phone sends no gyroscope samples."""
_MIN_FIELD_UT = 3.0
"""The weakest horizontal magnetic field from which north is taken."""


@kernel
def to_world(q: F64, x: float, y: float, z: float) -> Vector:
    """Rotate a vector from the phone's axes to east, north and up, by the attitude `q`."""
    tx, ty, tz = 2 * (q[1] * z - q[2] * y), 2 * (q[2] * x - q[0] * z), 2 * (q[0] * y - q[1] * x)
    return (
        x + q[3] * tx + q[1] * tz - q[2] * ty,
        y + q[3] * ty + q[2] * tx - q[0] * tz,
        z + q[3] * tz + q[0] * ty - q[1] * tx,
    )


@kernel
def _turn(q: F64, x: float, y: float, z: float) -> None:
    """Rotate the attitude `q` in place, by a rotation vector in the world's axes."""
    angle = np.sqrt(x * x + y * y + z * z) + 1e-12
    factor, w = np.sin(angle / 2) / angle, np.cos(angle / 2)
    x, y, z = factor * x, factor * y, factor * z
    q[0], q[1], q[2], q[3] = (
        w * q[0] + x * q[3] + y * q[2] - z * q[1],
        w * q[1] - x * q[2] + y * q[3] + z * q[0],
        w * q[2] + x * q[1] - y * q[0] + z * q[3],
        w * q[3] - x * q[0] - y * q[1] - z * q[2],
    )


@kernel
def set_attitude(gait: Gait, rotation: F64, t: float) -> bool:
    """Set the attitude from the phone's own quaternion, and return whether that was usable.

    One whose norm is far from 1 is ignored, such as the zeros of a sensor that has not started.
    """
    norm = np.sqrt(rotation[0] ** 2 + rotation[1] ** 2 + rotation[2] ** 2 + rotation[3] ** 2)
    if not 0.5 < norm < 2:
        return False
    for i in range(4):
        gait.attitude[i] = rotation[i] / norm
    gait.north_since = gait.north_since or t
    return True


@kernel
def fuse(gait: Gait, t: float, elapsed_s: float, accel: F64, gyro: F64, mag: F64) -> None:
    """Update the attitude from one sample with the complementary filter. `gyro` and `mag` are empty if not sent."""
    q = gait.attitude
    if len(gyro):
        x, y, z = to_world(q, gyro[0], gyro[1], gyro[2])
        _turn(q, x * elapsed_s, y * elapsed_s, z * elapsed_s)
    # At the start, the corrections' gains are raised so that tilt and north are the means of all samples so far.
    east, north, up = to_world(q, accel[0], accel[1], accel[2])
    factor = elapsed_s / min(t - gait.began + elapsed_s, _TILT_S if len(gyro) else _UNAIDED_S)
    across = np.hypot(east, north)
    tilt = min(factor, 1.0) * np.arctan2(across, up)
    _turn(q, tilt * north / across if across > 1e-9 else tilt, -tilt * east / max(across, 1e-9), 0.0)
    if len(mag):
        east, north, _ = to_world(q, mag[0], mag[1], mag[2])
        if np.hypot(east, north) > _MIN_FIELD_UT:
            gait.north_since = gait.north_since or t
            factor = elapsed_s / min(t - gait.north_since + elapsed_s, _NORTH_S if len(gyro) else _UNAIDED_S)
            _turn(q, 0.0, 0.0, min(factor, 1.0) * np.arctan2(east, north))
