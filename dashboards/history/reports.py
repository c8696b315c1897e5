"""The queries that the staff page and the CSV exports run on a site's history."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from typing import Any

import numpy as np
from msgspec import Struct

from aisleway.analytics_messages import ALERT_KINDS, QUARTER_S
from aisleway.site.records import Site
from dashboards.history.database import HEAT_CELL, HistoryDatabase
from dashboards.history.periods import Period

_DAY_S = 86_400
_TRAIL_S = 1800
"""The length of a device's trail, counted back from when it was last seen."""
_MAX_FOUND = 20
"""The most devices that a search returns."""


class FootfallBar(Struct):
    """One bar of the footfall chart: how many shoppers arrived in its interval, and the most present at once."""

    label: str
    visitors: int
    peak: int


class ZoneRow(Struct):
    """One zone's totals over a period."""

    name: str
    is_till: bool
    visits: int
    """The number of visits that ended in the period."""
    mean_dwell_s: float | None
    shopper_s: int
    """The seconds that shoppers spent in the zone, summed over all of them."""
    peak: int
    """The most shoppers who were in the zone at once."""


class PeriodReport(Struct):
    """A summary of what shoppers did in a period, as the staff page shows it."""

    visitors: int
    mean_stay_s: float | None
    peak: int
    """The most shoppers who were in the site at once."""
    mean_wait_s: float | None
    """The mean length of a visit to a till. None if there was no such visit."""
    bars: list[FootfallBar]
    zones: list[ZoneRow]
    flows: list[tuple[str, str, int]]
    """The commonest moves between zones, as (from, to, count)."""
    shelves: list[tuple[str, int]]
    """The shelf sections at which shoppers stopped most often, as (name, stops)."""


def report(database: HistoryDatabase, site: Site, period: Period, top: int = 8) -> PeriodReport:
    """Return the summary of a period. It lists only the `top` commonest flows and shelf sections."""
    [(visitors, stays, stay_s, peak)] = _select_in_period(
        database, period, "total(visitors), total(stays), total(stay_s), max(peak)", "quarters"
    )
    zones = zone_rows(database, site, period)
    tills = [zone for zone in zones if zone.is_till]
    waited_s = sum(zone.visits * (zone.mean_dwell_s or 0) for zone in tills)
    return PeriodReport(
        int(visitors),
        _mean(stay_s, stays),
        peak or 0,
        _mean(waited_s, sum(zone.visits for zone in tills)),
        list(_bars(database, period)),
        zones,
        flows(database, period)[:top],
        shelves(database, period)[:top],
    )


def zone_rows(database: HistoryDatabase, site: Site, period: Period) -> list[ZoneRow]:
    """Return the totals of each zone in a period, sorted by name.

    Every zone of the site except its doors has a row, even if nobody visited it. So has any zone that has totals in the
    period but has since been removed.
    """
    rows = {name: (0, 0, 0, 0) for floor in site.floors for name in floor.plan.zones.keys() - site.doors}
    sums = "zone, sum(visits), sum(dwell_s), sum(shopper_s), max(peak)"
    rows |= {row[0]: row[1:] for row in _select_in_period(database, period, sums, "visits", "GROUP BY zone")}
    return [
        ZoneRow(name, name in site.tills, visits, _mean(dwell_s, visits), shopper_s, peak)
        for name, (visits, dwell_s, shopper_s, peak) in sorted(rows.items())
    ]


def flows(database: HistoryDatabase, period: Period) -> list[tuple[str, str, int]]:
    """Return the moves between zones in a period as (from, to, count), the commonest first."""
    return _select_in_period(
        database, period, "origin, goal, sum(moves)", "flows", "GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2"
    )


def shelves(database: HistoryDatabase, period: Period) -> list[tuple[str, int]]:
    """Return the stops at each shelf section in a period as (name, stops), the most first."""
    return _select_in_period(database, period, "shelf, sum(stops)", "shelves", "GROUP BY 1 ORDER BY 2 DESC, 1")


def quarters(database: HistoryDatabase, period: Period) -> list[tuple[int, int, int, int, int, int]]:
    """Return (t, visitors, stays, stay_s, shopper_s, peak) for each stored quarter of an hour in a period, in order."""
    return _select_in_period(database, period, "t, visitors, stays, stay_s, shopper_s, peak", "quarters", "ORDER BY t")


def heat(database: HistoryDatabase, floor: str, period: Period) -> tuple[float | None, list[tuple[float, float, int]]]:
    """Return a floor's heat map for a period: the cell size in metres, and each cell's centre and shopper-seconds.

    The size is None if nothing is stored. The database is read one day at a time, so that writes are not locked out.
    """
    cell_m, summed = None, Counter[complex]()
    for start in range(period.start, period.end, _DAY_S):
        query = "SELECT cell_m, cells FROM heat WHERE floor = ? AND t >= ? AND t < ?"
        if rows := database.rows(query, floor, start, min(start + _DAY_S, period.end)):
            cell_m, cells = rows[-1][0], np.frombuffer(b"".join(cells for _, cells in rows), HEAT_CELL)
            centres, cell_indices = np.unique(cells["x"] + 1j * cells["y"], return_inverse=True)
            summed.update(
                dict(zip(centres.tolist(), np.bincount(cell_indices, cells["shopper_s"]).tolist(), strict=True))
            )
    return cell_m, [(centre.real, centre.imag, int(seconds)) for centre, seconds in summed.items()]


def visits(database: HistoryDatabase, period: Period) -> Iterator[tuple[str, str, str, float, float]]:
    """Yield (device, group, zone, start, end) for each visit that ended in a period.

    The database is read one hour at a time, so that writes are not locked out.
    """
    query = """SELECT device, "group", zone, start, "end" FROM events WHERE kind = 'exit' AND t > ? AND t <= ?"""
    for start in range(period.start, period.end, 3600):
        yield from database.rows(query, start, min(start + 3600, period.end))


def alerts(database: HistoryDatabase, since: float, count: int) -> list[dict[str, object]]:
    """Return up to `count` alerts from after the time `since`, the latest first."""
    kinds = ", ".join("?" * len(ALERT_KINDS))
    query = f"SELECT t, kind, detail FROM events WHERE kind IN ({kinds}) AND t > ? ORDER BY t DESC LIMIT ?"
    return _as_dicts(("t", "kind", "detail"), database.rows(query, *ALERT_KINDS, since, count))


def find_devices(database: HistoryDatabase, text: str) -> list[dict[str, object]]:
    """Return when and where each device whose id contains `text` was last seen, the latest first."""
    names = ("id", "t", "floor", "x", "y", "zone")
    query = f"SELECT {', '.join(names)} FROM devices WHERE instr(id, ?) ORDER BY t DESC LIMIT ?"
    return _as_dicts(names, database.rows(query, text, _MAX_FOUND))


def trail(database: HistoryDatabase, device: str) -> list[tuple[int, str, float, float]]:
    """Return a device's stored positions as (t, floor, x, y), over the half hour before it was last seen."""
    return database.rows(
        "SELECT trail.t, trail.floor, trail.x, trail.y FROM devices JOIN trail ON device = key "
        "WHERE id = ? AND trail.t >= devices.t - ? ORDER BY 1",
        device,
        _TRAIL_S,
    )


def _bars(database: HistoryDatabase, period: Period) -> Iterator[FootfallBar]:
    """Yield the footfall chart's bars: one for each quarter of an hour, hour or day, by the period's length.

    Empty bars are kept, except that an hourly chart begins and ends with an hour that has totals.
    """
    length_s = period.end - period.start
    form = "%H:%M" if length_s <= 7200 else "%H:00" if length_s <= 2 * _DAY_S else "%d %b"
    stored = {t: (visitors, peak) for t, visitors, *_, peak in quarters(database, period)}
    times = range(period.start, period.end, QUARTER_S)
    if form == "%H:00":
        times = range(min(stored, default=0), max(stored, default=-1) + 1, QUARTER_S)
    for label, members in groupby(times, lambda t: datetime.fromtimestamp(t, period.timezone).strftime(form)):
        visitors, peaks = zip(*(stored.get(t, (0, 0)) for t in members), strict=True)
        yield FootfallBar(label, sum(visitors), max(peaks))


def _select_in_period(database: HistoryDatabase, period: Period, columns: str, table: str, rest: str = "") -> list[Any]:
    """Return `columns` of the rows of `table` that lie in the period. `rest` is SQL to follow the WHERE clause."""
    return database.rows(f"SELECT {columns} FROM {table} WHERE t >= ? AND t < ? {rest}", period.start, period.end)


def _as_dicts(names: tuple[str, ...], rows: list[Any]) -> list[dict[str, object]]:
    return [dict(zip(names, row, strict=True)) for row in rows]


def _mean(total: float, count: float) -> float | None:
    return round(total / count, 1) if count else None
