"""Generates devices that never move, such as tags on stock and parked trolleys. Their errors do not average out."""

import numpy as np

from aisleway.errors import InputError
from aisleway.site.records import Site
from gateways.simulator.hashing import seed_key
from gateways.simulator.navigation import NavigationGraph, shopping_floor
from gateways.simulator.paths import Walk

_STAY_S = 1e9
"""The length of a standing device's walk, which must have an end. Some thirty years outlasts any run."""


def standing_walks(site: Site, count: int, start: float, seed: int = 0) -> list[Walk]:
    """Return walks for `count` devices that stand, from `start` on, at random places where shoppers could walk."""
    if count < 0:
        raise InputError("the number of standing devices cannot be negative")
    if not count:
        return []
    floor, random = shopping_floor(site), np.random.default_rng([seed_key(seed), 3])
    graph = NavigationGraph(floor.plan)
    nodes = random.choice(graph.nodes, count)
    aside_m = random.uniform(-1, 1, count) * graph.clearance_m[nodes]
    places = graph.points[nodes] + graph.sideways[nodes] * aside_m[:, None]
    return [
        Walk.from_waypoints(f"standing-{number:05}", [place], start, floor=floor.id, pause_s=_STAY_S)
        for number, place in enumerate(places.tolist(), start=1)
    ]
