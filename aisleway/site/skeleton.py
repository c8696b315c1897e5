"""The centre lines (medial axis) of an area: the Voronoi edges of points along its boundary, with spurs pruned."""

from collections import defaultdict

import numpy as np
import shapely
from scipy.spatial import KDTree, Voronoi
from shapely.geometry.base import BaseGeometry

from aisleway.arrays import F64

_SAMPLE_M = 0.5
_MAX_SAMPLES = 100_000
_CLEAR_M = 0.3
"""The least distance of a centre line from the boundary.

A passage narrower than twice this is a flaw of the drawing, or no way for a person.
"""
_SMOOTH_M = 0.1
_SPUR_RADII = 1.6
"""The length below which a dead end is pruned, as a multiple of its junction's distance from the walls.

A dead end that leads into a square corner has √2 times that distance.
"""
_PRUNINGS = 2


def merged_lines(lines: BaseGeometry) -> list[BaseGeometry]:
    """Return the lines, joined wherever exactly two of them meet."""
    return list(shapely.get_parts(shapely.line_merge(lines)))


def skeleton(area: BaseGeometry) -> list[BaseGeometry]:
    """Return the area's centre lines, which run between junctions and dead ends and stay inside the area."""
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
        lines = merged_lines(shapely.MultiLineString(_without_spurs(lines, diagram.points)))  # type: ignore[arg-type]
    return [line.simplify(_SMOOTH_M) for line in lines]


def _without_spurs(lines: list[BaseGeometry], walls: F64) -> list[BaseGeometry]:
    """Return the lines without the short dead ends that only lead into corners."""
    meeting = defaultdict(list)
    for i, line in enumerate(lines):
        meeting[line.coords[0]].append(i)
        meeting[line.coords[-1]].append(i)
    dead_ends = {found[0] for found in meeting.values() if len(found) == 1}
    nearest_wall = KDTree(walls)
    spurs: set[int] = set()
    for junction, found in meeting.items():
        if len(found) > 2:
            limit_m = _SPUR_RADII * nearest_wall.query(junction)[0]
            short = sorted((lines[i].length, i) for i in found if i in dead_ends and lines[i].length < limit_m)
            # A room with no other way out keeps its two longest.
            spurs.update(i for _, i in (short[:-2] if len(short) == len(found) else short))
    return [line for i, line in enumerate(lines) if i not in spurs]
