"""Shifts a recording in time for replay. Every timestamp in a message moves by the same whole number of seconds."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta

import msgspec

from aisleway.messages import Message
from aisleway.times import MILLISECONDS_FROM

_NANOSECONDS = 10**9
_ISO_SECONDS = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d")
_INGICS_TIME = re.compile(rb"(\$\w{4},\w+,\w+,-?[\d.]+,\w*,)([\dTZ:.+-]+)")
"""Matches an Ingics line, with its timestamp as the second group and all that precedes it as the first."""


def shift_messages(
    messages: Iterable[Message], now: Callable[[], float], max_gap_s: float, on_shift: Callable[[int, float], None]
) -> Iterator[Message]:
    """Yield the messages shifted in time, so that the first arrives within a second after `now()`.

    A gap longer than `max_gap_s`, which must be at least 1, is shortened to that. `on_shift` is called with each new
    shift in seconds, and the recorded arrival time from which it applies.
    """
    shift_s = 0
    previous: float | None = None
    for message in messages:
        if previous is None:
            shift_s = math.ceil(now() - message.arrival)
            on_shift(shift_s, message.arrival)
        elif message.arrival - previous > max_gap_s:
            shift_s -= math.ceil(message.arrival - previous - max_gap_s)
            on_shift(shift_s, message.arrival)
        previous = message.arrival
        yield message._replace(payload=shift_payload(message.payload, shift_s), arrival=message.arrival + shift_s)


def shift_payload(payload: bytes, shift_s: int) -> bytes:
    """Return a payload with its timestamps shifted, for every format that `gateways.formats` reads.

    Every other value is kept, even an invalid one.
    """
    if b"$" in payload:
        payload = _INGICS_TIME.sub(lambda line: line[1] + _shift_text(line[2].decode(), shift_s).encode(), payload)
    try:
        try:
            document, encode = msgspec.json.decode(payload), _encode_strictly
        except msgspec.DecodeError:
            document, encode = json.loads(payload), _encode_with_nan
        if isinstance(document, dict):
            _shift_message(document, shift_s)
        elif not _shift_each(document, "timestamp", shift_s):  # Minew
            return payload
        return encode(document)
    except (RecursionError, ValueError):
        return payload


def _shift_message(message: dict[str, object], shift_s: int) -> None:
    """Shift, in place, the timestamps of a JSON object in a native, Ruuvi or Sensor Logger format."""
    for key in ("t", "ts", "gwts") if "rssi" in message else ("t",):  # Ruuvi
        _shift_each([message], key, shift_s)
    for name in ("readings", "steps"):
        _shift_each(message.get(name), "t", shift_s)
    if isinstance(times := message.get("times"), list):
        message["times"] = [_shift_time(t, shift_s) for t in times]
    _shift_each(message.get("payload"), "time", shift_s, _NANOSECONDS)  # Sensor Logger


def _shift_each(items: object, key: str, shift_s: int, per_second: int | None = None) -> bool:
    """Shift the timestamp under `key` in each object of a list, and return whether any object had that key."""
    timed = [item for item in items if isinstance(item, dict) and key in item] if isinstance(items, list) else []
    for item in timed:
        item[key] = _shift_time(item[key], shift_s, per_second)
    return bool(timed)


def _encode_strictly(document: object) -> bytes:
    return msgspec.json.encode(document)


def _encode_with_nan(document: object) -> bytes:
    """Encode JSON that may contain NaN.

    Senders written in Python emit NaN. It is not valid JSON, but the pipeline still uses the other readings.
    """
    return json.dumps(document, separators=(",", ":")).encode()


def _shift_time(t: object, shift_s: int, per_second: int | None = None) -> object:
    """Return a shifted timestamp of the same type and unit, or the value itself if it is not a timestamp.

    `per_second` gives the units in a second. Without it, the magnitude decides between seconds and milliseconds.
    """
    if isinstance(t, str):
        return _shift_text(t, shift_s, per_second)
    if isinstance(t, bool) or not isinstance(t, int | float):
        return t
    return round(t + shift_s * (per_second or (1000 if t >= MILLISECONDS_FROM else 1)), 6)


def _shift_text(t: str, shift_s: int, per_second: int | None = None) -> str:
    """Return a shifted timestamp that is written as ISO 8601 or as a number. Any other text is unchanged."""
    with suppress(OverflowError, ValueError):
        if iso := _ISO_SECONDS.match(t):
            return (datetime.fromisoformat(iso[0]) + timedelta(seconds=shift_s)).isoformat(iso[1]) + t[iso.end() :]
        if math.isfinite(float(t)):
            return str(_shift_time(int(t) if t.isdecimal() else float(t), shift_s, per_second))
    return t
