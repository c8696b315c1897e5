"""Which devices are tracked. A device gets a slot, and its memory, only once it has been heard a few times."""

from itertools import islice

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import I32, I64

GONE_AFTER_S = 30
MAX_DEVICES = 20_000
"""In one shard. Further devices wait for a slot; none that is tracked is pushed out."""

_ADMITTING_READINGS = 3
_MAX_CANDIDATES = 50_000


class Roster(Struct):
    slots: dict[str, int] = {}
    names: list[str | None] = []
    last_heard: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """By slot; -1 where the slot is free."""
    last_reading: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    """By slot. A device's motion, or a partner, also counts as hearing it, but does not move this."""
    free: list[int] = []
    candidates: dict[str, tuple[int, int]] = {}
    """Devices that are not tracked yet, the longest silent first: how often they were heard, and when last."""
    refused: int = 0
    """The last tick in which a device found no slot."""

    def consider(self, device: str, readings: int, listens: bool, tick: int) -> int | None:
        """An untracked device was heard in this tick. Returns its slot if that makes it tracked.

        Every gateway in range hears the one advert of a passer-by, so an emitter must be heard in a second tick too.
        """
        earlier, _ = self.candidates.pop(device, (0, tick))
        if earlier + readings >= _ADMITTING_READINGS and (earlier or listens):
            if len(self.slots) < MAX_DEVICES:
                return self._admit(device, tick)
            self.refused = tick
        self.candidates[device] = (earlier + readings, tick)
        return None

    def heard_since(self, tick: int) -> I32:
        return np.flatnonzero((self.last_heard >= tick) & (self.last_heard >= 0)).astype(np.int32)

    def expire(self, tick: int) -> list[tuple[str, int]]:
        """Forget what has been silent too long. Returns the devices that are gone, each with when it was last heard."""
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
