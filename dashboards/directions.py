"""Walking directions from a position to a named place on any floor of its site."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache

from msgspec import Struct

from aisleway.messages import Position
from aisleway.site.records import Site
from aisleway.site.routes import RoutePlanner

_STAIRS_OR_LIFT = re.compile(r"\b(stair\w*|lifts?|elevators?|escalators?)\b", re.IGNORECASE)
"""Matches the names of places at which a walker can change floors."""
_ARRIVED_M = 3.0
"""The route length below which a walker has arrived. It is an aisle's width, from where the place is in sight."""


class Directions(Struct):
    """The next leg of the route to a place, as the phone page draws it."""

    floor: str
    """The id of the nearest floor that has the place."""
    line: list[tuple[float, float]] = []
    """The route's corners on the walker's own floor, in metres. Empty if no route is known."""
    length_m: float = 0.0
    via: str | None = None
    """The name of the stairs or lift that `line` leads to, if the place is on another floor."""
    has_arrived: bool = False


class Wayfinder:
    """Finds directions within one site, and caches them.

    It works in a thread of its own, because building a floor's aisle graph can take seconds and must not block the web
    server.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._thread = ThreadPoolExecutor(1, "routes")
        self._planner = cache(lambda floor: RoutePlanner(site.floors[floor].plan))
        self._find_cached = lru_cache(maxsize=1024)(self._find)

    async def directions(self, position: Position, place: str) -> Directions | None:
        """Return the directions from `position` to `place`, or None if the site has no such place."""
        return await asyncio.wrap_future(self._thread.submit(self._find_cached, position, place))

    def _find(self, position: Position, place: str) -> Directions | None:
        floors, here = self._site.floors, self._site.floor_index(position.floor) or 0
        floors_with_place = [i for i, floor in enumerate(floors) if place in floor.plan.places]
        if not floors_with_place:
            return None
        goal = min(floors_with_place, key=lambda i: abs(i - here))
        names = [place] if goal == here else list(filter(_STAIRS_OR_LIFT.search, floors[here].plan.places))
        routes = [(route, name) for name in names if (route := self._planner(here).route(position.x, position.y, name))]
        if not routes:
            return Directions(floors[goal].id)
        (line, length_m), name = min(routes, key=lambda entry: entry[0].length_m)
        if goal != here:
            return Directions(floors[goal].id, line, length_m, via=name)
        return Directions(floors[goal].id, line, length_m, has_arrived=length_m < _ARRIVED_M)
