"""Detects readings that are delivered more than once, so that each is used only once."""

import numpy as np
from msgspec import Struct, field

from aisleway.arrays import I64, Bool
from aisleway.ids import id_hash
from streams.stages.records import Readings

_REMEMBERED_TICKS = 8
"""How many ticks a reading is remembered. This is longer than it stays fresh, so a forgotten duplicate is late."""
_SAME_TIME_MS = 4
"""The largest difference in time at which two otherwise equal readings are duplicates.

Android's cached Wi-Fi entries move by a millisecond or two, while BLE adverts are at least 20 ms apart.
"""
_TIME_BITS = 24
_MIXERS = (0x2545F4914F6CDD1D, 0x1B03738712FAD5C9, 0x5851F42D4C957F2D)


class RecentReadings(Struct):
    """Remembers the readings of the last few ticks, as a sorted array of keys.

    A key's high bits hash the reading's two ends, RSSI and flags, and its low bits hold its time. Duplicates therefore
    sort next to each other.
    """

    keys: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    ticks: I64 = field(default_factory=lambda: np.empty(0, np.int64))

    def find_duplicates(self, readings: Readings, tick: int) -> Bool:
        """Return a mask of the readings that were seen before, in this tick or an earlier one. Remember the others."""
        hashes = np.fromiter(map(id_hash, readings.names), np.int64, len(readings.names))
        strength = readings.rssi.view(np.int32) + readings.flags.astype(np.int64)
        mixed = hashes[readings.subject] * _MIXERS[0] + hashes[readings.other] * _MIXERS[1] + strength * _MIXERS[2]
        keys = (mixed >> (_TIME_BITS + 2) << _TIME_BITS) | (readings.stamp_ms & ((1 << _TIME_BITS) - 1))
        order = np.argsort(keys)
        fresh = self.ticks > tick - _REMEMBERED_TICKS
        merged = np.concatenate((self.keys[fresh], keys[order]))
        ticks = np.concatenate((self.ticks[fresh], np.full(len(keys), tick)))
        remembered = len(merged) - len(keys)
        merging = np.argsort(merged, kind="stable")  # Two sorted runs: linear time.
        merged, is_new = merged[merging], merging >= remembered
        close = np.diff(merged) <= _SAME_TIME_MS
        repeat = np.zeros(len(merged), np.bool_)
        repeat[1:] = close & is_new[1:]
        repeat[:-1] |= close & is_new[:-1] & ~is_new[1:]
        self.keys, self.ticks = merged[~repeat], ticks[merging[~repeat]]
        result = np.zeros(len(keys), np.bool_)
        result[order[merging[repeat] - remembered]] = True
        return result
