"""Reading and writing of ground truth: a CSV of `t,device,x,y,floor`. A device moves in straight lines between rows."""

import csv
import logging
import re
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from statistics import median_low
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aisleway.errors import InputError, with_location
from aisleway.files.spreadsheet_ids import parse_spreadsheet_id
from aisleway.files.tables import TableRow, read_table
from aisleway.files.text import OR_NAME_CODE_PAGE, decode_file, read_file
from aisleway.site.anchor_table import FAR_OUTSIDE_M, floor_of, place_of
from aisleway.site.plan import MAX_EXTENT_M
from aisleway.site.records import Site
from aisleway.times import LATEST_TIME, parse_time

log = logging.getLogger(__name__)

_MAX_MIB = 256
_ROUNDED = re.compile(r"\d([.,]\d{1,8})?e\+?(09|9|1\d)", re.IGNORECASE)
_DAYS = (36_526, 73_051)
"""The years 2000 and 2100 as a spreadsheet's dates, which count days."""
_FIX = "write times as 1772375400.5, or as 2026-03-01T14:30:00.5+00:00"


class TruthRow(NamedTuple):
    """The true place of a device at one time."""

    t: float
    device: str
    x: float
    y: float
    floor: str


def truth_path(recording: Path) -> Path:
    """Return the path of a recording's truth: NAME.truth.csv, for NAME.jsonl or NAME.jsonl.gz."""
    return recording.with_name(Path(recording.name.removesuffix(".gz")).stem + ".truth.csv")


def load_truth(path: Path, site: Site) -> list[TruthRow]:
    """Read a truth file, check it against the site, and return its rows in order of time.

    An ISO 8601 time with no offset is in the site's time zone.
    """
    file = decode_file(path, read_file(path, _MAX_MIB), site.encoding, OR_NAME_CODE_PAGE)
    zone = ZoneInfo(site.timezone)
    devices: dict[str, str] = {}
    lines: list[tuple[TruthRow, int]] = []
    has_warned = False
    for row in read_table(file, ("t", "device", "x", "y"), ("floor",)):
        t, (x, y), floor = _time_of(row, zone), place_of(row), site.floors[floor_of(row, site)]
        if (spelling := row.text("device")) not in devices:
            devices[spelling] = parse_spreadsheet_id(spelling, path, row.line)
        if (beyond_m := floor.plan.distance_outside_m(x, y)) > FAR_OUTSIDE_M:
            cause = f"the place is {beyond_m:.0f} m outside the plan of floor {floor.id}; x and y are in metres"
            if beyond_m > MAX_EXTENT_M:
                raise row.error(cause)
            if floor.plan.outline is not None and not has_warned:
                has_warned = True
                log.warning(with_location(cause, path, row.line))
        lines.append((TruthRow(t, devices[spelling], x, y, floor.id), row.line))
    lines.sort()
    rows = [row for row, _ in lines]
    if _are_days(rows):
        raise InputError(f"t is {rows[0].t}, which looks like a spreadsheet's date in days; {_FIX}", path, lines[0][1])
    return rows


def _time_of(row: TableRow, zone: ZoneInfo) -> float:
    text = row.text("t")
    if _ROUNDED.fullmatch(text):
        raise row.error(f"t is {text!r}, which a spreadsheet has rounded; {_FIX}")
    try:
        t = parse_time(text, zone)
    except ValueError as error:
        raise row.error(f"{error}; {_FIX}") from None
    if abs(t) > LATEST_TIME:
        raise row.error(f"t is {text!r}, which is centuries away; {_FIX}")
    return t


def _are_days(rows: list[TruthRow]) -> bool:
    """Return whether the times look like a spreadsheet's dates in days.

    Read as seconds, those would fall on the first day of 1970, with hundreds of rows a second.
    """
    if not rows or not _DAYS[0] < rows[0].t < rows[-1].t < _DAYS[1]:
        return False
    return median_low(after.t - before.t for before, after in pairwise(rows) if after.t > before.t) < 0.005


def save_truth(rows: Iterable[TruthRow], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(TruthRow._fields)
        writer.writerows((round(r.t, 3), r.device, round(r.x, 2), round(r.y, 2), r.floor) for r in rows)
