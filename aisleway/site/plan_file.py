"""Reading and checking of a plan's GeoJSON file. Its size is checked before any geometry is computed."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, repeat
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape
from shapely.geometry.base import BaseGeometry

from aisleway.errors import InputError, with_location
from aisleway.files.tables import parse_number, suggestion
from aisleway.files.text import OR_NAME_CODE_PAGE, decode_file, read_file
from aisleway.site.plan import MAX_COORDINATE_M, MAX_EXTENT_M, Feature, Plan

log = logging.getLogger(__name__)

MAX_FEATURES = 20_000
MAX_VERTICES = 200_000

_MAX_MIB = 32
_MAX_NAME_LENGTH = 200
_MAX_CROSSINGS = 1000
"""The most times that a polygon may cross itself and be repaired. A repair's time grows faster than that number."""
_MAX_LIST_DEPTH = 4
"""The deepest nesting of coordinate lists, which is that of a MultiPolygon."""
_MIN_EXTENT_M = 1.0
_DIMENSIONS = {"outline": 2, "obstacle": 2, "wall": 1, "zone": 2, "aisle": 1}
_FEATURES = re.compile(r'"features"\s*:\s*\[', re.IGNORECASE)


def load_plan(path: Path, encoding: str | None = None) -> Plan:
    """Read a plan, and repair invalid shapes with a warning. `encoding` is the code page if the file is not Unicode."""
    file = decode_file(path, read_file(path, _MAX_MIB), encoding, OR_NAME_CODE_PAGE)
    placed: list[tuple[int, Feature]] = []
    vertices = 0
    for number, (entry, line) in enumerate(zip(_entries(file.text, path), _feature_lines(file.text), strict=False), 1):
        try:
            feature = parse_feature(entry)
        except ValueError as error:
            raise InputError(f"feature {number} {error}", path, line) from None
        if (vertices := vertices + shapely.count_coordinates(feature.geometry)) > MAX_VERTICES:
            raise InputError(f"has more than {MAX_VERTICES:,} vertices; simplify its curves", path, line)
        placed.append((line, feature._replace(name=feature.name and file.value(feature.name, line))))
    _check_scale(placed, path)
    features = []
    for number, (line, feature) in enumerate(placed, start=1):
        if not feature.geometry.is_valid:
            if _is_tangled(feature.geometry):
                cause = f"feature {number} crosses itself over {_MAX_CROSSINGS:,} times; are its corners in order?"
                raise InputError(cause, path, line)
            reason = shapely.is_valid_reason(feature.geometry)
            repaired = shapely.make_valid(feature.geometry, method="structure", keep_collapsed=False)
            log.warning(with_location(f"feature {number} was repaired: {reason}", path, line))
            feature = feature._replace(geometry=repaired)
        if not feature.geometry.is_empty:
            features.append(feature)
    return Plan(tuple(features))


def parse_feature(entry: object) -> Feature:
    """Parse one GeoJSON feature. Raises ValueError, whose text completes a sentence that begins "feature 3"."""
    if not isinstance(entry, dict):
        raise ValueError("is not a JSON object")
    members = _members(entry)
    properties = _members(members.get("properties"))
    if properties.get("kind") is None:
        raise ValueError(f"has no `kind` among its properties; expected one of {', '.join(_DIMENSIONS)}")
    kind = str(properties["kind"]).strip().lower()
    if kind not in _DIMENSIONS:
        raise ValueError(f"has the unknown kind {kind!r}; {suggestion(kind, list(_DIMENSIONS))}")
    given = properties.get("name")
    # A table of attributes writes NaN for an empty cell.
    name = "" if given is None or (isinstance(given, float) and not np.isfinite(given)) else str(given).strip()
    if isinstance(given, dict | list) or len(name) > _MAX_NAME_LENGTH:
        raise ValueError(f"has a `name` that is not a text of at most {_MAX_NAME_LENGTH} characters")
    if kind == "zone" and not name:
        raise ValueError("is a zone with no `name`")
    geometry = _members(members.get("geometry"))
    if str(geometry.get("type")).lower() != "geometrycollection" or not isinstance(geometry.get("geometries"), list):
        return Feature(kind, _parse_geometry(geometry, kind), name or None)
    parts = shapely.get_parts([_parse_geometry(_members(part), kind) for part in geometry["geometries"]])
    joined = shapely.MultiPolygon if _DIMENSIONS[kind] == 2 else shapely.MultiLineString
    return Feature(kind, joined([part for part in parts if not part.is_empty]), name or None)


def _members(value: object) -> dict[str, Any]:
    """Return a JSON object's members with their keys in lower case, or nothing for any other value."""
    return {key.strip().lower(): member for key, member in value.items()} if isinstance(value, dict) else {}


def _parse_geometry(given: dict[str, Any], kind: str) -> BaseGeometry:
    if "type" not in given or given.get("coordinates") is None:
        raise ValueError("has no usable geometry (it needs a `type` and `coordinates`)")
    coordinates = _numbers(given["coordinates"], _MAX_LIST_DEPTH)
    try:
        geometry: BaseGeometry = shapely.force_2d(shape({"type": given["type"], "coordinates": coordinates}))
    except (AttributeError, LookupError, ShapelyError, TypeError, ValueError) as error:
        raise ValueError(f"has no usable geometry ({error})") from None
    if shapely.get_dimensions(geometry) != _DIMENSIONS[kind]:
        needed = "a polygon" if _DIMENSIONS[kind] == 2 else "a line"
        raise ValueError(f"is a {geometry.geom_type}, but the kind {kind!r} needs {needed}")
    return geometry


def _numbers(value: object, depth: int) -> object:
    """Convert nested lists of coordinates to finite floats, within the limits on depth and length."""
    if not isinstance(value, list | tuple):
        try:
            return parse_number(str(value), "it")
        except ValueError:
            raise ValueError(f"has a coordinate that is not a number: {json.dumps(value)}") from None
    if depth == 0:
        raise ValueError(f"has coordinates that are nested more than {_MAX_LIST_DEPTH} deep")
    if len(value) > MAX_VERTICES:
        raise ValueError(f"has more than {MAX_VERTICES:,} vertices; simplify its curves")
    return [_numbers(item, depth - 1) for item in value]


def _entries(text: str, path: Path) -> list[object]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"is not JSON: {error.msg}", path, error.lineno) from None
    except ValueError:
        raise InputError("holds a number with thousands of digits", path) from None
    except RecursionError:
        raise InputError("is nested too deeply to be a plan", path) from None
    if not isinstance(entries := _members(document).get("features"), list):
        raise InputError("is not a GeoJSON FeatureCollection", path, 1)
    if len(entries) > MAX_FEATURES:
        raise InputError(f"has {len(entries):,} features, and a plan can have at most {MAX_FEATURES:,}", path)
    return entries


def _feature_lines(text: str) -> Iterator[int]:
    """Yield the line on which each feature starts. The json module keeps no offsets, so this walks the array again."""
    decoder = json.JSONDecoder()
    line, counted = 1, 0
    with suppress(IndexError, RecursionError, ValueError):
        at = start.end() if (start := _FEATURES.search(text)) else len(text)
        while True:
            while text[at] in " \t\n,":
                at += 1
            line, counted = line + text.count("\n", counted, at), at
            yield line
            at = decoder.raw_decode(text, at)[1]
    yield from repeat(line)


def _check_scale(placed: list[tuple[int, Feature]], path: Path) -> None:
    """Raise InputError if the plan's size, or its distance from the origin, shows that it is not in local metres."""
    drawn = [(line, feature.geometry.bounds) for line, feature in placed if not feature.geometry.is_empty]
    if not drawn:
        return
    left, bottom = (min(bounds[i] for _, bounds in drawn) for i in (0, 1))
    right, top = (max(bounds[i] for _, bounds in drawn) for i in (2, 3))
    extent = max(right - left, top - bottom)
    line, reach = max(((line, max(map(abs, bounds))) for line, bounds in drawn), key=lambda found: found[1])
    if extent < _MIN_EXTENT_M:
        cause = f"is only {extent:.2g} units across; plans are in metres, and this looks like degrees"
    elif extent > MAX_EXTENT_M:
        cause = f"is {extent:.6g} units across; plans are in metres, and this looks like millimetres or centimetres"
    elif reach > MAX_COORDINATE_M:
        cause = f"lies {reach / 1000:.0f} km from its origin, as on a national grid; move the origin to the building"
    else:
        return
    raise InputError(cause, path, line)


def _is_tangled(geometry: BaseGeometry) -> bool:
    """Return whether a polygon crosses itself too often to be repaired."""
    corners, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(geometry)), return_index=True)
    edges = np.asarray(shapely.linestrings(np.stack((corners[:-1], corners[1:]), axis=1)[ring[:-1] == ring[1:]]))
    tree = shapely.STRtree(edges)
    crossings = accumulate(len(tree.query(edge, "crosses")) for edge in edges)
    return any(count > 2 * _MAX_CROSSINGS for count in crossings)  # Each is found from both of its edges.
