"""Moving a recording in time. Every time in a message moves by the same whole number of seconds."""

import json
import math
from collections.abc import Callable, Iterable, Iterator

import msgspec

from aisleway.messages import Message
from aisleway.times import MILLISECONDS_FROM

_LISTS_OF_TIMED_ITEMS = ("readings", "steps")


def shifted(
    messages: Iterable[Message], now: Callable[[], float], max_gap_s: float, on_shift: Callable[[int, float], None]
) -> Iterator[Message]:
    """The messages, the first within a second after `now()`, with no silence longer than `max_gap_s` (at least 1).

    `on_shift` is told of each new shift, and of the recorded arrival from which it holds.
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
    """Shift `t`, `times`, and the `t` of each reading and step. All else stays as wrong or as right as it was."""
    try:
        try:
            document, encode = msgspec.json.decode(payload), _encode_strictly
        except msgspec.DecodeError:
            document, encode = json.loads(payload), _encode_with_nan
        if not isinstance(document, dict):
            return payload
        timed = [document]
        for name in _LISTS_OF_TIMED_ITEMS:
            if isinstance(document.get(name), list):
                timed += document[name]
        for item in timed:
            if isinstance(item, dict) and "t" in item:
                item["t"] = _shift_time(item["t"], shift_s)
        if isinstance(document.get("times"), list):
            document["times"] = [_shift_time(t, shift_s) for t in document["times"]]
        return encode(document)
    except (RecursionError, ValueError):
        return payload


def _encode_strictly(document: object) -> bytes:
    return msgspec.json.encode(document)


def _encode_with_nan(document: object) -> bytes:
    """Senders written in Python put out NaN. It is not JSON, but the pipeline uses the readings beside it."""
    return json.dumps(document, separators=(",", ":")).encode()


def _shift_time(t: object, shift_s: int) -> object:
    """A time keeps its form: seconds or milliseconds, a number or a number in quotes."""
    if isinstance(t, str):
        try:
            return str(_shift_time(float(t), shift_s)) if math.isfinite(float(t)) else t
        except ValueError:
            return t
    if isinstance(t, bool) or not isinstance(t, int | float):
        return t
    return round(t + shift_s * (1000 if t >= MILLISECONDS_FROM else 1), 6)
