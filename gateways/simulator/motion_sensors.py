"""Simulates a phone's motion sensors along a walk.

The phone points ahead and is tilted toward its owner's face. One that rides on a trolley feels no steps.
"""

import msgspec
import numpy as np
from scipy.spatial.transform import Rotation

from aisleway.arrays import F64
from aisleway.messages import Message
from aisleway.site.records import Site
from aisleway.topics import topic
from gateways.simulator.hashing import Draw, keys_of, normal, uniform
from gateways.simulator.paths import Walk
from gateways.simulator.settings import SimulationSettings

_BATCH_S = 0.5
_GRAVITY = 9.81
_FIELD_UT = (0.0, 20.0, -44.0)
"""The Earth's magnetic field toward east, north and up, in µT."""
_TILT = np.radians(20)
_WALK_RATIO_M_S = 0.39
"""The typical walk ratio, step length over cadence, in m·s. It stays about the same for one walker at any speed."""
_BOUNCE_PER_M2 = 0.11
"""The body's rise in one step, divided by the square of the step's length."""
_SPEEDS_M_S = (0.2, 3.0)
"""The range of speeds that count as walking. Slower is standing, and faster is a jump in the walk."""
_TURN_S = 0.6
"""How long a change of heading takes."""
_WANDER_S = 20.0
"""Half the period of the part of the compass error that swings."""
_ACCEL_NOISE, _GYRO_NOISE, _MAG_NOISE_UT = 0.05, 0.01, 0.5
"""The standard deviations of the sensors' white noise, in m/s², rad/s and µT."""


class MotionSensors:
    """The accelerometer, gyroscope, magnetometer and rotation sensor of one simulated phone."""

    def __init__(self, site: Site, walk: Walk, settings: SimulationSettings, seed: int) -> None:
        self._walk, self._settings, self._topic = walk, settings, topic(site.id, "imu", walk.device)
        keys = keys_of([walk.device], seed)
        self._key = int(keys[0])
        self._bias = np.radians(settings.compass_error_deg) * normal(keys, Draw.COMPASS)[0]
        is_carried = uniform(keys, Draw.ON_A_TROLLEY)[0] >= settings.trolley_phone_share
        ratio = _WALK_RATIO_M_S * np.exp(0.1 * normal(keys, Draw.WALK_RATIO)[0])
        seconds, dx, dy = (np.diff(column) for column in (walk.times, walk.x, walk.y))
        speed = np.hypot(dx, dy) / np.maximum(seconds, 1e-9)
        moves = (speed > _SPEEDS_M_S[0]) & (speed < _SPEEDS_M_S[1])
        cadence = np.sqrt(speed / ratio) * moves * is_carried
        self._steps = np.append(0, np.cumsum(cadence * seconds))
        """The cumulative number of steps at each row of the walk."""
        bounce_m = _BOUNCE_PER_M2 * (ratio * cadence) ** 2 * np.exp(0.15 * normal(keys, Draw.BOUNCE)[0])
        self._swing = np.append(bounce_m / 2 * (2 * np.pi * cadence) ** 2, 0)
        """The amplitude of the vertical acceleration from each row of the walk to the next, in m/s²."""
        bearings = np.radians([site.floors[site.floor_index(floor) or 0].bearing for floor in walk.floors[:-1]])
        headings = np.unwrap((np.arctan2(dx, dy) + bearings)[moves]) if moves.any() else np.zeros(1)
        starts = walk.times[:-1][moves] if moves.any() else walk.times[:1]
        turn_s = np.minimum(_TURN_S, np.diff(starts, append=np.inf))
        self._turn_times = np.column_stack((starts, starts + turn_s)).ravel()
        self._turn_headings = np.column_stack((np.append(headings[0], headings[:-1]), headings)).ravel()

    def messages(self, second: float) -> list[Message]:
        """Return the IMU messages that arrive in this second: up to two, each with half a second of samples."""
        rate, walk = self._settings.imu_hz, self._walk
        ticks = np.arange(np.floor((second - _BATCH_S) * rate), np.floor((second + _BATCH_S) * rate)) + 1
        times = ticks / rate
        times = times[(times >= walk.start) & (times <= walk.end)]
        if not len(times):
            return []
        random = np.random.default_rng((self._key, int(second) % (1 << 63)))
        heading = self._heading(times)
        phase = 2 * np.pi * np.interp(times, walk.times, self._steps)
        swing = self._swing[walk.rows_at(times)]
        up = _GRAVITY + swing * (np.sin(phase) + 0.3 * np.sin(2 * phase))
        accel = np.column_stack((0.2 * swing * np.sin(phase / 2), 0.4 * swing * np.cos(phase), up))
        tilt = Rotation.from_rotvec((_TILT, 0, 0))
        attitude = Rotation.from_rotvec(np.outer(-heading, (0, 0, 1))) * tilt
        turning = (self._heading(times + 0.5 / rate) - self._heading(times - 0.5 / rate)) * rate
        columns = {
            "times": times.round(3),
            "accel": (tilt.apply(accel, inverse=True) + random.normal(0, _ACCEL_NOISE, accel.shape)).round(2),
            "gyro": (
                tilt.apply(np.outer(-turning, (0, 0, 1)), inverse=True) + random.normal(0, _GYRO_NOISE, accel.shape)
            ).round(3),
            "mag": (attitude.apply(_FIELD_UT, inverse=True) + random.normal(0, _MAG_NOISE_UT, accel.shape)).round(1),
            "rotation": attitude.as_quat().round(4),
        }
        latency_s, messages = min(self._settings.latency_s, _BATCH_S / 2), []
        for sent, rows in ((second, times <= second), (second + _BATCH_S, times > second)):
            if rows.any():
                payload = {"t": sent} | {name: column[rows].tolist() for name, column in columns.items()}
                messages.append(Message(self._topic, msgspec.json.encode(payload), round(sent + latency_s, 3)))
        return messages

    def _heading(self, times: F64) -> F64:
        """Return the heading that the phone measures at these times, compass error included, in radians."""
        wander = np.radians(self._settings.compass_error_deg) * np.sin(times / _WANDER_S * np.pi + self._key % 7)
        return np.asarray(np.interp(times, self._turn_times, self._turn_headings) + self._bias + wander)
