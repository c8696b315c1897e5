"""The devices that are on a site, second by second. Only their walks are in memory."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aisleway.arrays import F64
from aisleway.errors import InputError
from aisleway.files.truth import TruthRow
from aisleway.site.records import Site
from gateways.simulator.paths import Walk

SAMPLES_PER_SECOND = 20
_SECONDS_PER_STRETCH = 10


class CrowdInterval(NamedTuple):
    """Some whole seconds, with the place of every device that exists during any of them."""

    start: float
    seconds: int
    walks: list[Walk]
    first: F64
    last: F64
    """When each device comes and goes."""
    places: NDArray[np.float32]
    """By device and sample: x, y and the floor's index. Both ends of the stretch have a sample."""
    final: bool
    """No walk starts after this stretch."""

    def places_in(self, second: int) -> NDArray[np.float32]:
        return self.places[:, second * SAMPLES_PER_SECOND : (second + 1) * SAMPLES_PER_SECOND + 1]

    def truth(self, second: int, site: Site) -> list[TruthRow]:
        """A row for each device at the start of this second, and one where a walk starts or ends within it."""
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
    """Endless stretches from `start` on. An iterator of walks must be in order of their start; a list need not be."""
    coming = _in_order(walks)
    following = next(coming, None)
    present: list[tuple[Walk, NDArray[np.intp]]] = []
    offsets = np.arange(_SECONDS_PER_STRETCH * SAMPLES_PER_SECOND + 1) / SAMPLES_PER_SECOND
    elapsed = 0
    while True:
        now = start + elapsed
        elapsed += _SECONDS_PER_STRETCH
        present = [entry for entry in present if entry[0].end >= now]
        while following is not None and following.start < start + elapsed:
            if following.end >= now:
                indices = {name: _floor_index(site, following, name) for name in set(following.floors)}
                present.append((following, np.array([indices[name] for name in following.floors])))
            following = next(coming, None)
        times = now + offsets
        places = np.empty((len(present), len(times), 3), np.float32)
        for place, (walk, floors) in zip(places, present, strict=True):
            place[:, 0], place[:, 1] = walk.at(times)
            place[:, 2] = floors[walk.rows_at(times)] if len(site.floors) > 1 else 0
        here = [walk for walk, _ in present]
        first, last = np.array([walk.start for walk in here]), np.array([walk.end for walk in here])
        yield CrowdInterval(now, _SECONDS_PER_STRETCH, here, first, last, places, following is None)


def _in_order(walks: Iterable[Walk]) -> Iterator[Walk]:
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
