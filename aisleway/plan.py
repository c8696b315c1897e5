"""A floor's plan, in metres, and its GeoJSON form."""

import json
import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from shapely.errors import ShapelyError
from shapely.geometry import mapping, shape
from shapely.geometry.base import BaseGeometry

from aisleway.errors import InputError, located
from aisleway.tables import suggestion
from aisleway.text_files import read_text

log = logging.getLogger(__name__)

_DIMENSIONS = {"outline": 2, "obstacle": 2, "wall": 1, "zone": 2, "aisle": 1}
_MIN_EXTENT_M, _MAX_EXTENT_M = 1.0, 2000.0
_WALL_HALF_WIDTH_M = 0.1
_OPEN_MARGIN_M = 5.0


class Feature(NamedTuple):
    kind: str
    """`outline`, `obstacle`, `wall`, `zone` or `aisle`."""
    geometry: BaseGeometry
    name: str | None = None


@dataclass(frozen=True)
class Plan:
    """With no features, the floor is open space around its anchors."""

    features: tuple[Feature, ...] = ()

    def geometries(self, kind: str) -> list[BaseGeometry]:
        return [feature.geometry for feature in self.features if feature.kind == kind]

    @cached_property
    def outline(self) -> BaseGeometry | None:
        parts = self.geometries("outline")
        return shapely.union_all(parts) if parts else None

    @cached_property
    def zones(self) -> dict[str, BaseGeometry]:
        """By name, smallest first. Features that share a name are one zone."""
        return self.named("zone")

    @cached_property
    def places(self) -> dict[str, BaseGeometry]:
        """What one can be led to: named obstacles, such as a mall's shops, and zones, which win a shared name."""
        return self.named("obstacle") | self.zones

    @cached_property
    def free_space(self) -> BaseGeometry:
        """Where one can stand. With no outline, the floor reaches a little beyond its features."""
        if not self.features:
            return shapely.Polygon()
        floor = self.outline
        if floor is None:
            bounds = shapely.total_bounds([feature.geometry for feature in self.features])
            floor = shapely.box(*bounds).buffer(_OPEN_MARGIN_M, join_style="mitre")
        walls = [wall.buffer(_WALL_HALF_WIDTH_M, cap_style="flat") for wall in self.geometries("wall")]
        return floor.difference(shapely.union_all([*self.geometries("obstacle"), *walls]))

    def named(self, kind: str) -> dict[str, BaseGeometry]:
        """The features of a kind that have a name, smallest first."""
        parts: dict[str, list[BaseGeometry]] = {}
        for feature in self.features:
            if feature.kind == kind and feature.name:
                parts.setdefault(feature.name, []).append(feature.geometry)
        areas = {name: shapely.union_all(geometries) for name, geometries in parts.items()}
        return dict(sorted(areas.items(), key=lambda named: named[1].area))

    def smallest_zones(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> list[str | None]:
        """For each point, the name of the smallest zone that holds it."""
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


def load_plan(path: Path) -> Plan:
    text = read_text(path)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"is not JSON: {error.msg}", path, error.lineno) from None
    except RecursionError:
        raise InputError("is nested too deeply to be a plan", path) from None
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError("is not a GeoJSON FeatureCollection", path, 1)
    features = []
    for index, entry in enumerate(document["features"]):
        try:
            feature = parse_feature(entry)
        except ValueError as error:
            raise InputError(f"feature {index + 1} {error}", path, _feature_line(text, index)) from None
        if not feature.geometry.is_valid:
            cause = f"feature {index + 1} was repaired: {shapely.is_valid_reason(feature.geometry)}"
            log.warning(located(cause, path, _feature_line(text, index)))
            repaired = shapely.make_valid(feature.geometry, method="structure", keep_collapsed=False)
            feature = feature._replace(geometry=repaired)
        if not feature.geometry.is_empty:
            features.append(feature)
    plan = Plan(tuple(features))
    _check_scale(plan, path)
    return plan


def parse_feature(entry: object) -> Feature:
    """Raises ValueError, with the rest of a sentence about the feature."""
    if not isinstance(entry, dict):
        raise ValueError("is not a JSON object")
    given = entry.get("properties")
    properties = {key.strip().lower(): value for key, value in given.items()} if isinstance(given, dict) else {}
    if properties.get("kind") is None:
        raise ValueError(f"has no `kind` among its properties; expected one of {', '.join(_DIMENSIONS)}")
    kind = str(properties["kind"]).strip().lower()
    if kind not in _DIMENSIONS:
        raise ValueError(f"has the unknown kind {kind!r}; {suggestion(kind, list(_DIMENSIONS))}")
    name = "" if properties.get("name") is None else str(properties["name"]).strip()
    if kind == "zone" and not name:
        raise ValueError("is a zone with no `name`")
    try:
        with np.errstate(invalid="ignore"):
            geometry = shapely.force_2d(shape(entry["geometry"]))
    except (AttributeError, LookupError, ShapelyError, TypeError, ValueError) as error:
        raise ValueError(f"has no usable geometry ({error})") from None
    if not np.isfinite(shapely.get_coordinates(geometry)).all():
        raise ValueError("has a coordinate that is not a number")
    if shapely.get_dimensions(geometry) != _DIMENSIONS[kind]:
        needed = "a polygon" if _DIMENSIONS[kind] == 2 else "a line"
        raise ValueError(f"is a {geometry.geom_type}, but the kind {kind!r} needs {needed}")
    return Feature(kind, geometry, name or None)


def _feature_line(text: str, index: int) -> int:
    """The line on which a feature starts. The json module keeps no places, so this walks the array again."""
    decoder = json.JSONDecoder()
    try:
        at = text.index("[", text.index('"features"')) + 1
        for skipped in range(index + 1):
            while text[at] in " \t\n,":
                at += 1
            if skipped < index:
                at = decoder.raw_decode(text, at)[1]
    except (IndexError, ValueError):
        return 1
    return text.count("\n", 0, at) + 1


def _check_scale(plan: Plan, path: Path) -> None:
    if not plan.features:
        return
    left, bottom, right, top = shapely.total_bounds([feature.geometry for feature in plan.features])
    extent = max(right - left, top - bottom)
    if extent < _MIN_EXTENT_M:
        raise InputError(f"is only {extent:.2g} units across; plans are in metres, and this looks like degrees", path)
    if extent > _MAX_EXTENT_M:
        cause = f"is {extent:.0f} units across; plans are in metres, and this looks like millimetres or centimetres"
        raise InputError(cause, path)
