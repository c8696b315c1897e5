"""Deletes points from InfluxDB: those of one device, and those that are older than their site allows."""

import logging
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime

from streams.sinks.influx_address import InfluxAddress
from streams.sinks.influx_api import DAY_S, InfluxApi, InfluxRequestError
from streams.sinks.line_protocol import DEVICE_MEASUREMENTS, DEVICE_TAGS, stored_tag

log = logging.getLogger(__name__)

ERASING_TIMEOUT_S = 300

_FIRST_AFTER_S, _RETRY_S, _EXPIRE_EVERY_S = 1.0, 60.0, 3600.0
_NAMES_PER_STATEMENT = 40
_END_OF_TIME = 9e9
"""A Unix time later than any point. InfluxDB cannot represent times after 2262."""


def erase_devices(api: InfluxApi, devices: Sequence[str]) -> bool:
    """Delete every point about these devices. Return False for InfluxDB 3, which cannot.

    Raises `InfluxRequestError` if the server refuses or does not answer.
    """
    if api.version() == 1:
        for start in range(0, len(devices), _NAMES_PER_STATEMENT):
            names = devices[start : start + _NAMES_PER_STATEMENT]
            for tag in DEVICE_TAGS:
                api.influxql("DROP SERIES WHERE " + " OR ".join(f'"{tag}" = {_quoted(name)}' for name in names))
    elif api.version() == 2:
        for device in devices:
            for tag in DEVICE_TAGS:
                _delete_2(api, {tag: device}, _END_OF_TIME)
    return api.version() < 3


def expire(api: InfluxApi, keep_days: Mapping[str, float], now: float) -> None:
    """Delete the old points of each site whose retention is shorter than the database's. Raises `InfluxRequestError`.

    This is needed because a database has one retention period for all its sites.
    """
    kept_days = api.kept_days()
    for site, days in keep_days.items():
        if days >= kept_days:
            continue
        if api.version() == 3:
            raise InfluxRequestError(501, f"InfluxDB 3 cannot delete points, so {site} needs a database of its own")
        before = max(int(now - days * DAY_S), 1)
        for name in DEVICE_MEASUREMENTS:
            if api.version() == 1:
                api.influxql(f'DELETE FROM "{name}" WHERE "site" = {_quoted(site)} AND time < {before}s')
            else:
                _delete_2(api, {"_measurement": name, "site": site}, before)


def keep_expiring(address: InfluxAddress, keep_days: Mapping[str, float], stop: threading.Event) -> None:
    """Run `expire` every hour until `stop` is set. It uses its own connection, since deleting can be slow."""
    with closing(InfluxApi(address, ERASING_TIMEOUT_S)) as api:
        wait_s = _FIRST_AFTER_S
        while keep_days and not stop.wait(wait_s):
            wait_s = _EXPIRE_EVERY_S
            try:
                expire(api, keep_days, time.time())
            except InfluxRequestError as error:
                if error.status in (0, 404):  # InfluxDB is away or has no database yet. The writer reports that.
                    wait_s = _RETRY_S
                else:
                    log.warning("%s may keep positions for longer than a site allows: %s", address, error)


def _delete_2(api: InfluxApi, tags: Mapping[str, str], before: float) -> None:
    """Delete from InfluxDB 2 the points up to `before` that match all of `tags`. Its predicates have no OR."""
    predicate = " AND ".join(name + "=" + _quoted(value, '"') for name, value in tags.items())
    start, stop = (f"{datetime.fromtimestamp(t, UTC):%Y-%m-%dT%H:%M:%SZ}" for t in (0, before))
    api.delete({"start": start, "stop": stop, "predicate": predicate})


def _quoted(value: str, quote: str = "'") -> str:
    """Quote a tag value for a query. A stored tag has no backslash or line break, so only the quote needs escaping."""
    return quote + stored_tag(value).replace(quote, f"\\{quote}") + quote
