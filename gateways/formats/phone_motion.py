"""Merges a phone's separate motion sensors into `Imu` rows, and converts iOS's conventions to Android's.

The other sensors are interpolated to the accelerometer's times. Each time is emitted once, and in order.
"""

import math

import numpy as np
from msgspec import Struct

from aisleway.arrays import F64
from aisleway.messages import Imu

TOTAL, LINEAR, GRAVITY = "totalacceleration", "accelerometer", "gravity"
GYRO, MAG, ROTATION = "gyroscope", "magnetometer", "orientation"

_LAG_S = 0.25
"""The longest that rows are held back for a sensor whose samples lag behind the accelerometer's."""
_STALE_S = 1.5
"""A sensor is taken to be off if its last sample is this much older than the accelerometer's."""
_KEPT_S, _MAX_KEPT = 10.0, 5000
"""The most history that is kept for each sensor, in seconds and in samples."""
_NORTH_PRIOR = 0.5
"""The weight of the guessed platform in deciding which axis is north. One batch's clear compass counts about 1."""


class PhoneMotion(Struct):
    """One phone's buffered motion samples, and the evidence of which platform's conventions they follow."""

    samples: dict[str, np.ndarray] = {}
    """Each sensor's samples in order of time, as rows of the time, x, y, z and, for the rotation, w."""
    given_until: float = -math.inf
    """The time of the last row that has been emitted."""
    is_android: bool = False
    """Whether the phone has sent total acceleration, which is taken as proof of Android."""
    has_addresses: bool = False
    """Whether the phone has reported a MAC, which iOS hides. It is only a hint, since a relay may add them."""
    upness: float = 0.0
    """Evidence for the sign of gravity: positive if it points up, as on Android, negative if down, as on iOS."""
    x_northness: float = 0.0
    """Evidence for the rotation's north axis: positive if it is x, as on iOS, and negative if y, as on Android."""

    @property
    def has_acceleration(self) -> bool:
        """Whether acceleration with gravity is known, directly or as linear acceleration plus gravity."""
        return TOTAL in self.samples or (LINEAR in self.samples and GRAVITY in self.samples)

    def add(self, sensor: str, rows: F64) -> None:
        """Buffer a sensor's rows of time and values, and drop duplicate times and samples that are too old."""
        self.is_android |= sensor == TOTAL
        if sensor in self.samples:
            kept = self.samples[sensor][-_MAX_KEPT:]
            rows = np.concatenate((kept[kept[:, 0] > max(self.given_until - _STALE_S, rows[0, 0] - _KEPT_S)], rows))
        self.samples[sensor] = rows[np.unique(rows[:, 0], return_index=True)[1]]

    def drain(self, sent: float) -> Imu | None:
        """Return the new rows that are ready, as a message sent at `sent`, or None if there are none."""
        if not self.has_acceleration:
            return None
        base = self.samples[TOTAL if TOTAL in self.samples else LINEAR]
        last = base[-1, 0]
        until = min(rows[-1, 0] for rows in self.samples.values() if rows[-1, 0] >= last - _LAG_S)
        base = base[(base[:, 0] > self.given_until) & (base[:, 0] <= until)]
        if not len(base):
            return None
        times, accel = base[:, 0], base[:, 1:]
        self.given_until = float(times[-1])
        gyro, mag, rotation = (self._interpolate(sensor, times) for sensor in (GYRO, MAG, ROTATION))
        if TOTAL not in self.samples:
            if (gravity := self._interpolate(GRAVITY, times)) is None:
                return None
            accel = (accel + gravity) * self._gravity_sign(gravity, rotation)
        if rotation is not None and self._has_north_along_x(rotation, mag):
            x, y, z, w = rotation.T
            # A quarter turn about the vertical moves north from x to y.
            rotation = np.column_stack((x - y, y + x, z + w, w - z)) / math.sqrt(2)
        return Imu(sent, times.tolist(), _rows(accel) or [], _rows(gyro), _rows(mag), _rows(rotation))  # type: ignore[arg-type]

    def _interpolate(self, sensor: str, times: F64) -> F64 | None:
        """Interpolate a sensor's values to these times, or return None if the sensor is absent or off."""
        rows = self.samples.get(sensor)
        if rows is None or rows[-1, 0] < times[-1] - _STALE_S:
            return None
        values = rows[:, 1:]
        if sensor == ROTATION:
            # q and −q are the same rotation, but interpolating between them gives zero, so align their signs.
            turns = np.where((values[1:] * values[:-1]).sum(axis=1) < 0, -1.0, 1.0)
            values = values * np.cumprod(np.append(1.0, turns))[:, None]
        values = np.column_stack([np.interp(times, rows[:, 0], column) for column in values.T])
        return values / np.linalg.norm(values, axis=1, keepdims=True) if sensor == ROTATION else values

    def _gravity_sign(self, gravity: F64, rotation: F64 | None) -> float:
        """Update `upness`, and return the factor, 1 or −1, that gives the acceleration Android's sign."""
        if rotation is not None:
            self.upness += float(_to_world(rotation, gravity)[:, 2].sum())
        elif not self.upness:
            # Whoever has just started a recording is looking at the screen, so it faces up or stands upright.
            self.upness = 1.0 if self.is_android else math.copysign(1.0, gravity[0, 1] + gravity[0, 2])
        return math.copysign(1.0, self.upness)

    def _has_north_along_x(self, rotation: F64, mag: F64 | None) -> bool:
        """Update `x_northness` from the magnetometer, and return whether the rotation has north along x."""
        if self.is_android:
            return False
        if mag is not None:
            x, y, _ = _to_world(rotation, mag).mean(axis=0)
            self.x_northness += float((x - y) / max(math.hypot(x, y), 1.0))
        return self.x_northness > (_NORTH_PRIOR if self.has_addresses and self.upness >= 0 else -_NORTH_PRIOR)


def _to_world(rotation: F64, vectors: F64) -> F64:
    """Rotate vectors from the phone's frame into the world's, by unit quaternions in the order x, y, z, w."""
    axis, w = rotation[:, :3], rotation[:, 3:]
    turned: F64 = vectors + 2 * np.cross(axis, np.cross(axis, vectors) + w * vectors)
    return turned


def _rows(values: F64 | None) -> list[tuple[float, ...]] | None:
    return None if values is None else list(map(tuple, values.tolist()))
