"""Generates shoppers' walks: each enters, stops at some shelves, queues at a till and leaves, as a new one enters."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aisleway.arrays import F64
from aisleway.errors import InputError
from aisleway.site.records import Site
from gateways.simulator.hashing import seed_key
from gateways.simulator.navigation import NavigationGraph, shopping_floor
from gateways.simulator.paths import Walk
from gateways.simulator.shelf_move import ShelfMove

_DOORS = ("Entrance", "Exit")


@dataclass(frozen=True)
class ShopperBehaviour:
    """How simulated shoppers move. The values are plausible, not measured. Each pair is a minimum and a maximum."""

    speed_m_s: tuple[float, float] = (0.6, 1.4)
    """The range of walking speeds, from pushing a full trolley to a brisk walk."""
    pace_change: float = 0.1
    """The relative standard deviation of one shopper's speed from one leg of the route to the next."""
    stops: tuple[int, int] = (3, 14)
    """The range of the number of shelves at which a shopper stops."""
    median_stop_s: float = 15.0
    """The median length of a stop at a shelf. Lengths are log-normal: most are a glance, a few a long search."""
    queue_step_s: tuple[float, float] = (10.0, 50.0)
    """The range of the wait at each node of a till's lane."""


def shopper_walks(
    site: Site,
    count: int,
    start: float,
    seed: int = 0,
    behaviour: ShopperBehaviour | None = None,
    move: ShelfMove | None = None,
) -> Iterator[Walk]:
    """Return endless walks in order of their start, such that `count` shoppers are inside at any time from `start` on.

    They keep to the lowest floor that has aisles, or else the lowest. They use its zones named Entrance and Exit, and
    those whose names start with Till. Those who enter after a `move` walk its layout.
    """
    if count < 0:
        raise InputError("the number of shoppers cannot be negative")
    behaviour, random = behaviour or ShopperBehaviour(), np.random.default_rng(seed_key(seed))
    before = TripGenerator(site, behaviour, random)
    after = TripGenerator(move.site, behaviour, random) if move else before
    return _successive_trips(lambda t: after if move and t >= move.t else before, count, start)


def _successive_trips(trips_at: Callable[[float], "TripGenerator"], count: int, start: float) -> Iterator[Walk]:
    """Yield `count` trips that are under way at `start`, and then a new shopper's trip whenever one ends."""
    devices = (f"shopper-{number:05}" for number in itertools.count(1))
    ends: list[float] = []
    for _ in range(count):
        walk = trips_at(start).partial_trip(next(devices), start)
        heapq.heappush(ends, walk.end)
        yield walk
    while ends:
        walk = trips_at(ends[0]).full_trip(next(devices), ends[0])
        heapq.heapreplace(ends, walk.end)
        yield walk


class TripGenerator:
    """Generates random shopping trips on a site's aisle graph."""

    def __init__(self, site: Site, behaviour: ShopperBehaviour, random: np.random.Generator) -> None:
        floor = shopping_floor(site)
        self._floor, self._behaviour, self._random = floor.id, behaviour, random
        self._graph = graph = NavigationGraph(floor.plan)
        zones = {name: nodes for name, area in floor.plan.zones.items() if len(nodes := graph.within(area))}
        self._tills = [nodes for name, nodes in sorted(zones.items()) if name.startswith("Till")]
        doors = {name: graph.nearest(floor.plan.zones[name].centroid) for name in _DOORS if name in floor.plan.zones}
        self._entrance = doors.get("Entrance", int(graph.nodes[0]))
        self._exit = doors.get("Exit", self._entrance)
        departments = [nodes for name, nodes in zones.items() if name not in _DOORS and not name.startswith("Till")]
        self._shelves = np.unique(np.concatenate(departments)) if departments else graph.nodes

    def partial_trip(self, device: str, now: float) -> Walk:
        """Return the rest of a trip that is at a random point of its course at the time `now`."""
        walk = self.full_trip(device, 0.0)
        return walk.remainder(self._random.uniform(0, walk.end), now)

    def is_at_entrance(self, x: float, y: float) -> bool:
        """Return whether a position is within the clearance of the entrance's node."""
        return bool(np.hypot(*(self._graph.points[self._entrance] - (x, y))) <= self._graph.clearance_m[self._entrance])

    def full_trip(self, device: str, start: float, pays: bool = True, leaves: bool = True) -> Walk:
        """Return a trip from the entrance past some shelves, and through a till if `pays`.

        It ends at the exit if `leaves`, and otherwise back at the entrance.
        """
        random, graph = self._random, self._graph
        nodes, waits, at_shelf = self._itinerary(pays, leaves)
        # A slow weave about the centre line, and a step aside to the shelf at each stop.
        phases = random.uniform(0, 2 * np.pi, 2) + random.normal(0, 0.5, (len(nodes), 2)).cumsum(axis=0)
        offsets = 0.6 * np.sin(phases)
        offsets[at_shelf] = graph.sideways[nodes[at_shelf]] * random.choice((-1.0, 1.0), (at_shelf.sum(), 1))
        points = graph.points[nodes] + offsets * graph.clearance_m[nodes, None]

        pace = random.uniform(*self._behaviour.speed_m_s) * random.normal(1, self._behaviour.pace_change, len(nodes))
        legs_s = np.hypot(*np.diff(points, axis=0, prepend=points[:1]).T) / np.clip(pace, *self._behaviour.speed_m_s)
        departures = start + np.cumsum(legs_s + waits)
        rows = np.column_stack([np.ones(len(nodes), bool), waits > 0])
        times = np.maximum.accumulate(np.column_stack([departures - waits, departures])[rows])
        x, y = points.repeat(rows.sum(axis=1), axis=0).T.copy()
        return Walk(device, times, x, y, (self._floor,) * len(times))

    def _itinerary(self, pays: bool, leaves: bool) -> tuple[NDArray[np.intp], F64, NDArray[np.bool_]]:
        """Return a trip's nodes, the wait at each in seconds, and which of the waits are at a shelf."""
        random, graph, behaviour = self._random, self._graph, self._behaviour
        nodes = [self._entrance]
        shopping_list = random.choice(self._shelves, random.integers(*behaviour.stops, endpoint=True)).tolist()
        stops = []
        while shopping_list:
            nearest = np.abs(graph.points[shopping_list] - graph.points[nodes[-1]]).sum(axis=1).argmin()
            nodes += graph.route(nodes[-1], shopping_list.pop(nearest))
            stops.append(len(nodes) - 1)
        queue = []
        if self._tills and pays:
            lane = self._tills[random.integers(len(self._tills))]
            distances = np.hypot(*(graph.points[lane] - graph.points[nodes[-1]]).T)
            for place in lane[distances.argsort()].tolist():
                nodes += graph.route(nodes[-1], place)
                queue.append(len(nodes) - 1)
        nodes += graph.route(nodes[-1], self._exit if leaves else self._entrance)
        waits, at_shelf = np.zeros(len(nodes)), np.zeros(len(nodes), bool)
        waits[stops] = behaviour.median_stop_s * random.lognormal(0, 0.7, len(stops))
        waits[queue] = random.uniform(*behaviour.queue_step_s, len(queue))
        at_shelf[stops] = True
        return np.array(nodes), waits, at_shelf
