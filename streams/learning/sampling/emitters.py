"""Decides which of the emitters that a walk heard may be in the sample: fixed ones, and never a person's.

A known source always may. A device never may: one that the site lists, or that was itself heard or sent anything. Any
other emitter may once several visitors have heard it over a long time, which a passer-by's phone does not last. With
pseudonyms none may, since its id changes every day and so cannot be mapped.
"""

import math
from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from aisleway.arrays import Bool
from aisleway.site.records import GROUPS, Site
from streams.learning.sampling.limits import DAY_S, SampleLimits
from streams.learning.walks import Walk, WalkReadings

UNDECIDED_S = DAY_S
"""How long the id of an emitter that does not count as fixed stays in memory after it was heard."""


@dataclass(slots=True)
class _UnknownEmitter:
    """When and by whom an emitter that is not a known source has been heard."""

    first: int
    last: int
    is_device: bool
    is_fixed: bool = False
    visitors: set[int] = field(default_factory=set)

    @property
    def is_kept(self) -> bool:
        return self.is_fixed and not self.is_device


class EmitterFilter:
    """Keeps count of the unknown emitters in a site's walks, and removes the readings that may not be kept."""

    def __init__(self, site: Site, limits: SampleLimits, is_known: Callable[[str], bool]) -> None:
        self._site, self._limits, self._is_known = site, limits, is_known
        self._unknown: dict[str, _UnknownEmitter] = {}

    def count(self, walk: Walk, are_fixed: bool = False) -> None:
        """Note the unknown emitters that a walk heard. `are_fixed` says that they have passed this filter before."""
        site, limits = self._site, self._limits
        if site.privacy.pseudonyms:
            return
        for name in walk.names:
            if (emitter := self._unknown.get(name)) is None:
                if self._is_known(name):
                    continue
                is_listed = site.lists(name) or site.group_of(name) != GROUPS[0]
                emitter = self._unknown[name] = _UnknownEmitter(walk.start, walk.start, is_listed)
            emitter.first, emitter.last = min(emitter.first, walk.start), max(emitter.last, walk.start)
            if not emitter.is_fixed:
                emitter.visitors.add(walk.visitor)
                has_lasted = emitter.last - emitter.first >= limits.fixed_span_s
                if are_fixed or (has_lasted and len(emitter.visitors) >= limits.fixed_visitors):
                    emitter.is_fixed = True
                    emitter.visitors.clear()

    def mark_devices(self, devices: Set[str]) -> None:
        """Note that these ids are devices, which also removes them from the walks that heard them earlier."""
        for name in self._unknown.keys() & devices:
            self._unknown[name].is_device = True

    def forget(self, tick: int, max_age_s: float) -> None:
        """Drop the emitters that have not been heard for long. In a flood of ids, drop the least heard too."""
        kept = [
            (name, emitter)
            for name, emitter in self._unknown.items()
            if tick - emitter.last < min(max_age_s, math.inf if emitter.is_kept else UNDECIDED_S)
        ]
        if len(kept) > self._limits.max_ids:
            kept.sort(key=lambda item: (item[1].is_fixed, len(item[1].visitors), item[1].last), reverse=True)
            del kept[int(self._limits.max_ids) // 2 :]
        if len(kept) < len(self._unknown):
            self._unknown = dict(kept)

    def apply(self, walk: Walk, keep_undecided: bool = False) -> Walk:
        """Return the walk with only the ids that may be kept, and without the readings that are then of nothing.

        With `keep_undecided`, emitters that may yet turn out to be fixed stay. Such a walk must not leave memory.
        """
        known = _mask(map(self._is_known, walk.names))
        if known.all():
            return walk
        unknown = list(map(self._unknown.get, walk.names))
        device = ~known & _mask(each is not None and each.is_device for each in unknown)
        allowed = known | ~device & _mask(each is not None and (each.is_fixed or keep_undecided) for each in unknown)
        if allowed.all():
            return walk
        old = walk.readings
        of_device = device[old.other] | device[old.address]
        rows = known[old.other] | known[old.address] | (allowed[old.other] | allowed[old.address]) & ~of_device
        # Where only one of a reading's id and MAC may be kept, it stands for both.
        other = np.where(allowed[old.other], old.other, old.address)[rows]
        address = np.where(allowed[old.address], old.address, old.other)[rows]
        used = np.zeros(len(walk.names), np.bool_)
        used[other] = used[address] = True
        index = np.cumsum(used, dtype=np.int32) - 1
        values = (old.rssi[rows], old.tx[rows], old.age_s[rows], old.flags[rows])
        readings = WalkReadings(old.second[rows], index[other], index[address], *values)
        return replace(walk, names=[walk.names[i] for i in np.flatnonzero(used).tolist()], readings=readings)


def _mask(values: Iterable[bool]) -> Bool:
    return np.fromiter(values, np.bool_)
