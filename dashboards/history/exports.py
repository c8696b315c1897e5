"""Exports a period of a site's history as CSV files that are safe to open in a spreadsheet."""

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
"""The rows of an exported table, with the header first."""

_ROWS_PER_CHUNK = 5000
_BEFORE_FORMULA = re.compile(r"""^(?=[\t\r'])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])""")
"""Matches each place in a text at which a spreadsheet could take what follows for a formula.

That includes the place after a semicolon. In locales whose list separator is the semicolon, a spreadsheet starts a new
cell at each one, even inside quotes.
"""


def _zones(database: HistoryDatabase, site: Site, period: Period) -> Rows:
    yield ("zone", "is_till", "visits", "mean_dwell_s", "shopper_s", "peak")
    for zone in reports.zone_rows(database, site, period):
        yield (zone.name, int(zone.is_till), zone.visits, zone.mean_dwell_s, zone.shopper_s, zone.peak)


def _footfall(database: HistoryDatabase, _: Site, period: Period) -> Rows:
    yield ("start", "visitors", "stays", "stay_s", "shopper_s", "peak")
    for t, *totals in reports.quarters(database, period):
        yield (_local_time(t, period), *totals)


def _visits(database: HistoryDatabase, _: Site, period: Period) -> Rows:
    yield ("device", "group", "zone", "start", "end", "dwell_s")
    for *columns, start, end in reports.visits(database, period):
        yield (*columns, _local_time(start, period), _local_time(end, period), int(end - start))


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
"""The tables that can be exported: each name with the function that produces its rows."""


def csv_chunks(rows: Rows) -> Iterator[bytes]:
    """Yield `rows` as chunks of CSV in UTF-8, beginning with the byte order mark that Excel needs.

    Text that a spreadsheet would run as a formula gets a leading `'`.
    """
    yield "\ufeff".encode()
    rest = iter(rows)
    while chunk := list(islice(rest, _ROWS_PER_CHUNK)):
        text = io.StringIO()
        csv.writer(text).writerows([_BEFORE_FORMULA.sub("'", c) if isinstance(c, str) else c for c in r] for r in chunk)
        yield text.getvalue().encode(errors="replace")


def _local_time(t: float, period: Period) -> str:
    """Return a Unix time as ISO 8601 text in the site's time zone."""
    return datetime.fromtimestamp(t, period.timezone).isoformat(sep=" ", timespec="seconds")
