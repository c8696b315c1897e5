"""Picks which of a shard's devices are recorded, when there are more of them than places."""

import math
from collections.abc import Container, Iterable
from heapq import nsmallest
from itertools import islice

from aisleway.ids import id_hash
from streams.learning.sampling.limits import SampleLimits

SILENCE_S = 15
"""How long a device may send nothing before its walk ends, or before it stops waiting for a place."""

_DRAW_EVERY_S = 5
"""The interval between draws in a crowd. A draw visits every waiting device, so it is not made in each tick."""
_FORGET_EVERY_S = 30
_MIXER = 0x9E3779B97F4A7C15
_64_BITS = (1 << 64) - 1


class DeviceSelector:
    """Draws devices by lot from all that were heard lately, so that sending more often gives no better chance."""

    def __init__(self, limits: SampleLimits) -> None:
        self.last_heard: dict[str, int] = {}
        """The tick in which each device that is still remembered was last heard."""
        self.visitors: dict[str, int] = {}
        """The visitor number of each of those devices that has been recorded."""
        self._limits = limits
        self._waiting: dict[str, int] = {}
        self._resting_until: dict[str, float] = {}

    def select(self, heard: Iterable[str], recorded: Container[str], places: float, tick: int) -> list[str]:
        """Note the devices that were heard in this tick, and return those that get one of the free places."""
        now = dict.fromkeys(heard, tick)
        self.last_heard.update(now)
        self._waiting.update({device: tick for device in now if device not in recorded})
        if is_draw := tick % _DRAW_EVERY_S == 0:
            self._waiting = {device: last for device, last in self._waiting.items() if last > tick - SILENCE_S}
        if tick % _FORGET_EVERY_S == 0 and math.isfinite(self._limits.remember_devices_s):
            self._forget(tick, recorded)
        if len(self._waiting) <= places:
            chosen = sorted(self._waiting)
        elif is_draw and places >= 1:
            chosen = nsmallest(int(places), self._waiting, key=lambda device: self._rank(device, tick))
        else:
            return []
        for device in chosen:
            del self._waiting[device]
        return chosen

    def rest(self, device: str, tick: int) -> None:
        """Put a device whose walk has ended behind the others for a while."""
        self._resting_until[device] = tick + self._limits.rest_s

    def _rank(self, device: str, tick: int) -> tuple[bool, int]:
        """Return a device's place in this tick's draw: the rested come first, in an order that differs each time."""
        mixed = (id_hash(device) + tick * _MIXER) & _64_BITS
        return self._resting_until.get(device, 0) > tick, (mixed ^ mixed >> 31) * _MIXER & _64_BITS

    def _forget(self, tick: int, recorded: Container[str]) -> None:
        """Drop the ids of the devices that have left, and the newest ids of a flood."""
        since = tick - self._limits.remember_devices_s
        kept = {device: last for device, last in self.last_heard.items() if last > since or device in recorded}
        if len(kept) > self._limits.max_ids:
            kept = dict(islice(kept.items(), int(self._limits.max_ids)))
        self.last_heard = kept
        self.visitors = {device: n for device, n in self.visitors.items() if device in kept or device in recorded}
        self._resting_until = {device: t for device, t in self._resting_until.items() if t > tick and device in kept}
