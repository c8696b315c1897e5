"""The graph of where people walk on a floor: the plan's `aisle` lines, or else the skeleton of its free space.

It has two resolutions. Branches are polylines between nodes, which are the junctions and dead ends. Points lie every 2
m or less along the branches, and are joined by straight edges.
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
    """A polyline of the graph between two nodes."""

    start: int
    end: int
    """The row in `nodes` of the branch's last node, as `start` is of its first. They are equal for a loop."""
    line: F64
    length_m: float


class GraphPoint(NamedTuple):
    """A place on a branch of the graph."""

    branch: int
    along_m: float
    """The distance along the branch from its start."""
    x: float
    y: float


class AisleGraph:
    """The walkable centre lines of one floor, as a graph. A plan with nowhere to walk gives one with no branches."""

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
        """The straight edges, each as a pair of rows of `points`."""
        lengths = np.hypot(*(self.points[self.edges[:, 1]] - self.points[self.edges[:, 0]]).T)
        one_way = coo_array((lengths, tuple(self.edges.T)), shape=(len(self.points),) * 2).tocsr()
        self.lengths_m = one_way + one_way.T
        """The lengths of the edges as a symmetric sparse matrix, for `scipy.sparse.csgraph`."""
        self.components = connected_components(self.lengths_m)[1]
        """The number of the connected component that each point is in."""
        self.main_component = int(np.bincount(self.components, minlength=1).argmax())
        """The number of the connected component that has the most points."""

    def nearest(self, x: float, y: float) -> GraphPoint | None:
        """Return the place on the graph that is nearest to x, y, or None if the graph is empty."""
        if not self.branches:
            return None
        point = shapely.Point(x, y)
        branch = int(self._lines.query_nearest(point).min())
        line = self._lines.geometries[branch]
        along_m = line.project(point)
        return GraphPoint(branch, along_m, *line.interpolate(along_m).coords[0])
