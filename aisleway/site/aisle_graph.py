"""Where people walk on a floor, as a graph: the plan's `aisle` lines, or else the skeleton of its free space.

It has two grains. Branches are polylines between nodes, which are the junctions and dead ends. Points lie every 2 m or
less along the branches, and are joined by straight edges.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from aisleway.arrays import F64
from aisleway.site.plan import Plan
from aisleway.site.skeleton import merged_lines, skeleton

_SPACING_M = 2.0


class Branch(NamedTuple):
    start: int
    end: int
    """Rows of `nodes`. They are the same for a loop."""
    line: F64
    length_m: float


class GraphPoint(NamedTuple):
    """A place on the graph."""

    branch: int
    along_m: float
    """From the branch's start."""
    x: float
    y: float


class AisleGraph:
    """A plan with nowhere to walk gives a graph with no branches."""

    def __init__(self, plan: Plan) -> None:
        aisles = plan.geometries("aisle")
        lines = merged_lines(shapely.union_all(aisles)) if aisles else skeleton(plan.free_space)
        self._lines = shapely.STRtree(lines)
        polylines = [shapely.get_coordinates(line).round(3) for line in lines]
        tips = np.array([line[[0, -1]] for line in polylines]).reshape(-1, 2)
        self.nodes, node = np.unique(tips, axis=0, return_inverse=True)
        self.branches = [
            Branch(start, end, polyline, line.length)
            for (start, end), polyline, line in zip(node.reshape(-1, 2).tolist(), polylines, lines, strict=True)
        ]

        corners, owner = shapely.get_coordinates(shapely.segmentize(lines, _SPACING_M), return_index=True)
        self.points, point = np.unique(corners.round(3), axis=0, return_inverse=True)
        pairs = np.column_stack([point[:-1], point[1:]])[owner[:-1] == owner[1:]]
        self.edges = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
        """Pairs of rows of `points`."""
        lengths = np.hypot(*(self.points[self.edges[:, 1]] - self.points[self.edges[:, 0]]).T)
        one_way = coo_array((lengths, tuple(self.edges.T)), shape=(len(self.points),) * 2).tocsr()
        self.lengths_m = one_way + one_way.T
        """The edges as a sparse matrix, for `scipy.sparse.csgraph`."""
        self.parts = connected_components(self.lengths_m)[1]
        """For each point, the number of its connected part."""
        self.main_part = int(np.bincount(self.parts, minlength=1).argmax())

    def nearest(self, x: float, y: float) -> GraphPoint | None:
        if not self.branches:
            return None
        point = shapely.Point(x, y)
        branch = int(self._lines.query_nearest(point).min())
        line = self._lines.geometries[branch]
        along_m = line.project(point)
        return GraphPoint(branch, along_m, *line.interpolate(along_m).coords[0])
