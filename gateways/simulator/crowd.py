"""Samples the positions of the devices on a site, ten seconds at a time. Only the current walks are kept in memory."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aisleway.arrays import F64
from aisleway.errors import InputError
from aisleway.site.records import Site
from aisleway.site.truth import TruthRow
from gateways.simulator.paths import Walk

SAMPLES_PER_SECOND = 20
"""The rate at which each device's position is sampled for the radio simulation."""
_SECONDS_PER_INTERVAL = 10


class CrowdInterval(NamedTuple):
    """The sampled positions of every device that exists at any time during an interval of whole seconds."""

    start: float
    seconds: int
    walks: list[Walk]
    first: F64
    """The time at which each device's walk starts."""
    last: F64
    """The time at which each device's walk ends."""
    places: NDArray[np.float32]
    """The x, y and floor index, by device and sample. Both ends of the interval have a sample."""
    final: bool
    """Whether no further walk starts after this interval."""

    def places_in(self, second: int) -> NDArray[np.float32]:
        """Return the samples of one second, counted from the interval's start, with both of its ends."""
        return self.places[:, second * SAMPLES_PER_SECOND : (second + 1) * SAMPLES_PER_SECOND + 1]

    def truth(self, second: int, site: Site) -> list[TruthRow]:
        """Return a truth row for each device at the start of a second, and for each walk's start or end within it."""
        t = self.start + second
        present = np.flatnonzero((self.first <= t) & (t <= self.last))
        places = self.places[present, second * SAMPLES_PER_SECOND].astype(np.float64).round(3)
        rows = [
            TruthRow(t, self.walks[i].device, x, y, site.floors[int(floor)].id)
            for i, (x, y, floor) in zip(present.tolist(), places.tolist(), strict=True)
        ]
        ends = set()
        for row, times in ((0, self.first), (-1, self.last)):
            for i in np.flatnonzero((t < times) & (times < t + 1)).tolist():
                walk = self.walks[i]
                floor = site.floors[_floor_index(site, walk, walk.floors[row])].id
                ends.add(TruthRow(times.item(i), walk.device, walk.x.item(row), walk.y.item(row), floor))
        return rows + sorted(ends)


def crowd_intervals(site: Site, walks: Iterable[Walk], start: float) -> Iterator[CrowdInterval]:
    """Yield consecutive intervals from `start` on, endlessly.

    An iterator of walks must be in order of their start times, while a list may be in any order.
    """
    upcoming = _in_order(walks)
    next_walk = next(upcoming, None)
    present: list[tuple[Walk, NDArray[np.intp]]] = []
    offsets = np.arange(_SECONDS_PER_INTERVAL * SAMPLES_PER_SECOND + 1) / SAMPLES_PER_SECOND
    elapsed = 0
    while True:
        now = start + elapsed
        elapsed += _SECONDS_PER_INTERVAL
        present = [entry for entry in present if entry[0].end >= now]
        while next_walk is not None and next_walk.start < start + elapsed:
            if next_walk.end >= now:
                indices = {name: _floor_index(site, next_walk, name) for name in set(next_walk.floors)}
                present.append((next_walk, np.array([indices[name] for name in next_walk.floors])))
            next_walk = next(upcoming, None)
        times = now + offsets
        places = np.empty((len(present), len(times), 3), np.float32)
        for place, (walk, floors) in zip(places, present, strict=True):
            place[:, 0], place[:, 1] = walk.at(times)
            place[:, 2] = floors[walk.rows_at(times)] if len(site.floors) > 1 else 0
        here = [walk for walk, _ in present]
        first, last = np.array([walk.start for walk in here]), np.array([walk.end for walk in here])
        yield CrowdInterval(now, _SECONDS_PER_INTERVAL, here, first, last, places, next_walk is None)


def _in_order(walks: Iterable[Walk]) -> Iterator[Walk]:
    """Yield walks in order of their start. A collection is sorted, and an iterator out of order raises InputError."""
    latest = -math.inf
    for walk in walks if isinstance(walks, Iterator) else sorted(walks, key=lambda walk: walk.start):
        if walk.start < latest:
            raise InputError(f"the walk of {walk.device} starts before the one ahead of it; give them in order")
        latest = walk.start
        yield walk


def _floor_index(site: Site, walk: Walk, name: str) -> int:
    index = site.floor_index(name)
    if index is None:
        raise InputError(f"the walk of {walk.device} is on floor {name!r}, which the site does not have")
    return index
