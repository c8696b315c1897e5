"""Cuts the floors into areas that do not overlap, so that a device is in exactly one even where zones overlap.

Every point of an area lies in the same set of zones. For each floor i, area i is the part that lies in no zone.
"""

from collections import defaultdict

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from aisleway.arrays import F64, I32, Bool
from aisleway.ids import id_hash
from aisleway.site.plan import Plan
from aisleway.site.records import Site

_BEYOND_M = 1e5
"""The half-width of the single area of a floor that has no zones. It is larger than any building."""


class Areas:
    """The numbered areas of a site, with geometric queries that take arrays of positions."""

    def __init__(self, site: Site) -> None:
        self.zone_names = list(dict.fromkeys(name for floor in site.floors for name in sorted(floor.plan.zones)))
        cut = [_cut(floor.plan) for floor in site.floors]
        areas: list[tuple[int, tuple[str, ...], BaseGeometry]]
        areas = [(floor, (), pieces.pop(())) for floor, pieces in enumerate(cut)]
        areas += [(floor, zones, shape) for floor, pieces in enumerate(cut) for zones, shape in pieces.items()]
        self.floor = np.array([floor for floor, _, _ in areas], np.int32)
        self.zones = [zones for _, zones, _ in areas]
        """The names of the zones that each area lies in, the smallest zone first."""
        self._shapes = np.array([shape for _, _, shape in areas], object)
        shapely.prepare(self._shapes)
        self._floors = len(cut)
        self._tree = shapely.STRtree(self._shapes[self._floors :])
        self.is_till = np.array([not site.tills.isdisjoint(zones) for zones in self.zones])
        self._tills = np.flatnonzero(self.is_till)
        self._till_bounds = shapely.bounds(self._shapes[self._tills]).T
        zone_index = {name: i for i, name in enumerate(self.zone_names)}
        pairs = [(area, zone_index[name]) for area, zones in enumerate(self.zones) for name in zones]
        self._pair_area, self._pair_zone = np.array(pairs, np.intp).reshape(-1, 2).T
        self._outermost = np.array([zone_index[zones[-1]] if zones else -1 for zones in self.zones])
        self._depth = np.array(list(map(len, self.zones)))
        self.key = id_hash(repr(([floor.id for floor in site.floors], self.floor.tolist(), self.zones)))
        """A hash of the numbering of floors and areas. Saved area numbers stay valid while it is unchanged."""

    def contains(self, area: I32, floor: I32, x: F64, y: F64) -> Bool:
        """Return whether each position lies in the area given for it. An area of -1 contains nothing."""
        inside: Bool = self._is_on(area, floor) & shapely.intersects_xy(self._shapes[area], x, y)
        return inside

    def at(self, floor: I32, x: F64, y: F64) -> I32:
        """Return the area that each position lies in."""
        point, area = self._tree.query(shapely.points(x, y))
        area += self._floors
        inside = self.contains(area, floor[point], x[point], y[point])
        found = floor.copy()
        np.maximum.at(found, point[inside], area[inside])
        return found

    def till_near(self, floor: I32, x: F64, y: F64, reach_m: float) -> tuple[I32, F64]:
        """Return the nearest till area within `reach_m` of each position, or -1, and the distance in metres."""
        found, least_m = np.full(len(x), -1, np.int32), np.full(len(x), np.inf)
        left, bottom, right, top = self._till_bounds
        is_near = (abs(x[:, None] - (left + right) / 2) <= (right - left) / 2 + reach_m) & (
            abs(y[:, None] - (bottom + top) / 2) <= (top - bottom) / 2 + reach_m
        )
        point, till = np.nonzero(is_near & (floor[:, None] == self.floor[self._tills]))
        if len(point):
            apart_m = np.full(is_near.shape, np.inf)
            apart_m[point, till] = shapely.distance(shapely.points(x[point], y[point]), self._shapes[self._tills[till]])
            least_m = apart_m.min(axis=1)
            found = np.where(least_m <= reach_m, self._tills[apart_m.argmin(axis=1)], found).astype(np.int32)
        return found, least_m

    def is_within(self, area: I32, floor: I32, x: F64, y: F64, reach_m: F64) -> Bool:
        """Return whether each position is within `reach_m` of the area given for it, on the same floor."""
        near: Bool = shapely.dwithin(self._shapes[area], shapely.points(x, y), reach_m)  # type: ignore[call-overload]
        return near & self._is_on(area, floor)

    def is_around(self, outer: I32, area: I32) -> Bool:
        """Return whether `outer` surrounds `area`: both lie in the same largest zone, and `outer` in fewer zones."""
        shared: Bool = (area >= 0) & (self._outermost[outer] == self._outermost[area])
        return shared & (self._depth[outer] < self._depth[area])

    def count_by_zone(self, area: I32) -> I32:
        """Return the number of devices in each zone of `zone_names`, given each device's area."""
        by_area = np.bincount(area[area >= 0], minlength=len(self.zones))
        return np.bincount(self._pair_zone, by_area[self._pair_area], len(self.zone_names)).astype(np.int32)

    def _is_on(self, area: I32, floor: I32) -> Bool:
        is_on: Bool = (area >= 0) & (self.floor[area] == floor)
        return is_on


def _cut(plan: Plan) -> dict[tuple[str, ...], BaseGeometry]:
    """Return the shape of each area of a plan, by the zones that it lies in.

    The area outside all zones ends at walls and shelves, so that it never seems near a device deep inside a zone.
    """
    zones = list(plan.zones.values())
    if not zones:
        return {(): shapely.box(-_BEYOND_M, -_BEYOND_M, _BEYOND_M, _BEYOND_M)}
    names, tree = list(plan.zones), shapely.STRtree(zones)
    pieces = defaultdict(list)
    for piece in shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(shapely.boundary(zones))))):
        if holders := sorted(tree.query(piece.representative_point(), "within").tolist()):
            pieces[tuple(names[i] for i in holders)].append(piece)
    rest = plan.free_space.difference(shapely.union_all(zones))
    return {(): rest} | {held_by: shapely.union_all(parts) for held_by, parts in sorted(pieces.items())}
