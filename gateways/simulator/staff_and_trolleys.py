"""Generates the walks of staff and trolleys, which keep one id all day. Their behaviour is plausible, not measured."""

import heapq
from collections.abc import Callable, Iterator

import numpy as np

from aisleway.site.records import Site
from gateways.simulator.hashing import seed_key
from gateways.simulator.paths import Walk
from gateways.simulator.shoppers import ShopperBehaviour, TripGenerator

_STAFF = ShopperBehaviour(speed_m_s=(1.0, 1.5), stops=(6, 12), median_stop_s=70.0)
_PARKED_S = (20.0, 300.0)
"""The range of the time for which a trolley stands at the entrance before a trip."""
_LEAVING_SHARE = 0.2
"""The fraction of trips after which a trolley is taken out of the store."""
_AWAY_S = 240.0
"""How long a trolley that has left stays in the car park."""
_BETWEEN_S = 0.01
"""The gap between two walks of one device, so that it is never in both at once."""


def staff_walks(site: Site, count: int, start: float, seed: int = 0) -> Iterator[Walk]:
    """Return the endless rounds that `count` staff make of the shelves, in order of their start."""
    trips = TripGenerator(site, _STAFF, np.random.default_rng([seed_key(seed), 1]))
    return endless_rounds(
        trips, "staff", count, start, lambda name, t: trips.full_trip(name, t, pays=False, leaves=False)
    )


def trolley_walks(site: Site, count: int, start: float, seed: int = 0) -> Iterator[Walk]:
    """Return the endless trips of `count` trolleys, in order of their start.

    Each stands at the entrance, is taken shopping, and is then brought back or, now and then, taken out of the store.
    """
    random = np.random.default_rng([seed_key(seed), 2])
    trips = TripGenerator(site, ShopperBehaviour(), random)

    def trip(name: str, t: float) -> Walk:
        walk = trips.full_trip(name, t + random.uniform(*_PARKED_S), leaves=random.random() < _LEAVING_SHARE)
        x, y = (np.append(column[0], column) for column in (walk.x, walk.y))
        return Walk(name, np.append(t, walk.times), x, y, (walk.floors[0], *walk.floors))

    return endless_rounds(trips, "trolley", count, start, trip)


def endless_rounds(
    trips: TripGenerator, group: str, count: int, start: float, trip: Callable[[str, float], Walk]
) -> Iterator[Walk]:
    """Yield one trip after another for each device of a group, in order of their start.

    A trip that does not end at the entrance has left the store, so the next one begins `_AWAY_S` later.
    """

    def next_start(walk: Walk) -> tuple[float, str]:
        """Return the start time of the same device's next trip, and the device."""
        return walk.end + (_BETWEEN_S if trips.is_at_entrance(walk.x[-1], walk.y[-1]) else _AWAY_S), walk.device

    due: list[tuple[float, str]] = []
    for number in range(1, count + 1):
        walk = trip(f"{group}-{number:02}", 0.0)
        yield (walk := walk.remainder(walk.end * number / (count + 1), start))
        heapq.heappush(due, next_start(walk))
    while due:
        yield (walk := trip(due[0][1], due[0][0]))
        heapq.heapreplace(due, next_start(walk))
