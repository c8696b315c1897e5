"""The level that the localizer has learned for each device, and which end of the device's radio it describes.

A gateway that hears a device measures its emitter. A phone that hears beacons measures its own receiver. A localizer
learns one level from both, so the readings of each kind are counted here.
"""

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import F32, I32, U8
from streams.stages.records import DEVICE_RECEIVED, WIFI, Levels

_EMITTED, _RECEIVED, _BY_WIFI, _LEVEL_DB = range(4)
_MAX_WIFI_SHARE = 0.1
"""The largest fraction of Wi-Fi readings with which a device's level still counts as known.

Access points are 20 dB louder than beacons, so a larger fraction shifts a level by more than 2 dB.
"""


class DeviceLevels(Struct):
    """Holds each tracked device's last learned level, and counts its readings with anchors by kind."""

    table: F32 = field(default_factory=lambda: np.zeros((0, 4), np.float32))
    """A table with a row per slot: the counts of BLE readings as emitter and as receiver, the count of Wi-Fi readings,
    and the level in dB or NaN.
    """

    def start(self, slot: int) -> None:
        """Forget the device that had this slot before."""
        self._reserve(slot + 1)
        self.table[slot] = (0, 0, 0, np.nan)

    def count(self, slots: I32, flags: U8) -> None:
        """Count readings between devices and anchors, given the slot and the flags of each."""
        self._reserve(int(slots.max(initial=-1)) + 1)
        kind = np.where(flags & WIFI, _BY_WIFI, np.where(flags & DEVICE_RECEIVED, _RECEIVED, _EMITTED))
        self.table += np.bincount(slots * 4 + kind, minlength=self.table.size).reshape(-1, 4)

    def learn(self, slots: I32, levels_db: F32) -> None:
        """Keep the localizer's latest levels, which still hold while a device is dormant."""
        self._reserve(int(slots.max(initial=-1)) + 1)
        self.table[slots, _LEVEL_DB] = levels_db

    def of(self, slots: I32) -> Levels:
        """Return the levels of these devices. Both shares are 0 where no level was learned from Bluetooth anchors."""
        self._reserve(int(slots.max(initial=-1)) + 1)
        emitted, received, by_wifi, level_db = self.table[slots].T
        readings = emitted + received
        known = np.isfinite(level_db) & (readings > 0) & (by_wifi <= _MAX_WIFI_SHARE * (readings + by_wifi))
        share = known / np.maximum(readings, 1)
        return Levels(np.where(known, level_db, 0), emitted * share, received * share)

    def _reserve(self, slots: int) -> None:
        if slots > len(self.table):
            more = np.full((slots + slots // 4 - len(self.table), 4), (0, 0, 0, np.nan), np.float32)
            self.table = np.concatenate([self.table, more])
