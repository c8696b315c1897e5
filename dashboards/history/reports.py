"""The questions that the staff page asks of a history."""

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
_MAX_FOUND = 20


class Bar(Struct):
    label: str
    visitors: int
    peak: int


class ZoneRow(Struct):
    name: str
    is_till: bool
    visits: int
    mean_dwell_s: float | None
    shopper_s: int
    peak: int


class PeriodReport(Struct):
    visitors: int
    mean_stay_s: float | None
    peak: int
    mean_wait_s: float | None
    bars: list[Bar]
    zones: list[ZoneRow]
    flows: list[tuple[str, str, int]]
    shelves: list[tuple[str, int]]


def report(database: HistoryDatabase, site: Site, period: Period, top: int = 8) -> PeriodReport:
    [(visitors, stays, stay_s, peak)] = _within(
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
    """Every zone of the site but its doors, visited or not, and those that it had during the period."""
    rows = {name: (0, 0, 0, 0) for floor in site.floors for name in floor.plan.zones.keys() - site.doors}
    sums = "zone, sum(visits), sum(dwell_s), sum(shopper_s), max(peak)"
    rows |= {row[0]: row[1:] for row in _within(database, period, sums, "visits", "GROUP BY zone")}
    return [
        ZoneRow(name, name in site.tills, visits, _mean(dwell_s, visits), shopper_s, peak)
        for name, (visits, dwell_s, shopper_s, peak) in sorted(rows.items())
    ]


def flows(database: HistoryDatabase, period: Period) -> list[tuple[str, str, int]]:
    return _within(database, period, "origin, goal, sum(moves)", "flows", "GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2")


def shelves(database: HistoryDatabase, period: Period) -> list[tuple[str, int]]:
    return _within(database, period, "shelf, sum(stops)", "shelves", "GROUP BY 1 ORDER BY 2 DESC, 1")


def quarters(database: HistoryDatabase, period: Period) -> list[tuple[int, int, int, int, int, int]]:
    return _within(database, period, "t, visitors, stays, stay_s, shopper_s, peak", "quarters", "ORDER BY t")


def heat(database: HistoryDatabase, floor: str, period: Period) -> tuple[float | None, list[tuple[float, float, int]]]:
    """The size of a cell, and each cell's middle and seconds. A day is read at a time, so that writing goes on."""
    cell_m, summed = None, Counter[complex]()
    for start in range(period.start, period.end, _DAY_S):
        query = "SELECT cell_m, cells FROM heat WHERE floor = ? AND t >= ? AND t < ?"
        if rows := database.rows(query, floor, start, min(start + _DAY_S, period.end)):
            cell_m, cells = rows[-1][0], np.frombuffer(b"".join(cells for _, cells in rows), HEAT_CELL)
            middles, places = np.unique(cells["x"] + 1j * cells["y"], return_inverse=True)
            summed.update(dict(zip(middles.tolist(), np.bincount(places, cells["shopper_s"]).tolist(), strict=True)))
    return cell_m, [(middle.real, middle.imag, int(seconds)) for middle, seconds in summed.items()]


def visits(database: HistoryDatabase, period: Period) -> Iterator[tuple[str, str, str, float, float]]:
    """The device, its group, the zone, the start and the end of each that ended in the period, an hour at a time."""
    query = """SELECT device, "group", zone, start, "end" FROM events WHERE kind = 'exit' AND t > ? AND t <= ?"""
    for start in range(period.start, period.end, 3600):
        yield from database.rows(query, start, min(start + 3600, period.end))


def alerts(database: HistoryDatabase, since: float, count: int) -> list[dict[str, object]]:
    """The latest first."""
    kinds = ", ".join("?" * len(ALERT_KINDS))
    query = f"SELECT t, kind, detail FROM events WHERE kind IN ({kinds}) AND t > ? ORDER BY t DESC LIMIT ?"
    return _named(("t", "kind", "detail"), database.rows(query, *ALERT_KINDS, since, count))


def find_devices(database: HistoryDatabase, text: str) -> list[dict[str, object]]:
    """Where those whose id holds this text were last seen, the latest first."""
    names = ("id", "t", "floor", "x", "y", "zone")
    query = f"SELECT {', '.join(names)} FROM devices WHERE instr(id, ?) ORDER BY t DESC LIMIT ?"
    return _named(names, database.rows(query, text, _MAX_FOUND))


def trail(database: HistoryDatabase, device: str) -> list[tuple[int, str, float, float]]:
    """The half hour before it was last seen."""
    return database.rows(
        "SELECT trail.t, trail.floor, trail.x, trail.y FROM devices JOIN trail ON device = key "
        "WHERE id = ? AND trail.t >= devices.t - ? ORDER BY 1",
        device,
        _TRAIL_S,
    )


def _bars(database: HistoryDatabase, period: Period) -> Iterator[Bar]:
    """By the quarter, the hour or the day. Empty ones are kept, but for hours at either end."""
    length_s = period.end - period.start
    form = "%H:%M" if length_s <= 7200 else "%H:00" if length_s <= 2 * _DAY_S else "%d %b"
    stored = {t: (visitors, peak) for t, visitors, *_, peak in quarters(database, period)}
    times = range(period.start, period.end, QUARTER_S)
    if form == "%H:00":
        times = range(min(stored, default=0), max(stored, default=-1) + 1, QUARTER_S)
    for label, members in groupby(times, lambda t: datetime.fromtimestamp(t, period.zone).strftime(form)):
        visitors, peaks = zip(*(stored.get(t, (0, 0)) for t in members), strict=True)
        yield Bar(label, sum(visitors), max(peaks))


def _within(database: HistoryDatabase, period: Period, columns: str, table: str, rest: str = "") -> list[Any]:
    return database.rows(f"SELECT {columns} FROM {table} WHERE t >= ? AND t < ? {rest}", period.start, period.end)


def _named(names: tuple[str, ...], rows: list[Any]) -> list[dict[str, object]]:
    return [dict(zip(names, row, strict=True)) for row in rows]


def _mean(total: float, count: float) -> float | None:
    return round(total / count, 1) if count else None
