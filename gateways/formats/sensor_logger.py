"""Sensor Logger, the phone app: its topics, and each phone's batches joined into scans, motion and steps."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import msgspec
import numpy as np
from msgspec import Struct, field

from aisleway.files.packing import pack_versioned, unpack_versioned
from aisleway.ids import MAX_ID_LENGTH
from aisleway.messages import Imu, Message, Reading, Scan, Step, Steps
from aisleway.payloads import PayloadError, check_count, decode_leniently
from aisleway.topics import parse_topic, topic, topic_filter
from gateways.formats.interface import Translation, Translator
from gateways.formats.phone_motion import ROTATION, PhoneMotion
from gateways.formats.sensor_logger_records import (
    BATCH,
    HEADER,
    MAC,
    AccessPoint,
    Advert,
    StepCount,
    advert_reading,
    read_records,
)

KIND = "sensor-logger"
"""The app's default topic, and the kind in `aisleway/SITE/sensor-logger[/DEVICE]`."""

_STATE_FORM, _STATE_VERSION = "Sensor Logger checkpoint", 1
_MAX_SESSIONS = 20_000
_FORGET_S = 120.0
_REMEMBERED_BATCHES = 64
_OVERTAKEN_S = 1.5
"""Motion waits this long for a batch that others have overtaken. The app never sends a lost one again."""
_TURNED_BACK_S = 10.0
"""A batch this much older than the one before shows that the earlier time was wrong, or the clock was set back."""
_MAX_VALUE = 1e4
_ONE_SCAN_S = 0.05
_CACHED_S = 30.0
_MAX_ACCESS_POINTS = 1000
_STEP_S = (0.25, 0.7)
"""The least and the most time between the steps that a pedometer's count is spread over."""
_MAX_STEPS = 100


def sensor_logger_topic(site: str, device: str = "") -> str:
    """With a device, that is the phone's id, whatever the app calls it."""
    return topic(site, KIND, device)


class SensorLogger:
    name = KIND

    def filters(self, site: str | None, is_only_site: bool) -> list[str]:
        stem = topic_filter(site, KIND)
        return [stem, f"{stem}/+", *([KIND] if is_only_site else [])]

    def matches(self, topic: str) -> bool:
        return topic == KIND or ((parsed := parse_topic(topic)) is not None and parsed.kind == KIND)

    def sender(self, message: Message) -> str | None:
        try:
            return _named_device(message) or decode_leniently(HEADER, message.payload).device_id
        except PayloadError:
            return None

    def translator(self) -> Translator:
        return _Sessions()


class _Session(Struct):
    """One recording by one phone."""

    last_arrival: float = 0.0
    motion: PhoneMotion = field(default_factory=PhoneMotion)
    seen: list[tuple[int | None, float]] = []
    """The latest batches' numbers and times."""
    next_number: int | None = None
    waiting_since: float | None = None
    counted: tuple[float, int] | None = None
    access_points: dict[str, tuple[float, float]] = {}
    """Each one's level in the last scan, and since when it has had it."""

    def forget_times(self) -> None:
        self.counted = self.waiting_since = None
        self.motion.samples, self.motion.given_until = {}, -math.inf

    def awaits_earlier_batch(self, number: int | None, sent: float) -> bool:
        if number is None:
            return False
        numbers = {seen for seen, _ in self.seen if seen is not None}
        self.next_number = number if self.next_number is None else self.next_number
        while self.next_number in numbers:
            self.next_number += 1
        if max(numbers) > self.next_number:
            self.waiting_since = sent if self.waiting_since is None else self.waiting_since
            if sent - self.waiting_since < _OVERTAKEN_S:
                return True
            self.next_number = max(numbers) + 1
        self.waiting_since = None
        return False

    def date_cached(self, readings: list[Reading], saved_as: Callable[[str], str]) -> None:
        """Android repeats old entries in a scan. Where all bear the scan's time, an unchanged level gives them away."""
        times = [reading.t or 0.0 for reading in readings]
        if len(times) < 2 or max(times) - min(times) > _ONE_SCAN_S:
            return
        before, self.access_points = self.access_points, {}
        for reading, t in zip(readings[:_MAX_ACCESS_POINTS], times, strict=False):
            name = saved_as(reading.id[:MAX_ID_LENGTH])
            level, since = before.get(name, (None, t))
            reading.t = since if level == reading.rssi and 0 < t - since < _CACHED_S else t
            self.access_points[name] = (reading.rssi, reading.t)

    def steps(self, t: float, count: int) -> list[Step]:
        """The pedometer gives a running total, whose first value is only the baseline."""
        since, before = self.counted or (-math.inf, count)
        if t <= since:
            return []
        self.counted = (t, count)
        new = int(min(count - before, (t - since) / _STEP_S[0] + 1, _MAX_STEPS))
        return [Step(t - i * min((t - since) / new, _STEP_S[1])) for i in reversed(range(new))]


class _Sessions(Translator):
    def __init__(self) -> None:
        self._sessions: dict[str, _Session] = {}
        """The one that has been silent longest comes first."""

    def translate(self, message: Message) -> Translation | None:
        batch = decode_leniently(BATCH, message.payload)
        check_count(batch.payload, "records")
        if not (device := _named_device(message) or batch.device_id):
            raise PayloadError("the batch has no `deviceId`")
        records, faults = read_records(batch.payload)
        if not records:
            return Translation(device, None, (), faults) if faults else None
        sent = max(t for _, t, _ in records)
        saved_as = partial(self._saved_as, message.arrival)
        session = self._session(saved_as(f"{device:.200}/{batch.session_id:.200}"), message.arrival)
        if batch.message_id is not None and (batch.message_id, sent) in session.seen:
            return Translation(device, sent, (), is_repeat=True)
        if session.seen and sent < session.seen[-1][1] - _TURNED_BACK_S:
            session.forget_times()
        session.seen = [*session.seen[1 - _REMEMBERED_BATCHES :], (batch.message_id, sent)]

        adverts, access_points, steps = [], [], []
        samples = defaultdict(list)
        for name, t, values in records:
            if isinstance(values, Advert):
                adverts.append(advert_reading(values, t))
                session.motion.has_addresses |= MAC.fullmatch(values.id) is not None
            elif isinstance(values, AccessPoint):
                access_points.append(Reading(values.bssid, values.level, t))
            elif isinstance(values, StepCount):
                steps += session.steps(t, values.steps)
            else:
                samples[name].append((t, *msgspec.structs.astuple(values)))
        for name, listed in samples.items():
            rows = np.array(listed)
            size = np.abs(rows[:, 1:]).max(axis=1)
            if len(rows := rows[(size < _MAX_VALUE) & ((size > 0.1) | (name != ROTATION))]):
                session.motion.add(name, rows)
        session.date_cached(access_points, saved_as)

        payloads: list[Scan | Imu | Steps] = []
        if adverts:
            payloads.append(Scan(sent, adverts))
        if access_points:
            payloads.append(Scan(sent, access_points, "wifi"))
        if not session.awaits_earlier_batch(batch.message_id, sent) and (imu := session.motion.take(sent)):
            payloads.append(imu)
        if steps and not session.motion.has_acceleration:  # The tracker finds the same steps in the acceleration.
            payloads.append(Steps(sent, steps))
        return Translation(device, sent, payloads, faults)

    def save(self) -> bytes:
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._sessions) if self._sessions else b""

    def restore(self, saved: bytes) -> None:
        self._sessions = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, dict[str, _Session])

    def _saved_as(self, arrival: float, name: str) -> str:
        return self.conceal(name, arrival) if self.conceal else name

    def _session(self, key: str, arrival: float) -> _Session:
        sessions = self._sessions
        session = sessions.pop(key, None) or _Session()
        while sessions:
            oldest = next(iter(sessions))
            if len(sessions) < _MAX_SESSIONS and sessions[oldest].last_arrival > arrival - _FORGET_S:
                break
            del sessions[oldest]
        session.last_arrival, sessions[key] = arrival, session
        return session


def _named_device(message: Message) -> str:
    return parsed.name if (parsed := parse_topic(message.topic)) else ""
