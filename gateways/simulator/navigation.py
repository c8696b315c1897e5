"""Finds routes on a floor's aisle graph, and how far a simulated walker may stray from the centre lines."""

from functools import lru_cache

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra
from shapely.geometry.base import BaseGeometry

from aisleway.errors import InputError
from aisleway.site.aisle_graph import AisleGraph
from aisleway.site.plan import Plan
from aisleway.site.records import Floor, Site

_BODY_RADIUS_M = 0.45
"""The distance that a device keeps from shelves and walls when it strays from a centre line."""
_MAX_CLEARANCE_M = 1.5
"""The furthest that a device strays from a centre line, even in open space."""


def shopping_floor(site: Site) -> Floor:
    """Return the floor that simulated devices use: the lowest that has aisles, or else the lowest."""
    return next((floor for floor in site.floors if floor.plan.geometries("aisle")), site.floors[0])


class NavigationGraph:
    """The largest connected part of a plan's aisle graph, as nodes at most 2 m apart, with routes between them.

    A straight line between two neighbours, each moved by at most its `clearance_m`, touches no obstacle, wall or
    outline.
    """

    def __init__(self, plan: Plan) -> None:
        graph = AisleGraph(plan)
        if not len(graph.edges):
            raise InputError("shoppers need a plan with `aisle` centre lines to walk along, or an outline and shelves")
        self.points, edges, self._graph = graph.points, graph.edges, graph.lengths_m
        self.nodes = np.flatnonzero(graph.components == graph.main_component)
        """The indices of the `points` that are in the largest connected part."""
        along = self.points[edges[:, 1]] - self.points[edges[:, 0]]
        lengths = np.hypot(*along.T)

        self.sideways = np.zeros_like(self.points)
        """A unit vector across the aisle at each point."""
        self.sideways[edges.T] = along[:, ::-1] * (1, -1) / lengths[:, None]
        self.clearance_m = np.full(len(self.points), _MAX_CLEARANCE_M)
        """How far a device may stray from each point."""
        barriers = [*plan.geometries("obstacle"), *plan.geometries("wall")]
        if plan.outline is not None:
            barriers.append(plan.outline.boundary)
        if barriers:
            segments = np.asarray(shapely.linestrings(self.points[edges]))
            found, clear_m = shapely.STRtree(barriers).query_nearest(segments, return_distance=True)
            np.minimum.at(self.clearance_m, edges[found[0]], np.maximum(clear_m - _BODY_RADIUS_M, 0)[:, None])
        self._next_hops = lru_cache(maxsize=1024)(self._find_next_hops)

    def within(self, area: BaseGeometry) -> NDArray[np.intp]:
        """Return the nodes that lie in an area."""
        return self.nodes[shapely.intersects_xy(area, *self.points[self.nodes].T)]

    def nearest(self, point: shapely.Point) -> int:
        """Return the node that is nearest to a point."""
        return int(self.nodes[np.hypot(*(self.points[self.nodes] - (point.x, point.y)).T).argmin()])

    def route(self, origin: int, goal: int) -> list[int]:
        """Return the nodes of the shortest route from `origin` to `goal`, without the origin."""
        next_hops = self._next_hops(goal)
        route = []
        while origin != goal:
            origin = next_hops.item(origin)
            route.append(origin)
        return route

    def _find_next_hops(self, goal: int) -> NDArray[np.int32]:
        """Return, for every node, the next node on its shortest route to `goal`."""
        next_hops: NDArray[np.int32] = dijkstra(self._graph, indices=goal, return_predecessors=True)[1]
        return next_hops
