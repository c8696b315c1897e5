"""Rasterises where a person can stand into one occupancy grid per floor."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from aisleway.arrays import F32, F64, I32, U8, Bool
from aisleway.site.records import Site
from localizers.mapping.radio_map import GroundGrids
from localizers.mapping.stored import AWAY, AWAY_STEP_M
from localizers.radio_model import RadioModel

FREE, BLOCKED = 0, 1
"""The two values of a cell: a person can stand there, or cannot."""

_CELL_M = 0.2
_MAX_CELLS = 4_000_000
_WALL_HALF_WIDTH_M = 0.2
"""Half the width that walls get. A move is tested at four points, so a brisk walker would cross a thinner one."""
_PATH_M = 0.5
"""The distance from a surveyed path within which a cell is free, whatever the plan says."""
_OPEN_MARGIN_M = 5.0
"""How far a floor with no outline extends beyond its anchors, features and radio map."""


class FreeSpace(NamedTuple):
    """The occupancy grids of all floors. Each grid has a blocked rim, which stands for everything beyond it."""

    place: F32
    """The left, bottom and cells per metre of each floor's grid."""
    shape: I32
    """The first index in `cells`, the columns and the rows of each floor's grid."""
    cells: U8
    """FREE or BLOCKED for each cell, floor after floor and row after row."""


def build_free_space(site: Site, model: RadioModel) -> FreeSpace:
    """Build the grids. A cell is free if it is in the outline and in no obstacle or wall, or on a surveyed path."""
    sources, radio_map = model.sources, model.radio_map
    places, shapes = [], []
    grids: list[U8] = []
    for i, floor in enumerate(site.floors):
        plan = floor.plan
        outline = plan.outline
        if outline is None:
            here = sources.floor == i if (sources.floor == i).any() else slice(None)
            known = [*map(shapely.Point, sources.x[here], sources.y[here]), *(f.geometry for f in plan.features)]
            if (mapped := radio_map.cells[:2, radio_map.first_cell[i] : radio_map.first_cell[i + 1]]).size:
                known.append(shapely.box(*mapped.min(axis=1), *mapped.max(axis=1)))
            outline = shapely.box(
                *shapely.total_bounds(known or shapely.Point(0, 0)) + np.array((-1, -1, 1, 1)) * _OPEN_MARGIN_M
            )
        walls = [wall.buffer(_WALL_HALF_WIDTH_M, cap_style="flat") for wall in plan.geometries("wall")]
        free = outline.difference(shapely.union_all([*plan.geometries("obstacle"), *walls]))
        left, bottom, right, top = outline.bounds
        cell_m = max(_CELL_M, math.sqrt((right - left) * (top - bottom) / _MAX_CELLS))
        x = left + cell_m * (np.arange(math.ceil((right - left) / cell_m) + 2) - 0.5)
        y = bottom + cell_m * (np.arange(math.ceil((top - bottom) / cell_m) + 2) - 0.5)
        places.append((left - cell_m, bottom - cell_m, 1 / cell_m))
        shapes.append((sum(map(len, grids)), len(x), len(y)))
        grids.append(
            np.where(_covered(free, x, y) | _walked(model.grounds, i, x, y), FREE, BLOCKED).astype(np.uint8).ravel()
        )
    return FreeSpace(np.array(places, np.float32), np.array(shapes, np.int32), np.concatenate(grids))


def _walked(grounds: GroundGrids, floor: int, x: F64, y: F64) -> Bool:
    """Return which points of the grid lie on a path that a surveyor walked."""
    (left, bottom, per_metre), (first, columns, rows) = grounds.place[floor], grounds.shape[floor]
    walked = np.zeros((len(y), len(x)), np.bool_)
    if columns:
        column = np.clip(((x[1:-1] - left) * per_metre).astype(np.int32), 0, columns - 1)
        row = np.clip(((y[1:-1] - bottom) * per_metre).astype(np.int32), 0, rows - 1)
        walked[1:-1, 1:-1] = grounds.cells[first + row[:, None] * columns + column, AWAY] <= _PATH_M / AWAY_STEP_M
    return walked


def _covered(area: shapely.Geometry, x: F64, y: F64) -> Bool:
    """Return which points of the grid lie in the area.

    It applies the even-odd rule along each row, which is far faster than testing point by point.
    """
    crossings = np.zeros((len(y), len(x) + 1), np.uint8)
    points, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(area)), return_index=True)
    joined = ring[1:] == ring[:-1]
    (x0, y0), (x1, y1) = points[:-1][joined].T, points[1:][joined].T
    first, last = np.searchsorted(y, np.minimum(y0, y1)), np.searchsorted(y, np.maximum(y0, y1))
    edge = np.repeat(np.arange(len(first)), last - first)
    row = np.arange(len(edge)) - np.repeat(np.cumsum(last - first) - last, last - first)
    at = x0[edge] + (y[row] - y0[edge]) * (x1 - x0)[edge] / (y1 - y0)[edge]
    np.add.at(crossings, (row, np.searchsorted(x, at)), 1)
    return (np.cumsum(crossings[:, :-1], axis=1, dtype=np.uint8) & 1).astype(np.bool_)
