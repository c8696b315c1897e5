"""A period's history as CSV files that a spreadsheet opens."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from itertools import chain, islice

from aisleway.site.records import Site
from dashboards.history import reports
from dashboards.history.database import HistoryDatabase
from dashboards.history.periods import Period

Rows = Iterable[tuple[object, ...]]

_ROWS_A_PIECE = 5000
_BEFORE_FORMULA = re.compile(r"""^(?=[\t\r'])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])""")
"""Where lists are written with semicolons, a spreadsheet starts a new cell at each, whatever the quotes say."""


def _zones(database: HistoryDatabase, site: Site, period: Period) -> Rows:
    yield ("zone", "is_till", "visits", "mean_dwell_s", "shopper_s", "peak")
    for zone in reports.zone_rows(database, site, period):
        yield (zone.name, int(zone.is_till), zone.visits, zone.mean_dwell_s, zone.shopper_s, zone.peak)


def _footfall(database: HistoryDatabase, _: Site, period: Period) -> Rows:
    yield ("start", "visitors", "stays", "stay_s", "shopper_s", "peak")
    for t, *figures in reports.quarters(database, period):
        yield (_local(t, period), *figures)


def _visits(database: HistoryDatabase, _: Site, period: Period) -> Rows:
    yield ("device", "group", "zone", "start", "end", "dwell_s")
    for *about, start, end in reports.visits(database, period):
        yield (*about, _local(start, period), _local(end, period), int(end - start))


def _heat(database: HistoryDatabase, site: Site, period: Period) -> Rows:
    yield ("floor", "x", "y", "shopper_s")
    for floor in site.floors:
        yield from ((floor.id, *cell) for cell in reports.heat(database, floor.id, period)[1])


TABLES: Mapping[str, Callable[[HistoryDatabase, Site, Period], Rows]] = {
    "zones": _zones,
    "footfall": _footfall,
    "flows": lambda database, _, period: chain([("from", "to", "moves")], reports.flows(database, period)),
    "shelves": lambda database, _, period: chain([("shelf", "stops")], reports.shelves(database, period)),
    "heat": _heat,
    "visits": _visits,
}


def csv_pieces(rows: Rows) -> Iterator[bytes]:
    """UTF-8 with the mark by which Excel knows it. Text that a spreadsheet would run as a formula gets a `'` first."""
    yield "\ufeff".encode()
    rest = iter(rows)
    while piece := list(islice(rest, _ROWS_A_PIECE)):
        text = io.StringIO()
        csv.writer(text).writerows([_BEFORE_FORMULA.sub("'", c) if isinstance(c, str) else c for c in r] for r in piece)
        yield text.getvalue().encode(errors="replace")


def _local(t: float, period: Period) -> str:
    return datetime.fromtimestamp(t, period.zone).isoformat(sep=" ", timespec="seconds")
