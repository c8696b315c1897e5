"""Reads the phone app Sensor Logger, and turns each phone's batches into scans, motion and steps."""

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
"""The app's default topic, which is also the kind in `aisleway/SITE/sensor-logger[/DEVICE]`."""

_STATE_FORM, _STATE_VERSION = "Sensor Logger checkpoint", 1
_MAX_SESSIONS = 20_000
_SESSION_TIMEOUT_S = 120.0
"""How long a session may be silent before it is forgotten."""
_REMEMBERED_BATCHES = 64
"""How many of a session's latest batches are remembered, to detect duplicates and gaps."""
_REORDER_WAIT_S = 1.5
"""How long motion is held back for a batch that later ones have overtaken. The app never resends a lost one."""
_CLOCK_RESET_S = 10.0
"""How much older than its predecessor a batch must be to reset the session's times.

Such a batch shows that the earlier time was wrong, or that the clock was set back.
"""
_MAX_VALUE = 1e4
"""The magnitude from which a motion sample is discarded as impossible."""
_ONE_SCAN_S = 0.05
"""Wi-Fi readings whose times are within this span are taken to bear their scan's time, not their own."""
_CACHED_S = 30.0
"""The longest that a Wi-Fi reading with an unchanged RSSI is taken to be a cached repeat."""
_MAX_ACCESS_POINTS = 1000
_STEP_S = (0.25, 0.7)
"""The shortest and the longest time between steps, when a pedometer's count is spread out into single steps."""
_MAX_STEPS = 100
"""The most steps that one pedometer record can add."""


def sensor_logger_topic(site: str, device: str = "") -> str:
    """Return the topic for the app to publish on. A `device` in it overrides the id that the app sends."""
    return topic(site, KIND, device)


class SensorLogger:
    """The format of the Sensor Logger app, which sends batches of Bluetooth, Wi-Fi and motion records."""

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
        return _SensorLoggerTranslator()


class _Session(Struct):
    """The state of one recording session of one phone."""

    last_arrival: float = 0.0
    motion: PhoneMotion = field(default_factory=PhoneMotion)
    seen: list[tuple[int | None, float]] = []
    """The message number and the sending time of each of the latest batches."""
    next_number: int | None = None
    """The message number of the first batch that has not arrived yet."""
    waiting_since: float | None = None
    """The phone's time at which motion began to be held back for a missing batch."""
    counted: tuple[float, int] | None = None
    """The time and the running total of the latest pedometer record."""
    access_points: dict[str, tuple[float, float]] = {}
    """Each access point's RSSI in the last Wi-Fi scan, and the time at which it first had that value."""

    def forget_times(self) -> None:
        """Discard the buffered motion and the pedometer's baseline, after the phone's clock has gone back."""
        self.counted = self.waiting_since = None
        self.motion.samples, self.motion.given_until = {}, -math.inf

    def awaits_earlier_batch(self, number: int | None, sent: float) -> bool:
        """Return whether to hold motion back because an earlier batch is missing and may still arrive."""
        if number is None:
            return False
        numbers = {seen for seen, _ in self.seen if seen is not None}
        self.next_number = number if self.next_number is None else self.next_number
        while self.next_number in numbers:
            self.next_number += 1
        if max(numbers) > self.next_number:
            self.waiting_since = sent if self.waiting_since is None else self.waiting_since
            if sent - self.waiting_since < _REORDER_WAIT_S:
                return True
            self.next_number = max(numbers) + 1
        self.waiting_since = None
        return False

    def backdate_cached(self, readings: list[Reading], saved_as: Callable[[str], str]) -> None:
        """Give each cached Wi-Fi reading, in place, the time at which it was first listed.

        Android repeats old entries in a scan. Where all entries bear the scan's time, an unchanged RSSI marks a repeat.
        """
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
        """Return the steps since the last pedometer record. `count` is a running total, so the first gives none."""
        since, before = self.counted or (-math.inf, count)
        if t <= since:
            return []
        self.counted = (t, count)
        new = int(min(count - before, (t - since) / _STEP_S[0] + 1, _MAX_STEPS))
        return [Step(t - i * min((t - since) / new, _STEP_S[1])) for i in reversed(range(new))]


class _SensorLoggerTranslator(Translator):
    """Translates Sensor Logger batches for one site, and keeps the state of each recording session."""

    def __init__(self) -> None:
        self._sessions: dict[str, _Session] = {}
        """The sessions by device and session id, least recently heard first."""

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
        if session.seen and sent < session.seen[-1][1] - _CLOCK_RESET_S:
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
        session.backdate_cached(access_points, saved_as)

        payloads: list[Scan | Imu | Steps] = []
        if adverts:
            payloads.append(Scan(sent, adverts))
        if access_points:
            payloads.append(Scan(sent, access_points, "wifi"))
        if not session.awaits_earlier_batch(batch.message_id, sent) and (imu := session.motion.drain(sent)):
            payloads.append(imu)
        if steps and not session.motion.has_acceleration:  # The tracker finds the same steps in the acceleration.
            payloads.append(Steps(sent, steps))
        return Translation(device, sent, payloads, faults)

    def save(self) -> bytes:
        return pack_versioned(_STATE_FORM, _STATE_VERSION, self._sessions) if self._sessions else b""

    def restore(self, saved: bytes) -> None:
        self._sessions = unpack_versioned(_STATE_FORM, _STATE_VERSION, saved, dict[str, _Session])

    def _saved_as(self, arrival: float, name: str) -> str:
        """Return the key to save in place of an id: its pseudonym if the site uses them, or else the id."""
        return self.conceal(name, arrival) if self.conceal else name

    def _session(self, key: str, arrival: float) -> _Session:
        """Return the session with this key, which may be new, and evict those that are silent or too many."""
        sessions = self._sessions
        session = sessions.pop(key, None) or _Session()
        while sessions:
            oldest = next(iter(sessions))
            if len(sessions) < _MAX_SESSIONS and sessions[oldest].last_arrival > arrival - _SESSION_TIMEOUT_S:
                break
            del sessions[oldest]
        session.last_arrival, sessions[key] = arrival, session
        return session


def _named_device(message: Message) -> str:
    """Return the device id in a message's topic, or "" if it has none."""
    return parsed.name if (parsed := parse_topic(message.topic)) else ""
