"""Decides which devices are tracked. A device gets a slot, and so memory, only once it has been heard a few times."""

from itertools import islice

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import I32, I64

GONE_AFTER_S = 30
"""How long a device may go unheard before it is gone and its slot is freed."""
MAX_DEVICES = 20_000
"""The most devices that one shard tracks. Further devices wait for a slot; none that is tracked is pushed out."""

_ADMITTING_READINGS = 3
_MAX_CANDIDATES = 50_000


class Roster(Struct):
    """Holds one shard's tracked devices and the candidates for tracking. A slot is a device's row in the arrays."""

    slots: dict[str, int] = {}
    names: list[str | None] = []
    last_heard: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """The tick in which each slot's device last had a reading, motion or a partner; -1 where the slot is free."""
    last_reading: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """The tick of each slot's last reading. Unlike `last_heard`, motion and partners do not advance it."""
    free: list[int] = []
    candidates: dict[str, tuple[int, int]] = {}
    """The count of readings and the last tick of each device that is not tracked yet, the longest silent first."""
    refused: int = 0
    """The last tick in which a device found no slot."""

    def try_admit(self, device: str, readings: int, listens: bool, tick: int) -> int | None:
        """Count an untracked device's readings in this tick, and return its slot if they get it admitted.

        `listens` says that the device is a receiver. One that only emits must be heard in a second tick too, because
        every gateway in range hears the one advert of a passer-by.
        """
        earlier, _ = self.candidates.pop(device, (0, tick))
        if earlier + readings >= _ADMITTING_READINGS and (earlier or listens):
            if len(self.slots) < MAX_DEVICES:
                return self._admit(device, tick)
            self.refused = tick
        self.candidates[device] = (earlier + readings, tick)
        return None

    def heard_since(self, tick: int) -> I32:
        """Return the slots of the devices that were heard in this tick or later, in ascending order."""
        return np.flatnonzero((self.last_heard >= tick) & (self.last_heard >= 0)).astype(np.int32)

    def expire(self, tick: int) -> list[tuple[str, int]]:
        """Drop silent devices and stale candidates.

        Return each device that is gone, with the tick it was last heard.
        """
        excess = len(self.candidates) - _MAX_CANDIDATES
        stale = 0
        for _, last in self.candidates.values():
            if last > tick - GONE_AFTER_S and stale >= excess:
                break
            stale += 1
        for device in list(islice(self.candidates, stale)):
            del self.candidates[device]
        gone = []
        for slot in np.flatnonzero((self.last_heard <= tick - GONE_AFTER_S) & (self.last_heard >= 0)).tolist():
            device = self.names[slot] or ""
            gone.append((device, int(self.last_heard[slot])))
            del self.slots[device]
            self.names[slot], self.last_heard[slot] = None, -1
            self.free.append(slot)
        return sorted(gone)

    def _admit(self, device: str, tick: int) -> int:
        if not self.free:
            size = len(self.names)
            added = max(16, size // 4)
            self.names += [None] * added
            self.last_heard = np.concatenate((self.last_heard, np.full(added, -1)))
            self.last_reading = np.concatenate((self.last_reading, np.full(added, -1)))
            self.free = list(reversed(range(size, size + added)))
        slot = self.free.pop()
        self.slots[device], self.names[slot], self.last_heard[slot] = slot, device, tick
        return slot
