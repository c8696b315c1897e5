"""anchors.csv: `id,x,y,z,floor,aliases`."""

import logging
import re
from pathlib import Path

import shapely

from aisleway.errors import located
from aisleway.ids import normalize_id
from aisleway.site import Anchor, Site
from aisleway.tables import Row, read_table

log = logging.getLogger(__name__)

_SPREADSHEET_NUMBER = re.compile(r"\d([.,]\d+)?e\+\d+", re.IGNORECASE)
_DOUBTFUL_OUTSIDE_M, _FAR_OUTSIDE_M = 2.0, 50.0


def load_anchors(path: Path, site: Site) -> tuple[Anchor, ...]:
    """The anchors of a site whose floors are known."""
    anchors = []
    first_lines: dict[str, int] = {}
    for row in read_table(path, ("id", "x", "y")):
        anchor = _parse_anchor(row, site)
        for name in (anchor.id, *anchor.aliases):
            if first_lines.setdefault(name, row.line) != row.line:
                raise row.error(f"{name!r} is already the id or an alias of the anchor on line {first_lines[name]}")
        anchors.append(anchor)
    return tuple(anchors)


def floor_of(row: Row, site: Site) -> int:
    """The floor that a table's row names, as its place in the site's floors."""
    index = site.floor_index(row.text("floor"))
    if index is None:
        given = f"the site has no floor {row.text('floor')!r}" if row.text("floor") else "the floor is missing"
        raise row.error(f"{given}; its floors are {', '.join(floor.id for floor in site.floors)}")
    return index


def id_of(row: Row, spelling: str) -> str:
    """An id from a table's row, in its one spelling."""
    if _SPREADSHEET_NUMBER.fullmatch(spelling):
        raise row.error(f"{spelling!r} looks like a MAC that a spreadsheet turned into a number; write it with colons")
    try:
        return normalize_id(spelling)
    except ValueError as error:
        raise row.error(str(error)) from None


def _parse_anchor(row: Row, site: Site) -> Anchor:
    floor = site.floors[floor_of(row, site)]
    anchor = Anchor(
        id=id_of(row, row.text("id")),
        x=row.number("x"),
        y=row.number("y"),
        floor=floor.id,
        z=row.number("z") if row.text("z") else None,
        aliases=tuple(id_of(row, alias) for alias in row.text("aliases").split()),
    )
    if floor.plan.outline is not None:
        outside_m = floor.plan.outline.distance(shapely.Point(anchor.x, anchor.y))
        cause = f"{anchor.id} is {outside_m:.0f} m outside the outline of floor {floor.id}"
        if outside_m > _FAR_OUTSIDE_M:
            raise row.error(f"{cause}; x and y are in metres, on the plan's axes")
        if outside_m > _DOUBTFUL_OUTSIDE_M:
            log.warning(located(cause, row.path, row.line))
    return anchor
