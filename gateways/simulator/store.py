"""Builds a wholesale store like that of Dickinson and others: long aisles of tall shelves, cross aisles, and tills.

The aisles run along y. From the front wall, at y = 0, come the way out, the till lanes, and then blocks of shelves
between cross aisles.
"""

from itertools import pairwise

import numpy as np
from shapely import LineString, box

from aisleway.errors import InputError
from aisleway.site.folder import site_id_error
from aisleway.site.plan import Feature, Plan
from aisleway.site.records import Anchor, Floor, Site, ZoneRule

MIN_AISLES, MAX_AISLES = 4, 400
MIN_DEPTH_M, MAX_DEPTH_M = 25.0, 1000.0

_FLOOR = "1"
_PITCH_M = 100 / 22
"""The distance between the centre lines of neighbouring aisles."""
_SHELF_M = 1.4
"""The thickness of a row of shelves between two aisles."""
_CROSS_AISLE_M = 4.0
_BLOCK_M = 23.5
"""The intended distance between the centre lines of neighbouring cross aisles."""
_WAY_OUT_Y, _TILLS_Y, _FIRST_CROSS_Y = 1.5, (3.0, 9.0), 11.0
"""The y of the way out, of both ends of the till zones, and of the first cross aisle."""
_AREA_PER_ANCHOR_M2 = 6000 / 136
_FRONT_ANCHOR_SHARE = 0.1
"""The fraction of anchors that hang over the front area rather than in the aisles."""
_ANCHOR_HEIGHT_M = 2.0
_BRACKET_M = 0.3
"""How far an anchor stands out from the face of its shelf."""
_DEPARTMENTS = (
    *("Produce", "Bakery", "Dairy", "Meat", "Frozen", "Drinks"),
    *("Grocery", "Confectionery", "Household", "Catering", "Toiletries", "Office"),
)
_AISLES_PER_DEPARTMENT = 4


def wholesale_store(
    site_id: str = "store", aisles: int = 22, depth_m: float = 60.0, anchors: int | None = None
) -> Site:
    """Build the site of a wholesale store, by default 100 × 60 m with 136 anchors.

    Unless `anchors` is given, a store of another size has the same density of anchors.
    """
    if not (MIN_AISLES <= aisles <= MAX_AISLES and MIN_DEPTH_M <= depth_m <= MAX_DEPTH_M):
        raise InputError(
            f"a store has {MIN_AISLES} to {MAX_AISLES} aisles and is {MIN_DEPTH_M:g} to {MAX_DEPTH_M:g} m deep"
        )
    if cause := site_id_error(site_id.strip()):
        raise InputError(f"the site's id {cause}")
    width_m = round(aisles * _PITCH_M, 2)
    if anchors is None:
        anchors = round(width_m * depth_m / _AREA_PER_ANCHOR_M2)
    if anchors < 1:
        raise InputError("a store needs at least one anchor")
    aisle_x = [round((i + 0.5) * _PITCH_M, 2) for i in range(aisles)]
    last_cross_y = depth_m - _CROSS_AISLE_M / 2
    blocks = max(1, round((last_cross_y - _FIRST_CROSS_Y) / _BLOCK_M))
    cross_y: list[float] = np.linspace(_FIRST_CROSS_Y, last_cross_y, blocks + 1).round(2).tolist()
    features = (
        Feature("outline", box(0, 0, width_m, depth_m)),
        *_sales_floor(aisle_x, cross_y, width_m),
        *_departments(aisles, cross_y, width_m),
        *_front(aisle_x, width_m),
    )
    return Site(
        id=site_id.strip().lower(),
        name="Simulated wholesale store",
        floors=(Floor(_FLOOR, Plan(features)),),
        anchors=_anchors(anchors, aisle_x, cross_y, width_m),
        groups=(("trolley", ("trolley-*",)), ("staff", ("staff-*",))),
        zone_rules=(
            *(ZoneRule(name, "till") for kind, _, name in features if kind == "zone" and name and "Till" in name),
            ZoneRule("Entrance", "entrance"),
            ZoneRule("Exit", "exit"),
        ),
    )


def _sales_floor(aisle_x: list[float], cross_y: list[float], width_m: float) -> list[Feature]:
    """Return the centre lines of the aisles and cross aisles, and the shelves between them."""
    features = [
        Feature("aisle", LineString([(x, y) for y in cross_y]), f"Aisle {number}")
        for number, x in enumerate(aisle_x, start=1)
    ]
    features += [Feature("aisle", LineString([(x, y) for x in aisle_x])) for y in cross_y]
    for block, (near, far) in enumerate(pairwise(cross_y), start=1):
        for i in range(len(aisle_x) + 1):
            left = round(max(i * _PITCH_M - _SHELF_M / 2, 0.0), 2)
            right = round(min(i * _PITCH_M + _SHELF_M / 2, width_m), 2)
            shelf = box(left, near + _CROSS_AISLE_M / 2, right, far - _CROSS_AISLE_M / 2)
            features.append(Feature("obstacle", shelf, f"Shelf {block}-{i + 1}"))
    return features


def _departments(aisles: int, cross_y: list[float], width_m: float) -> list[Feature]:
    """Return named zones that tile the sales floor, each about four aisles wide and one block deep."""
    columns = -(-aisles // _AISLES_PER_DEPARTMENT)
    edges_x = (np.linspace(0, aisles, columns + 1).round() * width_m / aisles).round(2).tolist()
    edges_y = [cross_y[0] + _CROSS_AISLE_M / 2, *cross_y[1:-1], cross_y[-1] + _CROSS_AISLE_M / 2]
    zones: list[Feature] = []
    for near, far in pairwise(edges_y):
        for left, right in pairwise(edges_x):
            repeat, index = divmod(len(zones), len(_DEPARTMENTS))
            name = f"{_DEPARTMENTS[index]} {repeat + 1}" if repeat else _DEPARTMENTS[index]
            zones.append(Feature("zone", box(left, near, right, far), name))
    return zones


def _front(aisle_x: list[float], width_m: float) -> list[Feature]:
    """Return the front: the entrance on the left, a lane and a counter for each till, and the exit on the right."""
    near, far = _TILLS_Y
    first = max(2, len(aisle_x) // 3)
    till_x = aisle_x[first : first + max(1, round(len(aisle_x) * 8 / 22))]
    features = [
        Feature("zone", box(0, 0, round(2 * _PITCH_M, 2), near + 2), "Entrance"),
        Feature("aisle", LineString([(aisle_x[0], _WAY_OUT_Y), (aisle_x[0], _FIRST_CROSS_Y)])),
        Feature("zone", box(round(width_m - _PITCH_M, 2), 0, width_m, near), "Exit"),
        Feature("aisle", LineString([(x, _WAY_OUT_Y) for x in (*till_x, aisle_x[-1])])),
    ]
    for number, x in enumerate(till_x, start=1):
        left, right = round(x - _PITCH_M / 2, 2), round(x + _PITCH_M / 2, 2)
        features += [
            Feature("zone", box(left, near, right, far), f"Till {number}"),
            Feature("aisle", LineString([(x, _WAY_OUT_Y), (x, _FIRST_CROSS_Y)])),
            Feature("obstacle", box(round(x + 1, 2), near, round(x + 1.8, 2), near + 3)),
        ]
    return features


def _anchors(count: int, aisle_x: list[float], cross_y: list[float], width_m: float) -> tuple[Anchor, ...]:
    """Place the anchors: a zigzag row over the front, and the rest along one side of each aisle, staggered."""
    in_front = round(count * _FRONT_ANCHOR_SHARE)
    places = [((i + 0.5) * width_m / in_front, 7.5 if i % 2 else 1.0) for i in range(in_front)]
    counts = np.diff(np.linspace(0, count - in_front, len(aisle_x) + 1).round()).astype(int).tolist()
    near, far = cross_y[0] - 1, cross_y[-1] + 2
    for index, (x, in_aisle) in enumerate(zip(aisle_x, counts, strict=True)):
        side_x = x - (_PITCH_M - _SHELF_M) / 2 + _BRACKET_M
        places += [(side_x, near + (i + 0.25 + index % 2 / 2) * (far - near) / in_aisle) for i in range(in_aisle)]
    return tuple(
        Anchor(f"anchor-{number:03}", round(x, 2), round(y, 2), _FLOOR, _ANCHOR_HEIGHT_M)
        for number, (x, y) in enumerate(places, start=1)
    )
