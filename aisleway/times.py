"""Times as people and programs write them."""

import math
import re
from datetime import UTC, datetime, tzinfo

MAX_AHEAD_S = 2.0
"""How long after its message was sent a reading, a sample or a step may claim to have been taken."""
MILLISECONDS_FROM = 1e11
"""A larger time is in milliseconds: as seconds it would be after the year 5000, as milliseconds it is after 1973."""
LATEST_TIME = 1e10
"""In the year 2286. No file holds a later time, unless it is in a wrong unit."""

_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](?=\d\d)")
_Z_BEFORE_OFFSET = re.compile(r"Z(?=[+-]\d)")


def to_seconds(t: float) -> float:
    return t / 1000 if t >= MILLISECONDS_FROM else t


def parse_time(text: str, zone: tzinfo = UTC) -> float:
    """Seconds since 1970 from a number or from ISO 8601, which is in `zone` unless it has an offset.

    Some versions of mosquitto_sub write both `Z` and an offset. The offset is the right one.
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
