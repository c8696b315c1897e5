"""Times as people and programs write them."""

import math
import re
from datetime import UTC, datetime, tzinfo

MAX_AHEAD_S = 2.0
"""How long after its message was sent a reading, a sample or a step may claim to have been taken."""
MILLISECONDS_FROM = 1e11
"""A larger time is in milliseconds: as seconds it would be after the year 5000, as milliseconds it is after 1973."""

_Z_BEFORE_OFFSET = re.compile(r"Z(?=[+-]\d)")


def to_seconds(t: float) -> float:
    return t / 1000 if t >= MILLISECONDS_FROM else t


def parse_time(text: str, zone: tzinfo = UTC) -> float:
    """Seconds since 1970 from a number or from ISO 8601, which is in `zone` unless it has an offset.

    Some versions of mosquitto_sub write both `Z` and an offset. The offset is the right one.
    """
    try:
        number = float(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(_Z_BEFORE_OFFSET.sub("", text.strip()))
        except ValueError:
            raise ValueError(f"{text!r} is neither seconds since 1970 nor an ISO 8601 time") from None
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    if not math.isfinite(number):
        raise ValueError(f"{text!r} is not a time")
    return to_seconds(number)
