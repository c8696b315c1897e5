"""The centre lines of an area: the edges of the Voronoi diagram of points along its boundary, less the twigs."""

from collections import defaultdict

import numpy as np
import shapely
from scipy.spatial import KDTree, Voronoi
from shapely.geometry.base import BaseGeometry

from aisleway.arrays import F64

_SAMPLE_M = 0.5
_MAX_SAMPLES = 100_000
_CLEAR_M = 0.3
"""A passage narrower than twice this is a flaw of the drawing, or no way for a person."""
_SMOOTH_M = 0.1
_TWIG_RADII = 1.6
"""A dead end into a square corner is √2 times as long as its junction is far from the walls."""
_PRUNINGS = 2


def merged_lines(lines: BaseGeometry) -> list[BaseGeometry]:
    """Joined wherever exactly two meet."""
    return list(shapely.get_parts(shapely.line_merge(lines)))


def skeleton(area: BaseGeometry) -> list[BaseGeometry]:
    """Lines that run between junctions and dead ends, and stay inside the area."""
    inner = area.buffer(-_CLEAR_M)
    if inner.is_empty:
        return []
    boundary = area.boundary
    spacing_m = max(_SAMPLE_M, boundary.length / _MAX_SAMPLES)
    diagram = Voronoi(np.unique(shapely.get_coordinates(boundary.segmentize(spacing_m)).round(3), axis=0))
    ridges, corners = np.array(diagram.ridge_vertices), diagram.vertices.round(4)
    shapely.prepare(inner)
    inside = shapely.contains_xy(inner, *corners.T)
    ends = corners[ridges[(ridges >= 0).all(axis=1) & inside[ridges].all(axis=1)]]
    segments = np.asarray(shapely.linestrings(ends[(ends[:, 0] != ends[:, 1]).any(axis=1)]))
    lines = merged_lines(shapely.MultiLineString(list(segments[shapely.covers(inner, segments)])))
    for _ in range(_PRUNINGS):
        lines = merged_lines(shapely.MultiLineString(_without_twigs(lines, diagram.points)))  # type: ignore[arg-type]
    return [line.simplify(_SMOOTH_M) for line in lines]


def _without_twigs(lines: list[BaseGeometry], walls: F64) -> list[BaseGeometry]:
    meeting = defaultdict(list)
    for i, line in enumerate(lines):
        meeting[line.coords[0]].append(i)
        meeting[line.coords[-1]].append(i)
    dead_ends = {found[0] for found in meeting.values() if len(found) == 1}
    nearest_wall = KDTree(walls)
    twigs: set[int] = set()
    for junction, found in meeting.items():
        if len(found) > 2:
            limit_m = _TWIG_RADII * nearest_wall.query(junction)[0]
            short = sorted((lines[i].length, i) for i in found if i in dead_ends and lines[i].length < limit_m)
            # A room with no other way out keeps its two longest.
            twigs.update(i for _, i in (short[:-2] if len(short) == len(found) else short))
    return [line for i, line in enumerate(lines) if i not in twigs]
