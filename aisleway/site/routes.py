"""Walking routes on one floor: along its aisle graph, with the corners cut where there is room."""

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

_ELBOW_M = 0.5
"""A short cut keeps this far from shelves and walls."""
_GRAZE_M = 0.02
_ENTRIES = 16
_DOORS = 48
"""So many points are tried as the first of a route, and as the last for each part of a place."""
_MAX_OFF_GRAPH_M = 25.0
"""A walker who seems to be inside a shelf or a shop is led from the nearest aisle, if it is this near."""


class Route(NamedTuple):
    line: list[tuple[float, float]]
    """It begins in the nearest aisle if the walker is where nobody can stand."""
    length_m: float
    """From the walker."""


class _Field(NamedTuple):
    """The way to one place from every point of one connected part."""

    distance_m: F64
    next_point: I32
    doors: dict[int, F64]
    """For each point at which a route may leave the graph, where it then ends."""
    is_reached: bool
    """False where the place is shut in, so that routes end as near as one can get."""


class RoutePlanner:
    """Not thread-safe."""

    def __init__(self, plan: Plan) -> None:
        self._places, self._graph = plan.places, AisleGraph(plan)
        self._free, self._roomy = plan.free_space.buffer(_GRAZE_M), plan.free_space.buffer(-_ELBOW_M)
        shapely.prepare([self._free, self._roomy])
        self._field = lru_cache(maxsize=128)(self._find_field)

    def route(self, x: float, y: float, place: str) -> Route | None:
        """To the nearest part of one of the plan's `places`. None if there is no way."""
        graph, start = self._graph, np.array([x, y])
        if shapely.intersects_xy(self._places[place], x, y):
            return Route([(x, y)], 0.0)
        if not graph.branches:
            return None
        away_m = np.hypot(*(graph.points - start).T)
        near = away_m.argsort()[:_ENTRIES]
        seen = near[_clear(self._free, start, graph.points[near])]
        field = self._field(place, int(graph.parts[seen[0]]) if len(seen) else graph.main_part)
        if not field.is_reached:
            field = self._field(place, graph.main_part)
        if len(seen := seen[np.isfinite(field.distance_m[seen])]):
            point, line = int(seen[(away_m[seen] + field.distance_m[seen]).argmin()]), [start]
        else:
            point, line = int(np.where(np.isfinite(field.distance_m), away_m, np.inf).argmin()), []
            if away_m[point] > _MAX_OFF_GRAPH_M:
                return None
        line.append(graph.points[point])
        while (following := int(field.next_point[point])) < len(graph.points):
            line.append(graph.points[point := following])
        corners = [(round(x, 2), round(y, 2)) for x, y in self._taut(np.array([*line, field.doors[point]])).tolist()]
        return Route(corners, sum(map(math.dist, [(x, y), *corners], corners)))

    def _find_field(self, place: str, part: int) -> _Field:
        graph = self._graph
        rows = np.flatnonzero(graph.parts == part)
        points = np.asarray(shapely.points(graph.points[rows]))
        doors: dict[int, F64] = {}
        for piece in shapely.get_parts(self._places[place]):
            gaps_m = shapely.distance(points, piece)
            near = gaps_m.argsort()[: _DOORS + np.count_nonzero(gaps_m == 0)]
            ends = shapely.get_coordinates(shapely.shortest_line(points[near], piece))[1::2]
            clear = _clear(self._free, graph.points[rows[near]], ends)
            doors = dict(zip(rows[near][clear].tolist(), ends[clear], strict=True)) | doors
        if not (is_reached := bool(doors)):
            nearest = int(rows[shapely.distance(points, self._places[place]).argmin()])
            doors = {nearest: graph.points[nearest]}
        # The place is one more point, after all the others, with an edge to each door.
        last_legs_m = np.zeros((1, len(graph.points)))
        last_legs_m[0, list(doors)] = [math.dist(graph.points[row], end) + 1e-6 for row, end in doors.items()]
        legs = csr_array(last_legs_m)
        whole = block_array([[graph.lengths_m, legs.T], [legs, None]], format="csr")
        distance_m, next_point = dijkstra(whole, indices=len(graph.points), return_predecessors=True)
        return _Field(distance_m[:-1], next_point, doors, is_reached)

    def _taut(self, line: F64) -> F64:
        kept = [0]
        while (at := kept[-1]) < len(line) - 1:
            in_sight = np.flatnonzero(_clear(self._roomy, line[at], line[at + 1 :]))
            kept.append(at + 1 + int(in_sight.max(initial=0)))
        return line[kept]


def _clear(area: shapely.Geometry, starts: F64, ends: F64) -> Bool:
    """Which straight lines stay within the area."""
    starts = np.broadcast_to(starts, ends.shape)
    lines = shapely.linestrings(np.stack((starts, ends), axis=1))
    return np.asarray(shapely.covers(area, lines) | (starts == ends).all(axis=1))
