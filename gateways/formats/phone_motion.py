"""A phone's separate motion sensors, in whichever platform's convention, as `Imu` rows in Android's.

The rows are on the accelerometer's times. Each time is given once, and in order.
"""

import math

import numpy as np
from msgspec import Struct

from aisleway.arrays import F64
from aisleway.messages import Imu

TOTAL, LINEAR, GRAVITY = "totalacceleration", "accelerometer", "gravity"
GYRO, MAG, ROTATION = "gyroscope", "magnetometer", "orientation"

_LAG_S = 0.25
"""Rows wait this long for a sensor whose samples lag behind the accelerometer's."""
_STALE_S = 1.5
"""A sensor with no sample this near is taken to be off."""
_KEPT_S, _MAX_KEPT = 10.0, 5000
_NORTH_PRIOR = 0.5
"""The likely platform counts for half as much as one batch's clear look at the compass."""


class PhoneMotion(Struct):
    samples: dict[str, np.ndarray] = {}
    """By sensor, in order of time: the time, then x, y, z and perhaps w."""
    given_until: float = -math.inf
    is_android: bool = False
    has_addresses: bool = False
    """It has reported a MAC, which iOS hides. A hint only, since a relay may have put them in."""
    upness: float = 0.0
    """Positive where gravity is reported as pointing up, as on Android, and negative where down, as on iOS."""
    x_northness: float = 0.0
    """Positive where the rotation's world has north along x, as on iOS, and negative where along y, as on Android."""

    @property
    def has_acceleration(self) -> bool:
        return TOTAL in self.samples or (LINEAR in self.samples and GRAVITY in self.samples)

    def add(self, sensor: str, rows: F64) -> None:
        self.is_android |= sensor == TOTAL
        if sensor in self.samples:
            kept = self.samples[sensor][-_MAX_KEPT:]
            rows = np.concatenate((kept[kept[:, 0] > max(self.given_until - _STALE_S, rows[0, 0] - _KEPT_S)], rows))
        self.samples[sensor] = rows[np.unique(rows[:, 0], return_index=True)[1]]

    def take(self, sent: float) -> Imu | None:
        """The rows that have not been given yet."""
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
        gyro, mag, rotation = (self._at(sensor, times) for sensor in (GYRO, MAG, ROTATION))
        if TOTAL not in self.samples:
            if (gravity := self._at(GRAVITY, times)) is None:
                return None
            accel = (accel + gravity) * self._sign(gravity, rotation)
        if rotation is not None and self._has_north_along_x(rotation, mag):
            x, y, z, w = rotation.T
            # A quarter turn about the vertical.
            rotation = np.column_stack((x - y, y + x, z + w, w - z)) / math.sqrt(2)
        return Imu(sent, times.tolist(), _rows(accel) or [], _rows(gyro), _rows(mag), _rows(rotation))  # type: ignore[arg-type]

    def _at(self, sensor: str, times: F64) -> F64 | None:
        rows = self.samples.get(sensor)
        if rows is None or rows[-1, 0] < times[-1] - _STALE_S:
            return None
        values = rows[:, 1:]
        if sensor == ROTATION:
            # q and −q are one rotation, and halfway between them is none.
            turns = np.where((values[1:] * values[:-1]).sum(axis=1) < 0, -1.0, 1.0)
            values = values * np.cumprod(np.append(1.0, turns))[:, None]
        values = np.column_stack([np.interp(times, rows[:, 0], column) for column in values.T])
        return values / np.linalg.norm(values, axis=1, keepdims=True) if sensor == ROTATION else values

    def _sign(self, gravity: F64, rotation: F64 | None) -> float:
        if rotation is not None:
            self.upness += float(_to_world(rotation, gravity)[:, 2].sum())
        elif not self.upness:
            # Whoever has just started a recording is looking at the screen, so it faces up or stands upright.
            self.upness = 1.0 if self.is_android else math.copysign(1.0, gravity[0, 1] + gravity[0, 2])
        return math.copysign(1.0, self.upness)

    def _has_north_along_x(self, rotation: F64, mag: F64 | None) -> bool:
        if self.is_android:
            return False
        if mag is not None:
            x, y, _ = _to_world(rotation, mag).mean(axis=0)
            self.x_northness += float((x - y) / max(math.hypot(x, y), 1.0))
        return self.x_northness > (_NORTH_PRIOR if self.has_addresses and self.upness >= 0 else -_NORTH_PRIOR)


def _to_world(rotation: F64, vectors: F64) -> F64:
    axis, w = rotation[:, :3], rotation[:, 3:]
    turned: F64 = vectors + 2 * np.cross(axis, np.cross(axis, vectors) + w * vectors)
    return turned


def _rows(values: F64 | None) -> list[tuple[float, ...]] | None:
    return None if values is None else list(map(tuple, values.tolist()))
