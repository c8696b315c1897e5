"""Parses the reporting periods that staff choose from. Days begin at midnight in the site's time zone."""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aisleway.analytics_messages import QUARTER_S

_DAYS_BACK = {"today": (0, 0), "yesterday": (1, 1), "week": (6, 0), "month": (29, 0)}
"""The named periods of whole days, each with how many days ago its first and last days were."""
_HOURS_BACK = {"hour": 1, "day": 24}
"""The named periods that end with the current quarter of an hour, each with the hours it covers before that."""
_MAX_DAYS = 400


class Period(NamedTuple):
    """A span of Unix time from `start` up to but not including `end`. Both are the start of a quarter of an hour."""

    start: int
    end: int
    timezone: ZoneInfo
    """The site's time zone, in which the period's times are shown."""


def parse_period(text: str, timezone: str, now: float) -> Period:
    """Return the period that `text` names at the time `now`. Raises ValueError.

    `text` is hour, day, today, yesterday, week or month, or two dates such as `2026-03-01/2026-03-07`, both included.
    """
    zone = ZoneInfo(timezone)
    if text in _HOURS_BACK:
        quarter = int(now) // QUARTER_S * QUARTER_S
        return Period(quarter - _HOURS_BACK[text] * 3600, quarter + QUARTER_S, zone)
    if text in _DAYS_BACK:
        first, last = (datetime.fromtimestamp(now, zone).date() - timedelta(days) for days in _DAYS_BACK[text])
    else:
        try:
            first, last = map(date.fromisoformat, text.split("/"))
        except ValueError:
            names = ", ".join((*_HOURS_BACK, *_DAYS_BACK))
            raise ValueError(f"a period is one of {names}, or two dates as 2026-03-01/2026-03-07") from None
        if not (0 <= (last - first).days < _MAX_DAYS and first.year >= 2000 and last.year < 3000):
            raise ValueError(f"a period runs forwards, in this millennium, for at most {_MAX_DAYS} days")
    start, end = (int(datetime.combine(day, time(), zone).timestamp()) for day in (first, last + timedelta(1)))
    return Period(start, end, zone)
