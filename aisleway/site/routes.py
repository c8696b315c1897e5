"""Planning of walking routes on one floor, along its aisle graph and with the corners cut where there is room."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import dijkstra

from aisleway.arrays import F64, I32, Bool
from aisleway.site.aisle_graph import AisleGraph
from aisleway.site.plan import Plan

_CLEARANCE_M = 0.5
"""The distance that a short cut keeps from shelves and walls."""
_TOLERANCE_M = 0.02
"""How far a line may reach into an obstacle and still count as clear."""
_START_CANDIDATES = 16
"""The number of graph points near the walker that are tried as the first of a route."""
_END_CANDIDATES = 48
"""The number of graph points outside each polygon of the destination that are tried as the last of a route."""
_MAX_OFF_GRAPH_M = 25.0
"""The farthest that a walker who seems to be inside a shelf or a shop may be from the aisle where the route begins."""


class Route(NamedTuple):
    """A walking route from a walker to a destination."""

    line: list[tuple[float, float]]
    """The route's corners. It begins in the nearest aisle if the walker is where nobody can stand."""
    length_m: float
    """The length of the walk, measured from the walker even if `line` begins elsewhere."""


class _DistanceField(NamedTuple):
    """The shortest paths to one destination from every point of one connected component of the aisle graph."""

    distance_m: F64
    next_point: I32
    exits: dict[int, F64]
    """The place at which a route ends, for each graph point at which it may leave the graph."""
    is_reached: bool
    """Whether the destination can be reached. If it is shut in, routes end as near to it as one can get."""


class RoutePlanner:
    """Finds walking routes to the named places of one floor's plan. Not thread-safe."""

    def __init__(self, plan: Plan) -> None:
        self._places, self._graph = plan.places, AisleGraph(plan)
        self._free, self._free_with_clearance = (
            plan.free_space.buffer(_TOLERANCE_M),
            plan.free_space.buffer(-_CLEARANCE_M),
        )
        shapely.prepare([self._free, self._free_with_clearance])
        self._field = lru_cache(maxsize=128)(self._compute_field)

    def route(self, x: float, y: float, place: str) -> Route | None:
        """Return the route from x, y to the nearest part of one of the plan's `places`, or None if there is no way."""
        graph, start = self._graph, np.array([x, y])
        if shapely.intersects_xy(self._places[place], x, y):
            return Route([(x, y)], 0.0)
        if not graph.branches:
            return None
        away_m = np.hypot(*(graph.points - start).T)
        near = away_m.argsort()[:_START_CANDIDATES]
        seen = near[_stays_within(self._free, start, graph.points[near])]
        field = self._field(place, int(graph.components[seen[0]]) if len(seen) else graph.main_component)
        if not field.is_reached:
            field = self._field(place, graph.main_component)
        if len(seen := seen[np.isfinite(field.distance_m[seen])]):
            point, line = int(seen[(away_m[seen] + field.distance_m[seen]).argmin()]), [start]
        else:
            point, line = int(np.where(np.isfinite(field.distance_m), away_m, np.inf).argmin()), []
            if away_m[point] > _MAX_OFF_GRAPH_M:
                return None
        line.append(graph.points[point])
        while (following := int(field.next_point[point])) < len(graph.points):
            line.append(graph.points[point := following])
        corners = [
            (round(x, 2), round(y, 2)) for x, y in self._cut_corners(np.array([*line, field.exits[point]])).tolist()
        ]
        return Route(corners, sum(map(math.dist, [(x, y), *corners], corners)))

    def _compute_field(self, place: str, component: int) -> _DistanceField:
        """Run Dijkstra's algorithm outward from a destination, over one connected component."""
        graph = self._graph
        rows = np.flatnonzero(graph.components == component)
        points = np.asarray(shapely.points(graph.points[rows]))
        exits: dict[int, F64] = {}
        for piece in shapely.get_parts(self._places[place]):
            gaps_m = shapely.distance(points, piece)
            near = gaps_m.argsort()[: _END_CANDIDATES + np.count_nonzero(gaps_m == 0)]
            ends = shapely.get_coordinates(shapely.shortest_line(points[near], piece))[1::2]
            clear = _stays_within(self._free, graph.points[rows[near]], ends)
            exits = dict(zip(rows[near][clear].tolist(), ends[clear], strict=True)) | exits
        if not (is_reached := bool(exits)):
            nearest = int(rows[shapely.distance(points, self._places[place]).argmin()])
            exits = {nearest: graph.points[nearest]}
        # The place is one more point, after all the others, with an edge to each exit.
        last_legs_m = np.zeros((1, len(graph.points)))
        last_legs_m[0, list(exits)] = [math.dist(graph.points[row], end) + 1e-6 for row, end in exits.items()]
        legs = csr_array(last_legs_m)
        whole = block_array([[graph.lengths_m, legs.T], [legs, None]], format="csr")
        distance_m, next_point = dijkstra(whole, indices=len(graph.points), return_predecessors=True)
        return _DistanceField(distance_m[:-1], next_point, exits, is_reached)

    def _cut_corners(self, line: F64) -> F64:
        """Shorten a line by going straight from each corner to the last one that can be reached with clearance."""
        kept = [0]
        while (at := kept[-1]) < len(line) - 1:
            in_sight = np.flatnonzero(_stays_within(self._free_with_clearance, line[at], line[at + 1 :]))
            kept.append(at + 1 + int(in_sight.max(initial=0)))
        return line[kept]


def _stays_within(area: shapely.Geometry, starts: F64, ends: F64) -> Bool:
    """Return, for each straight line from a start to an end, whether it stays within the area."""
    starts = np.broadcast_to(starts, ends.shape)
    lines = shapely.linestrings(np.stack((starts, ends), axis=1))
    return np.asarray(shapely.covers(area, lines) | (starts == ends).all(axis=1))
