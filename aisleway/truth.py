"""Ground truth: `t,device,x,y,floor`, in straight lines between rows."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aisleway.anchor_table import floor_of, id_of
from aisleway.site import Site
from aisleway.tables import read_table
from aisleway.times import parse_time


class TruthRow(NamedTuple):
    t: float
    device: str
    x: float
    y: float
    floor: str


def truth_path(recording: Path) -> Path:
    """NAME.truth.csv, for NAME.jsonl or NAME.jsonl.gz."""
    return recording.with_name(Path(recording.name.removesuffix(".gz")).stem + ".truth.csv")


def load_truth(path: Path, site: Site) -> list[TruthRow]:
    """The rows in order of time. An ISO 8601 time with no offset is in the site's time zone."""
    zone = ZoneInfo(site.timezone)
    rows = []
    for row in read_table(path, ("t", "device", "x", "y")):
        try:
            t = parse_time(row.text("t").replace(",", "."), zone)
        except ValueError as error:
            raise row.error(str(error)) from None
        floor = site.floors[floor_of(row, site)].id
        rows.append(TruthRow(t, id_of(row, row.text("device")), row.number("x"), row.number("y"), floor))
    return sorted(rows)


def save_truth(rows: Iterable[TruthRow], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(TruthRow._fields)
        writer.writerows((round(r.t, 3), r.device, round(r.x, 2), round(r.y, 2), r.floor) for r in rows)
