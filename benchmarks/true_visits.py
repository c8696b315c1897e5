"""Finds simulated shoppers' true visits from their walks and the zones' polygons, using none of the analytics.

A walk is sampled on each whole second. A visit is a spell inside a zone: spells less than 5 s apart are one, and one
that then lasts less than 5 s is a cut corner and no visit. A queue is whoever is inside the till's zone.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import shapely

from aisleway.arrays import I64
from aisleway.site.records import Site
from gateways.simulator.paths import Walk

_SHORTEST_S = 5


class TrueZone(NamedTuple):
    """The true visits to one zone, and its true occupancy."""

    visits: list[tuple[int, int]]
    """The start and end time of each visit."""
    inside: I64
    """The number of shoppers in the zone at each second from the start."""


def true_zones(site: Site, walks: Iterable[Walk], start: int, end: int) -> dict[str, TrueZone]:
    """Return the truth for each zone of a site that has one floor. Walks are cut off at `end`."""
    shapes = site.floors[0].plan.zones
    zones = {name: TrueZone([], np.zeros(end - start, np.int64)) for name in shapes}
    for walk in walks:
        times = np.arange(math.ceil(max(walk.start, start)), min(math.floor(walk.end) + 1, end))
        x, y = walk.at(times.astype(np.float64))
        for name, shape in shapes.items():
            inside = times[shapely.contains_xy(shape, x, y)]
            zones[name].inside[inside - start] += 1
            for spell in np.split(inside, np.flatnonzero(np.diff(inside) > _SHORTEST_S) + 1):
                if len(spell) and spell[-1] + 1 - spell[0] >= _SHORTEST_S:
                    zones[name].visits.append((int(spell[0]), int(spell[-1]) + 1))
    return zones
