"""A floor's plan in metres, and its conversion to GeoJSON. `plan_file.load_plan` reads one from a file."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.geometry import mapping
from shapely.geometry.base import BaseGeometry

MAX_EXTENT_M = 2000.0
"""The largest width or depth of a plan. A larger one is taken to be in a wrong unit."""
MAX_COORDINATE_M = 100_000.0
"""The largest x or y that is accepted. Up to here, the tracker's 32-bit coordinates are good to a centimetre."""

_WALL_HALF_WIDTH_M = 0.1
_OPEN_MARGIN_M = 5.0


class Feature(NamedTuple):
    """One shape on a plan."""

    kind: str
    """What the shape is: `outline`, `obstacle`, `wall`, `zone` or `aisle`."""
    geometry: BaseGeometry
    name: str | None = None


@dataclass(frozen=True)
class Plan:
    """The geometry of one floor. With no features, the floor is open space around its anchors."""

    features: tuple[Feature, ...] = ()

    def geometries(self, kind: str) -> list[BaseGeometry]:
        return [feature.geometry for feature in self.features if feature.kind == kind]

    @cached_property
    def outline(self) -> BaseGeometry | None:
        """The union of the outline features, or None if there are none."""
        parts = self.geometries("outline")
        return shapely.union_all(parts) if parts else None

    @cached_property
    def zones(self) -> dict[str, BaseGeometry]:
        """The area of each zone by its name, smallest first. Features that share a name are one zone."""
        return self.named("zone")

    @cached_property
    def places(self) -> dict[str, BaseGeometry]:
        """The areas that a route can lead to, by name: zones, and named obstacles such as a mall's shops.

        A zone wins over an obstacle of the same name.
        """
        return self.named("obstacle") | self.zones

    @cached_property
    def free_space(self) -> BaseGeometry:
        """The area where a person can stand. With no outline, the floor reaches a little beyond its features."""
        if not self.features:
            return shapely.Polygon()
        floor = self.outline
        if floor is None:
            left, bottom, right, top = self._bounds
            floor = shapely.box(left, bottom, right, top).buffer(_OPEN_MARGIN_M, join_style="mitre")
        walls = [wall.buffer(_WALL_HALF_WIDTH_M, cap_style="flat") for wall in self.geometries("wall")]
        return floor.difference(shapely.union_all([*self.geometries("obstacle"), *walls]))

    def distance_outside_m(self, x: float, y: float) -> float:
        """Return how far a point lies outside the bounding box of all the features, in x or y, whichever is more."""
        if not self.features:
            return 0.0
        left, bottom, right, top = self._bounds
        return max(left - x, x - right, bottom - y, y - top, 0.0)

    @cached_property
    def _bounds(self) -> list[float]:
        return [float(bound) for bound in shapely.total_bounds([feature.geometry for feature in self.features])]

    def named(self, kind: str) -> dict[str, BaseGeometry]:
        """Return the areas of the named features of a kind, smallest first. Those that share a name are joined."""
        parts: dict[str, list[BaseGeometry]] = {}
        for feature in self.features:
            if feature.kind == kind and feature.name:
                parts.setdefault(feature.name, []).append(feature.geometry)
        areas = {name: shapely.union_all(geometries) for name, geometries in parts.items()}
        return dict(sorted(areas.items(), key=lambda named: named[1].area))

    def smallest_zones(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> list[str | None]:
        """Return, for each point, the name of the smallest zone that holds it, or None."""
        if not self.zones:
            return [None] * len(x)
        names = [*self.zones, None]
        smallest = np.full(len(x), len(self.zones))
        point, zone = self._zone_tree.query(shapely.points(x, y), predicate="intersects")
        np.minimum.at(smallest, point, zone)
        return [names[i] for i in smallest.tolist()]

    @cached_property
    def _zone_tree(self) -> shapely.STRtree:
        return shapely.STRtree(list(self.zones.values()))

    def to_geojson(self) -> dict[str, Any]:
        return {
            "type": "FeatureCollection",
            "features": [
                {
                    "type": "Feature",
                    "properties": {"kind": kind} | ({"name": name} if name else {}),
                    "geometry": mapping(geometry),
                }
                for kind, geometry, name in self.features
            ],
        }
