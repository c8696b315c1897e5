"""From a position to a named place anywhere in its site."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache

from msgspec import Struct

from aisleway.messages import Position
from aisleway.site.records import Site
from aisleway.site.routes import RoutePlanner

_BETWEEN_FLOORS = re.compile(r"\b(stair\w*|lifts?|elevators?|escalators?)\b", re.IGNORECASE)
_ARRIVED_M = 3.0
"""The width of an aisle: a walker who is this near sees the place."""


class Directions(Struct):
    floor: str
    """The nearest floor that has the place."""
    line: list[tuple[float, float]] = []
    """On the walker's own floor. Empty where no way is known."""
    length_m: float = 0.0
    via: str | None = None
    """The stairs or lift that the line leads to, where the place is on another floor."""
    has_arrived: bool = False


class Wayfinder:
    """Works in a thread of its own, so that finding a floor's graph, which can take seconds, holds up no page."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._thread = ThreadPoolExecutor(1, "routes")
        self._routes = cache(lambda floor: RoutePlanner(site.floors[floor].plan))
        self._remembered = lru_cache(maxsize=1024)(self._find)

    async def directions(self, position: Position, place: str) -> Directions | None:
        """None for a place that the site lacks."""
        return await asyncio.wrap_future(self._thread.submit(self._remembered, position, place))

    def _find(self, position: Position, place: str) -> Directions | None:
        floors, here = self._site.floors, self._site.floor_index(position.floor) or 0
        having = [i for i, floor in enumerate(floors) if place in floor.plan.places]
        if not having:
            return None
        goal = min(having, key=lambda i: abs(i - here))
        names = [place] if goal == here else list(filter(_BETWEEN_FLOORS.search, floors[here].plan.places))
        ways = [(way, name) for name in names if (way := self._routes(here).route(position.x, position.y, name))]
        if not ways:
            return Directions(floors[goal].id)
        (line, length_m), name = min(ways, key=lambda entry: entry[0].length_m)
        if goal != here:
            return Directions(floors[goal].id, line, length_m, via=name)
        return Directions(floors[goal].id, line, length_m, has_arrived=length_m < _ARRIVED_M)
