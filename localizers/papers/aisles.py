"""The aisle graph as Dickinson and others use it: directed edges grouped into aisles, and a node beside each anchor."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from aisleway.arrays import F64, I64
from aisleway.site.aisle_graph import AisleGraph
from aisleway.site.plan import Plan
from aisleway.site.records import Site
from localizers.papers.method import NotApplicableError

_STRAIGHT_ON, _ROUND_A_BEND = np.cos(np.radians((30, 60)))


class Aisles:
    """One floor's aisle graph as directed edges, each labelled with its aisle.

    Edge `2i + 1` is edge `2i` reversed. An aisle runs straight on through junctions, and round mild bends.
    """

    def __init__(self, plan: Plan) -> None:
        graph = AisleGraph(plan)
        self.tail, self.head = graph.edges.ravel(), graph.edges[:, ::-1].ravel()
        self.origins = graph.points[self.tail]
        spans = graph.points[self.head] - self.origins
        self.length_m = np.hypot(*spans.T)
        self.directions = spans / self.length_m[:, None]
        self._leaving = np.argsort(self.tail, kind="stable")
        self._first = np.searchsorted(self.tail[self._leaving], np.arange(len(graph.points) + 1))
        self._degree = np.diff(self._first)
        edge = np.repeat(np.arange(len(self.head)), self._degree[self.head])
        onward = self._leaving[self._first[self.head[edge]] + np.arange(len(edge)) - np.searchsorted(edge, edge)]
        least = np.where(self._degree[self.head[edge]] == 2, _ROUND_A_BEND, _STRAIGHT_ON)
        joined = (self.directions[edge] * self.directions[onward]).sum(axis=1) > least
        pairs = coo_array((np.ones(joined.sum()), (edge[joined] // 2, onward[joined] // 2)), (len(graph.edges),) * 2)
        self.aisle: I64 = connected_components(pairs, directed=False)[1].repeat(2)

    def places(self, edge: I64, along_m: F64) -> F64:
        """Return the x and y of the points that lie these distances along these edges."""
        return np.asarray(self.origins[edge] + along_m[:, None] * self.directions[edge])

    def beside(self, place: F64) -> tuple[F64, int]:
        """Return the point on the graph that is nearest to a place, and that point's aisle."""
        along_m = np.clip(((place - self.origins) * self.directions).sum(axis=1), 0, self.length_m)
        feet = self.origins + along_m[:, None] * self.directions
        edge = np.hypot(*(feet - place).T).argmin()
        return feet[edge], int(self.aisle[edge])

    def advance(self, edge: I64, along_m: F64, random: np.random.Generator) -> None:
        """Move each particle that has passed its edge's end on to a random other edge of that node, in place.

        At a dead end it turns back.
        """
        while len(over := np.flatnonzero(along_m > self.length_m[edge])):
            came = edge[over]
            along_m[over] -= self.length_m[came]
            first, others = self._first[self.head[came]], self._degree[self.head[came]] - 1
            chosen = self._leaving[first + (random.random(len(over)) * others).astype(np.int64)]
            edge[over] = np.where(chosen == came ^ 1, self._leaving[first + others], chosen)


class AnchorNodes:
    """Holds the nearest point on the aisle graph to each anchor, and that point's aisle.

    On a floor with no graph, an anchor keeps its own place and has the aisle -1.
    """

    def __init__(self, site: Site, on_graph: bool = True) -> None:
        floors = [site.floor_index(anchor.floor) or 0 for anchor in site.anchors]
        graphs = {floor: Aisles(site.floors[floor].plan) for floor in set(floors) if on_graph}
        self.graphs = {floor: graph for floor, graph in graphs.items() if len(graph.head)}
        self.places = np.array([(anchor.x, anchor.y) for anchor in site.anchors], np.float64)
        self.aisle = np.full(len(floors), -1)
        for i, floor in enumerate(floors):
            if floor in self.graphs:
                self.places[i], self.aisle[i] = self.graphs[floor].beside(self.places[i])

    def require_aisles(self, method: str, site: Site) -> None:
        """Raise NotApplicableError if any anchor is on a floor with no aisle graph."""
        for anchor, aisle in zip(site.anchors, self.aisle.tolist(), strict=True):
            if aisle < 0:
                lack = f"aisles, and the plan of floor {anchor.floor} has no `aisle` lines and no free space"
                raise NotApplicableError(method, lack)
