"""Parsing of times, written as seconds, as milliseconds or in ISO 8601, and the limits on plausible times."""

import math
import re
from datetime import UTC, datetime, tzinfo

MAX_AHEAD_S = 2.0
"""The most by which the time of a reading, a sample or a step may be later than that of the message that holds it."""
MILLISECONDS_FROM = 1e11
"""The value from which a time is taken as milliseconds. As seconds it is after the year 5000, as milliseconds 1973."""
LATEST_TIME = 1e10
"""The latest time that a file may hold, in the year 2286. A later one must be in a wrong unit."""

_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](?=\d\d)")
_Z_BEFORE_OFFSET = re.compile(r"Z(?=[+-]\d)")


def to_seconds(t: float) -> float:
    """Return a time since 1970 in seconds, whether it was given in seconds or in milliseconds."""
    return t / 1000 if t >= MILLISECONDS_FROM else t


def parse_time(text: str, zone: tzinfo = UTC) -> float:
    """Parse a number or an ISO 8601 time into seconds since 1970. Raises ValueError.

    An ISO 8601 time is in `zone` unless it has an offset. Some versions of mosquitto_sub write both `Z` and an offset,
    of which the offset is right.
    """
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return _parse_iso(text, zone)
    if not math.isfinite(number):
        raise ValueError(f"{text!r} is not a time")
    return to_seconds(number)


def _parse_iso(text: str, zone: tzinfo) -> float:
    spelling = _Z_BEFORE_OFFSET.sub("", text.strip().upper())
    try:
        moment = datetime.fromisoformat(spelling if spelling[4:5] == "-" else _YEAR_FIRST.sub(r"\1-\2-", spelling))
    except ValueError:
        raise ValueError(f"{text!r} is neither seconds since 1970 nor an ISO 8601 time") from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(f"{text!r} falls in the hour when clocks change in {zone}, so it needs an offset")
    return moment.timestamp()
