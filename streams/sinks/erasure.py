"""Erases a device from the embedded history and from InfluxDB. A failure in one does not stop the others."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from datetime import UTC, datetime, timedelta
from pathlib import Path

from aisleway.errors import InputError
from aisleway.ids import PSEUDONYM_PREFIX
from aisleway.net.credentials import read_secret
from aisleway.pseudonyms import KEY_VARIABLE, pseudonyms_of
from aisleway.site.records import Site
from dashboards.history.erasure import erase, oldest_time_by_prefix
from dashboards.history.sink import history_path
from streams.sinks.influx_address import InfluxAddress
from streams.sinks.influx_api import DAY_S, InfluxApi, InfluxRequestError
from streams.sinks.influx_erasure import ERASING_TIMEOUT_S, erase_devices

_MARGIN_DAYS = 2
"""The extra days of pseudonyms to erase, to allow for time zones and for InfluxDB expiring whole days at a time."""
_MAX_DAYS = 3660


def forget_device(
    device: str, sites: Sequence[Site], data: Path | None, influx: InfluxAddress | None, report: Callable[[str], None]
) -> list[str]:
    """Erase a device from the histories in `data` and from InfluxDB, and return a message for each failure.

    The callback gets one line for each store that was erased from. `sites` are needed only to work out pseudonyms.
    """
    histories = sorted(data.glob("*.sqlite")) if data else []
    failures = [f"{data} holds no history; give the folder that serve has as --data"] if data and not histories else []
    has_key = read_secret(KEY_VARIABLE) is not None
    if has_key and not sites and not device.startswith(PSEUDONYM_PREFIX):
        failures.append(f"{KEY_VARIABLE} is set, so name the sites whose pseudonyms are to be erased")
    # A site that has stopped using pseudonyms may still have some stored.
    pseudonymous = [site for site in sites if site.privacy.pseudonyms or has_key]

    for path in histories:
        try:
            oldest = oldest_time_by_prefix(path, PSEUDONYM_PREFIX)
            own = [site for site in pseudonymous if history_path(path.parent, site.id) == path]
            erased = erase(path, _ids_to_erase(device, own, (time.time() - (oldest or math.inf)) / DAY_S))
            report(f"{path}: erased {erased.positions} positions and {erased.events} events.")
            if oldest is not None and not own and not device.startswith(PSEUDONYM_PREFIX):
                failures.append(f"{path} holds pseudonyms; name its site, and give the key in {KEY_VARIABLE}")
        except InputError as error:
            failures.append(str(error))

    with closing(InfluxApi(influx, ERASING_TIMEOUT_S)) if influx else nullcontext() as api:
        try:
            if api:
                kept_days = api.kept_days()
                names = _ids_to_erase(device, pseudonymous, kept_days if math.isfinite(kept_days) else 0)
                if erase_devices(api, names):
                    also = f" and of its {len(names) - 1} pseudonyms" if pseudonymous else " under that id"
                    report(f"{influx}: erased any points of {device}{also}. Their bytes go at its next compaction.")
                else:
                    failures.append(f"{influx} is an InfluxDB 3, which cannot delete points")
        except InfluxRequestError as error:
            failures.append(f"{influx}: {error}")
        except InputError as error:
            failures.append(str(error))
    return list(dict.fromkeys(failures))


def _ids_to_erase(device: str, sites: Sequence[Site], least_days: float) -> list[str]:
    """Return the device's id, and its pseudonyms for the days that each site keeps, or `least_days` if that is more."""
    today, names = datetime.now(UTC).date(), [device]
    for site in sites:
        days = math.ceil(min(max(site.privacy.keep_positions_days, least_days), _MAX_DAYS)) + _MARGIN_DAYS
        names += pseudonyms_of(site, device, today - timedelta(days), today + timedelta(1))
    return names
