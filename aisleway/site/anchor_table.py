"""Reading and checking of a site's anchor table, a CSV with the columns `id,x,y,z,floor,aliases`."""

import logging
from pathlib import Path

import shapely

from aisleway.errors import InputError, with_location
from aisleway.files.spreadsheet_ids import parse_spreadsheet_id
from aisleway.files.tables import TableRow, read_table
from aisleway.files.text import OR_NAME_CODE_PAGE, decode_file, read_file
from aisleway.site.plan import MAX_COORDINATE_M, MAX_EXTENT_M
from aisleway.site.records import Anchor, Site

log = logging.getLogger(__name__)

MAX_ANCHORS = 10_000
FAR_OUTSIDE_M = 50.0
"""The distance outside a floor's plan beyond which a place is taken for a mistake."""

_MAX_MIB = 8
_WARN_OUTSIDE_M = 2.0
_MAX_HEIGHT_M = 1000.0
_DEGREES_EXTENT = 0.02
"""The spread below which anchors must be in degrees. That is some 2 km, but as metres no room for three anchors."""


def load_anchors(path: Path, site: Site) -> tuple[Anchor, ...]:
    """Read the anchor table, and check it against the floors of the site. Raises InputError."""
    file = decode_file(path, read_file(path, _MAX_MIB), site.encoding, OR_NAME_CODE_PAGE)
    anchors: list[Anchor] = []
    first_lines: dict[str, int] = {}
    for row in read_table(file, ("id", "x", "y"), ("z", "floor", "aliases")):
        if len(anchors) == MAX_ANCHORS:
            raise row.error(f"a site can have at most {MAX_ANCHORS:,} anchors")
        anchor = _parse_anchor(row, site)
        for name in (anchor.id, *anchor.aliases):
            if first_lines.setdefault(name, row.line) != row.line:
                raise row.error(f"{name!r} is already the id or an alias of the anchor on line {first_lines[name]}")
        anchors.append(anchor)
    for floor in site.floors:
        if floor.plan.outline is None:
            _check_spread([anchor for anchor in anchors if anchor.floor == floor.id], path, first_lines)
    return tuple(anchors)


def floor_of(row: TableRow, site: Site) -> int:
    """Return the index in the site's floors of the floor that a table's row names. Raises InputError."""
    index = site.floor_index(row.text("floor"))
    if index is None:
        given = f"the site has no floor {row.text('floor')!r}" if row.text("floor") else "the floor is missing"
        raise row.error(f"{given}; its floors are {', '.join(floor.id for floor in site.floors)}")
    return index


def place_of(row: TableRow) -> tuple[float, float]:
    """Return the x and y of a table's row. Raises InputError if they are not numbers within the limit."""
    x, y = row.number("x"), row.number("y")
    if max(abs(x), abs(y)) > MAX_COORDINATE_M:
        raise row.error(f"x, y is {x:g}, {y:g}; they are in metres, at most {MAX_COORDINATE_M:,.0f} from the origin")
    return x, y


def _parse_anchor(row: TableRow, site: Site) -> Anchor:
    path = row.file.path
    floor = site.floors[floor_of(row, site)]
    anchor = Anchor(
        parse_spreadsheet_id(row.text("id"), path, row.line),
        *place_of(row),
        floor=floor.id,
        z=row.number("z") if row.text("z") else None,
        aliases=tuple(parse_spreadsheet_id(alias, path, row.line) for alias in row.text("aliases").split()),
    )
    if abs(anchor.z or 0) > _MAX_HEIGHT_M:
        raise row.error(f"z is {anchor.z:g}; it is the height above the anchor's own floor, in metres")
    if floor.plan.outline is not None:
        outside_m = floor.plan.outline.distance(shapely.Point(anchor.x, anchor.y))
        cause = f"{anchor.id} is {outside_m:.0f} m outside the outline of floor {floor.id}"
        if outside_m > FAR_OUTSIDE_M:
            raise row.error(f"{cause}; x and y are in metres, on the plan's axes")
        if outside_m > _WARN_OUTSIDE_M:
            log.warning(with_location(cause, path, row.line))
    elif (beyond_m := floor.plan.distance_outside_m(anchor.x, anchor.y)) > MAX_EXTENT_M:
        raise row.error(f"{anchor.id} is {beyond_m:.0f} m outside the plan of floor {floor.id}; x and y are in metres")
    return anchor


def _check_spread(anchors: list[Anchor], path: Path, lines: dict[str, int]) -> None:
    """Raise InputError if the distances between anchors show a wrong unit. With no outline, only they can."""
    if not anchors:
        return
    first = anchors[0]
    apart, last = max((max(abs(anchor.x - first.x), abs(anchor.y - first.y)), anchor.id) for anchor in anchors)
    if apart > MAX_EXTENT_M:
        cause = f"{last} is {apart:.0f} units from {first.id}; x and y are in metres, and this looks like millimetres"
        raise InputError(cause, path, lines[last])
    if len(anchors) > 2 and 0 < apart < _DEGREES_EXTENT:
        cause = (
            f"no anchor is over {apart:.2g} units from {first.id}; x and y are in metres, and this looks like degrees"
        )
        raise InputError(cause, path, lines[first.id])
